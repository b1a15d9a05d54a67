"""The summary for people: as aligned text, and as a LaTeX table."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence

from cfbeam._commands.options.common import CHOICES
from cfbeam.evaluate.intervals import Interval
from cfbeam.evaluate.results import Results, Series

_NAMES = 3  # columns of text before the numbers
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
}
_LATEX |= {mark: f"\\{mark}" for mark in "&%$#_{}"} | {mark: f"{{{mark}}}" for mark in "[]*"}


def _with_error(interval: Interval, form: str) -> str:
    if math.isnan(interval.value):
        return ""
    error = "" if math.isnan(interval.low) else f" ± {interval.half_width:{form.lstrip('+')}}"
    return f"{interval.value:{form}}{error}"


def _count(value: float | None) -> str:
    if value is None:
        return "?"
    power = min(int(math.log10(max(value, 1))) // 3, 4)
    return f"{value / 1000**power:.3g}{' kMGT'[power]}".strip()


def _milliseconds(seconds: float) -> str:
    return "?" if math.isnan(seconds) else f"{1000 * seconds:.3g}" if seconds < 0.9 else f"{1000 * seconds:.0f}"


def _points(results: Results) -> Iterator[tuple[str, list[Series]]]:
    def title(s: Series) -> str:
        swept = "".join(f", {name}={x:.12g}" for name, x in s.settings.items() if name not in CHOICES)
        return "M={}, K={}, N={}, tau_p={}".format(*s.key[:4]) + swept

    return ((name, list(group)) for name, group in itertools.groupby(results.series, title))


def _se_rows(results: Results, series: list[Series]) -> list[list[str]]:
    gains = any(not math.isnan(s.gain.value) for s in results.series)
    rows = [
        [
            "link",
            "channel",
            "scheme",
            "mean",
            "sum",
            "5th percentile",
            "worst UE",
            *[f"over {results.reference}, %"] * gains,
            "Mbit/s",
            "5th, Mbit/s",
            "Jain",
        ]
    ]
    for s in series:
        figures = (
            _with_error(s.mean, ".3f"),
            _with_error(s.sum, ".1f"),
            _with_error(s.p5, ".3f"),
            _with_error(s.worst, ".3f"),
        )
        gain = ["" if s.is_reference else _with_error(s.gain, "+.1f")] * gains
        rates = (f"{x.value * s.hertz / 1e6:.2f}" for x in (s.mean, s.p5))
        rows.append([s.key.link, s.key.channel, s.label, *figures, *gain, *rates, f"{s.fairness:.3f}"])
    return rows


def _aligned(rows: Sequence[Sequence[str]], names: int) -> list[str]:
    """Columns of equal width: the first `names` flush left, the numbers flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pads = [str.ljust] * names + [str.rjust] * (len(widths) - names)
    return [
        "  ".join(pad(cell, width) for pad, cell, width in zip(pads, row, widths, strict=True)).rstrip() for row in rows
    ]


def format_summary(results: Results) -> str:
    lines = []
    setups = len(results.series[0].se)
    intervals = f"{setups} setups, with 95 % intervals" if setups > 1 else "1 setup, so no intervals"
    for title, series in _points(results):
        first: dict[str, Series] = {}
        for s in series:
            first.setdefault(s.label, s)
        costs = [["scheme", "ms per setup", "multiplications per block", "fronthaul per block", "fronthaul per setup"]]
        costs += [[label, _milliseconds(s.seconds), *map(_count, s.cost)] for label, s in first.items()]
        lines += [
            "",
            f"{title}: SE in bit/s/Hz over {intervals}; throughput over {series[0].hertz / 1e6:g} MHz",
            *_aligned(_se_rows(results, series), _NAMES),
        ]
        lines += ["", *_aligned(costs, names=1)]
    return "\n".join(lines)


def _escaped(text: str) -> str:
    return re.sub("-(?=-)", "-{}", "".join(_LATEX.get(mark, mark) for mark in text))


def format_latex(results: Results) -> str:
    """One booktabs tabular, with a block for each point."""

    def line(cells: list[str], names: int) -> str:
        numbers = (_escaped(cell).replace("-", "$-$") for cell in cells[names:])
        return " & ".join([*map(_escaped, cells[:names]), *numbers]) + r" \\"

    body = []
    for title, series in _points(results):
        header, *rows = _se_rows(results, series)
        body += [r"\midrule", rf"\multicolumn{{{len(header) + 1}}}{{l}}{{{_escaped(title)}}} \\"]
        body += [line([*row, _milliseconds(s.seconds)], _NAMES) for row, s in zip(rows, series, strict=True)]
    top = [
        r"% Needs \usepackage{booktabs}. SE in bit/s/Hz, with 95 % intervals.",
        rf"\begin{{tabular}}{{{'l' * _NAMES}{'r' * (len(header) + 1 - _NAMES)}}}",
    ]
    return "\n".join(
        [
            *top,
            r"\toprule",
            line([*header, "ms per setup"], len(header) + 1),
            *body,
            r"\bottomrule",
            r"\end{tabular}",
            "",
        ]
    )
