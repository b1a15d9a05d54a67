"""The numeric variables of an .npz, .npy or .mat file, read one at a time and never unpickled."""

import math
import struct
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from cfbeam.errors import InputError
from cfbeam.io.files import existing

MOST_ENTRIES = 2**28  # per variable, unpacked: 4 GiB of complex128
_MATLAB_NUMBERS = ("double", "single", "logical", "sparse", "int", "uint")


class Variables:
    """A file's top-level variables.

    Attributes:
        shapes: every variable's shape, in MATLAB's axis order for a .mat file; None if it is not numeric.
        matlab: whether the file drops trailing axes of length 1, as MATLAB does.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        with existing(path).open("rb") as file:
            head = file.read(128)
        self.matlab = head[126:] in (b"IM", b"MI") and not head.startswith((b"PK", b"\x93NUMPY"))
        self.shapes: dict[str, tuple[int, ...] | None]
        with self._reading("the file"):
            if head.startswith(b"PK"):
                self.shapes, self._read = self._list_npz(), self._read_npz
            elif head.startswith(b"\x93NUMPY"):
                with path.open("rb") as file:
                    self.shapes, self._read = (
                        {"array": _npy_shape(file)},
                        lambda name: np.load(path, allow_pickle=False),
                    )
            elif self.matlab and head[124:126] in (b"\0\2", b"\2\0"):
                self.shapes, self._read = self._list_hdf5(), self._read_hdf5
            elif self.matlab:
                self.shapes, self._read = self._list_mat("<" if head[126:] == b"IM" else ">"), self._read_mat
            else:
                raise InputError(f"{path}: not an .npz, .npy or MATLAB (v5 to v7.3) file, or truncated")

    def __contains__(self, name: str) -> bool:
        return name in self.shapes

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name not in self:
            raise InputError(f"{self.path}: there is no variable {name!r}. {self.listing()}")
        shape = self.shapes[name]
        if shape is None:
            raise InputError(f"{self.path}: {name} is not a numeric array (objects, cells and structs are not read)")
        if not 0 < math.prod(shape) <= MOST_ENTRIES:
            raise InputError(f"{self.path}: {name} has {math.prod(shape):,} entries; allowed are 1 to {MOST_ENTRIES:,}")
        with self._reading(name):
            return self._read(name)

    def listing(self) -> str:
        found = [
            f"{name} ({'x'.join(map(str, shape)) or 1})" for name, shape in self.shapes.items() if shape is not None
        ]
        return f"Its numeric variables: {', '.join(found) or 'none'}."

    @contextmanager
    def _reading(self, what: str) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except Exception as error:  # each library has its own types for damaged data
            raise InputError(f"{self.path}: {what} is truncated or damaged ({error})") from error

    def _list_npz(self) -> dict[str, tuple[int, ...] | None]:
        with zipfile.ZipFile(self.path) as archive:
            return {name[:-4]: _npy_shape(archive.open(name)) for name in archive.namelist() if name.endswith(".npy")}

    def _read_npz(self, name: str) -> NDArray[Any]:
        with np.load(self.path, allow_pickle=False) as archive:
            return archive[name]

    def _list_mat(self, byte_order: str) -> dict[str, tuple[int, ...] | None]:
        import scipy.io

        # SciPy lists a cut-off file as if its last variables had never been there.
        position, size = 128, self.path.stat().st_size
        with self.path.open("rb") as file:
            while position + 8 <= size:
                file.seek(position + 4)
                position += 8 + struct.unpack(f"{byte_order}I", file.read(4))[0]
        if position != size:
            raise EOFError("it ends inside a variable")
        found = scipy.io.whosmat(self.path, appendmat=False)
        return {name: shape if kind.startswith(_MATLAB_NUMBERS) else None for name, shape, kind in found}

    def _read_mat(self, name: str) -> NDArray[Any]:
        import scipy.io

        value = scipy.io.loadmat(self.path, variable_names=[name], appendmat=False)[name]
        return value if isinstance(value, np.ndarray) else value.toarray()

    def _list_hdf5(self) -> dict[str, tuple[int, ...] | None]:
        import h5py

        def shape(file: Any, name: str) -> tuple[int, ...] | None:
            # Links and external storage could point at other files.
            item = file[name] if isinstance(file.get(name, getlink=True), h5py.HardLink) else None
            if not isinstance(item, h5py.Dataset) or item.external or item.is_virtual:
                return None
            kind = item.attrs.get("MATLAB_class", "double")
            if not (kind.decode() if isinstance(kind, bytes) else kind).startswith(_MATLAB_NUMBERS):
                return None
            return (0, 0) if item.attrs.get("MATLAB_empty") else item.shape[::-1]

        with h5py.File(self.path, "r") as file:
            return {name: shape(file, name) for name in file if not name.startswith("#")}

    def _read_hdf5(self, name: str) -> NDArray[Any]:
        import h5py

        with h5py.File(self.path, "r") as file:
            value = np.asarray(file[name][()])
        return (value["real"] + 1j * value["imag"] if value.dtype.names else value).T


def _npy_shape(file: IO[bytes]) -> tuple[int, ...] | None:
    version = np.lib.format.read_magic(file)
    read = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape if dtype.kind in "biufc" else None
