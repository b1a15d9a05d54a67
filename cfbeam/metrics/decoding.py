"""How the CPU weights the APs' local symbol estimates, and the uplink SINR that results."""

import torch
from torch import Tensor

from cfbeam.metrics.moments import Moments
from cfbeam.numerics.linalg import abs2, cholesky, diagonal, eye, ridge, safe_divide, safe_sqrt, solve_lower

DECODINGS = ("lsfd", "near-lsfd", "equal")


def decoding_weights(moments: Moments, decoding: str) -> Tensor:
    """The weights a_gk `[..., G, K]`.

    Optimal LSFD is a_k ∝ (Σ_l p_l Θ_kl + σ²D_k)⁻¹ E d_kk; `near-lsfd` keeps the UEs l in S_k only. With
    independent APs that matrix is diagonal plus rank K, so no M×M system is needed when M > K.
    """
    setup, residual, across = moments.setup, moments.residual, moments.across_aps
    if decoding == "equal" or residual.shape[-2] == 1:
        return torch.ones_like(residual, dtype=moments.mean.dtype)
    power = setup.power[..., None, :]
    if decoding == "near-lsfd":
        assert moments.variance is not None
        power, across = power * setup.neighbours, moments.across_aps_near
        residual = (moments.variance * power[..., None, :, :]).sum(-1) + setup.noise_power * moments.group_norm
    own = eye(setup.ues, moments.mean)[..., None]
    scale = safe_divide(1, safe_sqrt(residual)).mT[..., None]
    U = moments.mean.transpose(-3, -2) * (scale * safe_sqrt(power)[..., None, :])
    if across is None:
        return (scale * ridge(U, own))[..., 0].mT
    root = cholesky(across * scale * scale.mT + (scale[..., 0] == 0).diag_embed())
    weights = torch.linalg.solve_triangular(root.mH, ridge(solve_lower(root, U), own), upper=True)
    return (scale * weights)[..., 0].mT


def uplink_sinr(moments: Moments, weights: Tensor) -> Tensor:
    """The UatF SINR `[..., K]` under weights `[..., G, K]`."""
    power, (signal, leakage) = moments.setup.power, moments.coherent(weights)
    if moments.across_aps is None:
        residual = (abs2(weights) * moments.residual).sum(-2)
    else:
        column = weights.mT[..., None]
        residual = diagonal(column.mH @ moments.across_aps @ column).real[..., 0]
    return safe_divide(power * signal, (leakage * power[..., None, :]).sum(-1) + residual)
