"""Moments under uncorrelated Rayleigh fading, which are products of M×K tables and never need an M×K×K tensor."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from cfbeam._numerics.linalg import safe_sqrt
from cfbeam._numerics.special import mean_log1p_exponential
from cfbeam._numerics.subsets import members, take
from cfbeam.moments.moments import Moments
from cfbeam.network.setup import Setup


class Factors(NamedTuple):
    """E g_mkl = own_mk sent_ml √overlap_kl, and Var g_mkl = norm_mk seen_ml + extra_mk sent_ml² overlap_kl."""

    own: Tensor
    sent: Tensor
    overlap: Tensor
    norm: Tensor
    seen: Tensor
    extra: Tensor | None = None


class FactoredMoments(Moments):
    """`mean` and `variance` are built only if they are read."""

    factors: Factors

    def __init__(self, setup: Setup, factors: Factors) -> None:
        vars(self).update(setup=setup, factors=factors, norm=factors.norm)
        vars(self)["residual"] = self.variance_under(setup.power[..., None, :]) + setup.noise_power * factors.norm

    @cached_property
    def mean(self) -> Tensor:
        f = self.factors
        return f.own[..., None] * f.sent[..., None, :] * safe_sqrt(f.overlap)[..., None, :, :] + 0j

    @cached_property
    def variance(self) -> Tensor:
        f = self.factors
        common = f.norm[..., None] * f.seen[..., None, :]
        return (
            common
            if f.extra is None
            else common + f.extra[..., None] * f.sent.square()[..., None, :] * f.overlap[..., None, :, :]
        )

    def _map(self, function: Callable[[Tensor], Tensor], setup: Setup) -> Moments:
        factors: list[Any] = [None if x is None else function(x) for x in self.factors]
        return type(self)(setup, Factors(*factors))

    def mean_gain(self, weights: Tensor) -> Tensor:
        f = self.factors
        return ((weights.conj() * f.own).mT @ f.sent.to(weights.dtype)) * safe_sqrt(f.overlap)

    def spread(self, size: Tensor) -> Tensor:
        f = self.factors
        common = (size * f.norm).mT @ f.seen
        return (
            common if f.extra is None else (common + ((size * f.extra).mT @ f.sent.square()) * f.overlap).clamp(min=0)
        )

    def variance_under(self, power: Tensor) -> Tensor:
        f = self.factors
        common = f.norm * (f.seen @ power.mT)
        return (
            common if f.extra is None else (common + f.extra * (f.sent.square() @ (f.overlap * power).mT)).clamp(min=0)
        )

    @cached_property
    def _sharers(self) -> tuple[Tensor, Tensor]:
        """The UEs on each UE's pilot `[..., K, L]`, and their mean gains `[..., K, M, L]`."""
        f = self.factors
        index = members(f.overlap > 0)
        sent = take(f.sent.mT, index.flatten(-2)).unflatten(-2, index.shape[-2:]).mT
        return index, f.own.mT[..., None] * sent * safe_sqrt(take(f.overlap, index))[..., None, :]

    def interferers(self, power: Tensor) -> tuple[Tensor, Tensor]:
        index, gains = self._sharers
        amplitude = safe_sqrt(power).expand(self.factors.overlap.shape).gather(-1, index)
        own = index == torch.arange(self.setup.ues, device=index.device)[:, None]
        return gains * amplitude[..., None, :], own[..., None].to(gains.dtype)


class SmallCellMoments(FactoredMoments):
    """A small cell's receiver uses its estimate in every block, so the "SINR" is the mean of an exponential one."""

    def spectral_efficiency(self, sinr: Tensor) -> Tensor:
        return super().spectral_efficiency(mean_log1p_exponential(sinr).expm1())
