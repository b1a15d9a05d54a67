"""Rows and numbers from delimited text, with any delimiter and either decimal mark."""

import csv
import re
from typing import NamedTuple

INDEX_WORDS = {"index", "idx", "id", "no", "nr", "row", "unnamed", "ap", "ue", "site", "name", "user", "bs"}
_SUMMARIES = {"total", "sum", "mean", "average"}


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool = False


class TableError(Exception):
    """What is wrong with a table, without the file's name."""


def number(cell: str) -> complex | None:
    """The real or complex number in `cell`, as Python, MATLAB or a spreadsheet writes it."""
    text = re.sub(r"\s*([+-])\s*", r"\1", cell.lower()).replace(",", ".").replace("+-", "-")
    if re.fullmatch(r"[ij]|.*_.*|\([^ij]*\)", text):  # Python would read the first two; (5) may mean −5
        return None
    try:
        return complex(re.sub(r"\*?i(\)?)$", r"j\1", text))
    except ValueError:
        return None


def words(cell: str) -> set[str]:
    return set(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell).lower()))


def is_summary(cells: list[str]) -> bool:
    return any(cell.lower().rstrip(":") in _SUMMARIES for cell in cells)


def is_complex(cell: str) -> bool:
    return number(cell) is not None and cell.lower().rstrip(")").endswith(("i", "j"))


def read_rows(text: str) -> list[Row]:
    """The rows that are not blank. Those that start with # or % are marked as comments."""
    lines = [(at, line) for at, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')]
    if lines and re.fullmatch(r'"?sep=.?"?', lines[0][1].strip(), re.IGNORECASE):
        lines = lines[1:]
    delimiter = _delimiter([line.strip() for _, line in lines])
    rows = []
    for at, line in lines:
        mark = re.match(r" *[#%]+ *", line)
        cells = _split(line[mark.end() :] if mark else line, delimiter)
        if mark and not mark[0].endswith(" ") and any(number(cell) is not None for cell in cells[1:]):
            raise TableError(f"line {at}: is {line.strip()!r} data or a comment? A comment needs a space after its #")
        rows.append(Row(at, cells, comment=mark is not None))
    _check_decimal_marks([row for row in rows if not row.comment], delimiter)
    return rows


def _delimiter(lines: list[str]) -> str:
    """Judged by the last line of data, since titles above it can contain anything. \\n stands for one column."""
    data = [line for line in lines if re.search(r"\d", line) and not line.startswith(("#", "%"))]
    last = re.sub(r'"[^"]*"', "0", data[-1]) if data else ","
    if is_complex(last):
        return "\n"
    if re.fullmatch(r"-?\d*(,\d+)?( +-?\d+,\d+)+", last):  # decimal commas between spaces
        return " "
    return next((mark for mark in ";\t|," if mark in last), " ")


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == "\n":
        return [line.strip('" ')]
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise TableError(str(error)) from error
    return [cell.strip() for cell in cells]


def _check_decimal_marks(rows: list[Row], delimiter: str) -> None:
    numbers = [(row.line, cell) for row in rows for cell in row.cells if number(cell) is not None]
    commas = [(line, cell) for line, cell in numbers if "," in cell]
    grouped = all(re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell) for _, cell in commas)
    if commas and (any("." in cell for _, cell in numbers) or (grouped and delimiter != ";")):
        line, cell = commas[0]
        raise TableError(f"line {line}: is the comma in {cell!r} a decimal mark? Remove any thousands separators")
