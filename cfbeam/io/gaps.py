"""The setups of a file that have NaN, infinity or a UE without any channel, and where."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cfbeam.io.formats.tree import Values
from cfbeam.io.mapping import COMPLEX, Source, axes_from
from cfbeam.io.units import zero_in

BLANK_UE = "a UE has no channel at all"
_MOST_LISTED = 8
_AXIS_NAMES = {"ap": "AP", "ue": "UE", "ue_antenna": "UE antenna", "xy": "coordinate"}


class Gap(NamedTuple):
    """One fault, such as NaN in one variable. `setups` `[S]` marks those that have it, and `places` the first few."""

    cause: str
    setups: Values
    places: list[str]

    def __str__(self) -> str:
        count = int(self.setups.sum())
        listed = ", ".join(self.places)
        if count > len(self.places):
            listed += f" and {count - len(self.places):,} more"
        return f"{self.cause} in {count:,} of {len(self.setups):,} setups: {listed}"


@dataclass(frozen=True)
class Gaps:
    """A file's faults.

    Attributes:
        not_finite: one for each variable with NaN or infinity. No such setup can run.
        blank: the UEs without any channel, if there are any. A combiner gives them an SE of 0.
    """

    not_finite: list[Gap]
    blank: list[Gap]

    def __bool__(self) -> bool:
        return bool(self.not_finite or self.blank)

    def __str__(self) -> str:
        return "; ".join(map(str, self.not_finite + self.blank)) + " (all counted from 0)"

    @property
    def setups(self) -> Values:
        """`[S]`: whether each setup has any fault."""
        return np.any([gap.setups for gap in self.not_finite + self.blank], axis=0)

    def refusal(self) -> str:
        """What is wrong, and what can be done about it."""
        valid = int((~self.setups).sum())
        if not valid:
            return f"{self}. No valid setup is left"
        return f"{self}. Add --skip-invalid (skip_invalid=True) to run the other {valid:,}"


def find_gaps(arrays: dict[str, Values], sources: dict[str, Source]) -> Gaps:
    """The faults of arrays `[setup or 1, ...]` that are still in the file's units. The channel is the first."""
    count = len(next(iter(arrays.values())))
    not_finite = []
    for quantity, array in arrays.items():
        source = sources[quantity]
        invalid = ~np.isfinite(array) & (array != zero_in(source.unit))
        if invalid.any():
            cause = f"{source.variable} contains NaN or infinity"
            not_finite.append(_gap(cause, invalid, axes_from(quantity, source), count))
    blank_ues = _blank_ues(arrays, sources)
    blank = []
    if blank_ues.any():
        blank.append(_gap(BLANK_UE, blank_ues, ("ue",), count))
    return Gaps(not_finite, blank)


def _blank_ues(arrays: dict[str, Values], sources: dict[str, Source]) -> Values:
    """`[S, K]`: whether a UE's channel is 0 at every AP."""
    blank = np.array(True)
    for quantity, array in arrays.items():
        if quantity == "gain" or quantity in COMPLEX:
            unit = sources[quantity].unit
            axes = enumerate(axes_from(quantity, sources[quantity]), start=1)
            all_but_ue = tuple(position for position, name in axes if name != "ue")
            blank = blank & (array == zero_in(unit)).all(all_but_ue)
    return blank


def _gap(cause: str, faulty: Values, axes: tuple[str, ...], count: int) -> Gap:
    """From a mask `[setup or 1, ...]`. A fault in what all setups share is a fault of each."""
    faulty = np.broadcast_to(faulty, (count, *faulty.shape[1:]))
    setups = np.asarray(faulty.any(tuple(range(1, faulty.ndim))))
    places = [_place(setup, faulty[setup], axes) for setup in np.flatnonzero(setups)[:_MOST_LISTED]]
    return Gap(cause, setups, places)


def _place(setup: int, faulty: Values, axes: tuple[str, ...]) -> str:
    """The setup and its first faulty entry."""
    if faulty.ndim == 0:
        return f"setup {setup}"
    first = np.unravel_index(faulty.argmax(), faulty.shape)
    entry = [f"{_AXIS_NAMES.get(axis, axis)} {index}" for axis, index in zip(axes, first, strict=True)]
    return f"setup {setup} ({', '.join(entry)})"
