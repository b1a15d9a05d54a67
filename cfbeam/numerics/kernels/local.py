"""Kernels that work on one AP at a time. Vectors are `[rows, K, N, B]`, where the rows run over setups and APs."""

import numpy as np
from numpy.typing import NDArray as Array

from cfbeam.numerics.kernels.cache import kernel, step
from cfbeam.numerics.kernels.lanes import (
    LANES,
    conj,
    load,
    muladd,
    read,
    scale,
    splat,
    store,
    total,
    write,
    zero,
)
from cfbeam.numerics.kernels.tiles import (
    add_product,
    add_total,
    apply_inverse,
    factorize,
    gather,
    identity,
    substitute,
    tile,
    to_columns,
)

WIDE_COLUMNS = 32  # of the tiles whose product is summed over the lanes at once; one more avoids a stride of 4 KiB


@kernel
def phasors(turns: Array, out: Array) -> None:
    """exp(2πj turns) in single precision, from the Taylor series of the half angle. `out` holds real pairs."""
    one, half_turn = np.float32(1), np.float32(np.pi)
    for row in range(len(turns)):
        for at in range(turns.shape[1]):
            angle = half_turn * (turns[row, at] - np.float32(0.5))
            square, sine, cosine = angle * angle, one, one
            for n in range(12, 0, -2):
                sine = one - sine * square * np.float32(1 / (n * (n + 1)))
                cosine = one - cosine * square * np.float32(1 / (n * (n - 1)))
            sine *= angle
            out[row, 2 * at], out[row, 2 * at + 1] = sine * sine - cosine * cosine, -(sine + sine) * cosine


@kernel
def superpose(z: Array, factor: Array, index: Array, offset: Array, phase: Array, out: Array) -> None:
    aps, ues, antennas, blocks = out.shape
    for m in range(aps):
        for k in range(ues):
            for i in range(antennas):
                for start in range(0, blocks, LANES):
                    entry = splat(offset[m, k, i])
                    if phase.shape[1]:
                        entry = muladd(entry, read(phase, m, k, 0, start), zero(out))
                    for j in range(antennas):
                        entry = muladd(splat(factor[m, k, i, j]), read(z, m, index[m, k], j, start), entry)
                    write(out, m, k, i, start, entry)


@step
def form_system(H: Array, S: Array, diagonal: bool, noise: Array, X: Array, L: Array) -> None:
    """X = H S, and L the factor of noise + X Hᴴ. A `diagonal` S is given as one row."""
    for n in range(len(H)):
        for k in range(H.shape[1]):
            store(X, n, k, scale(load(H, n, k), load(S, 0, k)) if diagonal else zero(H))
    if not diagonal:
        add_product(H, S, X, diagonal)
    for i in range(len(L)):
        for j in range(len(L)):
            store(L, i, j, load(noise, i, j))
    add_product(X, H, L, np.bool_(True))
    factorize(L)


@step
def apply_received(H: Array, power: Array, V: Array, HP: Array, C: Array, out: Array) -> None:
    """out = (I + H P Hᴴ) V. `HP` and `C` are left holding H P and that covariance."""
    for n in range(len(H)):
        for k in range(H.shape[1]):
            store(HP, n, k, scale(load(H, n, k), load(power, 0, k)))
    identity(C)
    add_product(HP, H, C, np.bool_(False))
    for i in range(len(H)):
        for k in range(H.shape[1]):
            entry = zero(H)
            for j in range(len(H)):
                entry = muladd(load(C, i, j), load(V, j, k), entry)
            store(out, i, k, entry)


@kernel
def local_mmse(h: Array, prior: Array, diagonal: bool, noise: Array, out: Array) -> None:
    aps, ues, antennas, blocks = h.shape
    H, V, L = tile(antennas, ues, h), tile(antennas, ues, h), tile(antennas, antennas, h)
    for m in range(aps):
        for start in range(0, blocks, LANES):
            gather(h, m, start, H)
            form_system(H, prior[m], diagonal, noise[m], V, L)
            apply_inverse(L, V)
            for k in range(ues):
                for n in range(antennas):
                    write(out, m, k, n, start, load(V, n, k))


@kernel
def mmse_gains(h: Array, prior: Array, diagonal: bool, noise: Array, power: Array, gain: Array, second: Array) -> None:
    """Σ VᴴH and, if `second` has columns, Σ v_kᴴ(I + HPHᴴ)v_k. V never leaves the cache."""
    aps, ues, antennas, blocks = h.shape
    slots = max(WIDE_COLUMNS // antennas, 1)
    H, V, CV, HP = tile(antennas, ues, h), tile(antennas, ues, h), tile(antennas, ues, h), tile(antennas, ues, h)
    L, wide_v, wide_h = (
        tile(antennas, antennas, h),
        tile(ues, slots * antennas + 1, h),
        tile(ues, slots * antennas + 1, h),
    )
    hermitian = diagonal and second.shape[1] == 0  # then VᴴH = P (L⁻¹H)ᴴ(L⁻¹H), and half of it will do
    for m in range(aps):
        for first in range(0, blocks, slots * LANES):
            used = min(slots, (blocks - first) // LANES)
            for slot in range(used):
                gather(h, m, first + slot * LANES, H)
                form_system(H, prior[m], diagonal, noise[m], V, L)
                if hermitian:
                    substitute(L, H)
                else:
                    apply_inverse(L, V)
                    to_columns(V, wide_v, slot)
                to_columns(H, wide_h, slot)
                if second.shape[1]:
                    apply_received(H, power[m], V, HP, L, CV)
                    for k in range(ues):
                        entry = zero(h)
                        for n in range(antennas):
                            entry = muladd(conj(load(V, n, k)), load(CV, n, k), entry)
                        second[m, k] += total(entry).real
            add_total(wide_h if hermitian else wide_v, wide_h, used * antennas, gain[m], hermitian)
        for k in range(ues if hermitian else 0):
            for l in range(k + 1):
                value = gain[m, k, l]
                gain[m, l, k], gain[m, k, l] = prior[m, 0, l].real * value.conjugate(), prior[m, 0, k].real * value
