"""The summary for people: as aligned text, and as a LaTeX table."""

import itertools
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from cfbeam._commands.options.common import CHOICES
from cfbeam.evaluate.quantities import Shown, quantities_in
from cfbeam.evaluate.results import Results
from cfbeam.evaluate.series import Series

_LATEX_ESCAPES = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    "\n": " ",
    "\r": " ",
    **{mark: "\\" + mark for mark in "&%$#_{}"},
    **{mark: "{" + mark + "}" for mark in "[]*"},  # after \\ or a rule, LaTeX would take these for its arguments
}


class _Column(NamedTuple):
    header: str
    cell: Callable[[Series], str]
    is_name: bool  # names are flush left, and numbers flush right


_LINK = _Column("link", lambda series: series.key.link, is_name=True)
_CHANNEL = _Column("channel", lambda series: series.key.channel, is_name=True)
_SCHEME = _Column("scheme", lambda series: series.label, is_name=True)


def format_summary(results: Results) -> str:
    """For each point, a table of every series' SE and a table of every scheme's cost."""
    se_columns = [_LINK, _CHANNEL, _SCHEME, *_number_columns(results, Shown.SUMMARY)]
    cost_columns = [_SCHEME, *_number_columns(results, Shown.COSTS)]
    setups = len(results.series[0].se)
    sample = f"{setups} setups, with 95 % intervals" if setups > 1 else "1 setup, so no intervals"
    lines = []
    for title, at_point in _points(results):
        megahertz = at_point[0].hertz / 1e6
        lines.append("")
        lines.append(f"{title}: SE in bit/s/Hz over {sample}; throughput over {megahertz:g} MHz")
        lines += _aligned(se_columns, at_point)
        lines.append("")
        lines += _aligned(cost_columns, _first_of_each_label(at_point))
    return "\n".join(lines)


def format_latex(results: Results) -> str:
    """One booktabs tabular, with a block for each point."""
    columns = [_LINK, _CHANNEL, _SCHEME, *_number_columns(results, Shown.LATEX)]
    alignment = "".join("l" if column.is_name else "r" for column in columns)
    lines = [
        r"% Needs \usepackage{booktabs}. SE in bit/s/Hz, with 95 % intervals.",
        rf"\begin{{tabular}}{{{alignment}}}",
        r"\toprule",
        _latex_row([_escaped(column.header) for column in columns]),
    ]
    for title, at_point in _points(results):
        lines.append(r"\midrule")
        lines.append(_latex_row([rf"\multicolumn{{{len(columns)}}}{{l}}{{{_escaped(title)}}}"]))
        for series in at_point:
            lines.append(_latex_row([_latex_cell(column, series) for column in columns]))
    lines.append(r"\bottomrule")
    lines.append(r"\end{tabular}")
    return "\n".join(lines) + "\n"


def _number_columns(results: Results, place: Shown) -> list[_Column]:
    columns = []
    for quantity in quantities_in(place, results.series):
        header = quantity.header.format(reference=results.reference)
        columns.append(_Column(header, quantity.cell, is_name=False))
    return columns


def _points(results: Results) -> Iterator[tuple[str, list[Series]]]:
    """Each point's title and series."""
    for title, at_point in itertools.groupby(results.series, _point_title):
        yield title, list(at_point)


def _point_title(series: Series) -> str:
    key = series.key
    parts = [f"M={key.aps}", f"K={key.ues}", f"N={key.antennas}", f"tau_p={key.pilots}"]
    for name, value in series.settings.items():
        if name not in CHOICES:
            parts.append(f"{name}={value:.12g}")
    return ", ".join(parts)


def _first_of_each_label(all_series: list[Series]) -> list[Series]:
    first: dict[str, Series] = {}
    for series in all_series:
        first.setdefault(series.label, series)
    return list(first.values())


def _aligned(columns: list[_Column], all_series: list[Series]) -> list[str]:
    """The lines of a table with a header and a row for each series."""
    padded_columns = []
    for column in columns:
        cells = [column.header, *map(column.cell, all_series)]
        width = max(map(len, cells))
        pad = str.ljust if column.is_name else str.rjust
        padded_columns.append([pad(cell, width) for cell in cells])
    return ["  ".join(row).rstrip() for row in zip(*padded_columns, strict=True)]


def _latex_row(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _latex_cell(column: _Column, series: Series) -> str:
    text = _escaped(column.cell(series))
    return text if column.is_name else text.replace("-", "$-$")


def _escaped(text: str) -> str:
    escaped = "".join(_LATEX_ESCAPES.get(mark, mark) for mark in text)
    return re.sub("-(?=-)", "-{}", escaped)  # or two hyphens would become a dash
