"""MAT files of versions 4 to 7. SciPy reads the values, once a scan has shown that they are within the limits."""

import math
import struct
import warnings
import zlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from cfbeam.io.formats.tree import EMPTY, Array, Budget, Cells, Node, Unreadable, Values, within_limits

_FILE_HEADER_BYTES = 128
_TAG_BYTES = 8
_COMPRESSED = 15  # the type of a tag

# The classes of a matrix.
_CELL = 1
_STRUCT = 2
_OPAQUE = 17
_NUMERIC = range(5, 16)  # sparse, floating-point and integer

_PIECE = 2**16
_MOST_HEADER_BYTES = 2**23

Fetcher = Callable[[], Any]  # gives what SciPy reads for a variable, or for a part of one


class _Header(NamedTuple):
    """The start of a matrix, which is MATLAB's word for any value."""

    kind: int
    shape: tuple[int, ...]
    name: str


def is_version_4(head: bytes) -> bool:
    """Version 4 has no signature, only five plausible numbers and a name."""
    if len(head) <= 20:
        return False
    for order in "<>":
        kind, rows, columns, imaginary, length = struct.unpack(f"{order}5i", head[:20])
        if 0 <= kind < 5000 and min(rows, columns) >= 0 and imaginary in (0, 1) and 1 < length < 100:
            return True
    return False


def _load(path: Path, name: str) -> Any:
    import scipy.io

    with warnings.catch_warnings(action="ignore"):  # about objects beside the numbers
        return scipy.io.loadmat(path, variable_names=[name], appendmat=False)[name]


def _dense(fetch: Fetcher) -> Values:
    value = fetch()
    return value if isinstance(value, np.ndarray) else value.toarray()


def list_version_4(path: Path) -> dict[str, Node]:
    """Version 4 holds nothing but matrices of numbers or text."""
    import scipy.io

    found: dict[str, Node] = {}
    for name, shape, kind in scipy.io.whosmat(path, appendmat=False):
        fetch = partial(_load, path, name)
        found[name] = Unreadable() if kind == "char" else Array(shape, partial(_dense, fetch))
    return found


class _Stream:
    """One variable's bytes, unpacked only as far as they are read."""

    def __init__(self, file: IO[bytes], order: str, compressed: bool) -> None:
        self.file = file
        self.order = order
        self.position = 0
        self.unpacker = zlib.decompressobj() if compressed else None

    def read(self, count: int) -> bytes:
        self.position += count
        data = self.file.read(count) if self.unpacker is None else self._unpack(self.unpacker, count)
        if len(data) < count:
            raise EOFError("it ends inside a variable")
        return data

    def _unpack(self, unpacker: Any, count: int) -> bytes:
        data = b""
        while len(data) < count and not unpacker.eof:
            packed = unpacker.unconsumed_tail or self.file.read(_PIECE // 16)
            if not packed:
                break
            data += unpacker.decompress(packed, count - len(data))
        return data

    def skip_to(self, position: int) -> None:
        while self.position < position:
            self.read(min(position - self.position, _PIECE))

    def element(self) -> bytes:
        """The data of the next element, which must be a small one."""
        tag = self.read(_TAG_BYTES)
        kind, size = struct.unpack(f"{self.order}2I", tag)
        packed_size = kind >> 16  # up to four bytes are packed into the tag
        if packed_size:
            return tag[4 : 4 + packed_size]
        if size > _MOST_HEADER_BYTES:
            raise ValueError("a variable's header is too long")
        padding = -size % 8
        return self.read(size + padding)[:size]

    def numbers(self) -> tuple[int, ...]:
        """The next element as 32-bit integers."""
        data = self.element()
        return struct.unpack(f"{self.order}{len(data) // 4}i", data)

    def header(self) -> _Header:
        kind = self.numbers()[0] & 0xFF  # the other bits are flags
        shape = () if kind == _OPAQUE else self.numbers()
        return _Header(kind, shape, self.element().decode("latin-1"))

    def field_names(self) -> list[str]:
        """A struct's field names, which are padded with zeros to one width."""
        (width,) = self.numbers()
        packed = self.element()
        names = []
        for start in range(0, len(packed), width or 1):
            name, _, _ = packed[start : start + width].partition(b"\0")
            names.append(name.decode("latin-1"))
        return names


def list_version_5(path: Path, order: str) -> dict[str, Node]:
    """The variables of a file of versions 5 to 7, whose byte `order` is `<` or `>`."""
    found = {}
    position = _FILE_HEADER_BYTES
    size = path.stat().st_size
    with path.open("rb") as file:
        while position + _TAG_BYTES <= size:
            file.seek(position)
            kind, length = struct.unpack(f"{order}2I", file.read(_TAG_BYTES))
            position += _TAG_BYTES + length
            stream = _Stream(file, order, compressed=kind == _COMPRESSED)
            if kind == _COMPRESSED:
                stream.skip_to(_TAG_BYTES)  # the matrix inside has a tag of its own
            header = stream.header()
            fetch = cache(partial(_load, path, header.name))
            found[header.name] = within_limits(partial(_describe, stream, header, fetch, 0))
    if position != size:  # SciPy would list a cut-off file as if its last variables had never been there
        raise EOFError("it ends inside a variable")
    found.pop("", None)  # MATLAB's own data on objects
    return found


def _describe(stream: _Stream, header: _Header, fetch: Fetcher, depth: int, budget: Budget) -> Node:
    """The tree of the matrix whose header the stream has just given."""

    def child(at: int, field: str | None = None) -> Node:
        _, length = struct.unpack(f"{stream.order}2I", stream.read(_TAG_BYTES))
        if length == 0:
            return Unreadable(EMPTY)
        end = stream.position + length
        fetch_child = partial(_part, fetch, header.shape, at, field)
        node = _describe(stream, stream.header(), fetch_child, depth + 1, budget)
        stream.skip_to(end)
        return node

    count = math.prod(header.shape)
    if header.kind == _CELL:
        budget.descend(depth, count)
        return Cells(header.shape, [child(at) for at in range(count)])
    if header.kind == _STRUCT:
        fields = stream.field_names()
        budget.descend(depth, count * max(len(fields), 1))
        records: list[Node] = []
        for at in range(count):
            records.append({field: child(at, field) for field in fields})
        return records[0] if count == 1 else Cells(header.shape, records)
    if depth > 0:
        budget.hold(header.shape)
    if header.kind not in _NUMERIC:
        return Unreadable()
    return Array(header.shape, partial(_dense, fetch))


def _part(fetch: Fetcher, shape: tuple[int, ...], at: int, field: str | None) -> Any:
    """One cell of a cell array, or one field of one record of a struct array."""
    item = fetch()[np.unravel_index(at, shape, order="F")]
    return item if field is None else item[field]
