"""One round of either iteration, and the loop in which each member of a batch stops on its own."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from cfbeam._numerics.checks import has_values, read
from cfbeam._numerics.duality.problem import Directions, Problem
from cfbeam._numerics.linalg import eye, safe_divide, solve

State = TypeVar("State", bound=tuple)
_LEAST_LOG_NOISE = -16.1  # 1e-7 of the largest q, for APs whose limit does not bind
_LEAST_LOG_POWER = -70.0
_FIRST_READ = 12


class Duals(NamedTuple):
    """The M + K numbers that fix a precoder. A constant added to either changes nothing."""

    log_q: Tensor  # [S, M]
    log_power: Tensor  # log λ  [S, K]

    def floored(self, least_log_power: float = _LEAST_LOG_POWER) -> "Duals":
        q, power = (x - x.amax(-1, keepdim=True) for x in self)
        return Duals(q.clamp(min=_LEAST_LOG_NOISE), power.clamp(min=least_log_power))


class Round(NamedTuple):
    links: Directions
    q: Tensor  # [S, M], with a mean of 1
    dual_power: Tensor  # λ  [S, K], with the same sum
    dual_sinr: Tensor  # [S, K]
    power: Tensor  # the downlink powers that give every UE its dual SINR  [S, K]
    load: Tensor  # under those powers  [S, M]


def play(problem: Problem, duals: Duals, sweeps: int | None = None) -> Round:
    """The directions for `duals`, and their downlink powers: from a K×K solve, or from `sweeps` products."""
    q, dual_power = (x.softmax(-1) * duals.log_q.shape[-1] for x in duals)
    links = problem.directions(q, dual_power)
    weight = safe_divide(1, links.dual_disturbance(q, dual_power))
    # In terms of x_k = p_k / weight_k the system is x = λ + T x, and the columns of T add up to less than 1.
    T = dual_power[..., None] * (links.leakage * weight[..., None]).mT
    if sweeps is None:
        x = solve(eye(T.shape[-1], T) - T, dual_power[..., None])[..., 0].clamp(min=0)
    else:
        noise_share = (links.norm * q[..., None]).sum(-2) * weight
        x = dual_power / noise_share.clamp(min=1e-30).sqrt()
        for _ in range(sweeps):  # the total power is known, which removes the slowest mode
            x = dual_power + (T @ x[..., None])[..., 0]
            x = x * safe_divide(dual_power.sum(-1), (x * noise_share).sum(-1))[..., None]
    return Round(links, q, dual_power, dual_power * links.signal * weight, x * weight, links.load(x * weight))


def choose(condition: Tensor, new: Tensor, old: Tensor) -> Tensor:
    """`new` for the members `[S]` where `condition` holds."""
    return torch.where(condition.view(-1, *[1] * (new.ndim - 1)), new, old)


def iterate(problem: Problem, state: State, step: Callable[[Any, State, int], State], iterations: int) -> State:
    """Apply `step` until `state.done` holds for all. A step must leave the result of a finished member alone.

    The flags are read at ever longer intervals, and finished members then leave the batch.
    """
    finished: list[Any] = []
    order: list[int] = []
    places = list(range(len(state[0])))
    next_read = _FIRST_READ
    for count in range(iterations):
        state = step(problem, state, count)
        done = state.done  # type: ignore[attr-defined]
        if count + 1 < next_read or count + 1 == iterations or not has_values(done):
            continue
        flags = read(done)
        next_read = next_read + max(_FIRST_READ, next_read // 2)
        if all(flags):
            break
        if any(flags):
            leave, stay = ([at for at, flag in enumerate(flags) if flag == side] for side in (True, False))
            finished.append([x[leave] for x in state])
            order = order + [places[at] for at in leave]
            places = [places[at] for at in stay]
            index = torch.tensor(stay, device=done.device)
            problem = problem.rows(index)
            state = type(state)(*(x[index] for x in state))
    if not finished:
        return state
    back = torch.tensor(order + places, device=state[0].device).argsort()
    return type(state)(*(torch.cat(parts)[back] for parts in zip(*finished, state, strict=True)))
