"""How the CPU weights the APs' local symbol estimates, and the uplink SINR that results."""

import torch
from torch import Tensor

from cfbeam._numerics.linalg import abs2
from cfbeam.functional.bounds import Coupling
from cfbeam.functional.efficiency import weighted_residual
from cfbeam.functional.systems import lsfd_weights
from cfbeam.moments.moments import Moments

DECODINGS = ("lsfd", "near-lsfd", "equal")


def decoding_weights(moments: Moments, decoding: str) -> Tensor:
    """The weights a_gk `[..., G, K]`.

    Optimal LSFD is a_k ∝ (Σ_l p_l Θ_kl + σ²D_k)⁻¹ E d_kk; `near-lsfd` keeps the UEs l in S_k only. With
    independent APs that matrix is diagonal plus rank K, so no M×M system is needed when M > K.
    """
    setup = moments.setup
    residual = moments.residual
    across = moments.across_aps
    if decoding == "equal" or residual.shape[-2] == 1:
        return torch.ones_like(residual, dtype=torch.complex128)
    power = setup.power[..., None, :]
    if decoding == "near-lsfd":
        power = power * setup.neighbours
        across = moments.across_aps_near
        residual = moments.variance_under(power) + moments.uplink_noise
    return lsfd_weights(*moments.interferers(power), residual, across).to(torch.complex128)


def uplink_sinr(moments: Moments, weights: Tensor) -> Tensor:
    """The UatF SINR `[..., K]` under weights `[..., G, K]`."""
    signal, leakage = moments.coherent(weights)
    if moments.across_aps is None:
        residual = (abs2(weights) * moments.residual).sum(-2)
    else:
        residual = weighted_residual(weights, moments.across_aps)
    return Coupling(signal, leakage, residual).uplink_sinr(moments.setup.power)
