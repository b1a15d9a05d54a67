"""Which reader a file gets. Its first bytes decide, since extensions mislead: Octave's .mat is text."""

from pathlib import Path
from typing import NamedTuple

from cfbeam.errors import InputError
from cfbeam.io.files import existing, read_text
from cfbeam.io.formats import matlab, netcdf, octave, python, text
from cfbeam.io.formats.foreign import HEAD_BYTES, ZIP, foreign_format, foreign_zip, zip_members
from cfbeam.io.formats.tree import Node
from cfbeam.io.formats.workbook import WORKBOOK_MEMBER, read_sheets
from cfbeam.io.table import Row, TableError, read_rows

_MOST_OCTAVE_BYTES = 256 * 2**20

_NETCDF_3 = (b"CDF\1", b"CDF\2")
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
    head = _head(path)
    if head.startswith(ZIP):
        return _list_zip(path)
    if head.startswith(_NETCDF_3):
        return Contents(netcdf.list_netcdf(path), matlab=False)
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
    if name := foreign_format(head):
        raise _unread_data(path, name)
    if matlab.is_version_4(head):
        return Contents(matlab.list_version_4(path), matlab=True)

    if octave.is_octave(head):
        return Contents(octave.list_octave(read_text(path, _MOST_OCTAVE_BYTES)), matlab=True)
    return Contents(text.list_text(path), matlab=True)  # a table has two axes even if it is a vector


def read_table(path: Path) -> list[Row]:
    """The rows of a text file, or of a workbook's one sheet with numbers."""
    head = _head(path)
    if head.startswith(ZIP):
        members = zip_members(path)
        if WORKBOOK_MEMBER in members:
            return _only_sheet(read_sheets(path))
        raise _unread_table(foreign_zip(members))
    if name := foreign_format(head) or _array_format(head):
        raise _unread_table(name)
    return read_rows(read_text(path))


def _head(path: Path) -> bytes:
    with existing(path).open("rb") as file:
        return file.read(HEAD_BYTES)


def _list_zip(path: Path) -> Contents:
    members = zip_members(path)
    if WORKBOOK_MEMBER in members:
        return Contents(text.list_sheets(read_sheets(path)), matlab=True)
    if any(member.endswith((".npy", "/data.pkl")) for member in members):
        return Contents(python.list_zip(path), matlab=False)
    raise _unread_data(path, foreign_zip(members))


def _only_sheet(sheets: dict[str, list[Row]]) -> list[Row]:
    if len(sheets) > 1:
        names = ", ".join(map(repr, sheets))
        raise TableError(f"the sheets {names} all hold numbers. Hide the others, or save the positions' sheet alone")
    (rows,) = sheets.values()
    return rows


def _array_format(head: bytes) -> str | None:
    """The name of a format that is read for data, but holds no table."""
    if head[_MAT_MARK] in (*_MAT_7_3, *_MAT_5_ORDERS):
        return "a MAT file"
    for start, name in ((_NPY, "a NumPy array"), (_HDF5, "an HDF5 file"), (_NETCDF_3, "a NetCDF file")):
        if head.startswith(start):
            return name
    return None


def _unread_data(path: Path, name: str) -> InputError:
    return InputError(
        f"{path}: it is {name}, which cfbeam does not read. Give the data as .npz, .npy, .mat, .pt, HDF5, NetCDF 3, "
        ".xlsx or CSV"
    )


def _unread_table(name: str) -> TableError:
    return TableError(f"it is {name}, which cfbeam does not read as a table. Give the table as CSV or .xlsx")


def _list_hdf5(path: Path, matlab: bool) -> dict[str, Node]:
    from cfbeam.io.formats.hdf5 import list_hdf5  # h5py is slow to load

    return list_hdf5(path, matlab)
