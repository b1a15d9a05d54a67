"""Learned uplink power control: statistics in, powers out, in one pass."""

import math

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
    solve_lower,
    trace,
)
from cfbeam.estimators.statistics import Statistics
from cfbeam.learning.graph import LinkLayer, log_features, mlp, shares
from cfbeam.power.uplink import FractionalPower, UplinkPower

_FEATURES = 14


class LearnedPower(UplinkPower):
    """A graph network for max-min SE under L-MMSE with LSFD: `Statistics` to powers `[..., K]` in watts.

    Starting from fractional control, each of `steps` layers predicts every UE's SINR and moves its power against
    the prediction. The prediction is the closed-form LSFD SINR of the linear combiner E[y yᴴ]⁻¹ĥ, whose per-link
    terms the network corrects towards L-MMSE's. It draws nothing and serves any M, K, N, τ_p and channel.
    """

    def __init__(self, width: int = 32, steps: int = 5) -> None:
        super().__init__()
        self.arguments = {"width": width, "steps": steps}
        self.embed = mlp(_FEATURES, width, width)
        self.layer = LinkLayer(width)
        self.per_link = mlp(width, width, 3, start_at_zero=True)
        self.per_ue = mlp(width + 3, width, 2, start_at_zero=True)
        self.stride = nn.Parameter(torch.zeros(steps))

    def forward(self, statistics: Statistics) -> Tensor:
        setup = statistics.setup
        limit = setup.power
        power = FractionalPower()(statistics)
        estimate = statistics.factor @ statistics.factor.mH + outer(statistics.mean)
        for stride in self.stride:
            level, agility, active = self._predict(statistics, estimate, power)
            target = (level * active).sum(-1, keepdim=True) / active.sum(-1, keepdim=True).clamp(min=1)
            move = (stride + agility).exp() * (target - level)
            power = power * (6 * torch.tanh(move / 6)).exp() * active
            power = safe_divide(power, safe_divide(power, limit).amax(-1, keepdim=True)).minimum(limit)
        return power

    def _predict(self, statistics: Statistics, estimate: Tensor, power: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Per UE: the predicted log SINR at `power`, the log of its step size, and whether it is heard at all."""
        setup = statistics.setup
        weight = self.stride
        p = power[..., None, :, None, None]
        noise = (p * statistics.error_cov).sum(-3) + setup.noise_power * eye(setup.antennas, estimate)
        signal = p * estimate

        # Where the received signal is white, the linear combiner is MR and its moments are inner products.
        whitener = inverse_lower(cholesky(noise + signal.sum(-3)))
        amplitude = (power + 1e-30).sqrt()[..., None, :, None]
        mean = (amplitude * statistics.mean @ whitener.mT).to(torch.complex64)
        factor = statistics.factor.mT.flatten(-3, -2) @ whitener.mT
        factor = (amplitude * factor.unflatten(-2, (setup.ues, -1)).flatten(-2)).to(torch.complex64)
        gain = (factor @ factor.mH).mul_(statistics.coupled[..., None, :, :])
        los = abs2(mean).sum(-1)
        if statistics.random_phase:
            gain = gain.diagonal_scatter(diagonal(gain) + los, 0, -2, -1)
            steady = los.square()
        else:
            gain = gain.add_(mean @ mean.mH)
            steady = ((mean @ (mean.mH @ mean)) * mean.conj()).real.sum(-1)
        leverage = diagonal(gain).real + 1e-20
        steady_share = steady / leverage
        coherent_share = torch.view_as_real(gain).square().flatten(-2).sum(-1) / leverage

        snr = (signal * inverse_hermitian(noise)[..., None, :, :].conj()).real.sum((-2, -1))
        features = log_features(
            snr=snr.float(),
            snr_at_ap=snr.sum(-1, keepdim=True).float(),
            ues_at_ap=(snr / (1 + snr)).sum(-1, keepdim=True).float(),
            leverage=leverage,
            los_share=los / leverage,
            scattered_share=1 - los / leverage,
            unsteady_share=1 - steady_share,
            coherent_share=coherent_share,
            leverage_on_pilot=leverage @ statistics.coupled.float(),
            leverage_at_ap=leverage.sum(-1, keepdim=True),
            room_left=setup.antennas - leverage.sum(-1, keepdim=True),
            noise_rise=trace(noise)[..., None].float() / (setup.antennas * setup.noise_power),
            like=weight,
        )
        flags = (math.log(setup.antennas), (los.sum(-1, keepdim=True) > 0) * statistics.random_phase)
        extra = torch.stack([torch.zeros_like(features[..., 0]) + flag for flag in flags], -1)
        state = self.layer(self.embed(torch.cat([features, extra], -1)), leverage, statistics.coupled)
        quieter, louder, heard = (4 * torch.tanh(self.per_link(state) / 4)).float().exp().unbind(-1)

        # LSFD over the corrected moments. Row k of `rows` is UE k's M×K matrix of mean gains over their spread.
        spread = leverage * (1 - steady_share).clamp(min=1e-4) * quieter
        scale = (spread.rsqrt() * setup.served)[..., None]
        identity = eye(setup.ues, leverage)
        weights = (scale * louder[..., None] * heard[..., None, :]).diagonal_scatter(scale[..., 0], 0, -2, -1)
        rows = torch.view_as_complex(torch.view_as_real(gain) * weights[..., None]).transpose(-3, -2)
        gram = (rows.mT @ rows.conj()).to(torch.complex128)
        diagonal(gram).add_(1 + 1e-6 * diagonal(gram).real.detach())
        own = solve_lower(cholesky(gram), identity[..., None].to(gram.dtype))
        sinr = (1 / abs2(own).sum((-2, -1)) - 1).clamp(min=1e-12)

        worth = abs2(diagonal(gain)) * scale[..., 0].square()
        pooled = (shares(worth + 1e-20, -2)[..., None].to(state.dtype) * state).sum(-3)
        summary = log_features(
            sinr=sinr, worth=worth.sum(-2).double(), share=safe_divide(power, setup.power), like=weight
        )
        offset, agility = self.per_ue(torch.cat([pooled, summary], -1)).double().unbind(-1)
        active = (power > 0) & (setup.served & (trace(estimate) > 0)).any(-2)
        return sinr.log() + offset, torch.tanh(agility), active
