"""Receive combiners from plain tensors.

Each takes estimates `h_hat` `[..., M, K, N]` and returns vectors of that shape and dtype. `power` is `[..., K]` or one
number, in the unit of the number `noise_power` σ². `error_cov` C is `[..., M, K, N, N]`, and 0 if None; then
W_m = Σ_l p_l C_ml + σ²I. `serving` is `[..., M, K]` bool, and vectors are 0 where it is false.
"""

import torch
from torch import Tensor

from cfbeam._numerics import whitening
from cfbeam._numerics.blockwise import cross_gain, local_mmse, transform
from cfbeam._numerics.checks import require
from cfbeam._numerics.linalg import safe_sqrt
from cfbeam.errors import InputError
from cfbeam.functional.arguments import Real, broadcast, check_vectors, mask, real
from cfbeam.functional.systems import ClusterPriors, Clusters, ServedUEs, gsli_prior, joint_vectors


class Whitened:
    """The arguments with one block axis in front of the axes that the statistics have, and with W turned into I."""

    def __init__(
        self, h: Tensor, power: Real, noise_power: Real, error_cov: Tensor | None, serving: Tensor | None
    ) -> None:
        check_vectors("h_hat", h)
        require(h.isfinite(), "the channels contain NaN or infinity")
        power = real("power", power, h)
        noise = real("noise_power", noise_power, h, positive=True)
        M, K, N = h.shape[-3:]
        axes = max(
            power.ndim - 1,
            noise.ndim,
            0 if error_cov is None else error_cov.ndim - 4,
            0 if serving is None else serving.ndim - 2,
        )
        batch = h.shape[max(h.ndim - 3 - axes, 0) : -3]
        self.shape = h.shape
        self.power = broadcast("power", power, (*batch, K), "..., K")
        self.serving = None if serving is None else mask(serving, (*batch, M, K))
        identity = torch.eye(N, dtype=torch.complex128, device=h.device).expand(*batch, M, N, N)
        noise = broadcast("noise_power", noise, batch, "...")[..., None, None, None]
        self.whitener = identity * noise.rsqrt()
        self.noise = identity
        self.errors = None
        if error_cov is not None:
            errors = broadcast("error_cov", error_cov, (*batch, M, K, N, N), "..., M, K, N, N").to(identity.dtype)
            W = whitening.disturbance(errors, self.power, noise[..., 0, 0])
            self.whitener = whitening.whitener(whitening.root(W))
            self.noise = noise * self.whitener @ self.whitener.mH
            self.errors = self.whitener[..., None, :, :] @ errors @ self.whitener.mH[..., None, :, :]
        self.white = transform(self.whitener.to(h.dtype)[..., None, :, :], h.reshape(-1, *batch, M, K, N))
        self.served = (
            torch.ones(*batch, M, K, dtype=torch.bool, device=h.device) if self.serving is None else self.serving
        )

    def restore(self, v: Tensor) -> Tensor:
        v = transform(self.whitener.mH.to(v.dtype)[..., None, :, :], v)
        return (v if self.serving is None else v * self.serving[..., None]).reshape(self.shape)


def mr(h_hat: Tensor, *, serving: Tensor | None = None) -> Tensor:
    """Maximum ratio: v_mk = ĥ_mk."""
    check_vectors("h_hat", h_hat)
    return h_hat if serving is None else h_hat * mask(serving, h_hat.shape[:-1])[..., None]


def l_mmse(
    h_hat: Tensor,
    power: Real,
    noise_power: Real = 1.0,
    *,
    error_cov: Tensor | None = None,
    serving: Tensor | None = None,
) -> Tensor:
    """Local MMSE: V_m = (W_m + Ĥ_m P Ĥ_mᴴ)⁻¹ Ĥ_m P."""
    given = Whitened(h_hat, power, noise_power, error_cov, serving)
    return given.restore(local_mmse(given.white, given.power[..., None, :].to(h_hat.real.dtype)))


def lp_mmse(
    h_hat: Tensor,
    power: Real,
    noise_power: Real = 1.0,
    *,
    error_cov: Tensor | None = None,
    serving: Tensor | None = None,
) -> Tensor:
    """Local partial MMSE: `l_mmse` with the sums over the UEs that AP m serves. Without `error_cov`, local RZF."""
    given = Whitened(h_hat, power, noise_power, error_cov, serving)
    return given.restore(ServedUEs.of(given.served, given.power, given.noise, given.errors).vectors(given.white))


def c_mmse(
    h_hat: Tensor,
    power: Real,
    noise_power: Real = 1.0,
    *,
    error_cov: Tensor | None = None,
    serving: Tensor | None = None,
) -> Tensor:
    """Centralised MMSE: V = W⁻¹Ĥ (ĤᴴW⁻¹Ĥ + P⁻¹)⁻¹ over all antennas, or over each UE's own APs."""
    return _centralized(Whitened(h_hat, power, noise_power, error_cov, serving), neighbours_only=False)


def p_mmse(
    h_hat: Tensor,
    power: Real,
    noise_power: Real = 1.0,
    *,
    error_cov: Tensor | None = None,
    serving: Tensor | None = None,
) -> Tensor:
    """Partial MMSE: `c_mmse` with the sums over the UEs that share an AP with UE k. Without `error_cov`, P-RZF."""
    return _centralized(Whitened(h_hat, power, noise_power, error_cov, serving), neighbours_only=True)


def _centralized(given: Whitened, neighbours_only: bool) -> Tensor:
    if given.serving is None:
        return given.restore(joint_vectors(given.white, safe_sqrt(given.power).to(given.white.real.dtype)))
    shared = given.serving.mT.float() @ given.serving.float()
    counted = shared > 0 if neighbours_only else shared >= 0
    return given.restore(
        Clusters.of(given.serving.mT, counted, given.power, given.noise, given.errors).vectors(given.white)
    )


def gsli_mmse(
    h_hat: Tensor,
    power: Real,
    noise_power: Real = 1.0,
    *,
    xi_mean: Tensor | None = None,
    error_cov: Tensor | None = None,
    serving: Tensor | None = None,
) -> Tensor:
    """GSLI-MMSE: V_m = W_m⁻¹Ĥ_m (Ĥ_mᴴW_m⁻¹Ĥ_m + Σ_{j≠m} Ξ̄_j + P⁻¹)⁻¹.

    `xi_mean` Ξ̄_m = E[Ĥ_mᴴW_m⁻¹Ĥ_m] is `[..., M, K, K]`. If None it is the mean over the first axis of `h_hat`,
    which must then run over the coherence blocks of one setup.
    """
    check_vectors("h_hat", h_hat)
    M, K, _ = h_hat.shape[-3:]
    batch = h_hat.shape[1:-3]
    if xi_mean is None and h_hat.ndim < 4:
        raise InputError("without xi_mean, h_hat needs a first axis of coherence blocks to average over")
    if xi_mean is not None:
        batch = h_hat.shape[max(h_hat.ndim - xi_mean.ndim, 0) : -3]
    given = Whitened(
        h_hat, broadcast("power", real("power", power, h_hat), (*batch, K), "..., K"), noise_power, error_cov, serving
    )
    xi = cross_gain(given.white, given.white) / len(given.white) if xi_mean is None else xi_mean
    xi = broadcast("xi_mean", xi, (*given.power.shape[:-1], M, K, K), "..., M, K, K").to(torch.complex128)
    if given.serving is not None:
        return given.restore(ClusterPriors.of(xi, given.power, given.serving, h_hat.dtype).vectors(given.white))
    return given.restore(
        local_mmse(given.white, gsli_prior(xi.sum(-3, keepdim=True) - xi, given.power).to(h_hat.dtype))
    )
