"""Exact moments under uncorrelated Rayleigh fading, as products of M×K tables.

`ClosedFormMR` and the closed forms of `Simulation` both rest on this file. It checks nothing.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from cfbeam._numerics.linalg import abs2, safe_sqrt
from cfbeam._numerics.subsets import members, take
from cfbeam.functional.bounds import Coupling, coherent_powers


class Sharers(NamedTuple):
    """The UEs on each UE's pilot, as indices `ues` `[..., K, L]`, and their mean `gains` `[..., K, M, L]`."""

    ues: Tensor
    gains: Tensor

    def interferers(self, power: Tensor) -> tuple[Tensor, Tensor]:
        """The `gains` and `own` of `lsfd_weights`, for `power` `[..., K or 1, K]`."""
        K = self.ues.shape[-2]
        amplitude = safe_sqrt(power).expand(*self.ues.shape[:-1], K).gather(-1, self.ues)
        is_wanted = self.ues == torch.arange(K, device=self.ues.device)[:, None]
        return self.gains * amplitude[..., None, :], is_wanted[..., None].to(self.gains.dtype)


class Factors(NamedTuple):
    """The moments of g_mkl = v_mkᴴh_ml, and `norm`, which is E‖v_mk‖².

    E g_mkl = own_mk sent_ml √overlap_kl, and Var g_mkl = norm_mk seen_ml + extra_mk sent_ml² overlap_kl.
    `overlap` is `[..., K, K]`, and the others are `[..., M, K]`.
    """

    own: Tensor
    sent: Tensor
    overlap: Tensor
    norm: Tensor
    seen: Tensor
    extra: Tensor | None = None

    def served(self, share: Tensor, soft: bool = False) -> "Factors":
        """The moments once each link is served with the chance `share` `[..., M, K]`, which is 0 or 1 unless `soft`."""
        extra = share * (1 - share) * self.own.square() if soft else None
        return self._replace(own=share * self.own, norm=share * self.norm, extra=extra)

    def mean_gain(self, weights: Tensor) -> Tensor:
        """Σ_m a_mk* E g_mkl `[..., K, K]` for weights `[..., M, K]`."""
        return ((weights.conj() * self.own).mT @ self.sent.to(weights.dtype)) * safe_sqrt(self.overlap)

    def spread(self, size: Tensor) -> Tensor:
        """Σ_m size_mk Var g_mkl `[..., K, K]`."""
        common = (size * self.norm).mT @ self.seen
        if self.extra is None:
            return common
        return (common + ((size * self.extra).mT @ self.sent.square()) * self.overlap).clamp(min=0)

    def variance_under(self, power: Tensor) -> Tensor:
        """Σ_l power_kl Var g_mkl `[..., M, K]`, for `power` `[..., K or 1, K]`."""
        common = self.norm * (self.seen @ power.mT)
        if self.extra is None:
            return common
        return (common + self.extra * (self.sent.square() @ (self.overlap * power).mT)).clamp(min=0)

    def residual(self, power: Tensor, noise_power: float) -> Tensor:
        """Σ_l p_l Var g_mkl + σ² E‖v_mk‖² `[..., M, K]`, for the UEs' `power` `[..., K]`."""
        return self.variance_under(power[..., None, :]) + noise_power * self.norm

    def coupling(self, weights: Tensor, noise_power: float) -> Coupling:
        """The scalar links under weights `[..., M, K]`."""
        signal, leakage = coherent_powers(self.mean_gain(weights))
        size = abs2(weights)
        return Coupling(signal, leakage + self.spread(size), noise_power * (size * self.norm).sum(-2))

    def sharers(self) -> Sharers:
        """All that LSFD needs of the means, since they are 0 between UEs on different pilots."""
        index = members(self.overlap > 0)
        sent = take(self.sent.mT, index.flatten(-2)).unflatten(-2, index.shape[-2:]).mT
        return Sharers(index, self.own.mT[..., None] * sent * safe_sqrt(take(self.overlap, index))[..., None, :])


def mmse_factors(gain: Tensor, overlap: Tensor, energy: Tensor, noise_power: float) -> tuple[Tensor, Tensor]:
    """Two factors of MMSE estimation for R = βI with the `gain` β and the pilots' `energy` τ_p q, both `[..., M, K]`.

    The first, f_mk, scales the pilot signal into the estimate. The second is r_mk = √(τ_p q_k) β_mk. For UEs on one
    pilot, E ĥ_mkᴴh_ml = N f_mk r_ml.
    """
    sent = safe_sqrt(energy)[..., None, :] * gain
    received = (energy[..., None, :] * gain) @ overlap + noise_power
    return sent / received, sent


def local_factors(
    gain: Tensor, overlap: Tensor, energy: Tensor, noise_power: float, freedom: Tensor | int, nulled: Tensor | int = 0
) -> Factors:
    """For MR, whose `freedom` is N, and for local ZF, which spends τ dimensions on the UEs `nulled`.

    With N − τ dimensions left, E v_kᴴh_l = (N − τ)√(γ_k γ_l) and E‖v_k‖² = (N − τ)γ_k.
    """
    scaling, sent = mmse_factors(gain, overlap, energy, noise_power)
    return Factors(
        own=freedom * scaling,
        sent=sent,
        overlap=overlap,
        norm=freedom * scaling * sent,
        seen=gain - nulled * scaling * sent,
    )
