"""Path loss and shadowing: the parts of a `Scenario` that can be replaced by any function of the same form."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from cfbeam._numerics.linalg import psd_factor


class Geometry(NamedTuple):
    """What shadowing may depend on.

    Attributes:
        ap_positions: `[..., M, 2]` metres.
        ue_positions: `[..., K, 2]` metres.
        period: the side of the square if distances wrap around it, else None.
        halving_distance: the metres over which the shadowing's correlation halves.
    """

    ap_positions: Tensor
    ue_positions: Tensor
    period: float | None
    halving_distance: float

    def distances(self, first: Tensor, second: Tensor) -> Tensor:
        """From each of the positions `[..., A, 2]` to each of `[..., B, 2]`, as `[..., A, B]`."""
        return offsets(first, second, self.period).norm(dim=-1)

    def correlation(self, positions: Tensor) -> Tensor:
        return 2 ** (self.distances(positions, positions) / -self.halving_distance)


PathLoss = Callable[[Tensor], Tensor]  # from distances in metres to losses in dB
Shadowing = Callable[..., Tensor]  # from a Geometry and N(0, 1) draws [..., M, K] to shadowing of variance 1


def offsets(first: Tensor, second: Tensor, period: float | None) -> Tensor:
    offset = second[..., None, :, :2] - first[..., :, None, :2]
    return offset if period is None else offset - period * torch.round(offset / period)


@dataclass(frozen=True)
class LogDistance:
    """The path loss `at_one_metre` + `slope` log₁₀ d in dB, for distances d of any shape in metres."""

    at_one_metre: float = 34.53
    slope: float = 38.0

    def __call__(self, distance: Tensor) -> Tensor:
        return self.at_one_metre + self.slope * distance.log10()


@dataclass(frozen=True)
class ThreeSlope:
    """The path loss L + 15 log₁₀ max(d, far) + 20 log₁₀ max(d, near) in dB, with lengths in km (Ngo et al. 2017).

    L is the Hata–COST231 constant for `frequency` in MHz. All arguments that are lengths are in metres. Links
    shorter than `far` have no shadowing.
    """

    frequency: float = 1900.0
    ap_height: float = 15.0
    ue_height: float = 1.65
    near: float = 10.0
    far: float = 50.0

    @property
    def unshadowed_within(self) -> float:
        return self.far

    def __call__(self, distance: Tensor) -> Tensor:
        f = math.log10(self.frequency)
        constant = (
            46.3 + 33.9 * f - 13.82 * math.log10(self.ap_height) - (1.1 * f - 0.7) * self.ue_height + 1.56 * f - 0.8
        )
        return (
            constant
            + 15 * (distance.clamp(min=self.far) / 1000).log10()
            + 20 * (distance.clamp(min=self.near) / 1000).log10()
        )


@dataclass(frozen=True)
class UncorrelatedShadowing:
    """Independent shadowing on every link, `[..., M, K]`."""

    def __call__(self, geometry: Geometry, normal: Tensor) -> Tensor:
        return normal


@dataclass(frozen=True)
class CorrelatedShadowing:
    """(a_m + b_k)/√2 `[..., M, K]`, for two Gaussian fields whose correlation wraps around with the distances."""

    def draws(self, aps: int, ues: int) -> list[tuple[int, ...]]:
        """The shapes of the N(0, 1) draws that a call takes."""
        return [(ues,), (aps,)]

    def __call__(self, geometry: Geometry, per_ue: Tensor, per_ap: Tensor) -> Tensor:
        def field(positions: Tensor, normal: Tensor) -> Tensor:
            # A wrapped correlation can be slightly indefinite, which Cholesky would not survive.
            values, vectors = torch.linalg.eigh(geometry.correlation(positions))
            return vectors @ (values.clamp(min=0).sqrt()[..., None] * (vectors.mT @ normal[..., None]))

        return 0.5**0.5 * (field(geometry.ap_positions, per_ap) + field(geometry.ue_positions, per_ue).mT)


@dataclass(frozen=True)
class PlanarShadowing:
    """The shadowing of the paper and the book, whose correlation ignores the wrap-around.

    If `shared`, it is (a_m + b_k)/√2; if not, APs are independent. `elementwise` takes the root of the UEs'
    covariance entry by entry.
    """

    shared: bool
    elementwise: bool

    def draws(self, aps: int, ues: int) -> list[tuple[int, ...]]:
        return [(ues,), (aps,)] if self.shared else [(aps, ues)]

    def __call__(self, geometry: Geometry, *normal: Tensor) -> Tensor:
        plane = geometry._replace(period=None)
        among_ues = plane.correlation(plane.ue_positions)
        ue_root = among_ues.sqrt() if self.elementwise else psd_factor(among_ues)
        if not self.shared:
            return normal[0] @ ue_root.mT
        per_ap = psd_factor(plane.correlation(plane.ap_positions)) @ normal[1][..., None]
        return 0.5**0.5 * (per_ap + (ue_root @ normal[0][..., None]).mT)
