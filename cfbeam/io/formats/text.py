"""One matrix in CSV or white-space text, with or without labels on its rows and columns."""

import re

import numpy as np

from cfbeam.io.formats.tree import Array, Node
from cfbeam.io.table import INDEX_WORDS, Row, TableError, is_summary, number, read_rows, words

_ADVICE = "Give the labels as text, such as AP1 and UE1, or remove them"


def list_text(text: str) -> dict[str, Node]:
    rows = _trimmed([row for row in read_rows(text) if not row.comment])
    header, rows = _split_header(rows)
    used = _used_columns(rows)
    header = header if len(header) < used[-1] + 1 else [header[at] for at in used]
    rows = _trimmed(rows)
    width = len(rows[0].cells)
    for row in rows:
        if is_summary(row.cells):
            raise TableError(f"line {row.line} is a total or a mean; remove it")
        if len(row.cells) != width:
            raise TableError(f"line {row.line} has {len(row.cells)} values, and line {rows[0].line} has {width}")
    if is_summary(header):
        raise TableError("a column is a total or a mean; remove it")
    skipped = _label_columns(header, rows)
    end = width
    while end > skipped + 1 and all(_is_label(row.cells[end - 1]) for row in rows):  # names or remarks on the right
        end -= 1
    values = np.array([[_value(row, cell) for cell in row.cells[skipped:end]] for row in rows])
    return {"array": Array.of(values if values.imag.any() else values.real)}


def _used_columns(rows: list[Row]) -> list[int]:
    return sorted({at for row in rows for at, cell in enumerate(row.cells) if cell})


def _trimmed(rows: list[Row]) -> list[Row]:
    """Without the columns that are blank in every row."""
    used = _used_columns(rows)
    trimmed = []
    for row in rows:
        cells = [row.cells[at] for at in used if at < len(row.cells)]
        while cells and not cells[-1]:
            cells.pop()
        trimmed.append(row._replace(cells=cells))
    return trimmed


def _counts(cells: list[str]) -> bool:
    return any(cells == [str(at + first) for at in range(len(cells))] for first in (0, 1))


def _is_label(cell: str) -> bool:
    """Text that is no mistyped or missing number."""
    return number(cell) is None and not re.match(r"[-+.(]*\d|#|(n/?a|null|none|missing|[-?]+)$", cell.lower())


def _split_header(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """The last row above the numbers is the header, and those above it are titles."""
    header: list[str] = []
    for at, (line, cells, _) in enumerate(rows):
        if all(number(cell) is None for cell in cells):
            header = cells
        elif at + 1 < len(rows) and len(cells) > 1 and _counts(cells[_is_label(cells[0]) :]):
            whole = all(re.fullmatch(r"-?\d*", cell) for row in rows[at + 1 :] for cell in row.cells)
            if whole and cells[0]:
                raise TableError(f"line {line}: is {', '.join(cells[:4])} a header or data? {_ADVICE}")
            return cells, rows[at + 1 :]
        elif not cells[0] and at + 1 < len(rows) and all(cell.isdigit() for cell in cells[1:]):
            return cells, rows[at + 1 :]
        else:
            return header, rows[at:]
    raise TableError("it holds no numbers, and is no other kind of file that cfbeam reads, or it is truncated")


def _label_columns(header: list[str], rows: list[Row]) -> int:
    columns = list(zip(*(row.cells for row in rows), strict=True))
    skipped = 0
    for at, cells in enumerate(columns[:-1]):
        named = len(header) == len(columns) and (not header[at] or words(header[at]) != words(header[-1]))
        is_index = named and (not header[at] or bool(words(header[at]) & INDEX_WORDS))
        row_names = at == 0 and len(header) == len(columns) - 1 and _counts(list(cells))  # as R writes them
        if all(map(_is_label, cells)) or row_names or (is_index and all(cell.isdigit() for cell in cells)):
            skipped += 1
        elif len(cells) > 1 and _counts(list(cells)):
            raise TableError(f"its column {at + 1} counts the rows: is it a label or data? {_ADVICE}")
        else:
            break
    return skipped


def _value(row: Row, cell: str) -> complex:
    if (value := number(cell)) is None:
        cause = f"{cell!r} is not a number without units or thousands separators" if cell else "a value is missing"
        raise TableError(f"line {row.line}: {cause}")
    return value
