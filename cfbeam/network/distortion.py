"""The noise that a receiver adds in proportion to what it receives, as a coarse converter does."""

from torch import Tensor

from cfbeam._numerics.linalg import abs2, diagonal, eye
from cfbeam.network.setup import Setup


def antenna_gain(setup: Setup) -> Tensor:
    """E|h_mkn|² = [R_mk + los losᴴ]_nn, `[..., M, K, N]`."""
    gain = setup.uncorrelated
    scattered = diagonal(setup.R).real if gain is None else gain[..., None]
    return scattered + abs2(setup.los)


def distortion_power(setup: Setup, power: Tensor) -> Tensor | float:
    """κ_mn (σ² + Σ_l p_l E|h_mln|²) `[..., M, N]`, while the UEs send with `power` `[..., K]`. It is 0 without κ."""
    if setup.distortion is None:
        return 0.0
    received = (power[..., None, :, None] * antenna_gain(setup)).sum(-2)
    return setup.distortion * (setup.noise_power + received)


def distortion_cov(setup: Setup, power: Tensor) -> Tensor | float:
    """The same as diagonal matrices, `[..., M, N, N]`."""
    variance = distortion_power(setup, power)
    return variance.diag_embed() if isinstance(variance, Tensor) else variance


def white_noise_cov(setup: Setup, whitener: Tensor) -> Tensor:
    """The covariance `[..., M, N, N]` of the noise and the distortion on the uplink data, after `whitener`."""
    if setup.distortion is None:
        return setup.noise_power * whitener @ whitener.mH
    noise = setup.noise_power * eye(setup.antennas, whitener) + distortion_cov(setup, setup.power)
    return whitener @ noise @ whitener.mH
