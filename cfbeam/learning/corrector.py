"""A small network on the APs and UEs that corrects one round of a dual iteration. It serves any size and SNR."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from cfbeam._numerics.duality.rounds import Duals, Round
from cfbeam.learning.graph import mlp, shares

AP_FEATURES = 7
UE_FEATURES = 9
_REACH = 8.0  # of a feature and of a correction, as a logarithm


class View(NamedTuple):
    """What the network sees: logarithms at the nodes, and weights on the edges."""

    aps: Tensor  # [S, M, AP_FEATURES]
    ues: Tensor  # [S, K, UE_FEATURES]
    links: Tensor  # [S, M, K]
    others: Tensor  # a second weight on the links
    leaks: Tensor | None  # [S, K, K]


def _log(x: Tensor) -> Tensor:
    return (x + 1e-30).log()


def _relative(x: Tensor) -> Tensor:
    return _log(x) - _log(x.mean(-1, keepdim=True))


def _features(*columns: Tensor) -> Tensor:
    return (torch.stack(torch.broadcast_tensors(*columns), -1) / 3).clamp(-_REACH, _REACH)


def first_view(strength: Tensor, duals: Duals, antennas: int) -> View:
    """Before any solve, from the links' SNRs `[S, M, K]`."""
    M, K = strength.shape[-2:]
    per_ue = strength.sum(-2)
    per_ap = strength.sum(-1)
    of_ue = shares(strength + 1e-30, -2)
    of_ap = shares(strength + 1e-30, -1)
    one = torch.ones_like(per_ap[:, :1])
    crowd = _log(one * K / (M * antennas))
    claim = shares(of_ue, -1)
    aps = _features(
        _log(per_ap),
        _relative(per_ap),
        _relative(of_ue.sum(-1)),
        _log(of_ue.amax(-1)),
        _log(claim.square().sum(-1)),
        crowd,
        _log(one * antennas),
    )
    ues = _features(
        _log(per_ue),
        _relative(per_ue),
        duals.log_power.clamp(min=-24),
        _log(of_ue.square().sum(-2)),
        _log(of_ap.sum(-2)),
        _log((of_ue * of_ap).sum(-2)),
        _log((of_ue * claim).sum(-2)),
        crowd,
        _log(one * antennas),
    )
    return View(aps, ues, of_ue, of_ue.sqrt() * of_ap.sqrt(), None)


def round_view(found: Round, strength: Tensor) -> View:
    """After a solve."""
    links = found.links
    level = _log(found.dual_sinr)
    radiated = links.norm * found.power[:, None] + 1e-30
    noise = (links.norm * found.q[..., None]).sum(-2)
    priced = shares(radiated * found.q[..., None], -2)
    peak = _log(found.load.amax(-1, keepdim=True))
    disturbance = links.dual_disturbance(found.q, found.dual_power)
    aps = _features(
        _log(found.q),
        _log(found.load),
        6 * _log(found.load).tanh(),
        6 * (_log(found.load) - peak).tanh(),
        _log(priced.amax(-1)),
        _log(shares(radiated, -1).square().sum(-1)),
        peak,
    )
    ues = _features(
        _log(found.dual_power),
        level,
        6 * (level - level.mean(-1, keepdim=True)).tanh(),
        _log(noise) - _log(disturbance),
        _log(links.interference(found.power) + 1),
        _relative(found.power * noise),
        _log(priced.square().sum(-2)),
        _log(links.signal) - _log(noise) - _log((strength / found.q[..., None]).sum(-2)),
        _log(links.sinr(links.at_limit(found.power))) - level,
    )
    return View(aps, ues, radiated, priced, links.leakage * (found.power[..., None] * found.dual_power[:, None]))


class Corrector(nn.Module):
    """Updates a state at each AP and UE by message passing, and reads corrections off it. Untrained, they are 0."""

    def __init__(self, width: int, outputs: int, passes: int = 2) -> None:
        super().__init__()
        self.ap_in = nn.Linear(AP_FEATURES, width)
        self.ue_in = nn.Linear(UE_FEATURES, width)
        self.at_ues = nn.ModuleList(mlp(6 * width, width, width) for _ in range(passes))
        self.at_aps = nn.ModuleList(mlp(3 * width, width, width) for _ in range(passes))
        self.ap_out = mlp(width, width, 2, start_at_zero=True)
        self.ue_out = mlp(width, width, outputs, start_at_zero=True)

    def forward(self, view: View, state: tuple[Tensor, Tensor] | None) -> tuple[tuple[Tensor, Tensor], Tensor, Tensor]:
        """The new state, and the corrections `[S, M, 2]` and `[S, K, outputs]` in double precision."""
        dtype = self.ap_in.weight.dtype
        ap = self.ap_in(view.aps.to(dtype))
        ue = self.ue_in(view.ues.to(dtype))
        ap, ue = (ap, ue) if state is None else (ap + state[0], ue + state[1])

        def edges(weights: Tensor) -> Tensor:
            # Weights too small to matter would become denormal, which is slow.
            return shares(weights + 1e-30, -1).clamp(min=1e-12).to(dtype)

        to_aps, to_ues = (
            [edges(x) for x in pair] for pair in ((view.links, view.others), (view.links.mT, view.others.mT))
        )
        leaks = view.others.mT @ view.others if view.leaks is None else view.leaks
        among_ues = edges(leaks), edges(leaks.mT)
        for at_ues, at_aps in zip(self.at_ues, self.at_aps, strict=True):
            everyone = ue.mean(-2, keepdim=True).expand_as(ue)
            ue = ue + at_ues(torch.cat([ue, everyone, *(x @ ap for x in to_ues), *(x @ ue for x in among_ues)], -1))
            ap = ap + at_aps(torch.cat([ap, *(x @ ue for x in to_aps)], -1))
        ap_out, ue_out = (_REACH * torch.tanh(x / _REACH).double() for x in (self.ap_out(ap), self.ue_out(ue)))
        return (
            (nn.functional.layer_norm(ap, ap.shape[-1:]), nn.functional.layer_norm(ue, ue.shape[-1:])),
            ap_out,
            ue_out,
        )
