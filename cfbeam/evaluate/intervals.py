"""Estimates with 95 % intervals. Setups are the independent units, since the UEs of one setup are not."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
_RESAMPLES = 400


class Interval(NamedTuple):
    """`low` and `high` are NaN where there is one setup only."""

    value: float
    low: float
    high: float

    @property
    def half_width(self) -> float:
        return (self.high - self.low) / 2


def mean_interval(per_setup: Array) -> Interval:
    """Student's t interval."""
    from scipy.special import stdtrit  # slow to load, and not needed for --help

    count = len(per_setup)
    mean = float(per_setup.mean())
    half = float(stdtrit(count - 1, 0.975) * per_setup.std(ddof=1) / count**0.5) if count > 1 else math.nan
    return Interval(mean, mean - half, mean + half)


def gain_interval(per_setup: Array, reference: Array) -> Interval:
    """100 (mean / mean of the reference − 1) for paired values, by the delta method."""
    if reference.mean() == 0:
        return Interval(math.nan, math.nan, math.nan)
    ratio = per_setup.mean() / reference.mean()
    return mean_interval(100 * (ratio - 1 + (per_setup - ratio * reference) / reference.mean()))


def percentile_interval(se: Array, percent: float) -> Interval:
    """A percentile of all UEs' SE `[setup, UE]`, with a bootstrap over the setups."""
    value = float(np.percentile(se, percent))
    generator = np.random.default_rng(0)
    if len(se) == 1:
        return Interval(value, math.nan, math.nan)
    resampled = [np.percentile(se[generator.integers(len(se), size=len(se))], percent) for _ in range(_RESAMPLES)]
    return Interval(value, *map(float, np.percentile(resampled, (2.5, 97.5))))
