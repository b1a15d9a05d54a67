"""A local maximum of Σ_k α_k log(1 + SINR_k) by weighted MMSE (Shi, Razaviyayn, Luo and He, 2011).

Each round takes λ_k = α_k w_k |u_k|² from the UEs' MMSE receivers u and weights w = 1 + SINR, and moves all APs'
multipliers q at once. The UEs' powers come from duality: WMMSE's own update moves them by only 1/SINR per round.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from cfbeam.duality.max_min import PLAIN_STRIDE
from cfbeam.duality.problem import Directions, Problem
from cfbeam.duality.rounds import Duals, Round, choose, iterate, play
from cfbeam.numerics.linalg import safe_divide

ITERATIONS = 100
LEAST_LOG_POWER = -28.0  # a UE at exactly 0 would have no way back
_CAUTIOUS_ROUNDS = 3
_STALL, _PATIENCE = 1e-6, 10


class _State(NamedTuple):
    log_q: Tensor
    log_power: Tensor
    weights: Tensor
    precoders: Tensor
    value: Tensor
    idle: Tensor  # rounds since the value last rose
    done: Tensor


def start(problem: Problem) -> Duals:
    """q = 1 and λ = 1: regularised ZF."""
    strength = problem.strength()
    return Duals(torch.zeros_like(strength[..., 0]), torch.zeros_like(strength[:, 0]))


def equal_powers(found: Round) -> Tensor:
    """The downlink powers under which UE k radiates λ_k."""
    return safe_divide(found.dual_power, (found.links.norm * found.q[..., None]).sum(-2))


def advance(found: Round, power: Tensor, weights: Tensor | float) -> Duals:
    """The next duals, from the downlink under `power`."""
    load = found.links.load(power)
    scale = safe_divide(found.q.sum(-1), (found.q * load).sum(-1))[..., None]
    signal, disturbance = scale * power * found.links.signal, found.links.interference(scale * power) + 1
    dual_power = weights * signal / (disturbance * (disturbance + signal))
    move = (PLAIN_STRIDE * (scale * load).clamp(min=1e-30).log()).clamp(-2, 2)
    return Duals(found.q.log() + move, dual_power.clamp(min=1e-300).log()).floored(LEAST_LOG_POWER)


def feasible(problem: Problem, links: Directions, power: Tensor, weights: Tensor | float) -> tuple[Tensor, Tensor]:
    """Precoders within the limits, and their value: all APs scaled together, or only those above their limit."""
    together = links.at_limit(power)
    precoders, value = links.precoders(together), (weights * links.sinr(together).log1p()).sum(-1)
    if links.vectors.shape[1] < links.norm.shape[1]:  # one coefficient per UE
        return precoders, value
    clipped = links.precoders(power[:, None] / links.load(power).clamp(min=1)[..., None])
    other = (weights * problem.sinr(clipped).log1p()).sum(-1)
    return choose(other > value, clipped, precoders), torch.maximum(other, value)


def _step(problem: Problem, state: _State, count: int) -> _State:
    found = play(problem, Duals(state.log_q, state.log_power))
    # At first, duality would pour the power of an overloaded network into its weakest UEs.
    power = equal_powers(found) if count < _CAUTIOUS_ROUNDS else found.power
    precoders, value = feasible(problem, found.links, power, state.weights)
    better = ~state.done & (value > state.value)
    idle = (state.idle + 1).masked_fill(value > state.value * (1 + _STALL), 0)
    precoders = choose(better, precoders, state.precoders) if count else precoders
    value, done = torch.where(better, value, state.value), state.done | (idle >= _PATIENCE)
    return _State(*advance(found, power, state.weights), state.weights, precoders, value, idle, done)


def sum_rate(problem: Problem, weights: Tensor | None = None, iterations: int = ITERATIONS) -> Tensor:
    """The best feasible precoders met in up to `iterations` rounds, for `weights` α `[S, K]`."""
    duals = start(problem)
    weights, zero = (
        torch.ones_like(duals.log_power) if weights is None else weights,
        torch.zeros_like(duals.log_q[:, 0]),
    )
    duals = Duals(duals.log_q, weights.clamp(min=1e-300).log()).floored(LEAST_LOG_POWER)
    return iterate(problem, _State(*duals, weights, zero, zero, zero, zero > 0), _step, iterations).precoders
