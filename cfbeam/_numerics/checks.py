"""Checks on tensors. Reading one makes a GPU wait, so inside `deferred` they are all read at once."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import torch
from torch import Tensor
from torch._C import _functorch
from torch._subclasses.fake_tensor import is_fake

from cfbeam.errors import InputError


class _Check(NamedTuple):
    holds: Tensor
    message: str
    warning: type[Warning] | None


_pending: ContextVar[list[_Check] | None] = ContextVar("pending checks", default=None)
_collected: ContextVar[list[Warning] | None] = ContextVar("collected warnings", default=None)


def has_values(x: Tensor) -> bool:
    """False for tensors that cannot be read: meta and fake ones, and those under `vmap` or `torch.compile`."""
    if torch.compiler.is_compiling():
        return False
    while _functorch.is_gradtrackingtensor(x):
        x = _functorch.get_unwrapped(x)
    return not (x.is_meta or _functorch.is_batchedtensor(x) or (type(x) is not Tensor and is_fake(x)))


def is_transformed() -> bool:
    """Whether `torch.func`, forward-mode gradients or `torch.compile` are tracing, which need plain operations."""
    return (
        torch.compiler.is_compiling()
        or torch._C._are_functorch_transforms_active()
        or torch.autograd.forward_ad._current_level >= 0
    )


def require(condition: Tensor, message: str) -> None:
    """Raise an `InputError` unless `condition` holds everywhere."""
    _submit(condition, message, None)


def expect(condition: Tensor, message: str, warning: type[Warning]) -> None:
    """Warn unless `condition` holds everywhere."""
    _submit(condition, message, warning)


def _submit(condition: Tensor, message: str, warning: type[Warning] | None) -> None:
    if not has_values(condition):
        return
    check = _Check(condition.all(), message, warning)
    pending = _pending.get()
    if pending is None:
        _report([check], [bool(check.holds)])
    else:
        pending.append(check)


def _report(checks: list[_Check], verdicts: list[bool]) -> None:
    failed = dict.fromkeys((c.message, c.warning) for c, holds in zip(checks, verdicts, strict=True) if not holds)
    for message in (message for message, warning in failed if warning is None):
        raise InputError(message)
    for message, warning in failed:
        warn((warning or UserWarning)(message))


def warn(warning: Warning) -> None:
    if (collected := _collected.get()) is None:
        warnings.warn(warning, stacklevel=2)
    else:
        collected.append(warning)


def read(*flags: Tensor) -> list[bool]:
    """The values of boolean tensors, flattened. The checks that are pending travel in the same read."""
    pending = _pending.get() or []
    checks = list(pending)
    parts = [*(check.holds for check in pending), *flags]
    pending.clear()
    values = torch.cat([x.reshape(-1).to(parts[-1].device) for x in parts]).tolist() if parts else []
    _report(checks, values[: len(checks)])
    return values[len(checks) :]


@contextmanager
def deferred() -> Iterator[None]:
    """Put the checks off until the block ends. If it fails, a failed check is reported as the cause."""
    if _pending.get() is not None:
        yield
        return
    token = _pending.set([])
    try:
        try:
            yield
        except Exception:
            read()
            raise
        read()
    finally:
        _pending.reset(token)


@contextmanager
def collected_warnings() -> Iterator[list[Warning]]:
    """Keep this thread's warnings from `expect` and `warn` in a list, in place of raising them."""
    found: list[Warning] = []
    token = _collected.set(found)
    try:
        yield found
    finally:
        _collected.reset(token)
