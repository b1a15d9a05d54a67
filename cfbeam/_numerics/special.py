"""Special functions that PyTorch lacks."""

import math

import torch
from torch import Tensor

_EULER = 0.5772156649015329
_TERMS = 40


def mean_log1p_exponential(s: Tensor) -> Tensor:
    """E ln(1 + s X) for X ~ Exp(1), which is exp(1/s) E₁(1/s), without overflow at small s."""
    x = 1 / s.clamp(min=0.5)
    series = torch.zeros_like(x)
    for n in range(_TERMS - 15, 0, -1):
        series = (series + 1 / (n * math.factorial(n))) * -x
    small = s.clamp(max=0.5)
    fraction = torch.zeros_like(s)
    for n in range(_TERMS, 0, -1):  # the continued fraction of E₁, multiplied through by s
        fraction = (n * small).square() / (1 + (2 * n + 1) * small - fraction)
    return torch.where(s > 0.5, x.exp() * (-_EULER - x.log() - series), small / (1 + small - fraction))
