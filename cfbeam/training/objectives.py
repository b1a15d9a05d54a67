"""What training maximises, as a function of the per-UE SE `[K]` of the UEs that are served."""

from collections.abc import Callable

from torch import Tensor

_FLOOR = 1e-6  # bit/s/Hz; keeps the logarithm of a silent UE finite
_SHARPNESS = 30.0


def _log(se: Tensor) -> Tensor:
    return (se + _FLOOR).log()


def _soft_minimum(se: Tensor) -> Tensor:
    # On a log scale, so that a setup with one very weak UE counts as much as any other.
    return -(-_SHARPNESS * _log(se)).logsumexp(-1) / _SHARPNESS


Objective = Callable[[Tensor], Tensor]

# For each name: what is climbed, and what validation reports in bit/s/Hz.
OBJECTIVES: dict[str, tuple[Objective, Objective]] = {
    "sum-se": (Tensor.mean, Tensor.mean),
    "max-min": (_soft_minimum, Tensor.min),
    "proportional-fairness": (lambda se: _log(se).mean(), lambda se: _log(se).mean().exp()),
}
