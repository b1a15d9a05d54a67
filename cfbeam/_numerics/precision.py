"""Matrix products in full single precision, whatever the program has asked of PyTorch.

TF32 keeps 10 bits of each factor, and bfloat16 keeps 7. An MMSE system built from them may not be positive definite.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import torch

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_SWITCHES: tuple[Any, ...] = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]
_INHERITED = "none"
_FULL = "ieee"


class _Setting(NamedTuple):
    """PyTorch keeps an older, overall setting beside each backend's, and refuses to read one that disagrees."""

    overall: str
    per_backend: list[str]

    def restore(self) -> None:
        torch.set_float32_matmul_precision(self.overall)
        for switch, value in zip(_SWITCHES, self.per_backend, strict=True):
            switch.fp32_precision = value


def _switch_to_full() -> _Setting | None:
    """Returns the setting that it replaced, or None if the precision was full."""
    if all(switch.fp32_precision in (_INHERITED, _FULL) for switch in _SWITCHES):
        return None
    per_backend = []
    for switch in _SWITCHES:
        in_force = switch.fp32_precision
        switch.fp32_precision = _INHERITED  # reading it now gives the wider setting, which it must go on following
        per_backend.append(_INHERITED if switch.fp32_precision == in_force else in_force)
        switch.fp32_precision = _FULL
    overall = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")
    return _Setting(overall, per_backend)


class _FullPrecision:
    """All threads share the setting, so the first call to enter changes it, and the last to leave restores it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.calls = 0
        self.replaced: _Setting | None = None

    def __enter__(self) -> None:
        with self.lock:
            self.replaced = _switch_to_full() or self.replaced
            self.calls += 1

    def __exit__(self, *_: Any) -> None:
        with self.lock:
            self.calls -= 1
            if self.calls == 0 and self.replaced:
                self.replaced.restore()
                self.replaced = None


_guard = _FullPrecision()


def full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make `function` run without TF32. Under `torch.compile`, which cannot trace the switch, it changes nothing."""

    @functools.wraps(function)
    def guarded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if torch.compiler.is_compiling():
            return function(*args, **kwargs)
        with _guard:
            return function(*args, **kwargs)

    # The compiler allows a few variants for each code object, so the guarded functions must not share one.
    guarded.__code__ = guarded.__code__.replace(co_name=function.__name__)  # type: ignore[attr-defined]
    return guarded
