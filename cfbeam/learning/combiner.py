"""A learned local combiner: the closed form near team MMSE, with a graph network in place of α."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from cfbeam._numerics.linalg import (
    abs2,
    cholesky,
    diagonal,
    eye,
    inverse_hermitian,
    inverse_lower,
    outer,
    safe_divide,
    trace,
)
from cfbeam.combiners.team import ALPHA, TeamForm
from cfbeam.estimators.statistics import Statistics
from cfbeam.learning.graph import LinkLayer, log_features, mlp

_FEATURES = 17


class _Knobs(NamedTuple):
    """The network's positive outputs, each `[..., M, K]`."""

    los_in_direct_noise: Tensor
    scattered_in_direct_noise: Tensor
    los_in_diffuse_noise: Tensor
    scattered_in_diffuse_noise: Tensor
    direct_scale: Tensor
    diffuse_scale: Tensor
    own_weight: Tensor


class LearnedCombiner(TeamForm):
    """`TeamForm` with Y_m = (D Ξ̄^LoS D + E Ξ̄^scattered E + diag) P, as `[B, ..., M, K, N]`.

    A graph network reads the statistics and sets, per link, the diagonal matrices D and E and how much of that
    UE's signal counts as noise in the whitening behind each part of Ξ̄. Untrained, it is close to `FixedAlphaMMSE`.
    It draws nothing, and one set of weights serves any M, K, N, τ_p and channel.
    """

    def __init__(self, width: int = 48, layers: int = 3) -> None:
        super().__init__()
        self.arguments = {"width": width, "layers": layers}
        self.embed = mlp(_FEATURES, width, width)
        self.layers = nn.ModuleList(LinkLayer(width) for _ in range(layers))
        self.head = mlp(width, width, len(_Knobs._fields), start_at_zero=True)

    def coupling(self, statistics: Statistics) -> Tensor:
        power = statistics.setup.power[..., None, :]
        los = power[..., None, None] * outer(statistics.white_mean)
        scattered = power[..., None, None] * statistics.white_factor @ statistics.white_factor.mH
        features, weight = self._features(statistics, los, scattered)
        state = self.embed(features)
        for layer in self.layers:
            state = layer(state, weight, statistics.coupled)
        knobs = _Knobs(*(8 * torch.tanh(self.head(state) / 8)).double().exp().unbind(-1))

        # A strong UE takes one spatial dimension however strong it is, so its share of the noise saturates.
        damping = math.exp(-2) / (1 + trace(los + scattered))

        def metric(los_share: Tensor, scattered_share: Tensor) -> Tensor:
            noise = (damping * los_share)[..., None, None] * los + (damping * scattered_share)[
                ..., None, None
            ] * scattered
            return inverse_lower(cholesky(noise.sum(-3) + eye(los.shape[-1], los)))

        direct = statistics.xi_parts(metric(knobs.los_in_direct_noise, knobs.scattered_in_direct_noise))[0]
        diffuse = statistics.xi_parts(metric(knobs.los_in_diffuse_noise, knobs.scattered_in_diffuse_noise))[1]
        direct = direct * outer(knobs.direct_scale)
        diffuse = diffuse * outer(knobs.diffuse_scale)
        own = (math.exp(-3) * knobs.own_weight * diagonal(diffuse)).diag_embed()
        return (direct + ALPHA * diffuse + own) * power[..., None, :]

    def _features(self, statistics: Statistics, los: Tensor, scattered: Tensor) -> tuple[Tensor, Tensor]:
        """Per link, `[..., M, K, features]`, and the link's weight in the network's means."""
        setup = statistics.setup
        coupled = statistics.coupled.double()
        signal = los + scattered
        identity = eye(setup.antennas, los)
        strength = trace(signal)

        def through(noise: Tensor, x: Tensor) -> Tensor:
            inverse = inverse_hermitian(noise.sum(-3) + identity)
            return (x * inverse[..., None, :, :].conj()).real.sum((-2, -1))

        leverage = through(signal, signal)
        saturated = signal / (1 + strength[..., None, None])
        active = strength / (1 + strength)
        spread = safe_divide(trace(scattered).square(), abs2(scattered).sum((-2, -1)) + 1e-30)
        sizes = log_features(
            los_snr=trace(los),
            scattered_snr=trace(scattered),
            leverage=leverage,
            room_left=1 - leverage / setup.antennas,
            los_among_saturated=through(saturated, los),
            scattered_among_saturated=through(saturated, scattered),
            los_among_scattered=through(scattered, los),
            scattered_on_pilot=trace(scattered) @ coupled,
            snr_at_ap=strength.sum(-1, keepdim=True),
            ues_at_ap=active.sum(-1, keepdim=True),
            ues_on_pilot=active @ coupled,
            leverage_of_ue=(leverage * setup.served).sum(-2, keepdim=True),
            error_snr=trace(statistics.white_error_cov) * setup.power[..., None, :],
            like=self.head[0].weight,  # type: ignore[arg-type]
        )
        flags = (spread.clamp(min=1).log(), setup.served, math.log(setup.antennas), statistics.random_phase)
        has_los = trace(los).sum(-1, keepdim=True) > 0  # without LoS paths the phase model must not matter
        plain = [torch.zeros_like(strength) + flag for flag in (*flags[:3], has_los * flags[3])]
        return torch.cat([sizes, torch.stack(plain, -1).to(sizes.dtype)], -1), leverage
