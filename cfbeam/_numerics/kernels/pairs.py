"""Kernels that sum over the blocks for any vectors, and for each pair of UEs."""

from collections.abc import Sized

import numpy as np
from numpy.typing import NDArray as Array

from cfbeam._numerics.kernels.cache import kernel
from cfbeam._numerics.kernels.lanes import (
    LANES,
    add,
    add_abs2,
    conj,
    load,
    muladd,
    read,
    total,
    write,
    zero,
)
from cfbeam._numerics.kernels.local import local_mmse
from cfbeam._numerics.kernels.tiles import tile

_SUMMED_BLOCKS = 32  # before a sum moves to double precision
_SLAB_ENTRIES = 20_000  # of the vectors that pass from kernel to kernel in the L2 cache


@kernel
def _ues_to_lanes(h: Array, m: int, first: int, start: int, out: Array) -> None:
    """Lane l of entry (b, n) of `out` becomes h[m, first + l, n, start + b]."""
    for l in range(min(LANES, h.shape[1] - first)):
        for n in range(h.shape[2]):
            for b, entry in enumerate(h[m, first + l, n, start : start + len(out)]):
                out[b, n, l] = entry.real
                out[b, n, LANES + l] = entry.imag


@kernel
def correlate(v: Array, h: Array, antennas: Sized, gain: Array, square: Array) -> None:
    """Adds Σ v_mkᴴh_ml to `gain` and Σ |v_mkᴴh_ml|² to `square`. Only the length of `antennas` counts.

    Here the lanes are UEs l, not blocks, which spares a sum across the lanes for every pair of UEs.
    """
    aps, K, _, blocks = v.shape
    L = h.shape[1]
    N = len(antennas)
    V = v.reshape(-1, blocks)
    H = tile(_SUMMED_BLOCKS, N, h)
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
                        sum0 = add(gain0, sum0)
                        square0 = add_abs2(gain0, square0)
                        sum1 = add(gain1, sum1)
                        square1 = add_abs2(gain1, square1)
                    write(sums, 0, 0, k0, first, sum0)
                    write(sums, 0, 0, k1, first, sum1)
                    write(sums, 0, 1, k0, first, square0)
                    write(sums, 0, 1, k1, first, square1)
            for k in range(K):
                for l in range(L):
                    gain[m, k, l] += sums[0, 0, k, l]
                    square[m, k, l] += sums[0, 1, k, l].real


@kernel
def outer_sum(v: Array, out: Array) -> None:
    """Σ v_mk v_mkᴴ over the blocks."""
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


@kernel
def mmse_pairs(
    h: Array, prior: Array, diagonal: bool, noise: Array, antennas: Sized, gain: Array, square: Array, outer: Array
) -> None:
    """`correlate` and `outer_sum` for the vectors of `local_mmse`, a few APs at a time."""
    _, ues, rows, blocks = h.shape
    slab = np.empty((max(_SLAB_ENTRIES // (ues * rows * blocks), 1), ues, rows, blocks), h.dtype)
    for first in range(0, len(h), len(slab)):
        aps = slice(first, first + len(slab))
        v = slab[: len(h) - first]
        local_mmse(h[aps], prior[aps], diagonal, noise[aps], v)
        correlate(v, h[aps], antennas, gain[aps], square[aps])
        outer_sum(v, outer[aps])
