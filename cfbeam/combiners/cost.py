"""What a scheme costs in a real network. `docs/schemes.md` gives the formulas."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import nn

from cfbeam.combiners.base import COUNTED_AT_ONCE, as_combiner
from cfbeam.combiners.counts import Topology
from cfbeam.errors import InputError
from cfbeam.network.setup import Setup


class Cost(NamedTuple):
    """Counts for the whole network, in complex numbers."""

    multiplications: float | None  # per block, to form the vectors; None if the combiner does not say
    fronthaul_per_block: float
    fronthaul_per_setup: float | None  # None for such a combiner too, as it may read any statistics

    @staticmethod
    def of(values: Any) -> "Cost":
        counts: list[Any] = [None if math.isnan(x) else float(x) for x in values]
        return Cost(*counts)


def cost(combiner: nn.Module, setup: Setup, decoding: str = "lsfd") -> Cost:
    """The cost of `combiner` on one setup. `decoding` is the one that a local scheme uses."""
    if setup.batch_shape:
        raise InputError("cost takes one setup, not a batch")
    return Cost.of(batch_cost(combiner, setup, decoding)[0])


def batch_cost(combiner: nn.Module, setups: Setup, decoding: str) -> NDArray[np.float64]:
    """`Cost` for each setup of a flat batch, `[S, 3]`, with NaN for None."""
    scheme = as_combiner(combiner)
    t = Topology(scheme.network(setups))
    if COUNTED_AT_ONCE.holds(scheme):
        multiplications, per_setup = scheme.count(t)
    else:
        each = setups if setups.batch_shape else [setups]
        multiplications, per_setup = np.array(
            [(scheme.multiplications(s), scheme.shared_statistics(s)) for s in each], float
        ).T
    per_block = (t.tau_c - t.tau_p) * t.links if scheme.local else t.tau_c * t.N * (t.load > 0).sum(-1)
    if scheme.local and decoding != "equal":
        per_setup = per_setup + (t.cluster * ((t.neighbours if decoding == "near-lsfd" else t.K) + 1)).sum(-1)
    columns = (multiplications, per_block, per_setup + 0 * multiplications)
    return np.stack([np.broadcast_to(x, setups.batch_shape.numel()) for x in columns], -1).astype(float)
