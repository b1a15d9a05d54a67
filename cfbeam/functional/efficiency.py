"""SINR and SE from plain tensors. Vectors and channels are `[..., M, K, N]`, and results are in double precision."""

import math

import torch
from torch import Tensor

from cfbeam._numerics import whitening
from cfbeam._numerics.blockwise import across_sums, stack_aps
from cfbeam._numerics.linalg import abs2, diagonal, eye, safe_sqrt
from cfbeam.errors import InputError, check_choice
from cfbeam.functional.arguments import Real, broadcast, check_vectors, real
from cfbeam.functional.bounds import Coupling
from cfbeam.functional.systems import lsfd_weights


def spectral_efficiency(sinr: Tensor, prelog: float = 1.0) -> Tensor:
    """prelog · log₂(1 + SINR) in bit/s/Hz, for any shape. With pilots, the pre-log factor is 1 − τ_p/τ_c."""
    return prelog / math.log(2) * sinr.log1p()


def ap_power(G: Tensor) -> Tensor:
    """‖G_m‖²_F, the power that each AP radiates, `[..., M]`."""
    check_vectors("G", G)
    return abs2(G).double().sum((-2, -1))


def split_gains(v: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
    """v_kᴴh_k `[..., K]`, and |v_kᴴh_l|² `[..., K, K]` with a zero diagonal, over all APs."""
    gains = stack_aps(v).to(torch.complex128).conj() @ stack_aps(h).to(torch.complex128).mT
    return diagonal(gains), abs2(gains) * (1 - eye(gains.shape[-1], gains.real))


def _check(name: str, v: Tensor, h: Tensor, noise_power: Real, blocks: bool = False) -> Tensor:
    """The noise power, with an axis for the UEs."""
    check_vectors("h", h)
    check_vectors(name, v, h)
    if blocks and h.ndim < 4:
        raise InputError("a UatF bound averages over a first axis of coherence blocks: give [B, ..., M, K, N]")
    return broadcast(
        "noise_power", real("noise_power", noise_power, h, positive=True), h.shape[int(blocks) : -3], "..."
    )[..., None]


def uplink_sinr(
    v: Tensor, h: Tensor, power: Real, noise_power: Real = 1.0, *, error_cov: Tensor | None = None
) -> Tensor:
    """Each block's SINR `[..., K]`: p_k |v_kᴴh_k|² / (Σ_{l≠k} p_l |v_kᴴh_l|² + v_kᴴW v_k).

    W is σ²I for true channels. For MMSE estimates with `error_cov` `[..., M, K, N, N]` it gains Σ_l p_l C_l.
    """
    noise = _check("v", v, h, noise_power)
    own, others = split_gains(v, h)
    power = broadcast("power", real("power", power, h), own.shape, "..., K")
    v = v.to(torch.complex128)
    if error_cov is None:
        unseen = noise * abs2(v).sum((-3, -1))
    else:
        errors = broadcast("error_cov", error_cov, (*h.shape, h.shape[-1]), "..., M, K, N, N").to(v.dtype)
        W = whitening.disturbance(errors, power, noise)
        unseen = ((v.conj() @ W) * v).real.sum((-3, -1))
    return Coupling(abs2(own), others, unseen).uplink_sinr(power)


def downlink_sinr(G: Tensor, h: Tensor, noise_power: Real = 1.0) -> Tensor:
    """Each block's SINR `[..., K]`: |h_kᴴg_k|² / (Σ_{l≠k} |h_kᴴg_l|² + σ²)."""
    noise = _check("G", G, h, noise_power)
    own, others = split_gains(G, h)
    return Coupling(abs2(own), others, noise).downlink_sinr(noise)


def downlink_uatf_sinr(G: Tensor, h: Tensor, noise_power: Real = 1.0) -> Tensor:
    """|E h_kᴴg_k|² / (Σ_l E|h_kᴴg_l|² − |E h_kᴴg_k|² + σ²) `[..., K]`.

    The means are over the first axis of `[B, ..., M, K, N]`.
    """
    noise = _check("G", G, h, noise_power, blocks=True)
    own, others = split_gains(G, h)
    mean = own.mean(0)
    leakage = others.mean(0) + abs2(own - mean).mean(0).diag_embed()
    return Coupling(abs2(mean), leakage, noise).downlink_sinr(noise)


def uplink_uatf_sinr(v: Tensor, h: Tensor, power: Real, noise_power: Real = 1.0, *, decoding: str = "lsfd") -> Tensor:
    """The use-and-then-forget SINR `[..., K]`, with means over the first axis of `[B, ..., M, K, N]`.

    `UplinkSE` gives the equation. `decoding` is `lsfd`, or `equal`, which is also the bound of a centralised combiner.
    """
    check_choice("decoding", decoding, ("lsfd", "equal"))
    noise = _check("v", v, h, noise_power, blocks=True)
    power = broadcast("power", real("power", power, h), (*h.shape[1:-3], h.shape[-2]), "..., K")
    v = v.to(torch.complex128)
    h = h.to(torch.complex128)
    if decoding == "equal":  # one AP that has all the antennas
        v = stack_aps(v)[..., None, :, :]
        h = stack_aps(h)[..., None, :, :]
    amplitude = safe_sqrt(power)[..., None, :]
    total, (second,) = across_sums(v, h, [amplitude])
    gains = total * (amplitude[..., None, :] / len(h))
    across = covariance_across(second / len(h), gains, noise[..., None, :] * abs2(v).sum(-1).mean(0))
    weights = lsfd_weights(gains, eye(h.shape[-2], h)[..., None], diagonal(across).real.mT, across)
    coherent = abs2((weights.mT.conj()[..., None] * gains).sum(-2))
    leakage = coherent * (1 - eye(h.shape[-2], coherent))
    links = Coupling(diagonal(coherent), leakage, weighted_residual(weights, across))
    return links.uplink_sinr(torch.ones_like(power))  # the gains carry the powers already


def covariance_across(second: Tensor, gains: Tensor, unseen: Tensor) -> Tensor:
    """`second` `[..., K, M, M]` less the products of the mean `gains`, plus the noise `unseen` `[..., M, K]`."""
    # The tiny load covers rounding in the difference, which would otherwise break definiteness at high SNR.
    return second - gains @ gains.mH + (unseen.mT + 1e-14 * diagonal(second).real).diag_embed()


def weighted_residual(weights: Tensor, across: Tensor) -> Tensor:
    column = weights.mT[..., None]
    return (column.mH @ across @ column).real[..., 0, 0]
