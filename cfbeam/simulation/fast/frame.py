"""The whitened coordinates of the fast route, in which products of vectors and channels are of order 1 in any units."""

from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from cfbeam._numerics.blockwise import energy_sum, outer_sum
from cfbeam._numerics.linalg import diagonal, eye
from cfbeam.estimators.models import Truth
from cfbeam.estimators.statistics import Statistics
from cfbeam.moments.moments import Moments
from cfbeam.network.distortion import white_noise_cov
from cfbeam.network.setup import Setup


class Frame(NamedTuple):
    """What disturbs a combiner besides the channels that were drawn. `outer` below is E v vᴴ `[..., M, K, N, N]`.

    Attributes:
        setup: the network as it truly is.
        whitener: the step to these coordinates, `[..., M, N, N]`.
        noise_cov: the covariance of the noise and the distortion in them, `[..., M, N, N]`.
        analytic: set where the "channels" are estimates and their error is averaged analytically. Noise plus error
            then has covariance I.
    """

    setup: Setup
    whitener: Tensor
    noise_cov: Tensor
    analytic: Statistics | None

    @staticmethod
    def of(statistics: Statistics, truth: Truth) -> "Frame":
        analytic = statistics if truth.leaves_independent_error(statistics) else None
        whitener = statistics.whitener
        return Frame(truth.setup, whitener, white_noise_cov(truth.setup, whitener), analytic)

    @staticmethod
    def over_the_noise(setup: Setup) -> "Frame":
        """For true channels that are divided by σ."""
        whitener = (eye(setup.antennas, setup.los) / setup.noise_power**0.5).expand(setup.aps, -1, -1)
        return Frame(setup, whitener, white_noise_cov(setup, whitener), None)

    def noise(self, outer: Tensor) -> Tensor:
        """The power of the noise and the distortion after v_mk, `[..., M, K]`."""
        return (outer * self.noise_cov[..., None, :, :].conj()).real.sum((-2, -1)).clamp(min=0)

    def antenna_norm(self, outer: Tensor) -> Tensor:
        """E|v_mkn|² before whitening, `[..., M, K, N]`."""
        whitener = self.whitener[..., None, :, :]
        return (whitener.conj() * (outer @ whitener)).real.sum(-2).clamp(min=0)

    def with_norms(self, moments: Moments, outer: Tensor) -> Moments:
        """`moments` with the sizes of the vectors."""
        if self.setup.distortion is None:
            return replace(moments, norm=self.noise(outer) / self.setup.noise_power)
        antenna_norm = self.antenna_norm(outer)
        return replace(moments, norm=antenna_norm.sum(-1), antenna_norm=antenna_norm)

    def errors(self, outer: Tensor) -> Tensor | float:
        """E v_mkᴴ C_ml v_mk `[..., M, K, K]`, or 0 where the drawn channels hold the errors."""
        if self.analytic is None:
            return 0.0
        return (outer.flatten(-2) @ self.analytic.white_error_cov.flatten(-2).mH).real.clamp(min=0)

    def unseen(self, outer: Tensor) -> Tensor:
        """The power of all that the drawn channels leave out, `[..., M, K]`."""
        return self.noise(outer) if self.analytic is None else diagonal(outer).real.sum(-1)

    def unseen_sum(self, v: Tensor) -> Tensor:
        """The same, summed over the blocks of `v`."""
        return self.noise(outer_sum(v)) if self.analytic is None else energy_sum(v)
