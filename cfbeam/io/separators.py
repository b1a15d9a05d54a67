"""Thousands separators, which are removed only where a table's numbers leave one reading."""

import re
from collections.abc import Iterable

_GROUPED = {
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?"),
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d+)?"),
}
_DECIMAL = {
    ",": re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?"),
    ".": re.compile(r"[-+]?\d*\.\d+([eE][-+]?\d+)?"),
}
_OTHER_MARK = {",": ".", ".": ","}
_IP_ADDRESS = re.compile(r"\d+(\.\d+){3}")

_GAP = re.compile("[ '\N{RIGHT SINGLE QUOTATION MARK}\N{THIN SPACE}\N{NARROW NO-BREAK SPACE}]")
_GROUPED_BY_GAPS = re.compile(rf"[-+]?[1-9]\d{{0,2}}({_GAP.pattern}\d{{3}})+([.,]\d+)?")


def thousands_mark(cells: Iterable[str]) -> str | None:
    """The comma or point that some cell proves to group thousands, if no other cell uses it as a decimal mark."""
    proven = set()
    decimal = set()
    for cell in cells:
        for mark, other in _OTHER_MARK.items():
            if _GROUPED[mark].fullmatch(cell):
                if other in cell:
                    proven.add(mark)
                    decimal.add(other)
                elif cell.count(mark) > 1 and not _IP_ADDRESS.fullmatch(cell):
                    proven.add(mark)
            elif _DECIMAL[mark].fullmatch(cell):
                decimal.add(mark)
    possible = proven - decimal
    return possible.pop() if len(possible) == 1 else None


def is_grouped(cell: str) -> bool:
    """Whether it can be a number with commas or points between its thousands."""
    return any(pattern.fullmatch(cell) for pattern in _GROUPED.values())


def points_may_group(cells: Iterable[str]) -> bool:
    """Whether every number with a point or a comma could be a whole one with a point between its thousands."""
    marked = [cell for cell in cells if any(pattern.fullmatch(cell) for pattern in _DECIMAL.values())]
    return bool(marked) and all(_GROUPED["."].fullmatch(cell) for cell in marked)


def ungrouped(cell: str, mark: str | None, delimiter: str) -> str:
    """The cell without its thousands separators: `mark`, spaces or apostrophes."""
    if mark and _GROUPED[mark].fullmatch(cell):
        return cell.replace(mark, "")
    may_be_two_numbers = delimiter == "," and " " in cell and "," not in cell  # cut from `1,5 200,5`
    if _GROUPED_BY_GAPS.fullmatch(cell) and not may_be_two_numbers:
        return _GAP.sub("", cell)
    return cell
