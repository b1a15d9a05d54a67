"""Downlink coefficients found by gradient ascent on the moments, under per-AP limits."""

from collections.abc import Callable

import torch
from torch import Tensor

from cfbeam.errors import check_count
from cfbeam.metrics.moments import Moments
from cfbeam.numerics.linalg import abs2, has_values, safe_divide, safe_sqrt
from cfbeam.power.downlink import SPLITS, DownlinkPower, DualityPower, PowerSplit, up_to_limits


class _OptimizedDownlink(DownlinkPower):
    """L-BFGS from the best of duality and the simple splits, over variables that cannot leave the limits."""

    fitted = True
    _sharpness: tuple[float, ...]  # of the smooth maxima, stage by stage

    def __init__(self, iterations: int = 150) -> None:
        super().__init__()
        check_count("iterations", iterations)
        self.iterations = iterations

    def _score(self, sinr: Tensor, active: Tensor, sharpness: float | None) -> Tensor:
        """The objective `[...]`: exact if `sharpness` is None, else smoothed."""
        raise NotImplementedError

    def forward(self, moments: Moments, weights: Tensor) -> Tensor:
        with torch.no_grad():
            dual = up_to_limits(moments, DualityPower()(moments, weights))
            active = moments.downlink_sinr(dual) > 0
            best = dual
            for rule in SPLITS:
                best = self._better(moments, active, best, PowerSplit(rule)(moments, weights))
        if not has_values(best):
            return best
        moments = moments.detached()
        current = best
        for sharpness in self._sharpness:
            current = self._climb(moments, active, current, sharpness)
            best = self._better(moments, active, best, current)
        return best

    def _better(self, moments: Moments, active: Tensor, old: Tensor, new: Tensor) -> Tensor:
        before, after = (self._score(moments.downlink_sinr(x), active, None) for x in (old, new))
        return torch.where((after > before)[..., None, None], new, old)

    @torch.enable_grad()
    def _climb(self, moments: Moments, active: Tensor, start: Tensor, sharpness: float) -> Tensor:
        variables, decode = (_on_spheres if moments.per_ap else _by_factors)(moments, start, sharpness)
        variables.requires_grad_()
        optimizer = torch.optim.LBFGS(
            [variables], max_iter=self.iterations, history_size=15, line_search_fn="strong_wolfe"
        )

        def loss() -> Tensor:
            optimizer.zero_grad()
            value = -self._score(moments.downlink_sinr(decode(variables)), active, sharpness).sum()
            value.backward()
            return value.detach()

        optimizer.step(loss)
        return up_to_limits(moments, decode(variables.detach()))


def _on_spheres(moments: Moments, start: Tensor, sharpness: float) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """Per AP, the UEs' amplitudes and a slack entry lie on a sphere.

    Each variable is scaled by the interference that it causes, which differs by orders of magnitude.
    """
    full_power = safe_divide(moments.setup.downlink_limit**0.5, safe_sqrt(moments.group_norm))
    amplitude = start * safe_divide(1, full_power)
    slack = (1 - abs2(amplitude).sum(-1, keepdim=True)).clamp(min=1e-4).sqrt()
    point = torch.cat([amplitude, slack.to(amplitude.dtype)], -1)
    assert moments.variance is not None
    received = moments.variance + abs2(moments.mean)
    disturbance = moments.coupling(start).leakage.sum(-2) + moments.setup.noise_power
    curvature = full_power.square() * (received / disturbance[..., None, None, :]).sum(-1)
    unit = torch.cat([(curvature + 1).rsqrt(), torch.ones_like(slack)], -1)

    def decode(variables: Tensor) -> Tensor:
        point = torch.view_as_complex(variables) * unit
        return point[..., :-1] * (full_power * abs2(point).sum(-1, keepdim=True).rsqrt())

    return torch.view_as_real(point / unit).clone(), decode


def _by_factors(moments: Moments, start: Tensor, sharpness: float) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """One log-amplitude per UE, scaled together so that a smooth maximum of the APs' loads is at the limit."""

    def decode(variables: Tensor) -> Tensor:
        coefficients = start * (variables - variables.amax(-1, keepdim=True)).clamp(min=-30).exp()
        load = (moments.ap_power(coefficients) / moments.setup.downlink_limit).clamp(min=1e-200).log()
        return coefficients * torch.exp(-0.5 * (sharpness * load).logsumexp(-1) / sharpness)[..., None, None]

    return torch.zeros_like(start.real), decode


class SumSEDownlink(_OptimizedDownlink):
    """Complex μ at a local maximum of Σ_k log(1 + SINR_k), with `iterations` L-BFGS steps per stage."""

    _sharpness = (10.0, 200.0)

    def _score(self, sinr: Tensor, active: Tensor, sharpness: float | None) -> Tensor:
        return sinr.log1p().sum(-1)


class MaxMinDownlink(_OptimizedDownlink):
    """Complex μ that maximise min_k SINR_k, through ever sharper soft minima of `iterations` steps each."""

    _sharpness = (5.0, 30.0, 200.0)

    def _score(self, sinr: Tensor, active: Tensor, sharpness: float | None) -> Tensor:
        level = torch.where(active, sinr, 1e200).clamp(min=1e-200).log()
        return level.amin(-1) if sharpness is None else -(-sharpness * level).logsumexp(-1) / sharpness
