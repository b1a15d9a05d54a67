"""Numba twins of the per-block operations, for the CPU. `twin` is all that the rest of cfbeam sees of them.

A kernel that is in Numba's cache is always used. One that is not is compiled only when its plain form has cost,
or is expected to cost, more time than compiling would.
"""

import functools
import os
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from cfbeam._numerics.checks import has_values, is_transformed

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

LEAST_ENTRIES = 1024  # per block; below this, loading Numba costs more than it saves
COMPILE_SECONDS = 4.0  # about what one kernel takes
_LEAST_BLOCKS = 4  # fewer would leave most SIMD lanes empty

may_compile: ContextVar[bool] = ContextVar("may compile", default=False)
waited: ContextVar[float] = ContextVar("seconds spent on loading and compiling", default=0.0)
_repeats: ContextVar[float] = ContextVar("repeats", default=1.0)
_plain_seconds: dict[tuple, float] = defaultdict(float)


class Declined(Exception):
    """The kernel is not compiled yet, or does not suit these shapes."""


@contextmanager
def expecting(repeats: float) -> Iterator[None]:
    """Announce that the work so far will be repeated this many times more."""
    token = _repeats.set(repeats)
    try:
        yield
    finally:
        _repeats.reset(token)


def working_time() -> float:
    """A clock in seconds that stands still while this thread waits for a kernel."""
    return time.perf_counter() - waited.get()


def _applies(arguments: tuple[Any, ...]) -> bool:
    if is_transformed() or os.environ.get("CFBEAM_FUSED") == "0":
        return False
    tensors = [x for x in arguments if isinstance(x, Tensor)]
    blocks = len(arguments[0])
    if blocks < _LEAST_BLOCKS or max(x.numel() // (blocks if len(x) == blocks else 1) for x in tensors) < LEAST_ENTRIES:
        return False
    return all(x.is_cpu and has_values(x) and not (x.requires_grad and torch.is_grad_enabled()) for x in tensors)


def twin(plain: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run the function of the same name in `glue` where it applies and pays. The first argument is `[B, ...]`."""

    @functools.wraps(plain)
    def either(*arguments: Any, **options: Any) -> Result:
        if options or not _applies(arguments):
            return plain(*arguments, **options)
        start = time.perf_counter()
        from cfbeam._numerics.kernels import glue  # Numba takes half a second to load

        waited.set(waited.get() + time.perf_counter() - start)
        key = (plain.__name__, arguments[0].dtype, *(x for x in arguments if isinstance(x, str)))
        token = may_compile.set(_plain_seconds[key] * _repeats.get() >= COMPILE_SECONDS)
        try:
            with suppress(Declined):
                return getattr(glue, plain.__name__)(*arguments)
        finally:
            may_compile.reset(token)
        start = working_time()
        result = plain(*arguments, **options)
        _plain_seconds[key] += working_time() - start
        return result

    return either
