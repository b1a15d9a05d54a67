"""AP and UE positions from CSV, as people and their tools save them."""

import cmath
import csv
import re
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from cfbeam.errors import InputError
from cfbeam.io.files import read_text

_AXIS_WORDS = ({"x", "east", "easting"}, {"y", "north", "northing"}, {"z", "height", "altitude", "elevation"})
_INDEX_WORDS = {"index", "idx", "id", "no", "nr", "row", "unnamed", "ap", "ue", "site", "name"}
_OTHER_UNITS = {"lat", "latitude", "lon", "lng", "longitude", "deg", "km", "cm", "mm", "ft", "feet", "mi"}
_HEADER_ADVICE = "Add a header row that names the columns x, y and, if there is one, z"


class _Row(NamedTuple):
    line: int
    cells: list[str]


class _Fault(Exception):
    pass


def load_positions(path: str | Path) -> Tensor:
    """Positions `[count, 2 or 3]` in metres, from columns x, y and optionally z, or from complex numbers x + jy."""
    try:
        return _positions(_rows(read_text(Path(path))))
    except (_Fault, csv.Error) as fault:
        raise InputError(f"{path}: {fault}") from None


def _number(cell: str) -> complex | None:
    text = re.sub(r"\s*([+-])\s*", r"\1", cell.lower()).replace(",", ".").replace("+-", "-")
    if re.fullmatch(r"[ij]|.*_.*|\([^ij]*\)", text):  # Python would read the first two; (5) may mean −5
        return None
    try:
        return complex(re.sub(r"\*?i(\)?)$", r"j\1", text))
    except ValueError:
        return None


def _is_complex(cell: str) -> bool:
    return _number(cell) is not None and cell.lower().rstrip(")").endswith(("i", "j"))


def _words(cell: str) -> set[str]:
    return set(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell).lower()))


def _rows(text: str) -> list[_Row]:
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')]
    if lines and re.fullmatch(r'"?sep=.?"?', lines[0][1].strip(), re.IGNORECASE):
        lines = lines[1:]
    data = [line.strip() for _, line in lines if not line.lstrip().startswith(("#", "%"))]
    if not data:
        raise _Fault("it holds no positions")
    unquoted = re.sub(r'"[^"]*"', "0", data[-1])
    delimiter = "\n" if _is_complex(unquoted) else next((mark for mark in ";\t|," if mark in unquoted), " ")
    if delimiter == "," and re.fullmatch(r"\d*(,\d+)?( +-?\d+,\d+)+", unquoted.lstrip("-")):
        delimiter = " "
    rows: list[_Row] = []
    for number, line in lines:
        if line.lstrip().startswith(("#", "%")):  # a comment, unless it is the header that numpy.savetxt writes
            line = line.lstrip("#% ") if not line.lstrip("# ").startswith(delimiter) else line
            if rows or not all(_words(line) & words for words in _AXIS_WORDS[:2]):
                continue
        line = line.strip() if delimiter == " " else line
        cells = (
            [line.strip('" ')]
            if delimiter == "\n"
            else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        )
        rows.append(_Row(number, [cell.strip() for cell in cells]))
    _check_decimal_marks(rows, delimiter)
    return rows


def _check_decimal_marks(rows: list[_Row], delimiter: str) -> None:
    numbers = [(row.line, cell) for row in rows for cell in row.cells if _number(cell) is not None]
    commas = [(line, cell) for line, cell in numbers if "," in cell]
    grouped = all(re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell) for _, cell in commas)
    if commas and (any("." in cell for _, cell in numbers) or (grouped and delimiter != ";")):
        line, cell = commas[0]
        raise _Fault(f"line {line}: is the comma in {cell!r} a decimal mark? Save numbers without thousands separators")


def _named_columns(header: list[str]) -> list[int] | None:
    found = [[at for at, cell in enumerate(header) if _words(cell) & words] for words in _AXIS_WORDS]
    if not (found[0] and found[1]) or found[0] == found[1]:
        return None
    if any(len(columns) > 1 for columns in found):
        raise _Fault(f"the header {', '.join(header)} names a coordinate twice")
    return [columns[0] for columns in found if columns]


def _split_header(rows: list[_Row]) -> tuple[list[str], list[_Row]]:
    """The last row above the data, and the data."""
    header: list[str] = []
    for at, (line, cells) in enumerate(rows):
        numeric = [cell for cell in cells if _number(cell) is not None]
        counts_columns = numeric == [str(column) for column in range(len(numeric))] == [c for c in cells if c]
        if counts_columns and not header and at + 1 < len(rows):  # the header that pandas writes
            if cells[0]:
                raise _Fault(f"line {line}: is {', '.join(cells)} a header or a position? {_HEADER_ADVICE}")
        elif numeric and (_named_columns(header) or not any(_named_columns(row.cells) for row in rows[at : at + 5])):
            return header, rows[at:]
        header = cells
    raise _Fault("it holds no positions")


def _unnamed_columns(header: list[str], rows: list[_Row]) -> list[int]:
    width = max(len(row.cells) for row in rows)
    table = [[row.cells[at] if at < len(row.cells) else "" for row in rows] for at in range(width)]
    complex_columns = [at for at, cells in enumerate(table) if any(map(_is_complex, cells))]
    columns = [at for at, cells in enumerate(table) if any(_number(cell) is not None for cell in cells)]
    start = [_number(cell) for cell in table[columns[0]]]
    counts_rows = start in (list(range(len(rows))), list(range(1, len(rows) + 1)))
    label = header[columns[0]] if len(header) == width else None
    labelled_index = label is not None and (not _words(label) or _words(label) & _INDEX_WORDS)
    if len(columns) > 1 and (labelled_index or (counts_rows and (len(columns) == 4 or complex_columns == columns[1:]))):
        columns, counts_rows = columns[1:], False
    if complex_columns == columns and len(columns) == 1:
        return columns
    if (
        complex_columns
        or len(columns) not in (2, 3)
        or (len(columns) == 3 and (counts_rows or len(header) > 1 and any(map(_words, header))))
    ):
        raise _Fault(f"it is unclear which of its {width} column(s) are coordinates. {_HEADER_ADVICE}")
    return columns


def _positions(rows: list[_Row]) -> Tensor:
    header, rows = _split_header(rows)
    if len(rows) == 1 and all(map(_is_complex, rows[0].cells)):  # a MATLAB row vector
        rows = [_Row(rows[0].line, [cell]) for cell in rows[0].cells]
    columns = _named_columns(header)
    if columns is not None and all(len(row.cells) == len(header) + 1 and row.cells[-1] for row in rows):
        if not all(row.cells[0] == str(at) or _number(row.cells[0]) is None for at, row in enumerate(rows, 1)):
            raise _Fault(f"line {rows[0].line} has more values than the header has names")
        columns = [column + 1 for column in columns]  # R leaves the column of row names out of the header
        header = ["", *header]
    named = columns is not None
    columns = columns or _unnamed_columns(header, rows)
    for name in (header[at] for at in columns if at < len(header)):
        if _words(name) & _OTHER_UNITS:
            raise _Fault(f"the column {name!r} is not in metres; convert it first")
    points = []
    for line, cells in rows:
        if named and any(cells[len(header) :]):
            raise _Fault(f"line {line} has more values than the header has names")
        values = []
        for cell in (cells[at] if at < len(cells) else "" for at in columns):
            value = _number(cell)
            if value is None or not cmath.isfinite(value) or (value.imag and len(columns) > 1):
                raise _Fault(
                    f"line {line}: {cell!r} is not a finite coordinate"
                    if cell
                    else f"line {line}: a coordinate is missing"
                )
            values.append(value)
        points.append([values[0].real, values[0].imag] if len(columns) == 1 else [value.real for value in values])
    return torch.tensor(points, dtype=torch.float64)
