"""The expectations behind every UatF bound, and the SINRs that follow from them."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch import Tensor

from cfbeam.network.setup import Setup
from cfbeam.numerics.linalg import abs2, diagonal, eye, safe_divide


def spectral_efficiency(sinr: Tensor, setup: Setup) -> Tensor:
    """(1 − τ_p/τ_c) log2(1 + SINR) in bit/s/Hz."""
    return setup.prelog / math.log(2) * sinr.log1p()


class Coupling(NamedTuple):
    """The network as K scalar links, once the vectors and their weights are fixed."""

    signal: Tensor  # |E v_kᴴh_k|²  [..., K]
    leakage: Tensor  # E|v_kᴴh_l|², less the signal on the diagonal  [..., K, K]
    noise: Tensor  # σ² E‖v_k‖²  [..., K]

    def uplink_disturbance(self, power: Tensor) -> Tensor:
        return (self.leakage * power[..., None, :]).sum(-1) + self.noise

    def uplink_sinr(self, power: Tensor) -> Tensor:
        return safe_divide(power * self.signal, self.uplink_disturbance(power))


@dataclass(frozen=True)
class Moments:
    """Moments of g_kl = v_kᴴh_l in G groups: the M APs for a local scheme, one group for a centralised one.

    Attributes:
        mean: E g `[..., G, K, K]`. With one group only the diagonal is kept, and the rest counts as variance.
        residual: Σ_l p_l Var g_kl + σ² E‖v_k‖² `[..., G, K]`.
        variance: Var g `[..., G, K, K]`, if asked for.
        norm: E‖v_mk‖² `[..., M, K]`, if `variance` is there.
        rate: the instantaneous bound's E ln(1 + SINR) `[..., K]`, for centralised schemes.
        across_aps: the covariance over APs of what `residual` sums, `[..., K, M, M]`, where APs are dependent.
        across_aps_near: the same with the sum over the UEs S_k only, if asked for.
    """

    setup: Setup
    mean: Tensor
    residual: Tensor
    variance: Tensor | None = None
    norm: Tensor | None = None
    rate: Tensor | None = None
    across_aps: Tensor | None = None
    across_aps_near: Tensor | None = None

    @property
    def per_ap(self) -> bool:
        """Whether each AP can scale its own vectors."""
        return self.mean.shape[-3] == self.setup.aps

    @property
    def group_norm(self) -> Tensor:
        """E‖v_k‖² per group, `[..., G, K]`."""
        assert self.norm is not None
        return self.norm if self.per_ap else self.norm.sum(-2, keepdim=True)

    def detached(self) -> "Moments":
        """The moments without their gradients."""
        tensors: dict[str, Any] = {name: x.detach() for name, x in vars(self).items() if isinstance(x, Tensor)}
        return replace(self, **tensors)

    def coherent(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """|Σ_g a_gk* E g_kl|² for weights `[..., G, K]`: its diagonal, and the matrix without it."""
        power = abs2((weights.conj()[..., None] * self.mean).sum(-3))
        return diagonal(power), power * (1 - eye(self.setup.ues, power))

    def coupling(self, weights: Tensor) -> Coupling:
        """The scalar links under weights `[..., G, K]`, for independent groups."""
        assert self.variance is not None
        (signal, leakage), size = self.coherent(weights), abs2(weights)
        noise = self.setup.noise_power * (size * self.group_norm).sum(-2)
        return Coupling(signal, leakage + (size[..., None] * self.variance).sum(-3), noise)

    def downlink_sinr(self, coefficients: Tensor) -> Tensor:
        """The UatF SINR `[..., K]` of the precoders μ_gk v_gk, for `coefficients` μ `[..., G, K]`."""
        links = self.coupling(coefficients)
        return links.signal / (links.leakage.sum(-2) + self.setup.noise_power)

    def ap_power(self, coefficients: Tensor) -> Tensor:
        """Each AP's mean transmit power `[..., M]` under those precoders."""
        assert self.norm is not None
        return (abs2(coefficients) * self.norm).sum(-1)
