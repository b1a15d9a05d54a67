"""Message passing on the AP–UE links, which no relabelling of APs or UEs can change."""

import torch
from torch import Tensor, nn

from cfbeam._numerics.linalg import safe_divide


def mlp(inputs: int, width: int, outputs: int, *, start_at_zero: bool = False) -> nn.Sequential:
    """A perceptron with one hidden layer. If `start_at_zero`, it returns 0 until it is trained."""
    last = nn.Linear(width, outputs)  # made first: a seed's initial weights depend on the order
    if start_at_zero:
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)
    return nn.Sequential(nn.Linear(inputs, width), nn.SiLU(), last)


def stack_features(*columns: Tensor) -> Tensor:
    """The columns, broadcast against each other and stacked in order on a new last axis."""
    return torch.stack(torch.broadcast_tensors(*columns), -1)


def log_features(*, dtype: torch.dtype, **columns: Tensor) -> Tensor:
    """Non-negative quantities of any size as inputs of order 1, on a new last axis. Their names are for the reader."""
    sizes = stack_features(*columns.values()).clamp(min=0)
    return (sizes + 1e-6).log().to(dtype) / 4


def soft_limit(x: Tensor, limit: float) -> Tensor:
    """`x` where it is small, bent smoothly so that it stays within ±`limit`."""
    return limit * torch.tanh(x / limit)


def shares(weights: Tensor, axis: int) -> Tensor:
    """`weights`, scaled to add up to 1 along `axis`."""
    return safe_divide(weights, weights.sum(axis, keepdim=True))


class LinkLayer(nn.Module):
    """Updates each link's state from weighted means over its AP's links, its UE's links and its pilot's links.

    The weights sum to 1, so the layer's inputs keep their scale at any M and K.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.own = nn.Linear(width, width)
        self.from_ap = nn.Linear(width, width)
        self.from_ue = nn.Linear(width, width)
        self.from_pilot = nn.Linear(width, width)
        self.out = nn.Linear(width, width)

    def forward(self, state: Tensor, weight: Tensor, coupled: Tensor) -> Tensor:
        """The next state.

        Args:
            state: `[..., M, K, width]`.
            weight: each link's weight in the means, `[..., M, K]`.
            coupled: which UEs share a pilot, `[..., K, K]` bool.
        """
        x = self.norm(state)
        weight = weight.to(state.dtype) + 1e-12
        at_ap = (shares(weight, -1)[..., None] * x).sum(-2, keepdim=True)
        at_ue = (shares(weight, -2)[..., None] * x).sum(-3, keepdim=True)
        on_pilot = shares(weight[..., None, :] * coupled[..., None, :, :], -1) @ x
        mixed = self.own(x) + self.from_ap(at_ap) + self.from_ue(at_ue) + self.from_pilot(on_pilot)
        return state + self.out(nn.functional.silu(mixed))
