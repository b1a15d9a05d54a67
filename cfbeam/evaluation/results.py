"""An evaluation's numbers, gathered from its folder."""

import itertools
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cfbeam.combiners.cost import Cost
from cfbeam.errors import InputError
from cfbeam.evaluation.intervals import Array, Interval, gain_interval, mean_interval, percentile_interval
from cfbeam.evaluation.plan import Job, Measurement, Plan
from cfbeam.evaluation.store import Store

REFERENCE = "l-mmse"


class Key(NamedTuple):
    aps: int
    ues: int
    antennas: int
    pilots: int
    channel: str
    scheme: str
    link: str


@dataclass(frozen=True)
class Series:
    """One scheme at one size, on one channel and link.

    Attributes:
        se: `[setup, UE]` in bit/s/Hz.
        mean, sum, p5: the mean SE per UE, the sum SE per setup, and the 5th percentile over all UEs.
        gain: the paired gain in mean SE over L-MMSE in percent; NaN if L-MMSE did not run.
        cost: the mean over the setups.
        double_setups: how many setups ran in complex128.
    """

    key: Key
    se: Array
    mean: Interval
    sum: Interval
    p5: Interval
    gain: Interval
    cost: Cost
    double_setups: int


@dataclass(frozen=True)
class Results:
    """What `evaluate` returns: the run's folder, every series, and the notes that the command prints."""

    folder: Path
    series: list[Series]
    notes: list[str]

    def select(self, **where: object) -> list[Series]:
        """The series whose key has these values, as in `select(link="uplink", aps=80)`."""
        if strangers := where.keys() - Key._fields:
            raise InputError(f"a series has no {', '.join(strangers)}; choose from {', '.join(Key._fields)}")
        return [s for s in self.series if all(getattr(s.key, name) == value for name, value in where.items())]

    def one(self, **where: object) -> Series:
        """The single series that `select` finds."""
        found = self.select(**where)
        if len(found) != 1:
            raise InputError(f"{where} matches {len(found)} series, not one")
        return found[0]


def collect(plan: Plan, folder: Path) -> Results:
    store, options, schemes, series, unserved = Store(folder), plan.options, list(plan.schemes), [], 0
    reference = next((at for at, name in enumerate(schemes) if name.lower() == REFERENCE), None)
    for at, point in enumerate(plan.networks.points):
        parts = [store.load(Job(at, setup)) for setup in range(plan.setups)]
        stacked = Measurement(*(np.stack(column) for column in zip(*parts, strict=True)))
        unserved += int(stacked.unserved.max(1).sum())
        axes = map(enumerate, (options.link, plan.networks.channels, schemes))
        for (l, link), (c, channel), (s, scheme) in itertools.product(*axes):
            se, gain = stacked.se[:, c, s, l], Interval(math.nan, math.nan, math.nan)
            if reference is not None:
                gain = gain_interval(se.mean(1), stacked.se[:, c, reference, l].mean(1))
            counts: list[Any] = [None if math.isnan(x) else float(x) for x in stacked.cost[:, c, s].mean(0)]
            series.append(
                Series(
                    Key(point.aps, point.ues, point.antennas, point.pilots, channel, scheme, link),
                    se,
                    mean_interval(se.mean(1)),
                    mean_interval(se.sum(1)),
                    percentile_interval(se, 5),
                    gain,
                    Cost(*counts),
                    int(stacked.double[:, c, s].sum()),
                )
            )
    notes = list(dict.fromkeys(plan.notes))
    if unserved:
        notes.append(f"warning: {unserved} UE(s) are served by no AP, so their SE is 0")
    return Results(folder, series, notes + _precision_notes(plan, series))


def _precision_notes(plan: Plan, series: list[Series]) -> list[str]:
    if plan.options.dtype == "complex128":
        return []
    by_count: dict[int, list[str]] = {}
    for scheme in plan.schemes:
        own = [s for s in series if (s.key.scheme, s.key.link) == (scheme, plan.options.link[0])]
        by_count.setdefault(sum(s.double_setups for s in own), []).append(scheme)
    total = len(plan.jobs) * len(plan.networks.channels)
    return [
        f"{', '.join(schemes)}: switched to double precision (complex128) in {count} of {total} setup-channel "
        "pairs, whose dynamic range is too wide for complex64"
        for count, schemes in by_count.items()
        if count
    ]
