"""A test of the claim that a combiner is local."""

import torch
from torch import nn

from cfbeam._numerics.linalg import abs2
from cfbeam._numerics.random import Seeds
from cfbeam.combiners.base import as_combiner, for_dtype, white_vectors
from cfbeam.errors import InputError
from cfbeam.estimators.draws import Draws
from cfbeam.estimators.statistics import Estimate, Statistics


@torch.no_grad()
def check_locality(combiner: nn.Module, statistics: Statistics, name: str | None = None) -> None:
    """Raise an `InputError` if `combiner` declares `local = True` but reads other APs' estimates.

    The estimates of half the APs are redrawn, and the other half's vectors must not move. The halves follow the
    bits of the AP index, so that every pair of APs is separated once.
    """
    scheme = for_dtype(as_combiner(combiner), statistics.dtype)
    if not scheme.local:
        return
    name = name or type(combiner).__name__
    aps = statistics.setup.aps
    first, second = (next(iter(Draws(statistics, 4, Seeds((seed,))))).csi.white for seed in (0, 1))
    prepared = scheme.prepare(statistics)

    def vectors(redrawn: torch.Tensor) -> torch.Tensor:
        white = torch.where(redrawn[:, None, None], 2j * second, first)
        return white_vectors(scheme, Estimate(statistics, white=white), prepared).to(torch.complex128)

    index = torch.arange(aps, device=first.device)
    reference = vectors(index < 0)

    def moved(redrawn: torch.Tensor) -> torch.Tensor:
        change, size = (abs2(x).sum((0, -2, -1)).reshape(-1, aps) for x in (vectors(redrawn) - reference, reference))
        return (change > 1e-9 * size).any(0) & ~redrawn

    if moved(index < 0).any():
        raise InputError(f"{name} gives other vectors for the same estimates, so its locality cannot be checked")
    for bit in range((aps - 1).bit_length()):
        for side in (0, 1):
            if (culprits := moved((index >> bit) % 2 == side)).any():
                raise InputError(
                    f"{name} declares local = True, but the vectors of AP {int(index[culprits][0])} change with "
                    "other APs' estimates. Use each AP's own estimates only, or declare local = False"
                )
