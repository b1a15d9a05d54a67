"""The few operations that run in every coherence block, on vectors `[B, ..., M, K, N]`.

Each is written in plain PyTorch, which serves gradients and GPUs. Large CPU inputs that need no gradient go to
the equivalent kernel in `fused`.
"""

import os
from types import ModuleType
from typing import NamedTuple

import torch
from torch import Tensor

from cfbeam.numerics.linalg import abs2, cholesky, eye, has_values, inverse_lower

_LEAST_CHUNK_BLOCKS = 32
_LEAST_FUSED_ENTRIES = 1024  # per block; smaller networks finish before a kernel has compiled
_MOST_FUSED_UES = 128  # beyond this a K×K tile leaves the cache, and LAPACK wins
_CHUNK_ENTRIES = 400_000  # per tensor, so that a chunk stays in the cache
_MOST_CHUNK_BLOCKS = 1024


def chunk_sizes(blocks: int, entries_per_block: int) -> list[int]:
    """How `blocks` are split. It depends on the network's size alone, so all schemes see the same draws."""
    size = min(
        _LEAST_CHUNK_BLOCKS * max(_CHUNK_ENTRIES // (_LEAST_CHUNK_BLOCKS * entries_per_block), 1), _MOST_CHUNK_BLOCKS
    )
    return [min(size, blocks - start) for start in range(0, blocks, size)]


def _kernels(vectors: Tensor, *others: Tensor) -> ModuleType | None:
    """The module of fused kernels, where they apply and pay."""
    if os.environ.get("CFBEAM_FUSED") == "0" or vectors.shape[1:].numel() < _LEAST_FUSED_ENTRIES:
        return None
    for x in (vectors, *others):
        if not x.is_cpu or not has_values(x) or (x.requires_grad and torch.is_grad_enabled()):
            return None
    from cfbeam.numerics import fused  # Numba takes half a second to load

    return fused


def _matrices(x: Tensor) -> Tensor:
    """Each AP's N×K matrix per block, `[..., M, B, N, K]`. Products per block and per AP both take it uncopied."""
    return x.movedim(0, -3).mT.contiguous()


def _vectors(matrices: Tensor) -> Tensor:
    """The inverse of `_matrices`."""
    return matrices.mT.movedim(-3, 0)


def transform(matrix: Tensor, x: Tensor) -> Tensor:
    """A_mk x_mk, for `matrix` `[..., M, K or 1, N, N]`."""
    if x.shape[-1] == 1:
        return matrix[..., 0] * x
    return (matrix @ x.movedim(0, -1)).movedim(-1, 0)


def superpose(factor: Tensor, z: Tensor, index: Tensor, offset: Tensor, phase: Tensor | None) -> Tensor:
    """x_mk = G_mk z_m,t(k) + a_mk e^{jθ_mk}.

    `factor` is `[..., M, K, N, N]`, `z` `[B, ..., M, T, N]`, `index` `[..., K]`, `offset` `[..., M, K, N]` and
    `phase` `[B, ..., M, K]`, or None for θ = 0.
    """
    if fused := _kernels(z.new_empty(0, *offset.shape), factor, z, offset):
        return fused.superpose(factor, z, index, offset, phase)
    columns = z.movedim(0, -1).take_along_dim(index[..., None, :, None, None], dim=-3)
    x = (factor @ columns).movedim(-1, 0)
    return _vectors(_matrices(x + offset if phase is None else torch.addcmul(x, offset, phase[..., None])))


def mix(x: Tensor, weights: Tensor) -> Tensor:
    """X_m S_m: the vectors Σ_l x_ml [S_m]_lk, for `weights` `[..., M, K, K']`. One GEMM per AP."""
    rows = x.movedim(0, -1)
    return (weights.mT @ rows.flatten(-2)).unflatten(-1, rows.shape[-2:]).movedim(-1, 0)


def local_mmse(h: Tensor, prior: Tensor, noise: Tensor | None = None) -> Tensor:
    """V_m = (W_m + H_m S_m H_mᴴ)⁻¹ H_m S_m.

    `prior` is S_m: Hermitian `[..., M, K, K]` if complex, its diagonal `[..., M or 1, K]` if real.
    `noise` is W_m `[..., M, N, N]`, or None for I.
    """
    noise = eye(h.shape[-1], h) if noise is None else noise
    if fused := _kernels(h, prior, noise):
        return fused.local_mmse(h, prior, noise)
    H = _matrices(h)
    HS = (H.flatten(-3, -2) @ prior).view(H.shape) if prior.is_complex() else H * prior[..., None, None, :]
    root = inverse_lower(cholesky(noise[..., None, :, :] + HS @ H.mH))
    return _vectors(root.mH @ (root @ HS))


def joint_mmse(h: Tensor, amplitude: Tensor, vectors: bool) -> tuple[Tensor, Tensor | None]:
    """Z = (I + √P HᴴH √P)⁻¹ `[B, ..., K, K]` over all APs and, if `vectors`, V = H √P Z √P. √P is `[..., K]`."""
    if h.shape[-2] <= _MOST_FUSED_UES and (fused := _kernels(h, amplitude)):
        return fused.joint_mmse(h, amplitude, vectors)
    rows, scale = stack_aps(h), amplitude[..., :, None] * amplitude[..., None, :]
    root = inverse_lower(cholesky((rows @ rows.mH).mT * scale + eye(h.shape[-2], h)))
    Z = root.mH @ root
    return Z, split_aps((Z * scale).mT @ rows, h.shape[-1]) if vectors else None


class Correlation(NamedTuple):
    """Running sums over the blocks, per AP, in double precision."""

    gain: Tensor  # Σ v_kᴴh_l  [..., M, K, L]
    received: Tensor  # Σ Σ_l p_l |v_kᴴh_l|²  [..., M, K]
    square: Tensor | None  # Σ |v_kᴴh_l|²  [..., M, K, L]

    @staticmethod
    def zeros(v: Tensor, h: Tensor, pairs: bool) -> "Correlation":
        """Empty sums for such vectors; `square` only if `pairs`."""
        gain = h.new_zeros((*v.shape[1:-1], h.shape[-2]), dtype=torch.complex128)
        square = gain.real.new_zeros(gain.shape) if pairs else None
        return Correlation(gain, gain.real.new_zeros(gain.shape[:-1]), square)


def cross_gain(v: Tensor, h: Tensor) -> Tensor:
    """Σ v_mkᴴh_ml over the blocks, `[..., M, K, L]`. One GEMM per AP."""
    return (h.movedim(0, -1).flatten(-2) @ v.movedim(0, -1).flatten(-2).mH).mT


def correlate(v: Tensor, h: Tensor, power: Tensor, sums: Correlation) -> None:
    """Add these blocks to `sums`, for real `power` `[..., L]`."""
    if fused := _kernels(h, v, power):
        fused.correlate(v, h, power, sums)
        return
    V, H, power = _matrices(v), _matrices(h), power.to(h.real.dtype)
    sums.gain.add_(V.flatten(-3, -2).mH @ H.flatten(-3, -2))
    if sums.square is not None:
        square = abs2(V.mH @ H).sum(-3)
        sums.square.add_(square)
        sums.received.add_((square * power[..., None, None, :]).sum(-1))
    else:
        covariance = (H * power[..., None, None, None, :]) @ H.mH  # N×N per block, where the gains would be K×K
        products = torch.view_as_real(V) * torch.view_as_real(covariance @ V)
        sums.received.add_(products.flatten(-4, -3).sum(-3).sum(-1))


def correlate_mmse(h: Tensor, prior: Tensor, power: Tensor, sums: Correlation) -> Tensor:
    """`correlate` for v = `local_mmse(h, prior)`. Returns v's `outer_sum` if `sums` has pairs, else its `energy_sum`.

    The fused kernel takes a few APs at a time through all three steps, so that v never leaves the cache.
    """
    if fused := _kernels(h, prior, power):
        return fused.correlate_mmse(h, prior, eye(h.shape[-1], h), power, sums)
    v = local_mmse(h, prior)
    correlate(v, h, power, sums)
    return energy_sum(v) if sums.square is None else outer_sum(v)


def outer_sum(v: Tensor) -> Tensor:
    """Σ v_mk v_mkᴴ over the blocks, `[..., M, K, N, N]`."""
    if fused := _kernels(v):
        return fused.outer_sum(v)
    columns = v.movedim(0, -1).contiguous()
    return columns @ columns.mH


def energy_sum(v: Tensor) -> Tensor:
    """Σ ‖v_mk‖² over the blocks, `[..., M, K]`."""
    if v.stride(0) == 1:  # as the fused kernels leave it
        return torch.linalg.vector_norm(torch.view_as_real(v.movedim(0, -1)).flatten(-3), dim=-1).square()
    return torch.view_as_real(_matrices(v)).square().flatten(-4, -3).sum(-3).sum(-1)


def stack_aps(x: Tensor) -> Tensor:
    """Each UE's collective vector as a row: `[B, ..., K, MN]`."""
    return x.transpose(-3, -2).contiguous().flatten(-2)


def split_aps(rows: Tensor, antennas: int) -> Tensor:
    """The inverse of `stack_aps`."""
    return rows.unflatten(-1, (-1, antennas)).transpose(-3, -2)
