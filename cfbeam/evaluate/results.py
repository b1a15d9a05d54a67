"""An evaluation's numbers, gathered from its folder."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cfbeam._commands.options.common import SIZES
from cfbeam.combiners.cost import Cost
from cfbeam.errors import InputError
from cfbeam.evaluate.intervals import Array, Interval, gain_interval, mean_interval, percentile_interval
from cfbeam.evaluate.remarks import remarks
from cfbeam.evaluate.store import Numbers, Store
from cfbeam.evaluate.study import Curve, Study

_UNKNOWN = Interval(math.nan, math.nan, math.nan)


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
    """One curve at one point: a scheme with its settings, on one channel and link.

    Attributes:
        key: its sizes, channel, scheme and link.
        se: `[setup, UE]` in bit/s/Hz.
        mean: the mean SE per UE, as (value, low, high) like the next four.
        sum: the sum SE per setup.
        p5: the 5th percentile over all UEs.
        gain: the paired gain in mean SE over the reference in percent; NaN if there is none.
        cost: the mean over the setups.
        double_setups: how many setups ran in complex128.
        worst: the worst UE's SE, averaged over the setups.
        settings: its value of everything else that varies in the run; None where that does not apply.
        variant: the settings that tell it from the scheme's other curves, as text.
        watts: `[setup, UE]`, the uplink data power, or the mean power radiated for the UE on the downlink.
        ap_power: `[setup, AP]` in watts on the downlink, else NaN.
        hertz: what turns SE into throughput in bit/s.
        fairness: Jain's index of the UEs' SE, averaged over the setups.
        seconds: the median time per setup of this scheme alone, for the links that ran together.
        gap: the largest gap of a certified optimum, else NaN.
        is_reference: whether gains are relative to this series.
    """

    key: Key
    se: Array
    mean: Interval
    sum: Interval
    p5: Interval
    gain: Interval
    cost: Cost
    double_setups: int
    worst: Interval = _UNKNOWN
    settings: dict[str, Any] = field(default_factory=dict)
    variant: tuple[str, ...] = ()
    watts: Array | None = None
    ap_power: Array | None = None
    hertz: float = math.nan
    fairness: float = math.nan
    seconds: float = math.nan
    gap: float = math.nan
    is_reference: bool = False

    @property
    def label(self) -> str:
        """The scheme and its variant."""
        return ", ".join((self.key.scheme, *self.variant))

    def value(self, name: str) -> Any:
        """A field of `key`, or one of `settings`."""
        return getattr(self.key, name) if name in Key._fields else self.settings[name]


@dataclass(frozen=True)
class Results:
    """What `evaluate` returns: the run's folder, every series, and the notes that the command prints."""

    folder: Path
    series: list[Series]
    notes: list[str]
    reference: str = ""  # what the gains are relative to
    swept: tuple[str, ...] = ()  # the sizes and parameters that were swept

    def select(self, **where: object) -> list[Series]:
        """The series with these values, as in `select(link="uplink", aps=80, ue_power=0.1)`."""
        known = (*Key._fields, *(self.series[0].settings if self.series else ()))
        if strangers := where.keys() - known:
            raise InputError(f"a series has no {', '.join(strangers)}; choose from {', '.join(known)}")
        return [s for s in self.series if all(s.value(name) == value for name, value in where.items())]

    def one(self, **where: object) -> Series:
        """The single series that `select` finds."""
        found = self.select(**where)
        if len(found) != 1:
            raise InputError(f"{where} matches {len(found)} series, not one")
        return found[0]


def distinct(series: Sequence[Series], name: str) -> list[Any]:
    return list(dict.fromkeys(s.value(name) for s in series))


def groups(results: Results, names: Sequence[str]) -> Iterator[tuple[str, list[Series]]]:
    """The series of each link and each combination of the values of `names`, with a suffix that states those."""
    found: dict[tuple[Any, ...], list[Series]] = {}
    for s in results.series:
        found.setdefault((s.key.link, *map(s.value, names)), []).append(s)
    for (_, *values), series in found.items():
        yield "".join(f"_{name}{value:.12g}" for name, value in zip(names, values, strict=True)), series


def sweeps(results: Results) -> Iterator[tuple[str, str, list[Series]]]:
    """For each link and swept name: that name, a suffix for the other swept values, and the series."""
    for name in results.swept:
        for suffix, series in groups(results, [other for other in results.swept if other != name]):
            yield name, suffix, series


def collect(study: Study, store: Store) -> Results:
    series = [_series(study, curve, numbers) for curve, numbers in zip(study.curves, store.numbers, strict=True)]
    names = (*SIZES, *study.points[0].values)
    reference = ", ".join(x if isinstance(x, str) else f"{name}={x:g}" for name, x in study.reference.items())
    swept = tuple(name for name in names if len(distinct(series, name)) > 1)
    return Results(
        store.folder.parent, _with_gains(series, study.reference, names), remarks(study, store), reference, swept
    )


def _series(study: Study, curve: Curve, numbers: Numbers) -> Series:
    point = study.points[curve.point]
    se = numbers.se
    timed = numbers.seconds[~np.isnan(numbers.seconds)]
    spread = se.shape[1] * np.square(se).sum(1)
    return Series(
        Key(*point.sizes, curve.channel, curve.scheme, curve.link),
        se,
        mean_interval(se.mean(1)),
        mean_interval(se.sum(1)),
        percentile_interval(se, 5),
        _UNKNOWN,
        Cost.of(numbers.cost.mean(0)),
        int(numbers.double.sum()),
        worst=mean_interval(se.min(1)),
        settings=study.settings(curve),
        variant=study.variant(curve),
        watts=numbers.watts,
        ap_power=numbers.ap_power,
        hertz=point.hertz,
        fairness=float(np.divide(se.sum(1) ** 2, spread, out=np.ones_like(spread), where=spread > 0).mean()),
        seconds=float(np.median(timed)) if len(timed) else math.nan,
        gap=float(numbers.gap.max()),
    )


def _with_gains(series: list[Series], reference: dict[str, Any], point_names: Sequence[str]) -> list[Series]:
    """A series' reference has the reference's values, and agrees with it in as much else as applies to both."""
    fixed = [name for name in (*point_names, "channel", "scheme", "link") if name not in reference]
    candidates: dict[tuple[Any, ...], list[Series]] = {}
    for s in series:
        if reference and all(s.value(name) in (value, None) for name, value in reference.items()):
            candidates.setdefault(tuple(map(s.value, fixed)), []).append(s)

    def compared(s: Series) -> Series:
        others = candidates.get(tuple(map(s.value, fixed)))
        if not others:
            return s
        base = (
            s
            if any(s is other for other in others)
            else max(others, key=lambda other: sum(other.settings[name] == x for name, x in s.settings.items()))
        )
        return replace(s, gain=gain_interval(s.se.mean(1), base.se.mean(1)), is_reference=base is s)

    return list(map(compared, series))
