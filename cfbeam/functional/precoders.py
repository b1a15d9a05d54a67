"""Downlink precoders for one coherence block, under a power limit at every AP.

H is the MN×K matrix of the channels, and UE k receives h_kᴴG s for symbols s of power 1. AP m radiates ‖G_m‖²_F,
which must not exceed its limit P_m. The work is in double precision.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from cfbeam._numerics.checks import expect, require
from cfbeam._numerics.duality import max_min, sum_rate
from cfbeam._numerics.duality.problem import BlockProblem
from cfbeam._numerics.linalg import abs2, safe_rsqrt
from cfbeam._numerics.precision import full_precision
from cfbeam.errors import AccuracyWarning, InputError, check_count
from cfbeam.functional.arguments import Real, broadcast, check_vectors, covariances, mask, real
from cfbeam.functional.efficiency import split_gains

_NEARLY_ZERO_FORCING = 1e13  # the SNR at which regularised ZF stands in for the pseudo-inverse

_NO_CHANNEL = (
    "a UE has no channel at all: its h is 0 at every AP, as is the estimate of a UE whose pilot power is 0. "
    "Leave that UE out"
)


class Certified(NamedTuple):
    """What `olp` returns: precoders, and the proof of how near they are to the optimum.

    Attributes:
        G: the precoders, `[..., M, K, N]`.
        gap: `[...]`. No precoders give the worst UE more than 1 + gap times the SINR that it has under `G`.
    """

    G: Tensor
    gap: Tensor


def mrt(
    h: Tensor,
    ap_power: Real = 1.0,
    noise_power: Real = 1.0,
    *,
    error_cov: Tensor | None = None,
    serving: Tensor | None = None,
) -> Tensor:
    """Maximum ratio transmission, with the same power for every UE.

        g_k = c h_k / ‖h_k‖

    One scale c puts the busiest AP at its limit. With `serving`, h_k runs over UE k's own APs.

    Args:
        h: the channels, complex, `[..., M, K, N]`.
        ap_power: each AP's limit P_m, as one number or `[..., M]`.
        noise_power: σ² in the unit of `ap_power`, as one number or `[...]`.
        error_cov: not used. It is taken so that all precoders can be called alike.
        serving: which AP serves which UE, bool, `[..., M, K]`; all if None.

    Returns:
        The precoders G, with the shape and dtype of `h` and ‖G_m‖²_F ≤ P_m. They are 0 where `serving` is false.
    """
    inputs = Scaled(h, ap_power, noise_power, None, serving)
    v = inputs.problem.h
    if inputs.problem.serving is not None:
        v = v * inputs.problem.serving[..., None]
    scale = safe_rsqrt(inputs.unscaled_energy(v))[:, None] / inputs.limit[..., None]
    return inputs.at_limit(v * scale[..., None])


@full_precision
def zf(
    h: Tensor,
    ap_power: Real = 1.0,
    noise_power: Real = 1.0,
    *,
    error_cov: Tensor | None = None,
    serving: Tensor | None = None,
) -> Tensor:
    """Zero forcing, which leaves no interference and gives all UEs the same SINR.

        G = c H (HᴴH)⁻¹

    One scale c puts the busiest AP at its limit. H must have rank K. With `serving`, a UE whose own APs cannot null
    all other UEs gets the least-squares vector, with an `AccuracyWarning`.

    Args:
        h: the channels, complex, `[..., M, K, N]`.
        ap_power: each AP's limit P_m, as one number or `[..., M]`.
        noise_power: σ² in the unit of `ap_power`, as one number or `[...]`.
        error_cov: not used. It is taken so that all precoders can be called alike.
        serving: which AP serves which UE, bool, `[..., M, K]`; all if None.

    Returns:
        The precoders G, with the shape and dtype of `h` and ‖G_m‖²_F ≤ P_m. They are 0 where `serving` is false.

    Examples:
        >>> import torch
        >>> from cfbeam import functional as F
        >>> h = torch.randn(10, 8, 3, 2, dtype=torch.complex128)  # [blocks, M, K, N]
        >>> sinr = F.downlink_sinr(F.zf(h), h)
        >>> torch.allclose(sinr.amin(-1), sinr.amax(-1))
        True
    """
    inputs = Scaled(h, ap_power, noise_power, None, serving)
    check_zero_forcing(*h.shape[-3:])
    v, exact = _pseudo_inverse(BlockProblem(inputs.problem.h), inputs)
    require(exact, "zf cannot separate the UEs: H is rank-deficient, as some channels are linearly dependent. Use rzf")
    if serving is not None:
        v, exact = _pseudo_inverse(inputs.problem, inputs)
        expect(exact, "zf: some UEs' own APs cannot null all other UEs, so they null by least squares", AccuracyWarning)
    return inputs.at_limit(v)


@full_precision
def rzf(
    h: Tensor,
    ap_power: Real = 1.0,
    noise_power: Real = 1.0,
    *,
    error_cov: Tensor | None = None,
    serving: Tensor | None = None,
) -> Tensor:
    """Regularised zero forcing.

        G = c (H Hᴴ + Σ_k C_k + K σ²/Σ_m P_m I)⁻¹ H

    One scale c puts the busiest AP at its limit. With `serving`, each UE's column comes from the same equation over
    its own APs.

    Args:
        h: the channels, complex, `[..., M, K, N]`.
        ap_power: each AP's limit P_m, as one number or `[..., M]`.
        noise_power: σ² in the unit of `ap_power`, as one number or `[...]`.
        error_cov: the covariances C of the errors if `h` are estimates, `[..., M, K, N, N]`; 0 if None.
        serving: which AP serves which UE, bool, `[..., M, K]`; all if None.

    Returns:
        The precoders G, with the shape and dtype of `h` and ‖G_m‖²_F ≤ P_m. They are 0 where `serving` is false.

    Examples:
        >>> import torch
        >>> from cfbeam import functional as F
        >>> h = torch.randn(10, 8, 3, 2, dtype=torch.complex128)  # [blocks, M, K, N]
        >>> G = F.rzf(h, ap_power=0.2, noise_power=0.01)
        >>> round(F.ap_power(G).max().item(), 6)
        0.2
    """
    inputs = Scaled(h, ap_power, noise_power, error_cov, serving)
    K = h.shape[-2]
    equal_shares = (inputs.limit.sum(-1, keepdim=True) / K).expand(-1, K)
    return inputs.at_limit(inputs.problem.vectors(inputs.limit, equal_shares))


@full_precision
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
    """Optimal linear precoding: the largest SINR that all UEs can have at once, with a certificate.

        maximise min_k SINR_k    subject to ‖G_m‖²_F ≤ P_m for every AP m

    It iterates on the dual uplink, in which each AP's limit becomes a noise level. Every round gives feasible
    precoders, and so a lower bound on the optimum, while the best SINR of the dual uplink is an upper bound. The gap
    is their ratio less 1.

    Args:
        h: the channels, complex, `[..., M, K, N]`.
        ap_power: each AP's limit P_m, as one number or `[..., M]`.
        noise_power: σ² in the unit of `ap_power`, as one number or `[...]`.
        error_cov: the covariances C of the errors if `h` are estimates, `[..., M, K, N, N]`; 0 if None.
        serving: which AP serves which UE, bool, `[..., M, K]`; all if None.
        tolerance: a block stops when its gap is at most this. With 0 it runs on, and nothing warns.
        iterations: the most rounds. If they do not reach `tolerance`, an `AccuracyWarning` says so.

    Returns:
        The precoders `G`, with the shape and dtype of `h`, and each block's `gap` `[...]`.

    Examples:
        >>> import torch
        >>> from cfbeam import functional as F
        >>> h = torch.randn(10, 8, 3, 2, dtype=torch.complex128)  # [blocks, M, K, N]
        >>> G, gap = F.olp(h, ap_power=0.2, noise_power=0.01)
        >>> G.shape, bool(gap.max() < 1e-3)
        (torch.Size([10, 8, 3, 2]), True)
    """
    check_count("iterations", iterations)
    if not tolerance >= 0:
        raise InputError(f"tolerance must not be negative, but is {tolerance}")
    inputs = Scaled(h, ap_power, noise_power, error_cov, serving)
    solution = max_min.max_min(inputs.problem, tolerance, iterations)
    gap = solution.gap.detach().reshape(h.shape[:-3])
    if tolerance > 0:
        missed = gap > tolerance
        expect(~missed, f"olp missed its tolerance of {tolerance:g} in {iterations} rounds", AccuracyWarning)
    return Certified(inputs.restore(solution.precoders), gap)


@full_precision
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
    """Weighted MMSE precoding (Shi, Razaviyayn, Luo and He, 2011): a local maximum of the weighted sum rate.

        maximise Σ_k α_k log(1 + SINR_k)    subject to ‖G_m‖²_F ≤ P_m for every AP m

    It starts from regularised zero forcing, and keeps the best feasible precoders that it meets. With more than
    MN/2 UEs it also starts from a selection of the UEs, and returns the better result.

    Args:
        h: the channels, complex, `[..., M, K, N]`.
        ap_power: each AP's limit P_m, as one number or `[..., M]`.
        noise_power: σ² in the unit of `ap_power`, as one number or `[...]`.
        error_cov: the covariances C of the errors if `h` are estimates, `[..., M, K, N, N]`; 0 if None.
        serving: which AP serves which UE, bool, `[..., M, K]`; all if None.
        weights: the UEs' weights α, `[..., K]`; 1 if None.
        iterations: the most rounds.

    Returns:
        The precoders G, with the shape and dtype of `h` and ‖G_m‖²_F ≤ P_m. They are 0 where `serving` is false.

    Examples:
        >>> import torch
        >>> from cfbeam import functional as F
        >>> h = torch.randn(10, 8, 3, 2, dtype=torch.complex128)  # [blocks, M, K, N]
        >>> G = F.wmmse(h, ap_power=0.2, noise_power=0.01, weights=torch.tensor([2.0, 1.0, 1.0]))
        >>> F.spectral_efficiency(F.downlink_sinr(G, h, noise_power=0.01)).shape
        torch.Size([10, 3])
    """
    check_count("iterations", iterations)
    inputs = Scaled(h, ap_power, noise_power, error_cov, serving)
    if weights is not None:
        K = h.shape[-2]
        weights = broadcast("weights", real("weights", weights, h), (*h.shape[:-3], K), "..., K").reshape(-1, K)
        require(weights.sum(-1) > 0, "weights must not all be 0")
    return inputs.restore(sum_rate.block_sum_rate(inputs.problem, weights, iterations))


class Scaled:
    """A precoder's arguments, checked, as one flat batch of S blocks in which the noise and every limit are 1.

    Attributes:
        problem: the channels times √(P_m/σ²), with their error covariances and clusters.
        limit: the limits P_m as they were given, `[S, M]`.
    """

    def __init__(
        self, h: Tensor, ap_power: Real, noise_power: Real, error_cov: Tensor | None, serving: Tensor | None
    ) -> None:
        check_vectors("h", h)
        require(h.isfinite(), "the channels contain NaN or infinity")
        require((h != 0).any(-1).any(-2), _NO_CHANNEL)
        M, K, N = h.shape[-3:]
        limit = broadcast("ap_power", real("ap_power", ap_power, h, positive=True), h.shape[:-2], "..., M")
        noise = broadcast("noise_power", real("noise_power", noise_power, h, positive=True), h.shape[:-3], "...")
        snr = (limit / noise[..., None]).reshape(-1, M, 1, 1)
        if error_cov is not None:
            error_cov = covariances(error_cov, (*h.shape, N)).reshape(-1, M, K, N, N) * snr[..., None]
        if serving is not None:
            serving = mask(serving, h.shape[:-1]).reshape(-1, M, K)
        channels = h.reshape(-1, M, K, N).to(torch.complex128) * snr.sqrt()

        self.shape = h.shape
        self.dtype = h.dtype
        self.limit = limit.reshape(-1, M)
        self.problem = BlockProblem(channels, error_cov, serving)

    def unscaled_energy(self, h: Tensor) -> Tensor:
        """‖h_k‖²/σ² `[S, K]` in the caller's units, for scaled channels `[S, M, K, N]`."""
        return (abs2(h).sum(-1) / self.limit[..., None]).sum(-2)

    def restore(self, G: Tensor) -> Tensor:
        """Precoders `[S, M, K, N]` for the scaled problem, in the caller's units, shape and dtype."""
        return (G * self.limit.sqrt()[..., None, None]).to(self.dtype).reshape(self.shape)

    def at_limit(self, v: Tensor) -> Tensor:
        """`restore`, after one common scale has put the busiest AP at its limit."""
        highest_load = abs2(v).sum((-2, -1)).amax(-1)
        return self.restore(v * safe_rsqrt(highest_load)[:, None, None, None])


def check_zero_forcing(aps: int, ues: int, antennas: int) -> None:
    if ues > aps * antennas:
        raise InputError(
            f"zf cannot null {ues} UEs with {aps * antennas} antennas: it needs K <= MN. Use rzf, olp or wmmse"
        )


def _pseudo_inverse(problem: BlockProblem, inputs: Scaled) -> tuple[Tensor, Tensor]:
    """The zero-forcing vectors, and `[S, K]`: whether each UE's has the gain 1 that an exact one has."""
    power = _NEARLY_ZERO_FORCING / inputs.unscaled_energy(problem.h)
    v = problem.vectors(inputs.limit, power) * power.sqrt()[:, None, :, None]
    gain, _ = split_gains(v, problem.h)
    unserved = problem.strength().sum(-2) == 0
    return v, ((gain.real - 1).abs() < 1e-2) | unserved
