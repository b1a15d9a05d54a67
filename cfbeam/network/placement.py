"""Where positions are drawn, and where a cellular network's arrays stand."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from cfbeam.errors import InputError


class Region(NamedTuple):
    """A rectangle in which `Scenario.layout` draws positions uniformly.

    Attributes:
        corner: its least x and y in metres.
        size: its width and height in metres.

    Examples:
        >>> import cfbeam, torch
        >>> street = cfbeam.Region(corner=(100, 0), size=(400, 20))
        >>> street.place(torch.tensor([0.5, 0.5])).tolist()
        [300.0, 10.0]
    """

    corner: tuple[float, float]
    size: tuple[float, float]

    def place(self, shares: Tensor) -> Tensor:
        """Points `[..., 2]` of the unit square as points of this region."""
        if self.corner == (0, 0) and self.size[0] == self.size[1]:
            return self.size[0] * shares
        return shares.new_tensor(self.corner) + shares.new_tensor(self.size) * shares

    def __str__(self) -> str:
        x, y = self.corner
        width, height = self.size
        return f"x from {x:.7g} to {x + width:.7g} m and y from {y:.7g} to {y + height:.7g} m"


def in_square(positions: Tensor, side: float) -> bool:
    """Whether all positions lie in the square from 0 to `side`."""
    ground = positions[..., :2]
    return bool(((ground >= 0) & (ground <= side)).all())


def region_around(positions: Tensor, side: float, square: bool = False) -> Region:
    """The positions' bounding box, widened if it is a line. For one point, or if `square`, the square about them."""
    ground = positions.detach()[..., :2].reshape(-1, 2).double()
    low = ground.amin(0)
    high = ground.amax(0)
    longest = float((high - low).max())
    is_point = longest == 0
    size = torch.full_like(low, side) if square or is_point else (high - low).clamp(min=longest / 4)
    x, y = ((low + high - size) / 2).tolist()
    width, height = size.tolist()
    return Region((x, y), (width, height))


def grid(count: int) -> Tensor:
    """The centres `[count, 2]` of equal cells that tile the unit square, as near to square as `count` allows."""
    rows = max(divisor for divisor in range(1, math.isqrt(count) + 1) if count % divisor == 0)
    return torch.cartesian_prod(_centres(count // rows), _centres(rows))


def _centres(count: int) -> Tensor:
    return (torch.arange(count, dtype=torch.float64) + 0.5) / count


def given_or(name: str, given: Tensor | None, drawn: Tensor) -> Tensor:
    """`given` positions, for every setup of the batch, in place of the `drawn` ones."""
    if given is None:
        return drawn
    if given.shape[:-1] not in (drawn.shape[-2:-1], drawn.shape[:-1]) or given.shape[-1] not in (2, 3):
        raise InputError(f"{name} must have shape [{drawn.shape[-2]}, 2 or 3], not {list(given.shape)}")
    given = given.to(drawn)
    return given if given.ndim == drawn.ndim else given.expand(*drawn.shape[:-1], -1)
