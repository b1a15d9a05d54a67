"""What every route is: a way from a network to each scheme's score."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

from torch import Tensor

from cfbeam._numerics.stopwatch import Stopwatch
from cfbeam.functional.bounds import Coupling
from cfbeam.network.setup import Setup
from cfbeam.simulation.scoring import Score


class Entry(NamedTuple):
    """A scheme, and the time spent on it."""

    module: Any
    watch: Stopwatch


class Route:
    @property
    def setup(self) -> Setup:
        """The network over the noise, as the channel restricts it, at the current data powers."""
        raise NotImplementedError

    def with_power(self, power: Tensor) -> Self:
        """The same route under other data powers `[..., K]`."""
        raise NotImplementedError

    def probe(self, entry: Entry) -> Coupling:
        """The scalar uplinks that a power optimiser works on."""
        raise NotImplementedError

    def score(self, entries: Sequence[Entry]) -> tuple[list[Score], list[list[bool]]]:
        """Each scheme's score, and for which setups it ran in complex128."""
        raise NotImplementedError
