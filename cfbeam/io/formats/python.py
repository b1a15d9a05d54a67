"""NumPy's .npy and .npz and PyTorch's .pt. No object is ever unpickled."""

import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from cfbeam.errors import InputError
from cfbeam.io.formats.tree import Array, Budget, Cells, Node, Unreadable, Values, within_limits

_WIDER = {torch.bfloat16: torch.float32, torch.float16: torch.float32, torch.complex32: torch.complex64}


def _npy(file: IO[bytes], read: Callable[[], Values]) -> Node:
    """One array, from its header alone."""
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    return Array(shape, read) if dtype.kind in "biufc" else Unreadable()


def list_npy(path: Path) -> dict[str, Node]:
    """The file's one array, named `array`."""
    with path.open("rb") as file:
        return {"array": _npy(file, partial(np.load, path, allow_pickle=False))}


def list_zip(path: Path) -> dict[str, Node]:
    """An .npz or a .pt file, which are both zip archives."""

    def read(name: str) -> Values:
        with np.load(path, allow_pickle=False) as arrays:
            return arrays[name]

    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
        if any(member.endswith("/data.pkl") for member in members):
            return list_torch(path, mapped=True)
        found = {}
        for member in members:
            if member.endswith(".npy"):
                name = member.removesuffix(".npy")
                with archive.open(member) as file:
                    found[name] = _npy(file, partial(read, name))
        return found


def list_torch(path: Path, mapped: bool = False) -> dict[str, Node]:
    """The entries of a dictionary, or anything else under the name `array`. Only a zip archive can be `mapped`."""
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True, mmap=mapped)
    except Exception as error:  # torch raises half a dozen types
        raise InputError(
            f"{path}: it is truncated, or holds more than tensors, numbers, lists and dictionaries. Other objects, "
            "NumPy arrays too, are never unpickled: save them as tensors"
        ) from error
    named = stored if isinstance(stored, dict) else {"array": stored}
    return {str(name): within_limits(partial(_describe, value, 0)) for name, value in named.items()}


def _describe(value: Any, depth: int, budget: Budget) -> Node:
    if isinstance(value, torch.Tensor):
        return Array(tuple(value.shape), partial(_values, value))
    if isinstance(value, int | float | complex):
        return Array.of(np.array(value))
    if not isinstance(value, dict | list | tuple):
        return Unreadable()
    budget.descend(depth, len(value))
    if isinstance(value, dict):
        return {str(name): _describe(item, depth + 1, budget) for name, item in value.items()}
    return Cells((len(value),), [_describe(item, depth + 1, budget) for item in value])


def _values(tensor: torch.Tensor) -> Values:
    dtype = _WIDER.get(tensor.dtype, tensor.dtype)
    return tensor.to_dense().to(dtype).numpy(force=True).copy()
