"""Downlink power: the coefficients μ that turn combiners into precoders μ_mk v_mk under per-AP limits.

A local scheme has one coefficient per AP and UE. A centralised one has one per UE, because scaling its vector
per AP would undo its interference cancellation.
"""

import torch
from torch import Tensor, nn

from cfbeam.errors import check_choice
from cfbeam.metrics.moments import Moments
from cfbeam.numerics.linalg import abs2, safe_divide, safe_sqrt, solve

SPLITS = {"proportional": 1.0, "sqrt": 0.5, "equal": 0.0}


def _peak_load(moments: Moments, coefficients: Tensor) -> Tensor:
    return moments.ap_power(coefficients).amax(-1)[..., None, None] / moments.setup.downlink_limit


def within_limits(moments: Moments, coefficients: Tensor) -> Tensor:
    """`coefficients`, scaled down together if an AP would exceed its limit."""
    return coefficients / _peak_load(moments, coefficients).clamp(min=1).sqrt()


def up_to_limits(moments: Moments, coefficients: Tensor) -> Tensor:
    """`coefficients`, scaled together so that the busiest AP is at its limit."""
    return coefficients * safe_divide(1, safe_sqrt(_peak_load(moments, coefficients)))


class DownlinkPower(nn.Module):
    """A policy from a scheme's moments and uplink decoding weights `[..., G, K]` to μ `[..., G, K]`.

    Attributes:
        fitted: whether μ is tuned to the moments, and so has to be scored on other draws.
    """

    fitted = False

    def forward(self, moments: Moments, weights: Tensor) -> Tensor:
        raise NotImplementedError


class PowerSplit(DownlinkPower):
    """Each AP splits its limit over its UEs in proportion to β_mk, √β_mk or 1: μ_mk = √(p_mk / E‖v_mk‖²).

    A centralised scheme gives UE k the power Σ_m p_mk, times one factor that puts the busiest AP at its limit.
    """

    def __init__(self, rule: str = "proportional") -> None:
        super().__init__()
        check_choice("power split", rule, SPLITS)
        self.rule = rule

    def forward(self, moments: Moments, weights: Tensor) -> Tensor:
        setup, gain = moments.setup, moments.setup.gain
        share = torch.where(gain > 0, gain, 1) ** SPLITS[self.rule] * (setup.served & (gain > 0))
        power = setup.downlink_limit * safe_divide(share, share.sum(-1, keepdim=True))
        if not moments.per_ap:
            power = power.sum(-2, keepdim=True)
        coefficients = safe_sqrt(safe_divide(power, moments.group_norm)).to(moments.mean.dtype)
        return coefficients if moments.per_ap else up_to_limits(moments, coefficients)


class DualityPower(DownlinkPower):
    """μ_mk = √q_k a_mk, where the q_k give every UE its uplink UatF SINR with the same total power.

    If an AP would exceed its limit, all coefficients are scaled down together.
    """

    fitted = True

    def forward(self, moments: Moments, weights: Tensor) -> Tensor:
        setup = moments.setup
        weights = weights * safe_divide(1, safe_sqrt((abs2(weights) * moments.group_norm).sum(-2, keepdim=True)))
        links = moments.coupling(weights)
        active = links.signal * setup.power > 0
        system = links.uplink_disturbance(setup.power).diag_embed() - links.leakage.mT * setup.power[..., None, :]
        system = system * active[..., None] + (~active).diag_embed()
        ratio = solve(system, setup.noise_power * active[..., None].to(system.dtype))[..., 0]
        return within_limits(moments, weights * safe_sqrt(setup.power * ratio)[..., None, :])
