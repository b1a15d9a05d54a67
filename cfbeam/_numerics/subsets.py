"""Padded index sets, so that work on clusters costs what the clusters hold."""

import torch
from torch import Tensor

from cfbeam._numerics.checks import has_values


def members(mask: Tensor) -> Tensor:
    """Indices `[..., W]` that list each row's true entries first; W is the largest count.

    Shorter rows are padded with indices of false entries, so a row never repeats an index. Waits for the device.
    """
    width = max(int(mask.sum(-1).max()), 1) if has_values(mask) else mask.shape[-1]
    return torch.argsort(~mask, dim=-1, stable=True)[..., :width]


def _flat(index: Tensor, length: int) -> Tensor:
    """`index` as places in rows of this `length` that are laid end to end."""
    rows = index.reshape(-1, index.shape[-1])
    row_starts = length * torch.arange(len(rows), device=index.device)
    return (rows + row_starts[:, None]).flatten()


def take(x: Tensor, index: Tensor) -> Tensor:
    """`x[..., index, *rest]` along the axis that is the last of `index`."""
    axis = index.ndim - 1
    return x.flatten(0, axis).index_select(0, _flat(index, x.shape[axis])).unflatten(0, index.shape)


def put(x: Tensor, index: Tensor, length: int) -> Tensor:
    """The inverse of `take`: `x` placed at `index` among `length` zeros."""
    rows = x.flatten(0, index.ndim - 1)
    full = rows.new_zeros(index.shape[:-1].numel() * length, *rows.shape[1:])
    return full.index_copy(0, _flat(index, length), rows).unflatten(0, (*index.shape[:-1], length))


def take_blocks(x: Tensor, index: Tensor) -> Tensor:
    """`take` for tensors with a leading block axis."""
    return take(x.movedim(0, -1), index).movedim(-1, 0)


def put_blocks(x: Tensor, index: Tensor, length: int) -> Tensor:
    """`put` for tensors with a leading block axis."""
    return put(x.movedim(0, -1), index, length).movedim(-1, 0)
