"""Kernels that join several APs. Vectors are `[setups, M·K, N, B]`, and each setup is a row."""

import numpy as np
from numpy.typing import NDArray as Array

from cfbeam._numerics.kernels.cache import kernel, step
from cfbeam._numerics.kernels.lanes import (
    LANES,
    add_abs2,
    conj,
    load,
    muladd,
    negate,
    read,
    scale,
    splat,
    store,
    write,
    zero,
)
from cfbeam._numerics.kernels.tiles import (
    add_product,
    apply_inverse,
    clear,
    factorize,
    identity,
    tile,
)

_ROWS_PER_PASS = 16  # of the antennas, per update of the Gram matrix


@kernel
def joint_mmse(h: Array, amplitude: Array, error: Array, inverse: Array, out: Array) -> None:
    """The diagonal of Z = (I + √P HᴴH √P)⁻¹ and, if `inverse` has any entries, all of Z and V = H √P Z √P."""
    setups, _, antennas, blocks = h.shape
    ues = amplitude.shape[1]
    aps = h.shape[1] // ues
    group = max(_ROWS_PER_PASS // antennas, 1)
    rows = tile(ues, group * antennas, h)
    A = tile(ues, ues, h)
    Z = tile(ues, ues, h)
    H = tile(antennas, ues, h)
    V = tile(antennas, ues, h)
    for s in range(setups):
        for start in range(0, blocks, LANES):
            # A = I + √P HᴴH √P = L Lᴴ.
            identity(A)
            for first in range(0, aps, group):
                if first + group > aps:
                    clear(rows)
                for m in range(min(group, aps - first)):
                    for k in range(ues):
                        for n in range(antennas):
                            entry = conj(read(h, s, (first + m) * ues + k, n, start))
                            store(rows, k, m * antennas + n, scale(entry, load(amplitude, s, k)))
                add_product(rows, rows, A, np.bool_(True))
            factorize(A)

            # Row k of the tile Z takes column k of L⁻¹, whose squared norm is Z_kk.
            for k in range(ues):
                store(Z, k, k, load(A, k, k))
                size = add_abs2(load(A, k, k), zero(h))
                for i in range(k + 1, ues):
                    entry = zero(h)
                    for j in range(k, i):
                        entry = muladd(negate(load(A, i, j)), load(Z, k, j), entry)
                    store(Z, k, i, scale(entry, load(A, i, i)))
                    size = add_abs2(load(Z, k, i), size)
                write(error, s, k, 0, start, size)
            if inverse.shape[1] == 0:
                continue

            # All of Z = L⁻ᴴL⁻¹, while A becomes √P Z √P.
            for k in range(ues):
                for l in range(k + 1):
                    entry = zero(h)
                    for i in range(k, ues):
                        entry = muladd(conj(load(Z, k, i)), load(Z, l, i), entry)
                    write(inverse, s, k, l, start, entry)
                    write(inverse, s, l, k, start, conj(entry))
                    entry = scale(scale(entry, load(amplitude, s, k)), load(amplitude, s, l))
                    store(A, k, l, entry)
                    store(A, l, k, conj(entry))

            # V = H A, one AP at a time.
            for m in range(aps):
                for k in range(ues):
                    for n in range(antennas):
                        store(H, n, k, read(h, s, m * ues + k, n, start))
                clear(V)
                add_product(H, A, V, np.bool_(False))
                for k in range(ues):
                    for n in range(antennas):
                        write(out, s, m * ues + k, n, start, load(V, n, k))


@step
def _solve_cluster(
    h: Array, start: int, aps: Array, ues: Array, whitener: Array, amplitude: Array, tiles: tuple
) -> None:
    """x ← (I + UᴴU)⁻¹x for the cluster's whitened and scaled channels U, which `h` `[M, K, N, B]` gives."""
    rows, A, x = tiles
    antennas = h.shape[2]
    group = rows.shape[1] // antennas
    identity(A)
    for first in range(0, len(aps), group):
        if first + group > len(aps):
            clear(rows)
        for a in range(first, min(first + group, len(aps))):
            for u in range(len(ues)):
                for i in range(antennas):
                    entry = zero(h)
                    for j in range(i + 1):
                        entry = muladd(splat(whitener[a, i, j]), read(h, aps[a], ues[u], j, start), entry)
                    store(rows, u, (a - first) * antennas + i, scale(conj(entry), splat(amplitude[u])))
        add_product(rows, rows, A, np.bool_(True))
    factorize(A)
    apply_inverse(A, x)


@kernel
def cluster_mmse(h: Array, members: Array, counts: Array, whitener: Array, amplitude: Array, out: Array) -> None:
    """Each UE's own system. A row of `members` lists its APs, then its UEs; `counts` has their numbers."""
    setups, K, width = whitener.shape[:3]
    _, links, antennas, blocks = h.shape
    mixed = tile(np.intp(1), antennas, h)
    white = tile(np.intp(1), antennas, h)
    for s in range(setups):
        channels = h[s].reshape(links // K, K, antennas, blocks)
        for k in range(K):
            aps = members[s, k, : counts[s, k, 0]]
            ues = members[s, k, width : width + counts[s, k, 1]]
            rows = tile(len(ues), max(_ROWS_PER_PASS // antennas, 1) * antennas, h)
            A = tile(len(ues), len(ues), h)
            x = tile(len(ues), np.intp(1), h)
            W = whitener[s, k]
            scales = amplitude[s, k]
            for start in range(0, blocks, LANES):
                for u in range(len(ues)):
                    store(x, u, 0, splat(scales[u]) if ues[u] == k else zero(h))
                _solve_cluster(channels, start, aps, ues, W, scales, (rows, A, x))
                for a in range(len(aps)):  # v = Wᴴ W H √P x
                    for j in range(antennas):
                        entry = zero(h)
                        for u in range(len(ues)):
                            channel = read(channels, aps[a], ues[u], j, start)
                            entry = muladd(channel, scale(load(x, u, 0), splat(scales[u])), entry)
                        store(mixed, 0, j, entry)
                    for i in range(antennas):
                        entry = zero(h)
                        for j in range(i + 1):
                            entry = muladd(splat(W[a, i, j]), load(mixed, 0, j), entry)
                        store(white, 0, i, entry)
                    for j in range(antennas):
                        entry = zero(h)
                        for i in range(j, antennas):
                            entry = muladd(conj(splat(W[a, i, j])), load(white, 0, i), entry)
                        write(out, s, aps[a] * K + k, j, start, entry)


@kernel
def joint_gains(v: Array, h: Array, served: Array, gains: Array, energy: Array) -> None:
    """v_kᴴh_l and ‖v_k‖² in each block, over the links that are served."""
    setups, aps, ues = served.shape
    antennas, blocks = h.shape[2:]
    G = tile(ues, ues, h)
    E = tile(ues, ues, h)
    H = tile(ues, antennas, h)
    V = tile(ues, antennas, h)
    for s in range(setups):
        for start in range(0, blocks, LANES):
            clear(G)
            for k in range(ues):
                store(E, 0, k, zero(h))
            for m in range(aps):
                for l in range(ues):
                    for n in range(antennas):
                        store(H, l, n, read(h, s, m * ues + l, n, start))
                for k in range(ues):
                    if not served[s, m, k]:
                        continue
                    for n in range(antennas):
                        store(V, 0, n, conj(read(v, s, m * ues + k, n, start)))
                        store(E, 0, k, add_abs2(load(V, 0, n), load(E, 0, k)))
                    for l in range(ues):
                        entry = load(G, k, l)
                        for n in range(antennas):
                            entry = muladd(load(V, 0, n), load(H, l, n), entry)
                        store(G, k, l, entry)
            for k in range(ues):
                write(energy, s, k, 0, start, load(E, 0, k))
                for l in range(ues):
                    write(gains, s, k, l, start, load(G, k, l))
