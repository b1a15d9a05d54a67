"""Sums over the blocks of a chunk, and the `Moments` that their means give.

Vectors and channels arrive whitened, so that their products are of order 1 in any units.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from cfbeam._numerics.blockwise import across_sums, energy_sum, joint_gains, outer_sum, pair_sums, received_sums
from cfbeam._numerics.linalg import abs2, diagonal, eye, safe_divide, safe_sqrt
from cfbeam._numerics.mmse_sums import Wanted, mmse_sums
from cfbeam._numerics.subsets import members, put, take_blocks
from cfbeam.combiners.forms import LocalForm, MMSETerms
from cfbeam.estimators.statistics import Statistics
from cfbeam.functional.efficiency import covariance_across
from cfbeam.moments.moments import Moments
from cfbeam.network.setup import Setup

Totals = TypeVar("Totals", bound=tuple)


def averaged(totals: Totals, blocks: int) -> Totals:
    named = zip(totals._fields, totals, strict=True)  # type: ignore[attr-defined]
    return type(totals)(*(x if x is None or name.startswith("peak_") else x / blocks for name, x in named))


class Frame(NamedTuple):
    """The whitened coordinates of the vectors and channels."""

    setup: Setup
    noise_cov: Tensor  # [..., M, N, N]
    analytic: Statistics | None  # set where the "channels" are estimates and the error is averaged analytically

    @staticmethod
    def of(statistics: Statistics) -> "Frame":
        return Frame(statistics.setup, statistics.white_noise_cov, statistics if statistics.independent_error else None)

    def norms(self, v: Tensor, pairs: bool) -> dict[str, Any]:
        """Σ v vᴴ, or only Σ ‖v‖² where noise plus estimation error is white and need not be told apart."""
        return {"outer": outer_sum(v)} if pairs or self.analytic is None else {"energy": energy_sum(v)}

    def unseen(self, energy: Tensor | None, outer: Tensor | None) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """What the drawn channels leave out: all of it per (m, k), the noise alone, and E vᴴC_l v per (m, k, l)."""
        if outer is None:
            assert energy is not None
            return energy, None, None
        noise = (outer * self.noise_cov[..., None, :, :].conj()).real.sum((-2, -1)).clamp(min=0)
        if self.analytic is None:
            return noise, noise, None
        errors = (outer.flatten(-2) @ self.analytic.white_error_cov.flatten(-2).mH).real.clamp(min=0)
        return diagonal(outer).real.sum(-1), noise, errors


class LocalTotals(NamedTuple):
    """Of g_kl = v_mkᴴh_ml at each AP. A chunk fills those that its route and `pairs` call for."""

    gain: Tensor  # g_kl
    received: Tensor | None = None  # Σ_l p_l |g_kl|²
    second: Tensor | None = None  # that plus ‖v_k‖²
    square: Tensor | None = None  # |g_kl|²
    energy: Tensor | None = None  # ‖v_k‖²
    outer: Tensor | None = None  # v_k v_kᴴ
    wide_gain: Tensor | None = None  # g_kl in double precision, [..., K, M, K]
    across: Tensor | None = None  # Σ_l p_l g_kl g_klᴴ over the APs
    across_near: Tensor | None = None  # the same over the UEs S_k


class LocalSums:
    """Per-AP sums for a local combiner and independent APs, where products across APs are products of means.

    `pairs` asks for each pair's variance, which the downlink and power control need.
    """

    def __init__(self, frame: Frame, pairs: bool) -> None:
        self.frame = frame
        self.pairs = pairs
        self.served = None if frame.setup.serving is None else members(frame.setup.serving)

    def of(self, v: Tensor, h: Tensor) -> LocalTotals:
        v = v if self.served is None else take_blocks(v, self.served)
        if self.pairs:
            gain, square = pair_sums(v, h)
            return LocalTotals(gain, square=square, **self.frame.norms(v, True))
        return LocalTotals(*received_sums(v, h, self.frame.setup.power), **self.frame.norms(v, False))

    def _per_ue(self, means: LocalTotals) -> LocalTotals:
        if self.served is None:
            return means
        names = [name for name in ("gain", "received", "square", "energy", "outer") if getattr(means, name) is not None]
        return means._replace(**{name: put(getattr(means, name), self.served, self.frame.setup.ues) for name in names})

    def moments(self, means: LocalTotals) -> Moments:
        setup = self.frame.setup
        means = self._per_ue(means)
        coherent = abs2(means.gain)
        power = setup.power[..., None, :, None]
        if means.second is not None:
            return Moments(setup, means.gain, (means.second - (coherent @ power)[..., 0]).maximum(1e-15 * means.second))
        unseen, noise, errors = self.frame.unseen(means.energy, means.outer)
        if means.square is None:
            assert means.received is not None
            return Moments(setup, means.gain, unseen + (means.received - (coherent @ power)[..., 0]).clamp(min=0))
        assert noise is not None
        residual = unseen + ((means.square - coherent) @ power)[..., 0].clamp(min=0)
        variance = (means.square - coherent).clamp(min=0) + (0 if errors is None else errors)
        return Moments(setup, means.gain, residual, variance, noise / setup.noise_power)


class FormSums(LocalSums):
    """The same for a `LocalForm` on estimates, without forming its vectors outside a kernel.

    For the L-MMSE matrix F, Fᴴ(I + HPHᴴ)F = FᴴH P. So Π = E FᴴH alone gives the uplink of every mixture F B, and a
    gradient of B never enters the blocks.
    """

    def __init__(self, frame: Frame, pairs: bool, form: LocalForm) -> None:
        self.frame = frame
        self.pairs = pairs
        self.form = form

    @staticmethod
    def suits(frame: Frame, pairs: bool, form: LocalForm) -> bool:
        return frame.analytic is not None and not (
            pairs and (form.mixing is not None or frame.setup.serving is not None)
        )

    def of_estimates(self, white: Tensor) -> LocalTotals:
        wanted: Wanted = "pairs" if self.pairs else "second" if self.form.prior.is_complex() else "gain"
        gain, *others = mmse_sums(white, self.form.prior, self.frame.setup.power, wanted)
        return LocalTotals(gain, **dict(zip(("square", "outer") if self.pairs else ("second",), others, strict=False)))

    def _per_ue(self, means: LocalTotals) -> LocalTotals:
        setup = self.frame.setup
        gain = means.gain
        second = means.second
        if self.pairs:
            return means
        if second is None:
            power = self.form.prior.double()  # as the blocks had it, rounded
            second = diagonal(gain).real * power
            if self.form.mixing is not None:
                mixing = self.form.mixing.to(gain.dtype)
                gain = mixing.mH @ gain
                second = ((gain * mixing.mT).real @ power[..., None])[..., 0]
        if setup.serving is None:
            return LocalTotals(gain, second=second)
        return LocalTotals(gain * setup.serving[..., None], second=second * setup.serving)


class DependentSums(LocalSums):
    """Per-AP sums plus the full M×M second moments, for any vectors on any channels.

    `near` also keeps them over the UEs S_k only, for near-optimal LSFD.
    """

    def __init__(self, frame: Frame, pairs: bool, near: bool) -> None:
        super().__init__(frame, pairs)
        power = frame.setup.power[..., None, :]
        self.counted = [power, power * frame.setup.neighbours] if near else [power]

    def of(self, v: Tensor, h: Tensor) -> LocalTotals:
        gain, (across, *near) = across_sums(v, h, [safe_sqrt(power) for power in self.counted])
        return super().of(v, h)._replace(wide_gain=gain, across=across, across_near=near[0] if near else None)

    def moments(self, means: LocalTotals) -> Moments:
        own = self._per_ue(means)
        matrices = []
        unseen, noise, errors = self.frame.unseen(own.energy, own.outer)
        assert means.wide_gain is not None
        for power, second in zip(self.counted, (means.across, means.across_near), strict=False):
            if errors is not None and noise is not None:
                unseen = noise + (errors * power[..., None, :, :]).sum(-1)
            assert second is not None
            matrices.append(covariance_across(second, means.wide_gain * safe_sqrt(power)[..., None, :], unseen))
        near = matrices[1] if len(matrices) > 1 else None
        return replace(
            super().moments(means), mean=means.wide_gain.transpose(-3, -2), across_aps=matrices[0], across_aps_near=near
        )


class JointTotals(NamedTuple):
    """Of g_kl = v_kᴴh_l over all APs."""

    disturbance: Tensor  # Σ_{l≠k} p_l |g_kl|², and with `error` the noise too
    own: Tensor | None = None  # g_kk
    error: Tensor | None = None  # 1 − g_kk, in place of `own`: at high SNR the gain's variance is below its rounding
    square: Tensor | None = None  # |own|² or error²
    others: Tensor | None = None  # |g_kl|² with a zero diagonal
    rate: Tensor | None = None  # ln(1 + SINR_k)
    energy: Tensor | None = None
    outer: Tensor | None = None


@dataclass(frozen=True)
class JointSums:
    """Sums of the gains added over the APs, for a centralised combiner. `rate` adds the instantaneous bound."""

    frame: Frame
    pairs: bool
    rate: bool = False

    def of(self, v: Tensor, h: Tensor) -> JointTotals:
        power = self.frame.setup.power
        gains, energy = joint_gains(v, h, self.frame.setup.serving)
        own = diagonal(gains).to(torch.complex128)
        others = _off_diagonal(gains)
        interference = (others * power[..., None, :]).sum(-1)
        rate = safe_divide(power * abs2(own), interference + energy).log1p().sum(0) if self.rate else None
        white = self.frame.analytic is not None and not self.pairs
        norms: dict[str, Any] = {"energy": energy.sum(0)[..., None, :]} if white else {"outer": outer_sum(v)}
        return JointTotals(
            interference.sum(0),
            own.sum(0),
            None,
            abs2(own).sum(0),
            others.sum(0) if self.pairs else None,
            rate,
            **norms,
        )

    def of_mmse(self, terms: MMSETerms) -> JointTotals:
        """The same from the MMSE error alone: v_kᴴĥ_k = 1 − e_k, and everything else adds p_k e_k (1 − e_k)."""
        error = terms.error.double().clamp(max=1)
        rate = -error.log().sum(0) if self.rate else None
        totals = JointTotals(
            self.frame.setup.power * (error * (1 - error)).sum(0), None, error.sum(0), error.square().sum(0), rate=rate
        )
        if terms.gains is None or terms.white is None:
            return totals
        return totals._replace(others=_off_diagonal(terms.gains).sum(0), outer=outer_sum(terms.white))

    def moments(self, means: JointTotals) -> Moments:
        setup = self.frame.setup
        residual = means.disturbance
        assert means.square is not None
        if means.error is not None:
            own = (1 - means.error).to(torch.complex128)
            spread = means.square - means.error.square()
        else:
            assert means.own is not None
            own = means.own
            spread = means.square - abs2(means.own)
            residual = residual + self.frame.unseen(means.energy, means.outer)[0].sum(-2)
        spread = spread.clamp(min=0)
        mean = own.diag_embed()[..., None, :, :]
        residual = (residual + setup.power * spread)[..., None, :]
        if means.others is None:
            return Moments(setup, mean, residual, rate=means.rate)
        _, noise, errors = self.frame.unseen(None, means.outer)
        assert noise is not None
        variance = means.others + spread.diag_embed() + (0 if errors is None else errors.sum(-3))
        return Moments(setup, mean, residual, variance[..., None, :, :], noise / setup.noise_power, means.rate)


def _off_diagonal(gains: Tensor) -> Tensor:
    return abs2(gains) * (1 - eye(gains.shape[-1], gains.real))
