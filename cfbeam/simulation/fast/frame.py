"""The whitened coordinates of the fast route, in which products of vectors and channels are of order 1 in any units."""

from typing import NamedTuple

from torch import Tensor

from cfbeam._numerics.blockwise import energy_sum, outer_sum
from cfbeam._numerics.linalg import diagonal
from cfbeam.estimators.statistics import Statistics
from cfbeam.network.setup import Setup


class Frame(NamedTuple):
    """What disturbs a combiner besides the channels that were drawn. `outer` below is E v vᴴ `[..., M, K, N, N]`.

    Attributes:
        noise_cov: the noise's covariance, `[..., M, N, N]`.
        analytic: set where the "channels" are estimates and their error is averaged analytically. Noise plus error
            then has covariance I.
    """

    setup: Setup
    noise_cov: Tensor
    analytic: Statistics | None

    @staticmethod
    def of(statistics: Statistics) -> "Frame":
        analytic = statistics if statistics.independent_error else None
        return Frame(statistics.setup, statistics.white_noise_cov, analytic)

    def noise(self, outer: Tensor) -> Tensor:
        """σ² E‖v_mk‖², `[..., M, K]`."""
        return (outer * self.noise_cov[..., None, :, :].conj()).real.sum((-2, -1)).clamp(min=0)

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
