"""What a scheme costs in a real network. `docs/schemes.md` gives the formulas."""

from typing import NamedTuple

from torch import Tensor, nn

from cfbeam.combiners.base import as_combiner
from cfbeam.errors import InputError
from cfbeam.network.setup import Setup


class Cost(NamedTuple):
    """Counts for the whole network, in complex numbers."""

    multiplications: float | None  # per block, to form the vectors; None if the combiner does not say
    fronthaul_per_block: float
    fronthaul_per_setup: float | None  # None for such a combiner too, as it may read any statistics


def solve_cost(size: Tensor | int, terms: Tensor | int, columns: Tensor | int) -> Tensor | float:
    """Multiplications to sum `terms` Hermitian outer products, factorise the sum and solve for `columns`."""
    return terms * size * (size + 1) / 2 + (size**3 - size) / 3 + columns * size**2


def cost(combiner: nn.Module, setup: Setup, decoding: str = "lsfd") -> Cost:
    """The cost of `combiner` on one setup. `decoding` is the one that a local scheme uses."""
    if setup.batch_shape:
        raise InputError("cost takes one setup, not a batch")
    scheme, served = as_combiner(combiner), setup.served
    per_setup = scheme.shared_statistics(setup)
    if scheme.local:
        per_block = (setup.tau_c - setup.tau_p) * int(served.sum())
        if decoding != "equal":
            interferers = setup.neighbours.sum(-1) if decoding == "near-lsfd" else setup.ues
            per_setup += int((served.sum(0) * (interferers + 1)).sum())
    else:
        per_block = setup.tau_c * setup.antennas * int(served.any(-1).sum())
    multiplications = scheme.multiplications(setup)
    return Cost(multiplications, per_block, None if multiplications is None else per_setup)
