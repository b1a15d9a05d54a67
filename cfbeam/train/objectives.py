"""What training maximises: from the SE `[..., K]` and the UEs that are served to one number per setup."""

from collections.abc import Callable

import torch
from torch import Tensor

_FLOOR = 1e-6  # bit/s/Hz; keeps the logarithm of a silent UE finite
_SHARPNESS = 30.0


def _log(se: Tensor) -> Tensor:
    return (se + _FLOOR).log()


def _mean(values: Tensor, served: Tensor) -> Tensor:
    return (values * served).sum(-1) / served.sum(-1)


def _soft_minimum(se: Tensor, served: Tensor) -> Tensor:
    # On a log scale, so that a setup with one very weak UE counts as much as any other.
    return -(-_SHARPNESS * _log(se)).masked_fill(~served, -torch.inf).logsumexp(-1) / _SHARPNESS


Objective = Callable[[Tensor, Tensor], Tensor]

# For each name: what is climbed, and what validation reports in bit/s/Hz.
OBJECTIVES: dict[str, tuple[Objective, Objective]] = {
    "sum-se": (_mean, _mean),
    "max-min": (_soft_minimum, lambda se, served: se.masked_fill(~served, torch.inf).amin(-1)),
    "proportional-fairness": (
        lambda se, served: _mean(_log(se), served),
        lambda se, served: _mean(_log(se), served).exp(),
    ),
}
