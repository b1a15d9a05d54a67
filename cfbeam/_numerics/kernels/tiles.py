"""Linear algebra on tiles: small matrices whose entries are packs of LANES blocks, and which stay in the cache.

Callers write constant flags as `np.bool_(True)`, because Numba would compile a function once more for each literal.
"""

import numpy as np
from numpy.typing import NDArray as Array

from cfbeam._numerics.kernels.cache import kernel, step
from cfbeam._numerics.kernels.lanes import (
    LANES,
    Pack,
    conj,
    load,
    muladd,
    negate,
    prefetch,
    read,
    rsqrt,
    scale,
    store,
    totals,
    zero,
)


@kernel
def tile(rows: int, columns: int, like: Array) -> Array:
    """Zeros that start on a cache line."""
    size = rows * columns * 2 * LANES
    memory = np.zeros(size + 16, like.real.dtype)
    skip = (64 - np.intp(memory.ctypes.data) % 64) % 64 // memory.itemsize
    return memory[skip : skip + size].reshape(rows, columns, 2 * LANES)


@step
def add_product(A: Array, B: Array, out: Array, lower_half: bool) -> None:
    """out += A Bᴴ, four entries at a time, which halves the loads and hides the latency of each sum."""
    for i0 in range(0, len(A), 2):
        for j0 in range(0, i0 + 1 if lower_half else len(B), 2):
            i1 = min(i0 + 1, len(A) - 1)
            j1 = min(j0 + 1, len(B) - 1)
            c00 = load(out, i0, j0)
            c01 = load(out, i0, j1)
            c10 = load(out, i1, j0)
            c11 = load(out, i1, j1)
            for n in range(A.shape[1]):
                a0 = load(A, i0, n)
                a1 = load(A, i1, n)
                b0 = conj(load(B, j0, n))
                b1 = conj(load(B, j1, n))
                c00 = muladd(a0, b0, c00)
                c01 = muladd(a0, b1, c01)
                c10 = muladd(a1, b0, c10)
                c11 = muladd(a1, b1, c11)
            store(out, i0, j0, c00)
            store(out, i0, j1, c01)
            store(out, i1, j0, c10)
            store(out, i1, j1, c11)


@step
def _subtract_row(X: Array, i: int, factor: Pack, j: int) -> None:
    for k in range(X.shape[1]):
        store(X, i, k, muladd(negate(factor), load(X, j, k), load(X, i, k)))


@step
def _scale_row(X: Array, i: int, factor: Pack) -> None:
    for k in range(X.shape[1]):
        store(X, i, k, scale(load(X, i, k), factor))


@step
def clear(X: Array) -> None:
    for i in range(len(X)):
        for j in range(X.shape[1]):
            store(X, i, j, zero(X))


@step
def identity(X: Array) -> None:
    clear(X)
    for i in range(len(X)):
        for lane in range(LANES):
            X[i, i, lane] = 1


@step
def copy_tile(source: Array, X: Array) -> None:
    for i in range(len(X)):
        for j in range(X.shape[1]):
            store(X, i, j, load(source, i, j))


@step
def gather(h: Array, m: int, start: int, H: Array) -> None:
    """AP m's N×K matrix in the blocks from `start`."""
    for k in range(h.shape[1]):
        for n in range(h.shape[2]):
            store(H, n, k, read(h, m, k, n, start))
            for lane in range(0, LANES, 8):  # the next AP in its own order, a part for each pack
                prefetch(h, m + 1, 0, 0, (start * h.shape[1] + k * LANES) * h.shape[2] + n * LANES + lane)


@step
def to_columns(X: Array, wide: Array, slot: int) -> None:
    """Put Xᴴ into the `slot`-th group of columns of `wide`."""
    for k in range(X.shape[1]):
        for n in range(len(X)):
            store(wide, k, slot * len(X) + n, conj(load(X, n, k)))


@step
def add_total(A: Array, B: Array, columns: int, out: Array, lower_half: bool) -> None:
    """out += A Bᴴ over the first `columns`, summed over the lanes into a complex matrix."""
    for i0 in range(0, len(A), 2):
        for j0 in range(0, i0 + 1 if lower_half else len(B), 2):
            i1 = min(i0 + 1, len(A) - 1)
            j1 = min(j0 + 1, len(B) - 1)
            c00 = c01 = c10 = c11 = zero(A)
            for n in range(columns):
                a0 = load(A, i0, n)
                a1 = load(A, i1, n)
                b0 = conj(load(B, j0, n))
                b1 = conj(load(B, j1, n))
                c00 = muladd(a0, b0, c00)
                c01 = muladd(a0, b1, c01)
                c10 = muladd(a1, b0, c10)
                c11 = muladd(a1, b1, c11)
            t00, t01, t10, t11 = totals(c00, c01, c10, c11)
            out[i0, j0] += t00
            if j1 > j0:
                out[i0, j1] += t01
            if i1 > i0:
                out[i1, j0] += t10
            if i1 > i0 and j1 > j0:
                out[i1, j1] += t11


@step
def factorize(A: Array) -> None:
    """The lower half of A becomes its Cholesky factor L, with 1/L_ii on the diagonal."""
    for i in range(len(A)):
        for j in range(i + 1):
            entry = load(A, i, j)
            for n in range(j):
                entry = muladd(negate(load(A, i, n)), conj(load(A, j, n)), entry)
            store(A, i, j, rsqrt(entry) if i == j else scale(entry, load(A, j, j)))


@step
def substitute(L: Array, X: Array) -> None:
    """X ← L⁻¹X."""
    for i in range(len(L)):
        for j in range(i):
            _subtract_row(X, i, load(L, i, j), j)
        _scale_row(X, i, load(L, i, i))


@step
def apply_inverse(L: Array, X: Array) -> None:
    """X ← (L Lᴴ)⁻¹X."""
    substitute(L, X)
    for i in range(len(L) - 1, -1, -1):
        for j in range(i + 1, len(L)):
            _subtract_row(X, i, conj(load(L, j, i)), j)
        _scale_row(X, i, load(L, i, i))
