"""What is known about the estimates before any block is drawn, and the estimates themselves."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from cfbeam.channels import check_vectors
from cfbeam.network.setup import Setup
from cfbeam.numerics.blockwise import transform
from cfbeam.numerics.linalg import cholesky, eye, inverse_lower, outer, require, safe_sqrt, trace

TOO_WIDE = "the setup's signal-to-noise ratios exceed what double precision can resolve; check its units"


def pilot_amplitude(setup: Setup) -> Tensor:
    """√(τ_p q_k) `[..., K]` for pilot powers q."""
    return safe_sqrt(setup.tau_p * (setup.power if setup.pilot_power is None else setup.pilot_power))


@dataclass(frozen=True, eq=False)
class Statistics:
    """An estimator's statistics on one setup, in double precision.

    Every estimator has the form ĥ_mk = mean_mk e^{jθ_mk} + G_mk z_mk, where z is white and is the same vector for
    `coupled` UEs. "White" quantities are multiplied by L_m⁻¹, where L_m L_mᴴ = W_m = Σ_l p_l C_ml + σ²I.

    Attributes:
        setup: the network.
        random_phase: whether θ is drawn in every block.
        dtype: the precision of the per-block work.
        mean: `[..., M, K, N]`.
        factor: G `[..., M, K, N, N]`.
        coupled: `[..., K, K]` bool.
        error_cov: C_mk = E[(h − ĥ)(h − ĥ)ᴴ] `[..., M, K, N, N]`.
        channel_factor: the part of the channel that z explains, E[h_mk z_mkᴴ] `[..., M, K, N, N]`.
        pilot_whitener: turns each pilot signal into z, `[..., M, τ_p, N, N]`; None for perfect CSI.
        tracks_los: whether the LoS part is known in each block.
        independent_error: whether h − ĥ is independent of ĥ, so that it can be averaged analytically.
    """

    setup: Setup
    random_phase: bool
    dtype: torch.dtype
    mean: Tensor
    factor: Tensor
    coupled: Tensor
    error_cov: Tensor
    channel_factor: Tensor
    pilot_whitener: Tensor | None
    tracks_los: bool
    independent_error: bool

    def with_power(self, power: Tensor) -> "Statistics":
        """The statistics under other data powers `[..., K]`. The pilots keep theirs."""
        pilot_power = self.setup.power if self.setup.pilot_power is None else self.setup.pilot_power
        return replace(self, setup=self.setup.replace(power=power.double(), pilot_power=pilot_power))

    def cast(self, x: Tensor) -> Tensor:
        """`x` in the per-block precision."""
        return x.to(self.dtype if x.is_complex() else self.dtype.to_real()).resolve_conj().contiguous()

    @cached_property
    def W(self) -> Tensor:
        """Σ_l p_l C_ml + σ²I, `[..., M, N, N]`."""
        errors = (self.setup.power[..., None, :, None, None] * self.error_cov).sum(-3)
        return errors + self.setup.noise_power * eye(self.setup.antennas, errors)

    @cached_property
    def root(self) -> Tensor:
        """L_m `[..., M, N, N]`."""
        root = cholesky(self.W)
        require(root.isfinite(), TOO_WIDE)
        return root

    @cached_property
    def whitener(self) -> Tensor:
        """L_m⁻¹ `[..., M, N, N]`."""
        return inverse_lower(self.root)

    @cached_property
    def white_mean(self) -> Tensor:
        return self.mean @ self.whitener.mT

    @cached_property
    def white_factor(self) -> Tensor:
        return self.whitener[..., None, :, :] @ self.factor

    @cached_property
    def white_error_cov(self) -> Tensor:
        whitener = self.whitener[..., None, :, :]
        return whitener @ self.error_cov @ whitener.mH

    @cached_property
    def white_noise_cov(self) -> Tensor:
        """σ² L_m⁻¹L_m⁻ᴴ `[..., M, N, N]`."""
        return self.setup.noise_power * self.whitener @ self.whitener.mH

    @cached_property
    def white_second_moment(self) -> Tensor:
        """L_m⁻¹ E[ĥ_mk ĥ_mkᴴ] L_m⁻ᴴ `[..., M, K, N, N]`."""
        return self.white_factor @ self.white_factor.mH + outer(self.white_mean)

    def xi_parts(self, metric: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The LoS and the scattered part of `xi_mean`, optionally under a further whitening `[..., M, N, N]`."""
        mean, factor = self.white_mean, self.white_factor
        if metric is not None:
            mean, factor = mean @ metric.mT, metric[..., None, :, :] @ factor
        los, factor = mean.conj() @ mean.mT, factor.flatten(-2)
        scattered = (factor.conj() @ factor.mT) * self.coupled[..., None, :, :]
        return los * eye(self.setup.ues, los) if self.random_phase else los, scattered

    @property
    def xi_mean(self) -> Tensor:
        """Ξ̄_m = E[Ĥ_mᴴ W_m⁻¹ Ĥ_m] `[..., M, K, K]`: the paper's Propositions 1 and 2 and its corollary."""
        los, scattered = self.xi_parts()
        return los + scattered

    @cached_property
    def dynamic_range(self) -> Tensor:
        """A bound on the condition numbers that per-block work meets, as a scalar."""
        signal = trace(self.white_second_moment) * self.setup.power[..., None, :]
        spread = trace(self.W) * trace(self.white_noise_cov) / (self.setup.noise_power * self.setup.antennas**2)
        return torch.stack([signal.sum(-1).max(), signal.sum(-2).max(), spread.max()]).max().detach()

    @property
    def peak_snr(self) -> Tensor:
        """The largest received power at an AP over the noise power, as a scalar."""
        received = self.setup.antennas * (self.setup.gain * self.setup.power[..., None, :]).sum(-1)
        return received.max().detach() / self.setup.noise_power

    def whiten(self, h: Tensor) -> Tensor:
        """L_m⁻¹ h_mk for channel-like vectors `[B, ..., M, K, N]`."""
        return transform(self.cast(self.whitener)[..., None, :, :], h)

    def whiten_combiner(self, v: Tensor) -> Tensor:
        """L_mᴴ v_mk, which leaves vᴴh unchanged against whitened channels."""
        return transform(self.cast(self.root.mH)[..., None, :, :], v)

    def unwhiten_combiner(self, v: Tensor) -> Tensor:
        """The inverse of `whiten_combiner`."""
        return transform(self.cast(self.whitener.mH)[..., None, :, :], v)


class Estimate:
    """Channel estimates with their statistics. It never holds the true channel.

    Give `h_hat` or `white`, `[B, ..., M, K, N]`; the other is computed when first read.
    """

    def __init__(self, statistics: Statistics, h_hat: Tensor | None = None, *, white: Tensor | None = None) -> None:
        given = white if h_hat is None else h_hat
        if given is None or (h_hat is not None and white is not None):
            raise TypeError("Estimate takes exactly one of h_hat and white")
        check_vectors("h_hat", given, statistics.setup)
        self.statistics = statistics if statistics.dtype == given.dtype else replace(statistics, dtype=given.dtype)
        self.blocks = len(given)
        self.__dict__["white" if h_hat is None else "h_hat"] = given

    @property
    def setup(self) -> Setup:
        return self.statistics.setup

    @property
    def error_cov(self) -> Tensor:
        """C_mk `[..., M, K, N, N]`, complex128."""
        return self.statistics.error_cov

    @cached_property
    def h_hat(self) -> Tensor:
        """ĥ_mk."""
        return transform(self.statistics.cast(self.statistics.root)[..., None, :, :], self.white)

    @cached_property
    def white(self) -> Tensor:
        """L_m⁻¹ ĥ_mk, in which noise plus estimation error has covariance I."""
        return self.statistics.whiten(self.h_hat)
