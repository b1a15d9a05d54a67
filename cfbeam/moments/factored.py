"""Moments under uncorrelated Rayleigh fading, which are products of M×K tables and never need an M×K×K tensor."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from torch import Tensor

from cfbeam._numerics.linalg import safe_sqrt
from cfbeam._numerics.special import mean_log1p_exponential
from cfbeam.functional.bounds import Coupling
from cfbeam.functional.factors import Factors, Sharers
from cfbeam.moments.moments import Moments
from cfbeam.network.setup import Setup


class FactoredMoments(Moments):
    """`Moments` whose `mean` and `variance` are built only if they are read."""

    def __init__(self, setup: Setup, factors: Factors) -> None:
        self.setup = setup
        self.factors = factors
        self.norm = factors.norm
        self.residual = factors.residual(setup.power, setup.noise_power)

    @cached_property
    def mean(self) -> Tensor:  # type: ignore[override]
        own, sent, overlap, *_ = self.factors
        return own[..., None] * sent[..., None, :] * safe_sqrt(overlap)[..., None, :, :] + 0j

    @cached_property
    def variance(self) -> Tensor:  # type: ignore[override]
        _, sent, overlap, norm, seen, extra = self.factors
        common = norm[..., None] * seen[..., None, :]
        if extra is None:
            return common
        return common + extra[..., None] * sent.square()[..., None, :] * overlap[..., None, :, :]

    def _map(self, function: Callable[[Tensor], Tensor], setup: Setup) -> Moments:
        factors: list[Any] = [None if table is None else function(table) for table in self.factors]
        return type(self)(setup, Factors(*factors))

    def mean_gain(self, weights: Tensor) -> Tensor:
        return self.factors.mean_gain(weights)

    def spread(self, size: Tensor) -> Tensor:
        return self.factors.spread(size)

    def variance_under(self, power: Tensor) -> Tensor:
        return self.factors.variance_under(power)

    def coupling(self, weights: Tensor) -> Coupling:
        return self.factors.coupling(weights, self.setup.noise_power)

    @cached_property
    def _sharers(self) -> Sharers:
        return self.factors.sharers()

    def interferers(self, power: Tensor) -> tuple[Tensor, Tensor]:
        return self._sharers.interferers(power)


class SmallCellMoments(FactoredMoments):
    """A small cell's receiver uses its estimate in every block, so the "SINR" is the mean of an exponential one."""

    def spectral_efficiency(self, sinr: Tensor) -> Tensor:
        return super().spectral_efficiency(mean_log1p_exponential(sinr).expm1())
