"""Special functions that PyTorch lacks."""

import math

import torch
from torch import Tensor

_EULER = 0.5772156649015329
_SERIES_ABOVE = 0.5  # the s from which the series is used, and below which the continued fraction is
_SERIES_TERMS = 25
_FRACTION_TERMS = 40


def mean_log1p_exponential(s: Tensor) -> Tensor:
    """E ln(1 + s X) for X ~ Exp(1), which is exp(1/s) E₁(1/s), without overflow at small s."""
    large = _by_series(s.clamp(min=_SERIES_ABOVE))
    small = _by_continued_fraction(s.clamp(max=_SERIES_ABOVE))
    return torch.where(s > _SERIES_ABOVE, large, small)


def _by_series(s: Tensor) -> Tensor:
    """From E₁(x) = −γ − ln x − Σ_n (−x)ⁿ/(n n!)."""
    x = 1 / s
    series = torch.zeros_like(x)
    for n in range(_SERIES_TERMS, 0, -1):
        series = (series + 1 / (n * math.factorial(n))) * -x
    return x.exp() * (-_EULER - x.log() - series)


def _by_continued_fraction(s: Tensor) -> Tensor:
    """From the continued fraction of E₁, multiplied through by s."""
    fraction = torch.zeros_like(s)
    for n in range(_FRACTION_TERMS, 0, -1):
        fraction = (n * s).square() / (1 + (2 * n + 1) * s - fraction)
    return s / (1 + s - fraction)
