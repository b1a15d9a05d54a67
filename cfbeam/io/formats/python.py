"""NumPy's .npy and .npz and PyTorch's .pt. No object is ever unpickled."""

import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from numpy.typing import NDArray

from cfbeam.errors import InputError
from cfbeam.io.formats.tree import Array, Budget, Cells, Node, Unreadable, within_limits


def _npy(file: IO[bytes], read: Any) -> Node:
    version = np.lib.format.read_magic(file)
    header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = header(file)
    return Array(shape, read) if dtype.kind in "biufc" else Unreadable()


def list_npy(path: Path) -> dict[str, Node]:
    with path.open("rb") as file:
        return {"array": _npy(file, partial(np.load, path, allow_pickle=False))}


def list_zip(path: Path) -> dict[str, Node]:
    def read(name: str) -> NDArray[Any]:
        with np.load(path, allow_pickle=False) as arrays:
            return arrays[name]

    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
        if any(member.endswith("/data.pkl") for member in members):
            return list_torch(path, mapped=True)
        return {m[:-4]: _npy(archive.open(m), partial(read, m[:-4])) for m in members if m.endswith(".npy")}


def list_torch(path: Path, mapped: bool = False) -> dict[str, Node]:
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


def _values(tensor: torch.Tensor) -> NDArray[Any]:
    wider = {torch.bfloat16: torch.float32, torch.float16: torch.float32, torch.complex32: torch.complex64}
    return tensor.to_dense().to(wider.get(tensor.dtype, tensor.dtype)).numpy(force=True).copy()
