"""The estimators. AP m receives y_mt = Σ_{l on pilot t} √(τ_p q_l) h_ml + CN(0, σ²I) on pilot t."""

from dataclasses import replace

import torch
from torch import Generator, Tensor, nn

from cfbeam._numerics.blockwise import mix, transform
from cfbeam._numerics.checks import require
from cfbeam._numerics.linalg import cholesky, eye, inverse_lower, outer, psd_factor, safe_divide, safe_sqrt
from cfbeam._numerics.random import NORMAL, draw_blocks
from cfbeam._numerics.superposition import superpose
from cfbeam.channels.base import Channel
from cfbeam.channels.rician import RicianChannel
from cfbeam.channels.vectors import Channels, check_dtype
from cfbeam.errors import InputError
from cfbeam.estimators.statistics import TOO_WIDE, Estimate, Statistics, pilot_amplitude
from cfbeam.network.setup import Setup


class Estimator(nn.Module):
    """Turns channels into estimates with their statistics."""

    def _describe(self, setup: Setup, random_phase: bool) -> Statistics:
        raise NotImplementedError

    def statistics(self, setup: Setup, channel: Channel, dtype: torch.dtype = torch.complex64) -> Statistics:
        """The estimates' statistics on `setup` under `channel`, without drawing a block."""
        check_dtype(dtype)
        setup.check()
        setup = channel.restrict(setup.double())
        hermitian = setup if setup.uncorrelated is not None else setup.replace(R=(setup.R + setup.R.mH) / 2)
        statistics = self._describe(hermitian.with_pilots_in_range(), channel.random_phase)
        return replace(statistics, dtype=dtype, independent_error=statistics.independent_error and channel.from_model)

    def forward(self, channels: Channels, generator: Generator | None = None, noise: Tensor | None = None) -> Estimate:
        """Estimates `[B, ..., M, K, N]`. `noise` `[B, ..., M, τ_p, N]` replaces the drawn CN(0, 1) pilot noise."""
        if not isinstance(channels, Channels):
            raise InputError("an estimator takes Channels; wrap a plain tensor as Channels(setup, h)")
        model = RicianChannel("fixed" if channels.phased_los is None else "random")
        model.from_model = channels.from_model
        return estimate(self.statistics(channels.setup, model, channels.h.dtype), channels, generator, noise)


class PhaseUnawareEstimator(Estimator):
    """The linear MMSE estimate without the LoS phases: `MMSEEstimator` with R + los losᴴ in place of R.

    Fixed phases are part of the statistics, so there it equals `MMSEEstimator`.
    """

    def _describe(self, setup: Setup, random_phase: bool) -> Statistics:
        return _linear_mmse(setup, random_phase, tracks_los=not random_phase)


class MMSEEstimator(Estimator):
    """The phase-aware MMSE estimate ĥ_mk = los_mk e^{jθ} + √(τ_p q_k) R_mk Ψ_mk⁻¹ (y_mk − ȳ_mk).

    Ψ_mk = Σ_l τ_p q_l R_ml + σ²I over the UEs on k's pilot, and C_mk = R_mk − τ_p q_k R_mk Ψ_mk⁻¹ R_mk.
    """

    def _describe(self, setup: Setup, random_phase: bool) -> Statistics:
        return replace(_linear_mmse(setup, random_phase, tracks_los=True), independent_error=True)


class LeastSquaresEstimator(Estimator):
    """ĥ_mk = y_mk / √(τ_p q_k), or 0 for a UE that sends no pilot. C_mk is its mean squared error."""

    def _describe(self, setup: Setup, random_phase: bool) -> Statistics:
        best = _linear_mmse(setup, random_phase, tracks_los=not random_phase)
        assert best.pilot_whitener is not None
        amplitude = pilot_amplitude(setup)[..., None, :, None]
        scale = safe_divide(1, amplitude)
        factor = scale[..., None] * _per_ue(inverse_lower(best.pilot_whitener), setup)
        mean = scale * (best.coupled[..., None, :, :].to(factor.dtype) @ (amplitude * best.mean))
        excess = factor - best.factor  # orthogonal to the linear MMSE error
        error_cov = best.error_cov + excess @ excess.mH + outer(mean - best.mean)
        return replace(best, mean=mean, factor=factor, error_cov=error_cov)


class PerfectEstimator(Estimator):
    """ĥ_mk = h_mk and C_mk = 0. The pilots still take their τ_p symbols."""

    def _describe(self, setup: Setup, random_phase: bool) -> Statistics:
        gain = setup.uncorrelated
        root = (
            psd_factor(setup.R) if gain is None else safe_sqrt(gain)[..., None, None] * eye(setup.antennas, setup.los)
        )
        return Statistics(
            setup=setup,
            random_phase=random_phase,
            dtype=root.dtype,
            mean=setup.los,
            factor=root,
            coupled=eye(setup.ues, setup.power).bool().expand(*setup.batch_shape, -1, -1),
            error_cov=torch.zeros_like(root),
            channel_factor=root,
            pilot_whitener=None,
            tracks_los=True,
            independent_error=False,
        )


def _per_ue(per_pilot: Tensor, setup: Setup) -> Tensor:
    return per_pilot.take_along_dim(setup.pilots[..., None, :, None, None], dim=-3)


def _pilot_book(setup: Setup) -> Tensor:
    """`[..., 1, K, τ_p]` complex: each UE's amplitude on each pilot."""
    on_pilot = setup.pilots[..., None] == torch.arange(setup.tau_p, device=setup.device)
    return (pilot_amplitude(setup)[..., None] * on_pilot)[..., None, :, :].to(setup.R.dtype)


def _linear_mmse(setup: Setup, random_phase: bool, tracks_los: bool) -> Statistics:
    R = setup.R if tracks_los else setup.R + outer(setup.los)
    received = (_pilot_book(setup).square().mT @ R.flatten(-2)).unflatten(-1, R.shape[-2:])
    root = cholesky(received + setup.noise_power * eye(setup.antennas, R))
    require(root[..., 0, 0].real > 0, TOO_WIDE)
    whitener = inverse_lower(root)
    factor = pilot_amplitude(setup)[..., None, :, None, None] * (_per_ue(whitener, setup) @ R).mH
    return Statistics(
        setup=setup,
        random_phase=random_phase,
        dtype=R.dtype,
        mean=setup.los if tracks_los else torch.zeros_like(setup.los),
        factor=factor,
        coupled=setup.pilots[..., :, None] == setup.pilots[..., None, :],
        error_cov=R - factor @ factor.mH,
        channel_factor=factor,
        pilot_whitener=whitener,
        tracks_los=tracks_los,
        independent_error=False,
    )


def estimate(
    statistics: Statistics, channels: Channels, generator: Generator | None, noise: Tensor | None = None
) -> Estimate:
    """Send the pilots over `channels` and estimate them."""
    setup = statistics.setup
    h = channels.h
    cast = statistics.cast
    if statistics.pilot_whitener is None:
        return Estimate(statistics, h)
    shape = (*h.shape[:-2], setup.tau_p, setup.antennas)
    if noise is None:
        noise = draw_blocks(NORMAL, shape, h, generator)
    elif noise.shape != shape or noise.dtype != h.dtype:
        raise InputError(f"noise must be {h.dtype} {list(shape)}, not {noise.dtype} {list(noise.shape)}")
    phased = channels.phased_los if statistics.tracks_los else None
    if statistics.tracks_los:
        h = h - (cast(setup.los) if phased is None else phased)
    received = mix(h, cast(_pilot_book(setup))) + setup.noise_power**0.5 * noise
    z = transform(cast(statistics.pilot_whitener), received)
    mean = cast(statistics.mean if phased is None else torch.zeros_like(statistics.mean))
    h_hat = superpose(z, cast(statistics.factor), setup.pilots, mean, None)
    return Estimate(statistics, h_hat if phased is None else h_hat + phased)
