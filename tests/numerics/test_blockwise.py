import pytest
import torch
from helpers import DOUBLE, close, rng

from cfbeam.numerics import blockwise, fused
from cfbeam.numerics.linalg import psd_factor
from cfbeam.numerics.random import derive_seed


@pytest.fixture(params=["fused", "plain"])
def path(request, monkeypatch):
    monkeypatch.setattr(blockwise, "_kernels", lambda *_: fused if request.param == "fused" else None)


@pytest.mark.parametrize("dtype", [torch.complex64, DOUBLE])
@pytest.mark.parametrize("shape", [(32, 4, 6, 4), (21, 2, 7, 5, 3), (1, 1, 1, 1), (17, 3, 2, 19), (70, 2, 19, 2)])
def test_operations_match_their_equations(path, shape, dtype):
    generator, (*_, K, N) = rng(), shape

    def random(*size):
        return torch.randn(*size, dtype=dtype, generator=generator)

    def check(actual, expected):
        close(actual, expected, 2e-4 if dtype == torch.complex64 else 1e-11)

    h, v, p = random(*shape), random(*shape), random(*shape[1:-3], K).abs()
    S, W = (x @ x.mH + torch.eye(x.shape[-1]) for x in (random(*shape[1:-2], K, K), random(*shape[1:-2], N, N)))
    H, P = h.mT, p.diag_embed().to(dtype)
    check(blockwise.local_mmse(h, S, W).mT, torch.linalg.inv(W + H @ S @ H.mH) @ H @ S)
    HP = H @ P[..., None, :, :]
    check(blockwise.local_mmse(h, p[..., None, :]).mT, torch.linalg.inv(torch.eye(N) + HP @ H.mH) @ HP)

    stacked = H.flatten(-3, -2)
    Z, V = blockwise.joint_mmse(h, p.sqrt(), vectors=True)
    check(Z, torch.linalg.inv(torch.eye(K) + P.sqrt() @ stacked.mH @ stacked @ P.sqrt()))
    check(V.mT.flatten(-3, -2), stacked @ torch.linalg.inv(stacked.mH @ stacked + P.inverse()))

    gains = v.conj() @ H
    for pairs in (False, True):
        sums = blockwise.Correlation.zeros(v, h, pairs)
        for _ in range(2):
            blockwise.correlate(v, h, p, sums)
        check(sums.gain.to(dtype), 2 * gains.sum(0))
        check(sums.received.to(p.dtype), 2 * (gains.abs().square() * p[..., None, None, :]).sum((0, -1)))
    check(sums.square.to(p.dtype), 2 * gains.abs().square().sum(0))
    check(blockwise.outer_sum(v), torch.einsum("b...i,b...j->...ij", v, v.conj()))

    G, z, phase = random(*shape[1:], N), random(*shape[:-2], 2, N), random(*shape[:-1])
    index = (torch.arange(K) % 2).expand(p.shape)
    scattered = (G @ z[..., torch.arange(K) % 2, :, None])[..., 0]
    check(blockwise.superpose(G, z, index, h[0], phase), scattered + h[0] * phase[..., None])
    check(blockwise.superpose(G, z, index, h[0], None), scattered + h[0])


@pytest.mark.parametrize("pairs", [False, True])
@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("shape", [(32, 7, 40, 4), (21, 2, 7, 5, 3), (1, 1, 1, 1), (70, 2, 19, 20)])
def test_the_sums_of_mmse_vectors(path, shape, diagonal, pairs):
    generator, (*_, K, N) = rng(), shape
    h = torch.randn(shape, dtype=DOUBLE, generator=generator)
    root = torch.randn(*shape[1:-2], K, K, dtype=DOUBLE, generator=generator)
    H, p = h.mT, root[..., 0, 0, :].abs()
    S = p[..., None, :].diag_embed().to(DOUBLE) if diagonal else root @ root.mH
    V = torch.linalg.inv(torch.eye(N) + H @ S @ H.mH) @ H @ S
    gains, outer = V.mH @ H, torch.einsum("b...ik,b...jk->...kij", V, V.conj())

    sums = blockwise.Correlation.zeros(h, h, pairs)
    norms = blockwise.correlate_mmse(h, p[..., None, :] if diagonal else S, p, sums)
    close(norms, outer if pairs else V.abs().square().sum((0, -2)), 1e-10)
    close(sums.gain, gains.sum(0), 1e-10)
    close(sums.received, (gains.abs().square() * p[..., None, None, :]).sum((0, -1)), 1e-10)
    if pairs:
        close(sums.square, gains.abs().square().sum(0), 1e-10)


def test_a_failed_factorisation_is_nan(path):
    h = torch.ones(2, 1, 1, 2, dtype=DOUBLE)
    assert blockwise.local_mmse(h, -torch.ones(1, 1, dtype=torch.float64)).isnan().all()


def test_chunks_cover_the_blocks_and_do_not_grow():
    sizes = blockwise.chunk_sizes(100_001, 12_800)
    assert sum(sizes) == 100_001
    assert max(sizes) == max(blockwise.chunk_sizes(1000, 12_800))


@pytest.mark.parametrize("rank", [0, 1, 3])
def test_psd_factor(rank):
    root = 1e-7 * torch.randn(50, 3, rank, dtype=DOUBLE, generator=rng())
    matrix = (root @ root.mH).requires_grad_()
    factor = psd_factor(matrix)
    close(factor @ factor.mH, matrix, 1e-13)
    assert torch.autograd.grad(factor.real.sum(), matrix)[0].isfinite().all()


def test_streams_differ_in_the_bits_that_a_cpu_generator_uses():
    seeds = {derive_seed(s, purpose, i) % 2**32 for s in (0, 1, 2**32) for purpose in "ab" for i in range(50)}
    assert len(seeds) == 300
