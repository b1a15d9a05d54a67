"""The distributed optimal bilinear equaliser, in closed form."""

import torch
from torch import Tensor

from cfbeam.combiners.base import Combiner
from cfbeam.estimators.statistics import Estimate, Statistics, pilot_amplitude
from cfbeam.network.setup import Setup
from cfbeam.numerics.blockwise import transform
from cfbeam.numerics.linalg import (
    cholesky,
    eye,
    inverse_lower,
    outer,
    ridge,
    safe_divide,
    safe_sqrt,
    solve_lower,
    trace,
)

_LOAD = 1e-11  # keeps the per-AP blocks invertible where an estimate never leaves a subspace


class DistributedOBE(Combiner):
    """Distributed OBE (Wang et al., arXiv 2407.18531): v_mk = B_mk ĥ_mk, as `[B, ..., M, K, N]`.

    The N×N matrices B_mk are fixed per setup and maximise UE k's UatF SINR. With f_ml = vec(h_ml ĥ_mkᴴ) that
    SINR is a Rayleigh quotient whose matrix is block-diagonal (the covariances of f, per AP) plus rank K (the
    means of f), so each UE needs M systems of size N² and one of size K.
    """

    local = whitened = True

    def prepare(self, statistics: Statistics) -> Tensor:
        setup, whitener = statistics.setup, statistics.whitener[..., None, :, :]
        second = whitener @ (setup.R + outer(setup.los)) @ whitener.mH
        received = statistics.white_noise_cov + (setup.power[..., None, :, None, None] * second).sum(-3)
        # In coordinates where the received signal is white, the blocks are well scaled at any SNR.
        rewhiten = inverse_lower(cholesky(received))
        to_white = rewhiten @ statistics.whitener
        los, explained = setup.los @ to_white.mT, to_white[..., None, :, :] @ statistics.channel_factor
        B = torch.stack([_equalizer(statistics, los, explained, k) for k in range(setup.ues)], -3)
        return statistics.cast(rewhiten.mH[..., None, :, :] @ B)

    def combine(self, csi: Estimate, prepared: Tensor) -> Tensor:
        return transform(prepared, csi.white)

    def workspace(self, aps: int, ues: int, antennas: int) -> int:
        return 5 * aps * antennas**4

    def multiplications(self, setup: Setup) -> float:
        return int(setup.served.sum()) * setup.antennas**2

    def shared_statistics(self, setup: Setup) -> float:
        return int(setup.served.sum()) * setup.ues * (setup.ues + 3) / 2


def _los_products(statistics: Statistics, los: Tensor, k: int) -> Tensor:
    """`[..., M, K, N²]`: the part of h_ml ĥ_mkᴴ that UE l's LoS path makes constant."""
    setup, own = statistics.setup, statistics.white_mean[..., k, None, :]
    if not statistics.random_phase:
        response = own
    elif statistics.tracks_los:
        response = own * eye(setup.ues, own)[k, :, None]
    else:  # the LoS paths of the UEs on k's pilot leak into its estimate
        assert statistics.pilot_whitener is not None
        whitener = statistics.pilot_whitener.take_along_dim(setup.pilots[..., None, k, None, None, None], dim=-3)
        sent = (pilot_amplitude(setup) * statistics.coupled[..., k, :])[..., None, :, None] * setup.los
        response = sent @ (statistics.white_factor[..., k, :, :] @ whitener[..., 0, :, :]).mT
    return (los[..., :, None] * response[..., None, :].conj()).flatten(-2)


def _equalizer(statistics: Statistics, los: Tensor, explained: Tensor, k: int) -> Tensor:
    """B_mk `[..., M, N, N]` for one UE."""
    setup, N = statistics.setup, statistics.setup.antennas
    amplitude = safe_sqrt(setup.power)[..., None, :, None]
    own = statistics.white_second_moment[..., k, :, :]
    scale = safe_divide(1, safe_sqrt(trace(own)))[..., None, None] * setup.served[..., k, None, None]

    steady = _los_products(statistics, los, k)
    mean = (explained @ statistics.white_factor[..., k, None, :, :].mH).flatten(-2)
    mean = mean * statistics.coupled[..., None, k, :, None]
    if statistics.tracks_los:  # otherwise `explained` holds the LoS paths already
        mean = mean + steady
    mean, steady = mean * amplitude * scale, steady * amplitude * scale

    gaussian_part = torch.einsum("ac,...bd->...abcd", eye(N, own), (own * scale**2).conj())
    covariance = gaussian_part.flatten(-2).flatten(-3, -2) - steady.mT @ steady.conj()
    root = cholesky(covariance + _LOAD * eye(N * N, own))
    x = ridge(solve_lower(root, mean.mT).flatten(-3, -2), eye(setup.ues, own)[:, k, None])
    B = torch.linalg.solve_triangular(root.mH, x.unflatten(-2, (-1, N * N)), upper=True)
    return B[..., 0].unflatten(-1, (N, N)) * scale
