"""Results as text, CSV and a MATLAB file."""

import csv
import io
import itertools
import math
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import scipy.io

from cfbeam.combiners.cost import Cost
from cfbeam.evaluation.intervals import Interval
from cfbeam.evaluation.results import REFERENCE, Key, Results, Series
from cfbeam.io.files import atomic_file

_FIGURES = {"mean_se": "mean", "sum_se": "sum", "p5_se": "p5", "gain_percent": "gain"}


def _as_text(key: Key) -> Key:
    """A spreadsheet would run a name that starts like a formula."""
    return key._replace(scheme=f"'{key.scheme}") if key.scheme.startswith(("=", "+", "-", "@")) else key


def _write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with atomic_file(path) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", newline="")
        csv.writer(text, lineterminator="\n").writerows(itertools.chain([header], rows))
        text.detach()


def _summary_row(series: Series) -> list[object]:
    numbers = [*itertools.chain(*(getattr(series, name) for name in _FIGURES.values())), *series.cost]
    cells = ["" if x is None or math.isnan(x) else f"{x:.8g}" for x in numbers]
    return [*_as_text(series.key), len(series.se), *cells, series.double_setups]


def write_tables(results: Results) -> None:
    per_ue = (
        (*_as_text(series.key), *where, float(se))
        for series in results.series
        for where, se in np.ndenumerate(series.se)
    )
    _write_csv(results.folder / "results.csv", (*Key._fields, "setup", "ue", "se"), per_ue)
    figures = [name + end for name in _FIGURES for end in ("", "_low", "_high")]
    header = (*Key._fields, "setups", *figures, *Cost._fields, "complex128_setups")
    _write_csv(results.folder / "summary.csv", header, map(_summary_row, results.series))
    structs = np.empty((len(results.series), 1), dtype=[(name, object) for name in (*Key._fields, "se")])
    for at, series in enumerate(results.series):
        structs[at, 0] = (*(x if isinstance(x, str) else float(x) for x in series.key), series.se.T)
    with atomic_file(results.folder / "results.mat") as file:
        scipy.io.savemat(file, {"results": structs})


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


def _aligned(rows: Sequence[Sequence[str]], names: int) -> list[str]:
    """Columns of equal width: the first `names` flush left, the numbers flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pads = [str.ljust] * names + [str.rjust] * (len(widths) - names)
    return [
        "  ".join(pad(cell, width) for pad, cell, width in zip(pads, row, widths, strict=True)).rstrip() for row in rows
    ]


def format_summary(results: Results) -> str:
    lines = []
    for (M, K, N, pilots), group in itertools.groupby(results.series, lambda series: series.key[:4]):
        at_size = list(group)
        setups, has_gain = len(at_size[0].se), any(not math.isnan(series.gain.value) for series in at_size)
        intervals = f"{setups} setups, with 95 % intervals" if setups > 1 else "1 setup, so no intervals"
        rows = [["link", "channel", "scheme", "mean", "sum", "5th percentile", "over l-mmse, %" * has_gain]]
        for s in at_size:
            gain = "" if s.key.scheme.lower() == REFERENCE else _with_error(s.gain, "+.1f")
            figures = _with_error(s.mean, ".3f"), _with_error(s.sum, ".1f"), _with_error(s.p5, ".3f")
            rows.append([s.key.link, s.key.channel, s.key.scheme, *figures, gain])
        costs = [["scheme", "multiplications per block", "fronthaul per block", "fronthaul per setup"]]
        first = at_size[0].key
        costs += [
            [s.key.scheme, *map(_count, s.cost)]
            for s in at_size
            if (s.key.link, s.key.channel) == (first.link, first.channel)
        ]
        lines += ["", f"M={M}, K={K}, N={N}, tau_p={pilots}: SE in bit/s/Hz over {intervals}"]
        lines += [*_aligned(rows, names=3), "", *_aligned(costs, names=1)]
    return "\n".join(lines)
