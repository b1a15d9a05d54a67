"""The linear systems behind the combiners and LSFD, which the functions and the modules share.

Estimates are whitened here: noise plus estimation error has covariance I.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from cfbeam._numerics.blockwise import cluster_mmse, joint_mmse, local_mmse, split_aps, stack_aps
from cfbeam._numerics.linalg import (
    cholesky,
    eye,
    inverse_lower,
    ridge,
    safe_rsqrt,
    safe_sqrt,
    solve,
    solve_hermitian,
    solve_lower,
)
from cfbeam._numerics.memory import slab_size
from cfbeam._numerics.subsets import members, put_blocks, take, take_blocks


def joint_vectors(white: Tensor, amplitude: Tensor) -> Tensor:
    """C-MMSE over all APs, by the K×K or the MN×MN system, whichever is smaller. √P is `[..., K]`."""
    M, K, N = white.shape[-3:]
    if K <= M * N:
        v = joint_mmse(white, amplitude, True)[2]
        assert v is not None
        return v
    U = stack_aps(white).mT * amplitude[..., None, :]
    return split_aps(solve_hermitian(U @ U.mH + eye(M * N, U), U * amplitude[..., None, :]).mT, N)


class Clusters(NamedTuple):
    """The arguments of `cluster_mmse`."""

    aps: Tensor
    ues: Tensor
    counts: Tensor
    whitener: Tensor
    amplitude: Tensor

    @staticmethod
    def of(serves: Tensor, counted: Tensor, power: Tensor, noise: Tensor, errors: Tensor | None) -> "Clusters":
        """System s has the APs `serves` `[..., S, M]`, and the UEs `counted` `[..., S, K]` with their `errors`."""
        aps = members(serves)
        ues = members(counted)
        power = power[..., None, :] * counted
        noise = noise[..., None, :, :, :].expand(*serves.shape, -1, -1)
        if errors is not None:
            noise = noise + torch.einsum("...sk,...mkij->...smij", power.to(errors.dtype), errors)
        whitener = inverse_lower(cholesky(take(noise, aps))) * take(serves, aps)[..., None, None]
        return Clusters(
            aps, ues, torch.stack([serves.sum(-1), counted.sum(-1)], -1), whitener, safe_sqrt(take(power, ues))
        )

    def vectors(self, white: Tensor) -> Tensor:
        return cluster_mmse(white, self.aps, self.ues, self.counts, self.whitener, self.amplitude)


class ServedUEs(NamedTuple):
    """Each AP's MMSE system over the UEs that it serves."""

    ues: Tensor
    power: Tensor
    noise: Tensor

    @staticmethod
    def of(served: Tensor, power: Tensor, noise: Tensor, errors: Tensor | None) -> "ServedUEs":
        power = power[..., None, :] * served
        index = members(served)
        return ServedUEs(
            index, take(power, index), noise if errors is None else noise + (power[..., None, None] * errors).sum(-3)
        )

    def vectors(self, white: Tensor) -> Tensor:
        # The regulariser is smaller than W, so this system can be too ill-conditioned for complex64.
        v = local_mmse(take_blocks(white, self.ues).to(torch.complex128), self.power, self.noise)
        return put_blocks(v.to(white.dtype), self.ues, white.shape[-2])


def gsli_prior(others: Tensor, power: Tensor) -> Tensor:
    """(others + P⁻¹)⁻¹ for `others` `[..., M, K, K]`, in a form that allows zero powers."""
    amplitude = safe_sqrt(power)
    scale = (amplitude[..., :, None] * amplitude[..., None, :])[..., None, :, :]
    identity = eye(others.shape[-1], others)
    return solve(others * scale + identity, identity) * scale


class ClusterPriors(NamedTuple):
    """GSLI-MMSE with clusters: a prior for each AP and each of the up to W UEs that it serves."""

    priors: Tensor  # [..., M·W, K, K]
    ues: Tensor  # [..., M, W]

    @staticmethod
    def of(xi: Tensor, power: Tensor, serving: Tensor, dtype: torch.dtype) -> "ClusterPriors":
        ues = members(serving)
        totals = torch.einsum("...mk,...mab->...kab", serving.to(xi.dtype), xi)
        own = take(serving, ues)[..., None, None] * xi[..., None, :, :]
        return ClusterPriors(gsli_prior(take(totals, ues.flatten(-2)) - own.flatten(-4, -3), power).to(dtype), ues)

    def vectors(self, white: Tensor) -> Tensor:
        width = self.ues.shape[-1]
        parts = []
        for slab in white.split(max(slab_size(width * white[0].numel(), white.device), 16)):
            copies = slab.movedim(0, -1).repeat_interleave(width, -4).movedim(-1, 0)
            parts.append(take_blocks(local_mmse(copies, self.priors), self.ues.flatten(-2)[..., None]))
        return put_blocks(torch.cat(parts)[..., 0, :].unflatten(-2, (-1, width)), self.ues, white.shape[-2])


def lsfd_weights(gains: Tensor, own: Tensor, residual: Tensor, across: Tensor | None = None) -> Tensor:
    """a_k ∝ (U_k U_kᴴ + D_k)⁻¹ U_k own_k, as `[..., G, K]`.

    `gains` U `[..., K, G, L]` are the mean gains from L UEs times their amplitudes, and `own` `[..., K, L, 1]` picks
    UE k. D_k is diag(`residual`), or `across` `[..., K, G, G]` for dependent APs.
    """
    scale = safe_rsqrt(residual).mT[..., None]
    if across is None:
        return (scale * ridge(gains * scale, own))[..., 0].mT
    root = cholesky(across * scale * scale.mT + (scale[..., 0] == 0).diag_embed())
    weights = torch.linalg.solve_triangular(root.mH, ridge(solve_lower(root, gains * scale), own), upper=True)
    return (scale * weights)[..., 0].mT
