"""Results as CSV and as a MATLAB file."""

import csv
import io
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from cfbeam.combiners.cost import Cost
from cfbeam.evaluate.results import Key, Results, Series
from cfbeam.io.files import atomic_file

_FIGURES = {"mean_se": "mean", "sum_se": "sum", "p5_se": "p5", "gain_percent": "gain"}
_ENDS = ("", "_low", "_high")
_LATER = (
    *(f"worst_se{end}" for end in _ENDS),
    "mean_mbps",
    "p5_mbps",
    "jain_fairness",
    "seconds_per_setup",
    "largest_gap",
)


def _as_text(values: Iterable[Any]) -> list[Any]:
    """A spreadsheet would run a name that starts like a formula."""
    return [f"'{x}" if isinstance(x, str) and x.startswith(("=", "+", "-", "@")) else x for x in values]


def _write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with atomic_file(path) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", newline="")
        csv.writer(text, lineterminator="\n").writerows(itertools.chain([header], rows))
        text.detach()


def _cells(numbers: Iterable[float | None]) -> list[str]:
    return ["" if x is None or math.isnan(x) else f"{x:.8g}" for x in numbers]


def _summary_row(s: Series) -> list[object]:
    first = [*itertools.chain(*(getattr(s, name) for name in _FIGURES.values())), *s.cost]
    later = [*s.worst, s.mean.value * s.hertz / 1e6, s.p5.value * s.hertz / 1e6, s.fairness, s.seconds, s.gap]
    return [
        *_as_text(s.key),
        len(s.se),
        *_cells(first),
        s.double_setups,
        *_as_text(s.settings.values()),
        *_cells(later),
    ]


def _ue_rows(s: Series) -> Iterator[Sequence[object]]:
    key = _as_text(s.key)
    settings = _as_text(s.settings.values())
    assert s.watts is not None
    for setup, (se, watts) in enumerate(zip(s.se.tolist(), s.watts.tolist(), strict=True)):
        yield from ((*key, setup, ue, se[ue], *settings, "" if math.isnan(x) else x) for ue, x in enumerate(watts))


def write_tables(results: Results) -> None:
    settings = list(results.series[0].settings)
    series = results.series
    per_ue = itertools.chain.from_iterable(map(_ue_rows, series))
    _write_csv(results.folder / "results.csv", (*Key._fields, "setup", "ue", "se", *settings, "watts"), per_ue)
    figures = [name + end for name in _FIGURES for end in _ENDS]
    header = (*Key._fields, "setups", *figures, *Cost._fields, "complex128_setups", *settings, *_LATER)
    _write_csv(results.folder / "summary.csv", header, map(_summary_row, series))

    def plain(values: Iterable[Any]) -> Iterator[Any]:
        return (x or "" if isinstance(x, str | None) else float(x) for x in values)

    structs = np.empty(
        (len(series), 1), dtype=[(name, object) for name in (*Key._fields, "se", *settings, "watts", "ap_power")]
    )
    for at, s in enumerate(series):
        assert s.watts is not None and s.ap_power is not None
        ap_power = s.ap_power.T if s.key.link == "downlink" else np.empty((0, 0))
        structs[at, 0] = (*plain(s.key), s.se.T, *plain(s.settings.values()), s.watts.T, ap_power)
    with atomic_file(results.folder / "results.mat") as file:
        scipy.io.savemat(file, {"results": structs})
