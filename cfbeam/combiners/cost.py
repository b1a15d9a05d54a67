"""What a scheme costs in a real network. `docs/schemes.md` gives the formulas."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import nn

from cfbeam.combiners.base import COUNTED_AT_ONCE, as_combiner
from cfbeam.combiners.counts import Count, Topology
from cfbeam.errors import InputError
from cfbeam.network.setup import Setup


class Cost(NamedTuple):
    """What a scheme costs the whole network, in complex numbers.

    Attributes:
        multiplications: per block, to form the vectors; None if the combiner does not say.
        fronthaul_per_block: the scalars that the APs send to the CPU in every block.
        fronthaul_per_setup: the statistics that cross the fronthaul once per setup. None where `multiplications` is,
            as such a combiner may read any statistics.
    """

    multiplications: float | None
    fronthaul_per_block: float
    fronthaul_per_setup: float | None

    @staticmethod
    def of(values: Any) -> "Cost":
        """From the three counts in order, with NaN for None."""
        counts: list[Any] = [None if math.isnan(value) else float(value) for value in values]
        return Cost(*counts)


def cost(combiner: nn.Module, setup: Setup, decoding: str = "lsfd") -> Cost:
    """The cost of `combiner` on one setup.

    In each block, a local scheme sends τ_c − τ_p scalars over the fronthaul for every link that is served. A
    centralised one sends τ_c N for every AP that serves a UE.

    Args:
        combiner: a built-in combiner, or any module whose `forward(csi)` returns v.
        setup: one setup, without a batch axis.
        decoding: `lsfd`, `near-lsfd` or `equal`. It decides which statistics a local scheme sends to the CPU.

    Returns:
        The multiplications and the fronthaul load, as a `Cost`.

    Examples:
        >>> import cfbeam
        >>> setup = cfbeam.Scenario.paper(aps=4, ues=3).sample()
        >>> cfbeam.cost(cfbeam.MaximumRatio(), setup, decoding="equal").fronthaul_per_setup
        0.0
    """
    if setup.batch_shape:
        raise InputError("cost takes one setup, not a batch")
    setup.check_single_antennas("a combiner's cost")
    return Cost.of(batch_cost(combiner, setup, decoding)[0])


def batch_cost(combiner: nn.Module, setups: Setup, decoding: str) -> NDArray[np.float64]:
    """`Cost` for each setup of a flat batch, `[S, 3]`, with NaN for None."""
    scheme = as_combiner(combiner)
    topology = Topology(scheme.network(setups))
    if COUNTED_AT_ONCE.holds(scheme):
        multiplications, per_setup = scheme.count(topology)
    else:
        each = setups if setups.batch_shape else [setups]
        counts = [(scheme.multiplications(setup), scheme.shared_statistics(setup)) for setup in each]
        multiplications, per_setup = np.array(counts, float).T

    if scheme.local:
        per_block = (topology.tau_c - topology.tau_p) * topology.links
        per_setup = per_setup + _decoding_statistics(topology, decoding)
    else:
        active_aps = (topology.load > 0).sum(-1)
        per_block = topology.tau_c * topology.N * active_aps
    per_setup = np.where(np.isnan(multiplications), np.nan, per_setup)

    size = setups.batch_shape.numel()
    columns = [np.broadcast_to(column, size) for column in (multiplications, per_block, per_setup)]
    return np.stack(columns, -1).astype(float)


def _decoding_statistics(topology: Topology, decoding: str) -> Count:
    """The scalars per setup from which the CPU finds a local scheme's decoding weights."""
    if decoding == "equal":
        return 0
    interferers = topology.neighbours if decoding == "near-lsfd" else topology.K
    return (topology.cluster * (interferers + 1)).sum(-1)
