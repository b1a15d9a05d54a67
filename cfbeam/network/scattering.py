"""Array responses and the Gaussian local scattering model of a half-wavelength line array."""

import math

import torch
from torch import Tensor


def _harmonics(angle: Tensor, orders: Tensor) -> Tensor:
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
    bandwidth = math.ceil(1.2 * math.pi * antennas) + 20  # J_q(πN) is below rounding beyond this order
    highest = min(bandwidth, math.ceil(8.6 / spread)) if spread > 0 else bandwidth
    orders = torch.arange(-highest, highest + 1, device=azimuth.device)
    grid = torch.arange(2 * bandwidth + 1, dtype=azimuth.dtype, device=azimuth.device)
    grid = grid * (2 * math.pi / len(grid))
    to_series = _harmonics(-grid, orders) * torch.exp(-0.5 * (spread * orders.to(grid.dtype)) ** 2) / len(grid)
    lags = torch.arange(antennas, device=azimuth.device)
    if elevation is None:
        row = _harmonics(azimuth, orders) @ (to_series.mT @ _harmonics(math.pi * grid.sin(), lags))
    else:
        integrand = _harmonics(math.pi * grid.sin()[:, None] * grid.cos(), lags).movedim(-1, 0)
        across = _harmonics(azimuth, orders)
        up = _harmonics(elevation, orders)
        row = torch.stack([((across @ series) * up).sum(-1) for series in to_series.mT @ integrand @ to_series], -1)
    both_signs = torch.cat([row[..., 1:].flip(-1).conj(), torch.ones_like(row[..., :1]), row[..., 1:]], -1)
    return both_signs[..., lags[:, None] - lags + antennas - 1]
