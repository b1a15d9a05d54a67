"""A test of the claim that a combiner is local."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from cfbeam._calling import for_dtype, repeatable
from cfbeam._declarations import name_of
from cfbeam._numerics.linalg import abs2
from cfbeam._numerics.random import Seeds
from cfbeam.combiners.base import as_combiner, white_vectors
from cfbeam.errors import InputError
from cfbeam.estimators.draws import Draws
from cfbeam.estimators.statistics import Estimate, Statistics

_BLOCKS = 4


def check_locality(combiner: nn.Module, statistics: Statistics, name: str | None = None) -> None:
    """Raise an `InputError` if `combiner` declares `local = True` but reads other APs' estimates.

    The estimates of half the APs are redrawn, and the other half's vectors must not move. The halves follow the
    bits of the AP index, so that every pair of APs is separated once.

    Args:
        combiner: any module whose `forward(csi)` returns v `[B, ..., M, K, N]`.
        statistics: those of the setup to try it on, as from `Estimator.statistics`.
        name: what the message calls it, in place of its class's name.
    """
    if not as_combiner(combiner).local:
        return
    flaw = locality_flaw(combiner, statistics)
    if flaw:
        raise InputError(f"{name or name_of(combiner)} {flaw}")


@torch.no_grad()
def locality_flaw(combiner: nn.Module, statistics: Statistics) -> str | None:
    """What keeps `combiner` from passing for local, or None."""
    with repeatable(0, statistics.setup.device):  # a random combiner must not use up the caller's numbers
        trial = _Trial(combiner, statistics)
        if trial.moved_aps(redrawn=trial.aps < 0):
            return "gives other vectors for the same estimates, so its locality cannot be checked"
        for bit in range((len(trial.aps) - 1).bit_length()):
            for side in (0, 1):
                culprits = trial.moved_aps(redrawn=(trial.aps >> bit) % 2 == side)
                if culprits:
                    return (
                        f"declares local = True, but the vectors of AP {culprits[0]} change with other APs' "
                        "estimates. Use each AP's own estimates only, or declare local = False"
                    )
    return None


class _Trial:
    """A combiner's vectors on a few blocks, to compare with those after some APs' estimates are redrawn."""

    def __init__(self, combiner: nn.Module, statistics: Statistics) -> None:
        self.combiner = for_dtype(as_combiner(combiner), statistics.dtype)
        self.statistics = replace(statistics)  # so that the caller's cache gets nothing that lacks its gradient
        self.prepared = self.combiner.prepare(self.statistics)
        self.aps = torch.arange(statistics.setup.aps, device=statistics.setup.device)
        self.estimates = self._draw(seed=0)
        self.other_estimates = 2j * self._draw(seed=1)
        self.reference = self._vectors(self.estimates)

    def _draw(self, seed: int) -> Tensor:
        return next(iter(Draws(self.statistics, _BLOCKS, Seeds((seed,))))).csi.white

    def _vectors(self, white: Tensor) -> Tensor:
        csi = Estimate(self.statistics, white=white.clone())
        return white_vectors(self.combiner, csi, self.prepared).to(torch.complex128)

    def _energy(self, v: Tensor) -> Tensor:
        """For each setup and AP."""
        return abs2(v).sum((0, -2, -1)).reshape(-1, len(self.aps))

    def moved_aps(self, redrawn: Tensor) -> list[int]:
        """The other APs whose vectors change when the estimates of those that are `redrawn` do."""
        vectors = self._vectors(torch.where(redrawn[:, None, None], self.other_estimates, self.estimates))
        moved = self._energy(vectors - self.reference) > 1e-9 * self._energy(self.reference)
        return self.aps[moved.any(0) & ~redrawn].tolist()
