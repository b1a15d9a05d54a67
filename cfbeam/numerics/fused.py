"""Numba twins of the operations in `blockwise`, for the CPU.

One AP's vectors are copied into a tile `[K, N, 2 * LANES]` that holds the real parts of LANES blocks and then
their imaginary parts. Every innermost loop runs over those blocks, so it compiles to SIMD. Kernels are serial
and release the GIL: the evaluator runs one setup per core. Numba caches them on disk.
"""

import numba
import numpy as np
import torch
from numpy.typing import NDArray as Array
from torch import Tensor

LANES = 32

# No "nnan" or "ninf": a failed factorisation must reach the caller as NaN.
_kernel = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract", "reassoc", "nsz"})


@_kernel
def _load(x: Array, start: int, tile: Array) -> None:
    count = min(LANES, x.shape[2] // 2 - start)
    if count < LANES:
        tile[:] = 0
    for k in range(x.shape[0]):
        for n in range(x.shape[1]):
            row = x[k, n, 2 * start :]
            for b in range(count):
                tile[k, n, b] = row[2 * b]
                tile[k, n, LANES + b] = row[2 * b + 1]


@_kernel
def _store(tile: Array, start: int, x: Array) -> None:
    count = min(LANES, x.shape[2] // 2 - start)
    for k in range(x.shape[0]):
        for n in range(x.shape[1]):
            row = x[k, n, 2 * start :]
            for b in range(count):
                row[2 * b] = tile[k, n, b]
                row[2 * b + 1] = tile[k, n, LANES + b]


@_kernel
def _superpose(factor: Array, z: Array, index: Array, offset: Array, phase: Array, out: Array) -> None:
    aps, ues, antennas, width = out.shape
    Z = np.empty((z.shape[1], antennas, 2 * LANES), out.dtype)
    X = np.empty((ues, antennas, 2 * LANES), out.dtype)
    turn = np.zeros((ues, 1, 2 * LANES), out.dtype)
    turn[:, :, :LANES] = 1
    for m in range(aps):
        for start in range(0, width // 2, LANES):
            _load(z[m], start, Z)
            if len(phase):
                _load(phase[m], start, turn)
            for k in range(ues):
                t = index[m, k]
                for i in range(antennas):
                    re, im = offset[m, k, i].real, offset[m, k, i].imag
                    for b in range(LANES):
                        X[k, i, b] = re * turn[k, 0, b] - im * turn[k, 0, LANES + b]
                        X[k, i, LANES + b] = re * turn[k, 0, LANES + b] + im * turn[k, 0, b]
                    for j in range(antennas):
                        re, im = factor[m, k, i, j].real, factor[m, k, i, j].imag
                        for b in range(LANES):
                            X[k, i, b] += re * Z[t, j, b] - im * Z[t, j, LANES + b]
                            X[k, i, LANES + b] += re * Z[t, j, LANES + b] + im * Z[t, j, b]
            _store(X, start, out[m])


@_kernel
def _local_mmse(h: Array, mixed: Array, scale: Array, noise: Array, out: Array) -> None:
    aps, ues, antennas, width = h.shape
    H = np.empty((ues, antennas, 2 * LANES), h.dtype)
    V = np.empty((ues, antennas, 2 * LANES), h.dtype)
    A = np.empty((antennas, antennas, 2 * LANES), h.dtype)
    work = np.empty(2 * LANES, h.dtype)
    one = h.dtype.type(1)
    for m in range(aps):
        for start in range(0, width // 2, LANES):
            _load(h[m], start, H)
            _load(mixed[m], start, V)
            for k in range(ues):  # V = H S
                for i in range(antennas):
                    for b in range(2 * LANES):
                        V[k, i, b] *= scale[m, k]
            for i in range(antennas):  # the lower half of A = W + V Hᴴ
                for j in range(i + 1):
                    work[:LANES], work[LANES:] = noise[m, i, j].real, noise[m, i, j].imag
                    for k in range(ues):
                        for b in range(LANES):
                            work[b] += V[k, i, b] * H[k, j, b] + V[k, i, LANES + b] * H[k, j, LANES + b]
                            work[LANES + b] += V[k, i, LANES + b] * H[k, j, b] - V[k, i, b] * H[k, j, LANES + b]
                    for n in range(j):  # A = L Lᴴ in place, with 1/L_ii on the diagonal
                        for b in range(LANES):
                            work[b] -= A[i, n, b] * A[j, n, b] + A[i, n, LANES + b] * A[j, n, LANES + b]
                            work[LANES + b] -= A[i, n, LANES + b] * A[j, n, b] - A[i, n, b] * A[j, n, LANES + b]
                    for b in range(LANES):
                        if i == j:
                            A[i, i, b] = one / np.sqrt(work[b])
                        else:
                            A[i, j, b] = work[b] * A[j, j, b]
                            A[i, j, LANES + b] = work[LANES + b] * A[j, j, b]
            for k in range(ues):
                for i in range(antennas):  # V = L⁻¹ V
                    for b in range(2 * LANES):
                        work[b] = V[k, i, b]
                    for j in range(i):
                        for b in range(LANES):
                            work[b] -= A[i, j, b] * V[k, j, b] - A[i, j, LANES + b] * V[k, j, LANES + b]
                            work[LANES + b] -= A[i, j, b] * V[k, j, LANES + b] + A[i, j, LANES + b] * V[k, j, b]
                    for b in range(LANES):
                        V[k, i, b] = work[b] * A[i, i, b]
                        V[k, i, LANES + b] = work[LANES + b] * A[i, i, b]
                for i in range(antennas - 1, -1, -1):  # V = L⁻ᴴ V
                    for b in range(2 * LANES):
                        work[b] = V[k, i, b]
                    for j in range(i + 1, antennas):
                        for b in range(LANES):
                            work[b] -= A[j, i, b] * V[k, j, b] + A[j, i, LANES + b] * V[k, j, LANES + b]
                            work[LANES + b] -= A[j, i, b] * V[k, j, LANES + b] - A[j, i, LANES + b] * V[k, j, b]
                    for b in range(LANES):
                        V[k, i, b] = work[b] * A[i, i, b]
                        V[k, i, LANES + b] = work[LANES + b] * A[i, i, b]
            _store(V, start, out[m])


@_kernel
def _correlate(v: Array, h: Array, antennas: tuple[int, ...], gain: Array, square: Array) -> None:
    # A tuple's length is part of its type, so the antenna loop is unrolled and the block loop vectorised.
    V = np.empty((v.shape[1], len(antennas), 2 * LANES), h.dtype)
    H = np.empty((h.shape[1], len(antennas), 2 * LANES), h.dtype)
    zero = h.dtype.type(0)
    for m in range(len(h)):
        for start in range(0, h.shape[3] // 2, LANES):
            _load(v[m], start, V)
            _load(h[m], start, H)
            for k in range(len(V)):
                for l in range(len(H)):
                    sum_re = sum_im = sum_square = zero
                    for b in range(LANES):
                        re = im = zero
                        for n in range(len(antennas)):
                            re += V[k, n, b] * H[l, n, b] + V[k, n, LANES + b] * H[l, n, LANES + b]
                            im += V[k, n, b] * H[l, n, LANES + b] - V[k, n, LANES + b] * H[l, n, b]
                        sum_re += re
                        sum_im += im
                        sum_square += re * re + im * im
                    gain[m, k, l, 0] += sum_re
                    gain[m, k, l, 1] += sum_im
                    square[m, k, l] += sum_square


def _per_ap(x: Tensor, aps: torch.Size, axes: int) -> Array:
    """`x` broadcast to the APs of all setups, which become one axis before its last `axes`."""
    tail = x.shape[x.ndim - axes :]
    return x.detach().resolve_conj().expand(*aps, *tail).reshape(-1, *tail).contiguous().numpy()


def _planes(x: Tensor) -> Array:
    """Vectors `[B, ..., M, K, N]` as real numbers `[APs, K, N, 2B]`; a view if blocks are last in memory."""
    return _per_ap(torch.view_as_real(x.detach().resolve_conj().movedim(0, -1)).flatten(-2), x.shape[1:-2], 3)


def _empty(blocks: int, like: Tensor) -> Tensor:
    return like.new_empty(*like.shape, blocks).movedim(-1, 0)


def superpose(factor: Tensor, z: Tensor, index: Tensor, offset: Tensor, phase: Tensor | None) -> Tensor:
    aps, out, draws = offset.shape[:-2], _empty(len(z), offset), _planes(z)
    turns = draws[:0] if phase is None else _planes(phase[..., None])
    pilots = _per_ap(index[..., None, :], aps, 1)
    _superpose(_per_ap(factor, aps, 3), draws, pilots, _per_ap(offset, aps, 2), turns, _planes(out))
    return out


def local_mmse(h: Tensor, mixed: Tensor, scale: Tensor, noise: Tensor) -> Tensor:
    """(W + X Hᴴ)⁻¹ X for X = `mixed` with its columns scaled."""
    aps, out = h.shape[1:-2], _empty(len(h), h[0])
    _local_mmse(_planes(h), _planes(mixed), _per_ap(scale, aps, 1), _per_ap(noise, aps, 2), _planes(out))
    return out


def correlate(v: Tensor, h: Tensor) -> tuple[Tensor, Tensor]:
    aps, shape = h.shape[1:-2], (*v.shape[1:-1], h.shape[-2])
    gain, square = h.new_zeros(shape), h.real.new_zeros(shape)
    sums = _per_ap(torch.view_as_real(gain), aps, 3), _per_ap(square, aps, 2)
    _correlate(_planes(v), _planes(h), (0,) * h.shape[-1], *sums)
    return gain, square
