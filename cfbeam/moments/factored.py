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
    """E g_mkl = own_mk sent_ml √overlap_kl, and Var g_mkl = norm_mk seen_ml + extra_mk sent_ml² overlap_kl.

    `overlap` is `[..., K, K]`, and the others are `[..., M, K]`.
    """

    own: Tensor
    sent: Tensor
    overlap: Tensor
    norm: Tensor
    seen: Tensor
    extra: Tensor | None = None


class FactoredMoments(Moments):
    """`Moments` whose `mean` and `variance` are built only if they are read."""

    def __init__(self, setup: Setup, factors: Factors) -> None:
        self.setup = setup
        self.factors = factors
        self.norm = factors.norm
        self.residual = self.variance_under(setup.power[..., None, :]) + setup.noise_power * factors.norm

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
        own, sent, overlap, *_ = self.factors
        return ((weights.conj() * own).mT @ sent.to(weights.dtype)) * safe_sqrt(overlap)

    def spread(self, size: Tensor) -> Tensor:
        _, sent, overlap, norm, seen, extra = self.factors
        common = (size * norm).mT @ seen
        if extra is None:
            return common
        return (common + ((size * extra).mT @ sent.square()) * overlap).clamp(min=0)

    def variance_under(self, power: Tensor) -> Tensor:
        _, sent, overlap, norm, seen, extra = self.factors
        common = norm * (seen @ power.mT)
        if extra is None:
            return common
        return (common + extra * (sent.square() @ (overlap * power).mT)).clamp(min=0)

    @cached_property
    def _sharers(self) -> tuple[Tensor, Tensor]:
        """The UEs on each UE's pilot `[..., K, L]`, and their mean gains `[..., K, M, L]`."""
        own, sent, overlap, *_ = self.factors
        index = members(overlap > 0)
        sent_by_sharers = take(sent.mT, index.flatten(-2)).unflatten(-2, index.shape[-2:]).mT
        return index, own.mT[..., None] * sent_by_sharers * safe_sqrt(take(overlap, index))[..., None, :]

    def interferers(self, power: Tensor) -> tuple[Tensor, Tensor]:
        index, gains = self._sharers
        amplitude = safe_sqrt(power).expand(self.factors.overlap.shape).gather(-1, index)
        is_wanted = index == torch.arange(self.setup.ues, device=index.device)[:, None]
        return gains * amplitude[..., None, :], is_wanted[..., None].to(gains.dtype)


class SmallCellMoments(FactoredMoments):
    """A small cell's receiver uses its estimate in every block, so the "SINR" is the mean of an exponential one."""

    def spectral_efficiency(self, sinr: Tensor) -> Tensor:
        return super().spectral_efficiency(mean_log1p_exponential(sinr).expm1())
