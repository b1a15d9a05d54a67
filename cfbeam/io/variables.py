"""The numeric variables of a data file in any format, each read only when it is asked for."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from cfbeam.errors import InputError
from cfbeam.io.files import existing, read_text
from cfbeam.io.formats import matlab, octave, python
from cfbeam.io.formats.text import list_text
from cfbeam.io.formats.tree import MOST_ENTRIES, Array, Node, OverLimit, Unreadable, leaves
from cfbeam.io.table import TableError

_HDF5 = b"\x89HDF\r\n\x1a\n"
_MOST_LISTED = 40
_MOST_TEXT_BYTES = 256 * 2**20


class Variables:
    """A file's variables. Nested ones are named `data.beta`, or `group/name` in plain HDF5.

    Attributes:
        entries: every variable, with MATLAB's axis order for its files.
        matlab: whether the file adds and drops axes of length 1, as MATLAB does.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.matlab = False
        self._separator = "."
        with self._reading("the file"):
            found = self._list()
            self.entries = dict(leaf for name, node in found.items() for leaf in leaves(name, node, self._separator))

    def _list(self) -> dict[str, Node]:
        """The first bytes decide the format, since extensions mislead: Octave's .mat is text."""
        with existing(self.path).open("rb") as file:
            head = file.read(4096)
        if head.startswith(b"PK"):
            return python.list_zip(self.path)
        if head.startswith(b"\x93NUMPY"):
            return python.list_npy(self.path)
        if head.startswith(b"\x80") and head[1:2] in (b"\2", b"\3", b"\4", b"\5"):
            return python.list_torch(self.path)
        self.matlab = head[124:128] in (b"\0\2IM", b"\2\0MI")
        if self.matlab or any(head.startswith(_HDF5, start) for start in (0, 512, 1024, 2048)):
            from cfbeam.io.formats.hdf5 import list_hdf5  # h5py is slow to load

            self._separator = "." if self.matlab else "/"
            return list_hdf5(self.path, self.matlab)
        self.matlab = True
        if head[124:128] in (b"\0\1IM", b"\1\0MI"):
            return matlab.list_version_5(self.path, "<" if head[126:128] == b"IM" else ">")
        if head.startswith(b"MATLAB") and b"MAT-file" in head[:24]:
            raise EOFError("it ends inside its header")
        if matlab.is_version_4(head):
            return matlab.list_version_4(self.path)
        if octave.is_octave(head.decode("latin-1").replace("\r", "").replace("\0", "")):
            return octave.list_octave(read_text(self.path, _MOST_TEXT_BYTES))
        return list_text(read_text(self.path))

    def _spelled(self, name: str) -> str:
        """Either separator, and HDF5's leading slash, may be typed."""
        if name in self.entries:
            return name
        return name.strip("/").replace("/", self._separator).replace(".", self._separator)

    def __contains__(self, name: str) -> bool:
        return self._spelled(name) in self.entries

    def entry(self, name: str) -> Array:
        name = self._spelled(name)
        for known, entry in self.entries.items():
            if isinstance(entry, Unreadable) and (name + self._separator).startswith(known + self._separator):
                raise InputError(f"{self.path}: {known} {entry.reason}")
        if not isinstance(found := self.entries.get(name), Array):
            inside = any(known.startswith(name + self._separator) for known in self.entries)
            cause = f"{name} is not a numeric array but holds fields" if inside else f"there is no variable {name!r}"
            raise InputError(f"{self.path}: {cause}. {self.listing()}")
        return found

    def __getitem__(self, name: str) -> NDArray[Any]:
        entry = self.entry(name)
        if not 0 < (size := math.prod(entry.shape)) <= MOST_ENTRIES:
            raise InputError(f"{self.path}: {name} has {size:,} entries; allowed are 1 to {MOST_ENTRIES:,}")
        with self._reading(name):
            return entry.read()

    def listing(self) -> str:
        arrays = ((name, entry) for name, entry in self.entries.items() if isinstance(entry, Array))
        found = [f"{name} ({'x'.join(map(str, entry.shape)) or 1})" for name, entry in arrays]
        more = f" and {len(found) - _MOST_LISTED:,} more" if len(found) > _MOST_LISTED else ""
        refused = [
            f" {name} {entry.reason}."
            for name, entry in self.entries.items()
            if isinstance(entry, Unreadable) and not entry.reason.startswith(("is not a numeric", "is empty"))
        ]
        return f"Its numeric variables: {', '.join(found[:_MOST_LISTED]) or 'none'}{more}.{''.join(refused[:3])}"

    @contextmanager
    def _reading(self, what: str) -> Iterator[None]:
        try:
            yield
        except (InputError, MemoryError):
            raise
        except (TableError, OverLimit) as error:
            raise InputError(f"{self.path}: {error}") from None
        except Exception as error:  # each library has its own types for damaged data
            raise InputError(f"{self.path}: {what} is truncated or damaged ({error})") from error
