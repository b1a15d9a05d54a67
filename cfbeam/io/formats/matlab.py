"""MAT files of versions 4 to 7. SciPy reads the values, once a scan has shown that they are within the limits."""

import math
import struct
import warnings
import zlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from cfbeam.io.formats.tree import Array, Budget, Cells, Node, Unreadable, within_limits

_COMPRESSED = 15
_CELL = 1
_STRUCT = 2
_OPAQUE = 17
_NUMERIC = range(5, 16)
_PIECE = 2**16
_MOST_HEADER_BYTES = 2**23


def is_version_4(head: bytes) -> bool:
    """Version 4 has no signature, only five plausible numbers and a name."""
    for order in "<>" if len(head) > 20 else "":
        kind, rows, columns, imaginary, length = struct.unpack(f"{order}5i", head[:20])
        if 0 <= kind < 5000 and min(rows, columns) >= 0 and imaginary in (0, 1) and 1 < length < 100:
            return True
    return False


def _load(path: Path, name: str) -> Any:
    import scipy.io

    with warnings.catch_warnings(action="ignore"):  # about objects beside the numbers
        return scipy.io.loadmat(path, variable_names=[name], appendmat=False)[name]


def _dense(fetch: Callable[[], Any]) -> NDArray[Any]:
    value = fetch()
    return value if isinstance(value, np.ndarray) else value.toarray()


def list_version_4(path: Path) -> dict[str, Node]:
    import scipy.io

    return {
        name: Unreadable() if kind == "char" else Array(shape, partial(_dense, partial(_load, path, name)))
        for name, shape, kind in scipy.io.whosmat(path, appendmat=False)
    }


class _Stream:
    """One variable's bytes, unpacked only as far as they are read."""

    def __init__(self, file: IO[bytes], order: str, compressed: bool) -> None:
        self.file = file
        self.order = order
        self.position = 0
        self.unpacker = zlib.decompressobj() if compressed else None

    def read(self, count: int) -> bytes:
        self.position += count
        data = b"" if self.unpacker else self.file.read(count)
        while self.unpacker and len(data) < count and not self.unpacker.eof:
            if not (packed := self.unpacker.unconsumed_tail or self.file.read(_PIECE // 16)):
                break
            data += self.unpacker.decompress(packed, count - len(data))
        if len(data) < count:
            raise EOFError("it ends inside a variable")
        return data

    def skip_to(self, position: int) -> None:
        while self.position < position:
            self.read(min(position - self.position, _PIECE))

    def element(self) -> bytes:
        tag = self.read(8)
        kind, size = struct.unpack(f"{self.order}2I", tag)
        if kind >> 16:  # up to four bytes are packed into the tag
            return tag[4 : 4 + (kind >> 16)]
        if size > _MOST_HEADER_BYTES:
            raise ValueError("a variable's header is too long")
        return self.read(size + -size % 8)[:size]

    def numbers(self) -> tuple[int, ...]:
        data = self.element()
        return struct.unpack(f"{self.order}{len(data) // 4}i", data)

    def header(self) -> tuple[int, tuple[int, ...], str]:
        """A matrix's class, shape and name."""
        kind = self.numbers()[0] & 0xFF
        shape = () if kind == _OPAQUE else self.numbers()
        return kind, shape, self.element().decode("latin-1")


def list_version_5(path: Path, order: str) -> dict[str, Node]:
    found = {}
    position = 128
    size = path.stat().st_size
    with path.open("rb") as file:
        while position + 8 <= size:
            file.seek(position)
            kind, length = struct.unpack(f"{order}2I", file.read(8))
            position += 8 + length
            stream = _Stream(file, order, kind == _COMPRESSED)
            stream.skip_to(8 if kind == _COMPRESSED else 0)
            matrix, shape, name = stream.header()
            load = cache(partial(_load, path, name))
            found[name] = within_limits(partial(_describe, stream, matrix, shape, load, 0))
    if position != size:  # SciPy would list a cut-off file as if its last variables had never been there
        raise EOFError("it ends inside a variable")
    return {name: node for name, node in found.items() if name}


def _describe(
    stream: _Stream, kind: int, shape: tuple[int, ...], fetch: Callable[[], Any], depth: int, budget: Budget
) -> Node:
    def child(at: int, field: str | None) -> Node:
        def value() -> Any:
            item = fetch()[np.unravel_index(at, shape, order="F")]
            return item if field is None else item[field]

        length = struct.unpack(f"{stream.order}2I", stream.read(8))[1]
        end = stream.position + length
        node = _describe(stream, *stream.header()[:2], value, depth + 1, budget) if length else Unreadable("is empty")
        stream.skip_to(end)
        return node

    count = math.prod(shape)
    if kind == _CELL:
        budget.descend(depth, count)
        return Cells(shape, [child(at, None) for at in range(count)])
    if kind == _STRUCT:
        (width,) = stream.numbers()
        packed = stream.element()
        fields = [packed[at : at + width].split(b"\0")[0].decode("latin-1") for at in range(0, len(packed), width or 1)]
        budget.descend(depth, count * max(len(fields), 1))
        records: list[Node] = [{field: child(at, field) for field in fields} for at in range(count)]
        return records[0] if count == 1 else Cells(shape, records)
    if depth:
        budget.hold(shape)
    return Array(shape, partial(_dense, fetch)) if kind in _NUMERIC else Unreadable()
