"""Message passing on the AP–UE links, which no relabelling of APs or UEs can change."""

import torch
from torch import Tensor, nn

from cfbeam._numerics.linalg import safe_divide


def mlp(inputs: int, width: int, outputs: int, *, start_at_zero: bool = False) -> nn.Sequential:
    last = nn.Linear(width, outputs)
    if start_at_zero:
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)
    return nn.Sequential(nn.Linear(inputs, width), nn.SiLU(), last)


def log_features(*, like: Tensor, **columns: Tensor) -> Tensor:
    """Non-negative quantities of any size as inputs of order 1, stacked in order on a new last axis."""
    return (torch.stack(torch.broadcast_tensors(*columns.values()), -1).clamp(min=0) + 1e-6).log().to(like.dtype) / 4


def shares(weights: Tensor, axis: int) -> Tensor:
    return safe_divide(weights, weights.sum(axis, keepdim=True))


class LinkLayer(nn.Module):
    """Updates each link's state from weighted means over its AP's links, its UE's links and its pilot's links.

    The weights sum to 1, so the layer's inputs keep their scale at any M and K.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.own, self.from_ap, self.from_ue, self.from_pilot = (nn.Linear(width, width) for _ in range(4))
        self.out = nn.Linear(width, width)

    def forward(self, state: Tensor, weight: Tensor, coupled: Tensor) -> Tensor:
        """`state` is `[..., M, K, width]`, `weight` `[..., M, K]` and `coupled` `[..., K, K]` bool."""
        x = self.norm(state)
        weight = weight.to(state.dtype) + 1e-12
        at_ap = (shares(weight, -1)[..., None] * x).sum(-2, keepdim=True)
        at_ue = (shares(weight, -2)[..., None] * x).sum(-3, keepdim=True)
        on_pilot = shares(weight[..., None, :] * coupled[..., None, :, :], -1) @ x
        mixed = self.own(x) + self.from_ap(at_ap) + self.from_ue(at_ue) + self.from_pilot(on_pilot)
        return state + self.out(nn.functional.silu(mixed))
