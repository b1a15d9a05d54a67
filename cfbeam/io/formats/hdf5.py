"""Plain HDF5, and MAT files of version 7.3. Nothing outside the file is ever opened."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from cfbeam.io.formats.tree import Array, Budget, Cells, Node, Unreadable, within_limits

_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")
_COMPLEX_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"))
_LINK = Unreadable("is a link or is stored in another file, and those are not followed")

Finder = Callable[[], Any]  # an item is found anew when it is read, so that thousands are not open at once


def list_hdf5(path: Path, matlab: bool) -> dict[str, Node]:
    """The file stays open for as long as the tree lives."""
    file = h5py.File(path, "r", locking=False)  # shared disks may have no locks
    Budget().descend(0, len(file))
    names = (name for name in file if not (matlab and name.startswith("#")))
    return {name: within_limits(partial(_describe, partial(_member, file, name), matlab, 0)) for name in names}


def _member(group: Any, name: str) -> Any:
    """None for whatever could point at another file."""
    return _own(group[name]) if isinstance(group.get(name, getlink=True), h5py.HardLink) else None


def _own(item: Any) -> Any:
    return None if isinstance(item, h5py.Dataset) and (item.external or item.is_virtual) else item


def _matlab_class(item: Any) -> str:
    kind = item.attrs.get("MATLAB_class", "")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _describe(find: Finder, matlab: bool, depth: int, budget: Budget) -> Node:
    item = find()
    if item is None:
        return _LINK
    if isinstance(item, h5py.Group):
        if matlab and "MATLAB_sparse" in item.attrs:
            return _sparse(item)
        budget.descend(depth, len(item))
        return {name: _describe(partial(_member, item, name), matlab, depth + 1, budget) for name in item}
    if not isinstance(item, h5py.Dataset) or item.shape is None:
        return Unreadable()
    if matlab and h5py.check_ref_dtype(item.dtype) is h5py.Reference:  # a cell, or a field of a struct array
        budget.descend(depth, item.size)
        file = item.file
        finders = (partial(lambda reference: _own(file[reference]), reference) for reference in np.ravel(item[()]))
        return Cells(item.shape[::-1], [_describe(finder, matlab, depth + 1, budget) for finder in finders])
    numeric = item.dtype.kind in "biufc" or item.dtype.names in _COMPLEX_FIELDS
    if not numeric or (matlab and not (_matlab_class(item) or "double").startswith(_MATLAB_NUMBERS)):
        return Unreadable()
    if matlab and item.attrs.get("MATLAB_empty"):
        return Unreadable("is empty")
    if matlab:
        return Array(item.shape[::-1], lambda: _values(find()).T)
    return Array(item.shape, lambda: _values(find()))


def _values(dataset: Any) -> NDArray[Any]:
    value = np.asarray(dataset[()])
    return value[value.dtype.names[0]] + 1j * value[value.dtype.names[1]] if value.dtype.names else value


def _sparse(group: Any) -> Node:
    """Compressed columns: `jc` has each column's start, `ir` the rows and `data` the values."""
    parts = {name: _member(group, name) for name in ("jc", "ir", "data") if name in group}
    if any(part is None for part in parts.values()):
        return _LINK
    shape = int(np.ravel(group.attrs["MATLAB_sparse"])[0]), parts["jc"].size - 1

    def read() -> NDArray[Any]:
        if "data" not in parts:  # all zeros
            return np.zeros(shape)
        if max(parts["data"].size, parts["ir"].size) > max(shape[0] * shape[1], 1):
            raise ValueError("it has more values than places")
        values = _values(parts["data"]).ravel()
        counts = np.diff(_values(parts["jc"]).ravel().astype(np.int64))
        if counts.min() < 0 or counts.sum() > len(values):
            raise ValueError("its columns do not fit its values")
        dense = np.zeros(shape, values.dtype)
        columns = np.repeat(np.arange(shape[1]), counts.astype(np.int64))
        dense[_values(parts["ir"]).ravel()[: len(columns)].astype(np.int64), columns] = values[: len(columns)]
        return dense

    return Array(shape, read)
