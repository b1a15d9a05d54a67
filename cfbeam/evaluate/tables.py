"""Results as CSV and as a MATLAB file. A row is a dictionary, whose keys are the header."""

import csv
import io
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from cfbeam.evaluate.intervals import Array
from cfbeam.evaluate.quantities import QUANTITIES, Quantity
from cfbeam.evaluate.results import Results
from cfbeam.evaluate.series import Series
from cfbeam.io.files import atomic_file

Row = dict[str, Any]
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_tables(results: Results) -> None:
    """Write `results.csv`, `summary.csv` and `results.mat` into the run's folder."""
    for name, write in TABLES.items():
        write(results.folder / name, results)


def _write_ues(path: Path, results: Results) -> None:
    _write_csv(path, _ue_rows(results))


def _write_summary(path: Path, results: Results) -> None:
    _write_csv(path, map(_summary_row, results.series))


def _write_structs(path: Path, results: Results) -> None:
    _write_mat(path, [_struct(series) for series in results.series])


TABLES = {"results.csv": _write_ues, "summary.csv": _write_summary, "results.mat": _write_structs}


def _ue_rows(results: Results) -> Iterator[Row]:
    for series in results.series:
        key = _as_text(series.key._asdict())
        settings = _as_text(series.settings)
        all_watts = _or_unknown(series.watts, series.se.shape).tolist()
        for setup, se_per_ue in enumerate(series.se.tolist()):
            for ue, se in enumerate(se_per_ue):
                watts = all_watts[setup][ue]
                cell = "" if math.isnan(watts) else watts
                yield {**key, "setup": setup, "ue": ue, "se": se, **settings, "watts": cell}


def _summary_row(series: Series) -> Row:
    before_settings = [quantity for quantity in QUANTITIES if quantity.before_settings]
    after_settings = [quantity for quantity in QUANTITIES if not quantity.before_settings]
    return {
        **_as_text(series.key._asdict()),
        **_figures(before_settings, series),
        **_as_text(series.settings),
        **_figures(after_settings, series),
    }


def _figures(quantities: list[Quantity], series: Series) -> Row:
    values: Row = {}
    for quantity in quantities:
        values |= quantity.columns(series)
    cells = _as_text(values)
    for name, value in values.items():
        if isinstance(value, float):
            cells[name] = "" if math.isnan(value) else f"{value:.8g}"
    return cells


def _as_text(row: Row) -> Row:
    """A spreadsheet would run a name that starts like a formula, so such a name gets an apostrophe."""
    safe = dict(row)
    for name, value in row.items():
        if isinstance(value, str) and value.startswith(_FORMULA_STARTS):
            safe[name] = f"'{value}"
    return safe


def _write_csv(path: Path, rows: Iterable[Row]) -> None:
    """None becomes an empty cell."""
    remaining = iter(rows)
    first = next(remaining)
    with atomic_file(path) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", newline="")
        writer = csv.DictWriter(text, fieldnames=list(first), lineterminator="\n")
        writer.writeheader()
        writer.writerow(first)
        writer.writerows(remaining)
        text.detach()  # flushes, and leaves the file for `atomic_file` to close


def _struct(series: Series) -> Row:
    """One element of the struct array. Its matrices have a column per setup."""
    ap_power = np.empty((0, 0))
    if series.key.link == "downlink" and series.ap_power is not None:
        ap_power = series.ap_power.T
    powers = {"watts": _or_unknown(series.watts, series.se.shape).T, "ap_power": ap_power}
    struct = {name: _for_matlab(value) for name, value in series.key._asdict().items()}
    struct["se"] = series.se.T
    for name, value in series.settings.items():
        field = f"swept_{name}" if name in powers else name  # a swept limit is not the power that was radiated
        struct[field] = _for_matlab(value)
    return struct | powers


def _for_matlab(value: Any) -> Any:
    """Text as it is, a setting that does not apply as empty text, and every number as a double."""
    if value is None:
        return ""
    return value if isinstance(value, str) else float(value)


def _write_mat(path: Path, structs: list[Row]) -> None:
    array = np.empty((len(structs), 1), dtype=[(name, object) for name in structs[0]])
    for row, struct in enumerate(structs):
        for name, value in struct.items():
            array[name][row, 0] = value
    with atomic_file(path) as file:
        scipy.io.savemat(file, {"results": array})


def _or_unknown(values: Array | None, shape: tuple[int, ...]) -> Array:
    return np.full(shape, np.nan) if values is None else values
