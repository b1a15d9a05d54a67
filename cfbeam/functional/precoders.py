"""Downlink precoders for one coherence block, under a power limit at every AP.

Each takes channels `h` `[..., M, K, N]` and returns G of that shape and dtype, with ‖G_m‖²_F ≤ `ap_power`. UE k
receives h_kᴴG s. `ap_power` is `[..., M]` or one number, in the unit of `noise_power`. If `h` are estimates, give
`error_cov` `[..., M, K, N, N]`. G is 0 where `serving` `[..., M, K]` is false. The work is in double precision.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from cfbeam._numerics.checks import expect, require
from cfbeam._numerics.duality import max_min, sum_rate
from cfbeam._numerics.duality.problem import BlockProblem
from cfbeam._numerics.linalg import abs2, safe_rsqrt
from cfbeam.errors import AccuracyWarning, InputError, check_count
from cfbeam.functional.arguments import Real, broadcast, check_vectors, mask, real
from cfbeam.functional.efficiency import split_gains

_NEARLY_ZERO_FORCING = 1e13  # the SNR at which regularised ZF stands in for the pseudo-inverse


class Certified(NamedTuple):
    """A precoder, and its `gap` `[...]`: no precoder gives the worst UE more than 1 + gap times its SINR."""

    G: Tensor
    gap: Tensor


class Scaled:
    """The arguments as one flat batch in which the noise and every limit are 1."""

    def __init__(
        self, h: Tensor, ap_power: Real, noise_power: Real, error_cov: Tensor | None, serving: Tensor | None
    ) -> None:
        check_vectors("h", h)
        require(h.isfinite(), "the channels contain NaN or infinity")
        require((h != 0).any(-1).any(-2), "a UE has no channel at all: its h is 0 at every AP. Leave that UE out")
        M, K, N = h.shape[-3:]
        self.shape = h.shape
        self.dtype = h.dtype
        limit = broadcast("ap_power", real("ap_power", ap_power, h, positive=True), h.shape[:-2], "..., M")
        noise = broadcast("noise_power", real("noise_power", noise_power, h, positive=True), h.shape[:-3], "...")
        self.limit = limit.reshape(-1, M)
        snr = (limit / noise[..., None]).reshape(-1, M, 1, 1)
        if error_cov is not None:
            errors = broadcast("error_cov", error_cov, (*h.shape, N), "..., M, K, N, N").to(torch.complex128)
            error_cov = errors.reshape(-1, M, K, N, N) * snr[..., None]
        serving = None if serving is None else mask(serving, h.shape[:-1]).reshape(-1, M, K)
        self.problem = BlockProblem(h.reshape(-1, M, K, N).to(torch.complex128) * snr.sqrt(), error_cov, serving)

    def restore(self, G: Tensor) -> Tensor:
        return (G * self.limit.sqrt()[..., None, None]).to(self.dtype).reshape(self.shape)

    def at_limit(self, v: Tensor) -> Tensor:
        """`v` under one common scale that puts the busiest AP at its limit."""
        return self.restore(v * safe_rsqrt(abs2(v).sum((-2, -1)).amax(-1))[:, None, None, None])


def mrt(
    h: Tensor,
    ap_power: Real = 1.0,
    noise_power: Real = 1.0,
    *,
    error_cov: Tensor | None = None,
    serving: Tensor | None = None,
) -> Tensor:
    """Maximum ratio transmission: g_k = c h_k/‖h_k‖, with one scale c that puts the busiest AP at its limit."""
    given = Scaled(h, ap_power, noise_power, None, serving)
    v = given.problem.h if given.problem.serving is None else given.problem.h * given.problem.serving[..., None]
    energy = (abs2(v).sum(-1) / given.limit[..., None]).sum(-2)
    return given.at_limit(v * (safe_rsqrt(energy)[:, None] / given.limit[..., None])[..., None])


def check_zero_forcing(aps: int, ues: int, antennas: int) -> None:
    if ues > aps * antennas:
        raise InputError(
            f"zf cannot null {ues} UEs with {aps * antennas} antennas: it needs K <= MN. Use rzf, olp or wmmse"
        )


def zf(
    h: Tensor,
    ap_power: Real = 1.0,
    noise_power: Real = 1.0,
    *,
    error_cov: Tensor | None = None,
    serving: Tensor | None = None,
) -> Tensor:
    """Zero forcing: G = c H (HᴴH)⁻¹, with one scale c, so that all UEs get the same SINR.

    H must have rank K. With clusters, a UE whose own APs cannot null all others gets the least-squares vector,
    with an `AccuracyWarning`.
    """
    given = Scaled(h, ap_power, noise_power, None, serving)
    M, K, N = h.shape[-3:]
    problem = given.problem
    check_zero_forcing(M, K, N)
    power = _NEARLY_ZERO_FORCING / (abs2(problem.h).sum(-1) / given.limit[..., None]).sum(-2)

    def inverse(of: BlockProblem) -> tuple[Tensor, Tensor]:
        v = of.vectors(given.limit, power) * power.sqrt()[:, None, :, None]
        return v, ((split_gains(v, problem.h)[0].real - 1).abs() < 1e-2) | (of.strength().sum(-2) == 0)

    v, exact = inverse(BlockProblem(problem.h))
    require(exact, "zf cannot separate the UEs: H is rank-deficient, as some channels are linearly dependent. Use rzf")
    if serving is not None:
        v, exact = inverse(problem)
        expect(exact, "zf: some UEs' own APs cannot null all other UEs, so they null by least squares", AccuracyWarning)
    return given.at_limit(v)


def rzf(
    h: Tensor,
    ap_power: Real = 1.0,
    noise_power: Real = 1.0,
    *,
    error_cov: Tensor | None = None,
    serving: Tensor | None = None,
) -> Tensor:
    """Regularised ZF: G = c (H Hᴴ + Σ_k C_k + K σ²/Σ_m P_m I)⁻¹H, with one scale c."""
    given = Scaled(h, ap_power, noise_power, error_cov, serving)
    power = (given.limit.sum(-1, keepdim=True) / h.shape[-2]).expand(-1, h.shape[-2])
    return given.at_limit(given.problem.vectors(given.limit, power))


def olp(
    h: Tensor,
    ap_power: Real = 1.0,
    noise_power: Real = 1.0,
    *,
    error_cov: Tensor | None = None,
    serving: Tensor | None = None,
    tolerance: float = max_min.TOLERANCE,
    iterations: int = max_min.ITERATIONS,
) -> Certified:
    """Optimal linear precoding: the G that maximises min_k SINR_k, and the gap that proves it.

    Each block stops when its upper bound is within `tolerance` of its worst SINR. If `iterations` rounds do not
    get it there, an `AccuracyWarning` says so.
    """
    check_count("iterations", iterations)
    if not tolerance >= 0:
        raise InputError(f"tolerance must not be negative, but is {tolerance}")
    given = Scaled(h, ap_power, noise_power, error_cov, serving)
    found = max_min.max_min(given.problem, tolerance, iterations)
    gap = found.gap.detach().reshape(h.shape[:-3])
    if tolerance:
        expect(~(gap > tolerance), f"olp missed its tolerance of {tolerance:g} in {iterations} rounds", AccuracyWarning)
    return Certified(given.restore(found.precoders), gap)


def wmmse(
    h: Tensor,
    ap_power: Real = 1.0,
    noise_power: Real = 1.0,
    *,
    error_cov: Tensor | None = None,
    serving: Tensor | None = None,
    weights: Tensor | None = None,
    iterations: int = sum_rate.ITERATIONS,
) -> Tensor:
    """Weighted MMSE: a local maximum of Σ_k α_k log(1 + SINR_k), for `weights` α `[..., K]`, or 1.

    It starts from regularised ZF, and returns the best feasible G of up to `iterations` rounds.
    """
    check_count("iterations", iterations)
    given = Scaled(h, ap_power, noise_power, error_cov, serving)
    if weights is not None:
        shape = (*h.shape[:-3], h.shape[-2])
        weights = broadcast("weights", real("weights", weights, h), shape, "..., K").reshape(-1, shape[-1])
        require(weights.sum(-1) > 0, "weights must not all be 0")
    return given.restore(sum_rate.sum_rate(given.problem, weights, iterations))
