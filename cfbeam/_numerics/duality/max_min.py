"""The largest SINR that all UEs can have at once, with a certificate.

For any (q, λ), the largest dual SINR is an upper bound, and the downlink precoders, scaled to the limits, give a
lower one. The iteration evens out the dual SINRs through λ and the APs' loads through q until the bounds meet.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from cfbeam._numerics.duality.problem import Problem
from cfbeam._numerics.duality.rounds import Duals, Round, choose, iterate, play

TOLERANCE = 5e-4
ITERATIONS = 2000
PLAIN_STRIDE = 0.5


class MaxMin(NamedTuple):
    precoders: Tensor  # within the limits
    lower: Tensor  # their worst SINR  [S]
    upper: Tensor  # what no precoder's worst SINR exceeds  [S]

    @property
    def gap(self) -> Tensor:
        return _gap(self.lower, self.upper)


class _State(NamedTuple):
    duals: Tensor  # log q and log λ, joined
    stride: Tensor
    slope: Tensor
    active: Tensor
    precoders: Tensor
    lower: Tensor
    upper: Tensor
    done: Tensor


def _gap(lower: Tensor, upper: Tensor) -> Tensor:
    return ((upper - lower) / lower.clamp(min=1e-300)).clamp(min=0)


def start(problem: Problem) -> tuple[Duals, Tensor]:
    """q = 1 and λ_k = 1/‖h_k‖², and which UEs have any link. The others are left out."""
    strength = problem.strength()
    active = strength.sum(-2) > 0
    log_power = -strength.sum(-2).masked_fill(~active, 1e300).log()
    return Duals(torch.zeros_like(strength[..., 0]), log_power).floored(), active


def slopes(found: Round, active: Tensor) -> Duals:
    """How far each load and each dual SINR is from the common level, as logarithms."""
    level = found.dual_sinr.clamp(min=1e-100).log()
    mean = (level * active).sum(-1, keepdim=True) / active.sum(-1, keepdim=True).clamp(min=1)
    return Duals(found.load.clamp(min=1e-30).log(), (mean - level).masked_fill(~active, -100))


def worst(sinr: Tensor, active: Tensor) -> Tensor:
    return torch.where(active, sinr, sinr.amax(-1, keepdim=True)).amin(-1)


def _step(tolerance: float, problem: Problem, state: _State, count: int) -> _State:
    sizes = (state.duals.shape[-1] - state.active.shape[-1], state.active.shape[-1])
    duals = Duals(*state.duals.split(sizes, -1)).floored()
    found = play(problem, duals)
    power = found.links.at_limit(found.power)
    lower = worst(found.links.sinr(power), state.active)
    precoders = found.links.precoders(power)
    better = ~state.done & (lower > state.lower)
    precoders = choose(better, precoders, state.precoders) if count else precoders
    lower = torch.where(better, lower, state.lower)
    upper = torch.where(state.done, state.upper, torch.minimum(state.upper, found.dual_sinr.amax(-1)))

    # Each number has its own stride, which grows while its slope keeps its sign. That halves the rounds.
    slope = torch.cat(slopes(found, state.active), -1)
    clear = torch.minimum(slope.abs(), state.slope.abs()) > 1e-9  # the sign of a rounding error must decide nothing
    turn = (slope * state.slope).sign().detach() * clear
    stride = state.stride * (1 + 0.2 * turn.clamp(min=0) + 0.5 * turn.clamp(max=0))
    for_q, for_power = stride.split(sizes, -1)
    stride = torch.cat([for_q.clamp(0.02, 100), for_power.clamp(0.3, 1)], -1)
    move = torch.cat([(stride * slope)[:, : sizes[0]].clamp(-2, 2), (stride * slope)[:, sizes[0] :]], -1)
    done = ~(_gap(lower, upper) > tolerance)
    return _State(torch.cat(duals, -1) + move, stride, slope, state.active, precoders, lower, upper, done)


def max_min(problem: Problem, tolerance: float = TOLERANCE, iterations: int = ITERATIONS) -> MaxMin:
    """Iterate until upper/lower − 1 ≤ `tolerance`, or for `iterations` rounds."""
    duals, active = start(problem)
    joined = torch.cat(duals, -1)
    zero = torch.zeros_like(duals.log_q[:, 0])
    stride = torch.cat([torch.full_like(duals.log_q, PLAIN_STRIDE), torch.ones_like(duals.log_power)], -1)
    state = _State(joined, stride, torch.zeros_like(joined), active, zero, zero, zero + 1e300, zero > 0)
    state = iterate(problem, state, partial(_step, tolerance), iterations)
    return MaxMin(state.precoders, state.lower, state.upper)
