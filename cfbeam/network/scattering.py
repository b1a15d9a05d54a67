"""Array responses and the Gaussian local scattering model of a half-wavelength line array."""

import math

import torch
from torch import Tensor

_NEGLIGIBLE = 8.6  # exp(−x²/2) is below rounding from here on


def _harmonics(angle: Tensor, orders: Tensor) -> Tensor:
    """exp(j q angle) for each of the `orders` q, along a new last axis."""
    phase = angle[..., None] * orders
    return torch.complex(phase.cos(), phase.sin())


def array_response(azimuth: Tensor, antennas: int) -> Tensor:
    """exp(jπ n sin φ), `[..., N]`."""
    return _harmonics(math.pi * azimuth.sin(), torch.arange(antennas, device=azimuth.device))


def local_scattering(azimuth: Tensor, antennas: int, spread: float, elevation: Tensor | None = None) -> Tensor:
    """[R]_ab = E exp(jπ(a−b) sin(φ+δ) cos(θ+ε)), `[..., N, N]`; without `elevation` the cosine is 1.

    δ and ε are Gaussian with standard deviation `spread` in radians. The integrand is periodic, so the mean is
    its Fourier series with order q damped by exp(−q² spread²/2). That is exact at any spread.
    """
    if antennas == 1:
        return azimuth.new_ones(*azimuth.shape, 1, 1, dtype=azimuth.dtype.to_complex())

    # From the integrand's values on a grid of angles to its damped Fourier series.
    bandwidth = math.ceil(1.2 * math.pi * antennas) + 20  # J_q(πN) is below rounding beyond this order
    highest = min(bandwidth, math.ceil(_NEGLIGIBLE / spread)) if spread > 0 else bandwidth
    orders = torch.arange(-highest, highest + 1, device=azimuth.device)
    grid = torch.arange(2 * bandwidth + 1, dtype=azimuth.dtype, device=azimuth.device)
    grid = grid * (2 * math.pi / len(grid))
    damping = torch.exp(-0.5 * (spread * orders.to(grid.dtype)) ** 2)
    to_series = _harmonics(-grid, orders) * damping / len(grid)

    # The first column of R, which is Toeplitz: one mean for each lag a − b.
    lags = torch.arange(antennas, device=azimuth.device)
    in_azimuth = _harmonics(azimuth, orders)
    if elevation is None:
        series = to_series.mT @ _harmonics(math.pi * grid.sin(), lags)
        column = in_azimuth @ series
    else:
        integrand = _harmonics(math.pi * grid.sin()[:, None] * grid.cos(), lags).movedim(-1, 0)
        series = to_series.mT @ integrand @ to_series
        in_elevation = _harmonics(elevation, orders)
        means = [((in_azimuth @ at_lag) * in_elevation).sum(-1) for at_lag in series]
        column = torch.stack(means, -1)
    return _hermitian_toeplitz(column)


def _hermitian_toeplitz(column: Tensor) -> Tensor:
    """The matrices `[..., N, N]` with this first `column` `[..., N]`, but with exactly 1 on the diagonal."""
    size = column.shape[-1]
    below = column[..., 1:]
    by_lag = torch.cat([below.flip(-1).conj(), torch.ones_like(column[..., :1]), below], -1)
    index = torch.arange(size, device=column.device)
    return by_lag[..., index[:, None] - index + size - 1]
