"""Numba twins of the operations in `blockwise`, for the CPU.

Each kernel works on LANES blocks at a time. A "tile" is a small matrix whose entries are such packs, and it stays
in the cache. Kernels are serial and release the GIL, because the evaluator runs one setup per core.
"""

from collections.abc import Callable, Sized
from typing import Any

import numba
import numpy as np
import torch
from numpy.typing import NDArray as Array
from torch import Tensor

from cfbeam.numerics.lanes import (
    LANES,
    REVISION,
    Pack,
    add,
    add_abs2,
    conj,
    load,
    muladd,
    negate,
    read,
    rsqrt,
    scale,
    splat,
    store,
    total,
    write,
    zero,
)

_MOST_UNROLLED = 8
_SUMMED_BLOCKS = 32  # before a sum moves to double precision
_SLAB_ENTRIES = 20_000  # of the vectors that pass from kernel to kernel in the L2 cache
_ROWS_PER_PASS = 16  # of the MN antennas, per update of the K×K Gram matrix


def _kernel(function: Callable[..., Any]) -> Any:
    function.__qualname__ += f"_{REVISION}"  # names the cache's files, as Numba itself does not watch `lanes`
    try:
        return numba.njit(function, cache=True, nogil=True, error_model="numpy")
    except RuntimeError:  # no folder for the cache is writable, as on some clusters
        return numba.njit(function, nogil=True, error_model="numpy")


@_kernel
def _tile(rows: int, columns: int, like: Array) -> Array:
    """Zeros that start on a cache line."""
    size = rows * columns * 2 * LANES
    memory = np.zeros(size + 16, like.real.dtype)
    skip = (64 - np.intp(memory.ctypes.data) % 64) % 64 // memory.itemsize
    return memory[skip : skip + size].reshape(rows, columns, 2 * LANES)


@_kernel
def _add_product(A: Array, B: Array, out: Array, lower_half: bool) -> None:
    """out += A Bᴴ, four entries at a time, which halves the loads and hides the latency of each sum."""
    for i0 in range(0, len(A), 2):
        for j0 in range(0, i0 + 1 if lower_half else len(B), 2):
            i1, j1 = min(i0 + 1, len(A) - 1), min(j0 + 1, len(B) - 1)
            c00, c01, c10, c11 = load(out, i0, j0), load(out, i0, j1), load(out, i1, j0), load(out, i1, j1)
            for n in range(A.shape[1]):
                a0, a1, b0, b1 = load(A, i0, n), load(A, i1, n), conj(load(B, j0, n)), conj(load(B, j1, n))
                c00, c01, c10, c11 = muladd(a0, b0, c00), muladd(a0, b1, c01), muladd(a1, b0, c10), muladd(a1, b1, c11)
            store(out, i0, j0, c00)
            store(out, i0, j1, c01)
            store(out, i1, j0, c10)
            store(out, i1, j1, c11)


@_kernel
def _subtract_row(X: Array, i: int, factor: Pack, j: int) -> None:
    for k in range(X.shape[1]):
        store(X, i, k, muladd(negate(factor), load(X, j, k), load(X, i, k)))


@_kernel
def _scale_row(X: Array, i: int, factor: Pack) -> None:
    for k in range(X.shape[1]):
        store(X, i, k, scale(load(X, i, k), factor))


@_kernel
def _solve(A: Array, X: Array) -> None:
    """X ← A⁻¹X from the lower half of A, which becomes its Cholesky factor L with 1/L_ii on the diagonal."""
    for i in range(len(A)):
        for j in range(i + 1):
            entry = load(A, i, j)
            for n in range(j):
                entry = muladd(negate(load(A, i, n)), conj(load(A, j, n)), entry)
            store(A, i, j, rsqrt(entry) if i == j else scale(entry, load(A, j, j)))
    for i in range(len(A)):
        for j in range(i):
            _subtract_row(X, i, load(A, i, j), j)
        _scale_row(X, i, load(A, i, i))
    for i in range(len(A) - 1, -1, -1):
        for j in range(i + 1, len(A)):
            _subtract_row(X, i, conj(load(A, j, i)), j)
        _scale_row(X, i, load(A, i, i))


@_kernel
def _superpose(factor: Array, z: Array, index: Array, offset: Array, phase: Array, out: Array) -> None:
    aps, ues, antennas, blocks = out.shape
    for m in range(aps):
        for k in range(ues):
            for i in range(antennas):
                for start in range(0, blocks, LANES):
                    entry = splat(offset[m, k, i])
                    if len(phase):
                        entry = muladd(entry, read(phase, m, k, 0, start), zero(out))
                    for j in range(antennas):
                        entry = muladd(splat(factor[m, k, i, j]), read(z, m, index[m, k], j, start), entry)
                    write(out, m, k, i, start, entry)


@_kernel
def _local_mmse(h: Array, prior: Array, diagonal: bool, noise: Array, out: Array) -> None:
    aps, ues, antennas, blocks = h.shape
    H, V, A = _tile(antennas, ues, h), _tile(antennas, ues, h), _tile(antennas, antennas, h)
    for m in range(aps):
        S, W = prior[m], noise[m]
        for start in range(0, blocks, LANES):
            for k in range(ues):
                for n in range(antennas):
                    entry = read(h, m, k, n, start)
                    store(H, n, k, entry)
                    store(V, n, k, scale(entry, load(S, 0, k)) if diagonal else zero(h))
            if not diagonal:
                _add_product(H, S, V, False)
            for i in range(antennas):
                for j in range(antennas):
                    store(A, i, j, load(W, i, j))
            _add_product(V, H, A, True)
            _solve(A, V)
            for k in range(ues):
                for n in range(antennas):
                    write(out, m, k, n, start, load(V, n, k))


@_kernel
def _joint_mmse(h: Array, amplitude: Array, inverse: Array, out: Array) -> None:
    (setups, ues, _, blocks), antennas = inverse.shape, h.shape[2]
    aps, step = len(h) // setups, max(_ROWS_PER_PASS // antennas, 1)
    rows, A, Z = _tile(ues, step * antennas, h), _tile(ues, ues, h), _tile(ues, ues, h)
    H, V = _tile(antennas, ues, h), _tile(antennas, ues, h)
    for s in range(setups):
        for start in range(0, blocks, LANES):
            A[:], Z[:] = 0, 0
            for k in range(ues):
                A[k, k, :LANES], Z[k, k, :LANES] = 1, 1
            for first in range(0, aps, step):  # A = I + √P HᴴH √P
                if first + step > aps:
                    rows[:] = 0
                for m in range(min(step, aps - first)):
                    for k in range(ues):
                        for n in range(antennas):
                            entry = conj(read(h, s * aps + first + m, k, n, start))
                            store(rows, k, m * antennas + n, scale(entry, load(amplitude, s, k)))
                _add_product(rows, rows, A, True)
            _solve(A, Z)
            for k in range(ues):
                for l in range(ues):
                    write(inverse, s, k, l, start, load(Z, k, l))
                    store(Z, k, l, scale(scale(load(Z, k, l), load(amplitude, s, k)), load(amplitude, s, l)))
            for m in range(s * aps, min((s + 1) * aps, len(out))):  # V = H √P Z √P
                for k in range(ues):
                    for n in range(antennas):
                        store(H, n, k, read(h, m, k, n, start))
                        store(V, n, k, zero(h))
                _add_product(H, Z, V, False)
                for k in range(ues):
                    for n in range(antennas):
                        write(out, m, k, n, start, load(V, n, k))


@_kernel
def _ues_to_lanes(h: Array, m: int, first: int, start: int, tile: Array) -> None:
    """Lane l of entry (b, n) of `tile` becomes h[m, first + l, n, start + b]."""
    for l in range(min(LANES, h.shape[1] - first)):
        for n in range(h.shape[2]):
            for b, entry in enumerate(h[m, first + l, n, start : start + len(tile)]):
                tile[b, n, l], tile[b, n, LANES + l] = entry.real, entry.imag


@_kernel
def _correlate(v: Array, h: Array, antennas: Sized, power: Array, gain: Array, received: Array, square: Array) -> None:
    """Here the lanes are UEs l, not blocks, which spares a sum across the lanes for every pair of UEs."""
    (aps, K, _, blocks), L, N = v.shape, h.shape[1], len(antennas)
    V, H = v.reshape(-1, blocks), _tile(_SUMMED_BLOCKS, N, h)
    sums = np.empty((1, 2, K, L + -L % LANES), h.dtype)
    for m in range(aps):
        for start in range(0, blocks, _SUMMED_BLOCKS):
            for first in range(0, L, LANES):
                _ues_to_lanes(h, m, first, start, H)
                for k0 in range(0, K, 2):
                    k1 = min(k0 + 1, K - 1)
                    sum0 = sum1 = square0 = square1 = zero(h)
                    for b in range(min(_SUMMED_BLOCKS, blocks - start)):
                        gain0 = gain1 = zero(h)
                        for n in range(N):
                            entry = load(H, b, n)
                            gain0 = muladd(conj(load(V, (m * K + k0) * N + n, start + b)), entry, gain0)
                            gain1 = muladd(conj(load(V, (m * K + k1) * N + n, start + b)), entry, gain1)
                        sum0, square0 = add(gain0, sum0), add_abs2(gain0, square0)
                        sum1, square1 = add(gain1, sum1), add_abs2(gain1, square1)
                    write(sums, 0, 0, k0, first, sum0)
                    write(sums, 0, 0, k1, first, sum1)
                    write(sums, 0, 1, k0, first, square0)
                    write(sums, 0, 1, k1, first, square1)
            for k in range(K):
                weighted = 0.0
                for l in range(L):
                    gain[m, k, l] += sums[0, 0, k, l]
                    weighted += power[m, l] * sums[0, 1, k, l].real
                received[m, k] += weighted
                for l in range(L if len(square) else 0):
                    square[m, k, l] += sums[0, 1, k, l].real


@_kernel
def _outer_sum(v: Array, out: Array) -> None:
    aps, ues, antennas, blocks = v.shape
    for m in range(aps):
        for k in range(ues):
            for i in range(antennas):
                for j in range(i + 1):
                    entry = zero(v)
                    for start in range(0, blocks, LANES):
                        entry = muladd(read(v, m, k, i, start), conj(read(v, m, k, j, start)), entry)
                    out[m, k, i, j] = total(entry)
                    out[m, k, j, i] = out[m, k, i, j].conjugate()


@_kernel
def _energy_sum(v: Array, out: Array) -> None:
    aps, ues, antennas, blocks = v.shape
    for m in range(aps):
        for k in range(ues):
            entry = zero(v)
            for n in range(antennas):
                for start in range(0, blocks, LANES):
                    entry = add_abs2(read(v, m, k, n, start), entry)
            out[m, k] = total(entry).real


@_kernel
def _correlate_mmse(h: Array, system: tuple, sums: tuple, outer: Array, energy: Array, slab: Array) -> None:
    (prior, diagonal, noise), (antennas, power, gain, received, square) = system, sums
    for first in range(0, len(h), len(slab)):
        aps, v = slice(first, first + len(slab)), slab[: len(h) - first]
        _local_mmse(h[aps], prior[aps], diagonal, noise[aps], v)
        _correlate(v, h[aps], antennas, power[aps], gain[aps], received[aps], square[aps])
        if len(square):
            _outer_sum(v, outer[aps])
        else:
            _energy_sum(v, energy[aps])


def _flat(x: Tensor, leading: torch.Size, axes: int) -> Array:
    """`x` broadcast to `leading`, which becomes one axis before its last `axes`. A view where possible."""
    tail = x.shape[x.ndim - axes :]
    return x.detach().resolve_conj().expand(*leading, *tail).reshape(-1, *tail).contiguous().numpy()


def _packs(x: Tensor) -> Array:
    """Vectors `[B, ..., K, N]` as `[rows, K, N, B]`, with zero blocks added up to a multiple of LANES."""
    last, missing = x.movedim(0, -1), -len(x) % LANES
    return _flat(torch.nn.functional.pad(last, (0, missing)) if missing else last, x.shape[1:-2], 3)


def _output(blocks: int, shape: tuple[int, ...], like: Tensor) -> tuple[Tensor, Array]:
    """An empty `[B, *shape]` tensor and its memory in the form of `_packs`."""
    memory = like.new_empty(*shape, blocks + -blocks % LANES)
    return memory[..., :blocks].movedim(-1, 0), memory.view(-1, *memory.shape[-3:]).numpy()


def superpose(factor: Tensor, z: Tensor, index: Tensor, offset: Tensor, phase: Tensor | None) -> Tensor:
    aps, draws, (x, out) = offset.shape[:-2], _packs(z), _output(len(z), offset.shape, z)
    phases = draws[:0] if phase is None else _packs(phase[..., None])
    _superpose(_flat(factor, aps, 3), draws, _flat(index[..., None, :], aps, 1), _flat(offset, aps, 2), phases, out)
    return x


def _system(h: Tensor, prior: Tensor, noise: Tensor) -> tuple[Array, bool, Array]:
    aps, diagonal = h.shape[1:-2], not prior.is_complex()
    return _flat(prior[..., None, :].to(h.dtype) if diagonal else prior, aps, 2), diagonal, _flat(noise, aps, 2)


def local_mmse(h: Tensor, prior: Tensor, noise: Tensor) -> Tensor:
    v, out = _output(len(h), h.shape[1:], h)
    _local_mmse(_packs(h), *_system(h, prior, noise), out)
    return v


def joint_mmse(h: Tensor, amplitude: Tensor, vectors: bool) -> tuple[Tensor, Tensor | None]:
    batch, ues, channels = h.shape[1:-3], h.shape[-2], _packs(h)
    Z, inverse = _output(len(h), (*batch, ues, ues), h)
    v, out = _output(len(h), h.shape[1:], h) if vectors else (None, channels[:0])
    _joint_mmse(channels, _flat(amplitude.to(h.dtype), batch, 1), inverse, out)
    return Z, v


def _sums(h: Tensor, power: Tensor, gain: Tensor, received: Tensor, square: Tensor | None) -> tuple:
    aps = h.shape[1:-2]
    # A tuple's length is part of its type, so a short antenna loop is unrolled.
    antennas = (0,) * h.shape[-1] if h.shape[-1] <= _MOST_UNROLLED else np.empty(h.shape[-1])
    squares = np.empty((0, 0, 0)) if square is None else _flat(square, aps, 2)
    totals = _flat(gain, aps, 2), _flat(received, aps, 1), squares
    return antennas, _flat(power[..., None, :].double(), aps, 1), *totals


def correlate(v: Tensor, h: Tensor, power: Tensor, sums: tuple) -> None:
    _correlate(_packs(v), _packs(h), *_sums(h, power, *sums))


def correlate_mmse(h: Tensor, prior: Tensor, noise: Tensor, power: Tensor, sums: tuple) -> Tensor:
    channels, aps, pairs = _packs(h), h.shape[1:-2], sums[-1] is not None
    slab = h.new_empty(max(_SLAB_ENTRIES // channels[0].size, 1), *channels.shape[1:]).numpy()
    outer, energy = h.new_empty(*h.shape[1:], h.shape[-1] if pairs else 1), h.real.new_empty(h.shape[1:-1])
    outputs = _flat(outer, aps, 3), _flat(energy, aps, 1)
    _correlate_mmse(channels, _system(h, prior, noise), _sums(h, power, *sums), *outputs, slab)
    return outer if pairs else energy


def outer_sum(v: Tensor) -> Tensor:
    out = v.new_empty(*v.shape[1:], v.shape[-1])
    _outer_sum(_packs(v), _flat(out, v.shape[1:-2], 3))
    return out
