"""AP and UE positions from CSV: which rows are data, and which columns are coordinates."""

import cmath
from itertools import takewhile, zip_longest
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from cfbeam.errors import InputError
from cfbeam.io.files import read_text
from cfbeam.io.geography import look_like_degrees
from cfbeam.io.table import INDEX_WORDS, Row, TableError, is_complex, is_summary, number, read_rows, words

_HEIGHTS = {"z", "height", "altitude", "alt", "elevation", "elev"}
_PLANE = ({"x", "east", "easting"}, {"y", "north", "northing"})
_GLOBE = ({"lon", "lng", "long", "longitude"}, {"lat", "latitude"})
_METRES = {"m", "metre", "metres", "meter", "meters"}
_DEGREES = {"deg", "degree", "degrees"}
_OTHER_UNITS = {"km", "cm", "mm", "ft", "feet", "mi", "rad", "radians"}
_HEADER_ADVICE = "Add a header row that names the columns x and y, or latitude and longitude, and z if there is one"


class Points(NamedTuple):
    path: Path
    values: Tensor  # [count, 2 or 3]: x, y, z, or longitude, latitude, z
    degrees: bool


def load_positions(path: str | Path) -> Tensor:
    """Positions `[count, 2 or 3]` in metres, from columns x, y and optionally z, or from complex numbers x + jy.

    Latitudes and longitudes need an origin that APs and UEs share, so `load_site` reads those.
    """
    points = read_points(Path(path))
    if points.degrees:
        raise InputError(f"{path}: it is in degrees, not in metres; cfbeam.load_site projects both sides' files")
    return points.values


def read_points(path: Path) -> Points:
    try:
        header, rows = _split_header(read_rows(read_text(path)))
        if len(rows) == 1 and all(map(is_complex, rows[0].cells)):  # a MATLAB row vector
            rows = [Row(rows[0].line, [cell]) for cell in rows[0].cells]
        names, columns = _columns(header, rows)
        values = torch.tensor([_point(row, columns) for row in rows], dtype=torch.float64)
        return Points(path, values, _in_degrees(names, values, rows))
    except TableError as error:
        raise InputError(f"{path}: {error}") from None


def _in_degrees(names: list[str], values: Tensor, rows: list[Row]) -> bool:
    ground = words(" ".join(names[:2]))
    if ground & _GLOBE[0] and ground & _GLOBE[1] and not ground & _METRES:
        for row, (longitude, latitude, *_) in zip(rows, values.tolist(), strict=True):
            if abs(latitude) > 90 or abs(longitude) > 360:
                raise TableError(
                    f"line {row.line}: latitude {latitude:g} and longitude {longitude:g} are not on the globe. "
                    "Are the columns swapped, or in metres?"
                )
        return True
    if ground & _DEGREES or (not ground & _METRES and look_like_degrees(values[:, :2])):
        raise TableError(
            "its values look like degrees. If they are, name the columns latitude and longitude; if they are metres, "
            "name them 'x (m)' and 'y (m)'"
        )
    return False


def _named_columns(header: list[str], repeats: bool = False) -> list[int]:
    """Of x, y and z, or else of longitude, latitude and z."""
    for axes in (_PLANE, _GLOBE):
        found = [[at for at, cell in enumerate(header) if words(cell) & names] for names in (*axes, _HEIGHTS)]
        if found[0] and found[1] and found[0] != found[1]:
            return [at for columns in found for at in columns[: None if repeats else 1]]
    return []


def _split_header(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """The header, which may be empty, and the data. Titles above the header are dropped."""
    top = enumerate(takewhile(lambda row: row.comment or sum(number(c) is not None for c in row.cells) < 2, rows))
    named = max((at for at, row in top if _named_columns(row.cells)), default=None)
    header, rows = ([], rows) if named is None else (rows[named].cells, rows[named + 1 :])
    rows = [row for row in rows if not row.comment]
    for at, (line, cells, _) in enumerate(rows):
        numeric = [cell for cell in cells if number(cell) is not None]
        text = words(" ".join(cells))
        counts_columns = numeric == [str(column) for column in range(len(numeric))] == [cell for cell in cells if cell]
        if header and not numeric and text and text <= _METRES | _DEGREES | _OTHER_UNITS:  # a row of units
            header = [" ".join(pair) for pair in zip_longest(header, cells, fillvalue="")]
        elif counts_columns and not header and at + 1 < len(rows):  # the header that pandas writes
            if cells[0]:
                raise TableError(f"line {line}: is {', '.join(cells)} a header or a position? {_HEADER_ADVICE}")
            header = cells
        elif numeric or named is not None:
            return header, rows[at:]
        else:
            header = cells
    raise TableError("it holds no positions")


def _columns(header: list[str], rows: list[Row]) -> tuple[list[str], list[int]]:
    """The coordinates' names, where they have any, and their columns."""
    header = _without_blank_columns(header, rows)
    named = _named_columns(header)
    longer = [row for row in rows if any(row.cells[len(header) :])]
    if named and longer:
        row_names = all(row.cells[0] == str(at) or number(row.cells[0]) is None for at, row in enumerate(rows, 1))
        if longer != rows or not row_names or any(any(row.cells[len(header) + 1 :]) for row in rows):
            raise TableError(f"line {longer[0].line} has more values than the header has names")
        header = ["", *header]  # R leaves the column of row names out of the header
    if _named_columns(header, repeats=True) != _named_columns(header):
        raise TableError(f"the header {', '.join(header)} names a coordinate twice; keep one column for each")
    columns = _named_columns(header) or _unnamed_columns(header, rows)
    names = [header[at] for at in columns if at < len(header)]
    for name in names:
        if words(name) & _OTHER_UNITS:
            raise TableError(f"the column {name!r} is not in metres or degrees; convert it first")
    return names, columns


def _without_blank_columns(header: list[str], rows: list[Row]) -> list[str]:
    """The header without the names of optional columns that are blank throughout."""
    if any(any(row.cells[len(header) :]) for row in rows):
        return header
    kept = [name if any(any(row.cells[at : at + 1]) for row in rows) else "" for at, name in enumerate(header)]
    return kept if _named_columns(kept) else header


def _unnamed_columns(header: list[str], rows: list[Row]) -> list[int]:
    table = list(zip_longest(*(row.cells for row in rows), fillvalue=""))
    complex_columns = [at for at, cells in enumerate(table) if any(map(is_complex, cells))]
    columns = [at for at, cells in enumerate(table) if any(number(cell) is not None for cell in cells)]
    first = [number(cell) for cell in table[columns[0]]]
    counts_rows = first in (list(range(len(rows))), list(range(1, len(rows) + 1)))
    label = words(header[columns[0]]) if len(header) == len(table) else None
    called_index = label is not None and (not label or bool(label & INDEX_WORDS))
    must_be_index = counts_rows and (len(columns) == 4 or complex_columns == columns[1:])
    if len(columns) > 1 and (called_index or must_be_index):
        columns = columns[1:]
        counts_rows = False
    # Without names, a third column is z only if nothing hints at an index or at another quantity.
    has_names = sum(bool(words(cell)) for cell in header) > 1
    real = not complex_columns and (len(columns) == 2 or (len(columns) == 3 and not counts_rows and not has_names))
    if not (real or (complex_columns == columns and len(columns) == 1)):
        raise TableError(f"it is unclear which of its {len(table)} column(s) are coordinates. {_HEADER_ADVICE}")
    return columns


def _point(row: Row, columns: list[int]) -> list[float]:
    if is_summary(row.cells):
        raise TableError(f"line {row.line} is a total or a mean, not a position; remove it")
    values = []
    for cell in (row.cells[at] if at < len(row.cells) else "" for at in columns):
        value = number(cell)
        if not cell:
            raise TableError(f"line {row.line}: a coordinate is missing")
        if value is None or not cmath.isfinite(value) or (value.imag and len(columns) > 1):
            raise TableError(f"line {row.line}: {cell!r} is not a finite number without units or thousands separators")
        values.append(value)
    return [values[0].real, values[0].imag] if len(columns) == 1 else [value.real for value in values]
