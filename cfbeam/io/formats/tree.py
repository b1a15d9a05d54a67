"""What a file holds, whatever its format: arrays, nested in cells and in named fields."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

MOST_ENTRIES = 2**28  # per variable, unpacked: 4 GiB of complex128
MOST_DEPTH = 8
MOST_CELLS = 100_000  # cells, fields and group members inside one variable

NOT_NUMERIC = "is not a numeric array"
EMPTY = "is empty"

Values = NDArray[Any]


class Array(NamedTuple):
    """A numeric array, whose shape is known before it is read."""

    shape: tuple[int, ...]
    read: Callable[[], Values]
    cell_axes: int = 0  # how many leading axes run over cells

    @staticmethod
    def of(values: Values) -> "Array":
        """One that has been read already."""
        return Array(values.shape, lambda: values)


class Unreadable(NamedTuple):
    """Something in a file that cannot serve as an array."""

    reason: str = NOT_NUMERIC  # the rest of a sentence that starts with its name


class Cells(NamedTuple):
    """A MATLAB cell or struct array, or a list."""

    shape: tuple[int, ...]
    items: list["Node"]  # the first axis runs fastest, as in MATLAB


Node = Array | Unreadable | Cells | dict[str, Any]  # the last holds a `Node` for each field


class OverLimit(Exception):
    """A variable is too deep or too large, as the rest of a sentence that starts with its name."""


class Budget:
    """The limits on one top-level variable. Readers charge it before they descend, so a refusal is quick."""

    def __init__(self) -> None:
        self.cells = 0
        self.entries = 0

    def descend(self, depth: int, cells: int) -> None:
        """Charge for a container at `depth` with this many cells or fields."""
        self.cells += cells
        if depth >= MOST_DEPTH:
            raise OverLimit(f"is nested more than {MOST_DEPTH} levels deep, which is the limit")
        if self.cells > MOST_CELLS:
            raise OverLimit(f"has more than {MOST_CELLS:,} cells and fields, which is the limit")

    def hold(self, shape: tuple[int, ...]) -> None:
        """Charge for a nested array, in formats in which it cannot be read without its siblings."""
        self.entries += math.prod(shape)
        if self.entries > MOST_ENTRIES:
            raise OverLimit(f"has more than {MOST_ENTRIES:,} entries, which is the limit")


def within_limits(describe: Callable[[Budget], Node]) -> Node:
    """One variable's tree. If it is over a limit, the file's other variables can still be read."""
    try:
        return describe(Budget())
    except OverLimit as error:
        return Unreadable(str(error))


def leaves(name: str, node: Node, separator: str) -> Iterator[tuple[str, Array | Unreadable]]:
    """Every array under `node` with its full name. Cells become leading axes."""
    node = _stacked(node)
    if isinstance(node, dict):
        for field, child in node.items():
            yield from leaves(f"{name}{separator}{field}", child, separator)
    else:
        yield name, node


def _stacked(node: Node) -> Array | Unreadable | dict[str, Any]:
    """Cells of arrays as one array, and cells of records as one record of cells."""
    if not isinstance(node, Cells):
        return node
    items = [_stacked(item) for item in node.items]
    records = [item for item in items if isinstance(item, dict)]
    arrays = [item for item in items if isinstance(item, Array)]
    if records and len(records) == len(items):
        fields = records[0].keys()
        if all(record.keys() == fields for record in records):
            return {field: Cells(node.shape, [record[field] for record in records]) for field in fields}
    if arrays and len(arrays) == len(items):
        return _stacked_arrays(arrays, node.shape)
    return Unreadable(f"{NOT_NUMERIC}: its cells are empty or hold something else")


def _stacked_arrays(arrays: list[Array], cell_shape: tuple[int, ...]) -> Array | Unreadable:
    for at, array in enumerate(arrays):
        if array.shape != arrays[0].shape:
            sizes = f"cell 1 is {list(arrays[0].shape)} and cell {at + 1} is {list(array.shape)}"
            return Unreadable(f"has cells of unequal size: {sizes}")
    grid = tuple(length for length in cell_shape if length != 1) or (1,)
    shape = (*grid, *arrays[0].shape)

    def read() -> Values:
        row_by_row = np.arange(len(arrays)).reshape(grid, order="F").ravel()
        return np.stack([arrays[at].read() for at in row_by_row]).reshape(shape)

    return Array(shape, read, cell_axes=len(grid))
