"""Which reader a file gets. Its first bytes decide, since extensions mislead: Octave's .mat is text."""

from pathlib import Path
from typing import NamedTuple

from cfbeam.io.files import existing, read_text
from cfbeam.io.formats import matlab, octave, python, text
from cfbeam.io.formats.tree import Node

_HEAD_BYTES = 4096
_MOST_OCTAVE_BYTES = 256 * 2**20

_ZIP = b"PK"
_NPY = b"\x93NUMPY"
_PICKLES = (b"\x80\2", b"\x80\3", b"\x80\4", b"\x80\5")  # PyTorch's old format
_HDF5 = b"\x89HDF\r\n\x1a\n"
_HDF5_STARTS = (0, 512, 1024, 2048)  # a block of the user's own may come first

# A MAT file's header ends in its version and byte order.
_MAT_MARK = slice(124, 128)
_MAT_5_ORDERS = {b"\0\1IM": "<", b"\1\0MI": ">"}
_MAT_7_3 = (b"\0\2IM", b"\2\0MI")


class Contents(NamedTuple):
    """What a file holds, and the habits of its format."""

    variables: dict[str, Node]
    matlab: bool  # whether the format adds and drops axes of length 1, as MATLAB does
    separator: str = "."  # between the parts of a nested variable's name


def list_file(path: Path) -> Contents:
    """The file's variables, of which no large one is read yet."""
    with existing(path).open("rb") as file:
        head = file.read(_HEAD_BYTES)

    if head.startswith(_ZIP):
        return Contents(python.list_zip(path), matlab=False)
    if head.startswith(_NPY):
        return Contents(python.list_npy(path), matlab=False)
    if head.startswith(_PICKLES):
        return Contents(python.list_torch(path), matlab=False)

    if head[_MAT_MARK] in _MAT_7_3:
        return Contents(_list_hdf5(path, matlab=True), matlab=True)
    if any(head.startswith(_HDF5, start) for start in _HDF5_STARTS):
        return Contents(_list_hdf5(path, matlab=False), matlab=False, separator="/")

    if head[_MAT_MARK] in _MAT_5_ORDERS:
        return Contents(matlab.list_version_5(path, _MAT_5_ORDERS[head[_MAT_MARK]]), matlab=True)
    if head.startswith(b"MATLAB") and b"MAT-file" in head[:24]:
        raise EOFError("it ends inside its header")
    if matlab.is_version_4(head):
        return Contents(matlab.list_version_4(path), matlab=True)

    if octave.is_octave(head):
        return Contents(octave.list_octave(read_text(path, _MOST_OCTAVE_BYTES)), matlab=True)
    return Contents(text.list_text(read_text(path)), matlab=True)  # a table has two axes even if it is a vector


def _list_hdf5(path: Path, matlab: bool) -> dict[str, Node]:
    from cfbeam.io.formats.hdf5 import list_hdf5  # h5py is slow to load

    return list_hdf5(path, matlab)
