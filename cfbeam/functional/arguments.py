"""Checks on the shapes and dtypes of plain tensors, and their broadcasting."""

from typing import Any

import torch
from torch import Tensor

from cfbeam._numerics.checks import require
from cfbeam.errors import InputError

Real = Tensor | float


def check_vectors(name: str, x: Any, like: Tensor | None = None) -> None:
    if not isinstance(x, Tensor) or x.dtype not in (torch.complex64, torch.complex128):
        raise InputError(f"{name} must be a complex64 or complex128 tensor, not {getattr(x, 'dtype', type(x))}")
    if x.ndim < 3 or x.numel() == 0:
        raise InputError(f"{name} must have shape [..., M, K, N], not {list(x.shape)}")
    if like is not None and (x.shape != like.shape or x.dtype != like.dtype):
        raise InputError(
            f"{name} must be {like.dtype} {list(like.shape)} like the channels, not {x.dtype} {list(x.shape)}"
        )


def broadcast(name: str, x: Tensor, shape: tuple[int, ...], axes: str) -> Tensor:
    """`x` expanded to `shape`."""
    sizes = zip(reversed(x.shape), reversed(shape), strict=False)
    if x.ndim > len(shape) or any(own != 1 and own != needed for own, needed in sizes):
        raise InputError(f"{name} must broadcast to [{axes}] = {list(shape)}, but has shape {list(x.shape)}")
    return x.expand(shape)


def real(name: str, x: Real, like: Tensor, positive: bool = False) -> Tensor:
    """Powers or weights as a checked float64 tensor on the device of `like`."""
    if isinstance(x, Tensor) and x.is_complex():
        raise InputError(f"{name} must be real")
    values = x.double() if isinstance(x, Tensor) else torch.tensor(x, dtype=torch.float64, device=like.device)
    allowed = (values > 0 if positive else values >= 0) & (values < torch.inf)
    require(allowed, f"{name} must be finite and {'positive' if positive else 'not negative'}")
    return values


def mask(serving: Tensor, shape: tuple[int, ...]) -> Tensor:
    if serving.dtype != torch.bool:
        raise InputError(f"serving must be a bool tensor, not {serving.dtype}")
    return broadcast("serving", serving, shape, "..., M, K")
