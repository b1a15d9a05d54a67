"""Sums over chunks whose backward pass computes each chunk again, so that memory does not grow with their number."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from itertools import chain, pairwise
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from cfbeam._numerics.checks import is_transformed
from cfbeam._numerics.private import using_weights

_checkpoint = inspect.unwrap(checkpoint)  # its wrapper would load the compiler, for seconds and 80 MB
_MOST_CAST = 2**18  # entries
Chunk = TypeVar("Chunk")
Totals = TypeVar("Totals", bound=tuple)  # a named tuple of tensors and Nones; fields named peak_… keep their maximum


def can_replay() -> bool:
    """`torch.func` allows neither recomputation nor custom gradients, so under it everything is kept."""
    return torch.is_grad_enabled() and not is_transformed()


def wants_adjoint(*inputs: Tensor) -> bool:
    return can_replay() and any(x.requires_grad for x in inputs)


def accumulate(
    chunks: Iterable[Callable[[], Chunk]], reduce: Callable[[Chunk], list[Totals]], modules: Sequence[nn.Module] = ()
) -> list[Totals]:
    """The sum of `reduce` over the chunks, in double precision. Each chunk is a function that can be called again.

    `modules` are those whose weights `reduce` reads.
    """
    totals: list[Any] = []
    weights = [dict(module.named_parameters()) | dict(module.named_buffers()) for module in modules]

    def again(chunk: Callable[[], Chunk], device_marker: Tensor) -> list[Totals]:
        with ExitStack() as stack:  # `functional_call` has put the module's own weights back by the backward pass
            for module, used in zip(modules, weights, strict=True):
                if any(used.get(name) is not x for name, x in module.named_parameters()):
                    stack.enter_context(using_weights(module, used))
            return reduce(chunk())

    for chunk, following in pairwise(chain(chunks, [None])):
        assert chunk is not None
        # Two chunks are kept. The first fills what is cached per setup, which a replay would find filled, and the
        # last is freed before any replay starts.
        differentiated = [x for total in totals for x in total if x is not None and x.requires_grad]
        if differentiated and following and can_replay():  # the marker says whose random state dropout needs
            parts = _checkpoint(again, chunk, differentiated[0].new_empty(0), use_reentrant=False)
        else:
            parts = reduce(chunk())
        totals = [merged(total, part) for total, part in zip(totals or [None] * len(parts), parts, strict=True)]
        del parts  # before the next chunk allocates its own
    return totals


def merged(total: Any, part: Any) -> Any:
    """`total`, which may be None and is used up, with one more chunk's `part`."""

    def merge(name: str, new: Tensor | None) -> Tensor | None:
        if new is None:
            return None
        if total is None:
            return new.to(torch.promote_types(new.dtype, torch.float64), copy=True).resolve_conj()
        old = getattr(total, name)
        if name.startswith("peak_"):
            return torch.maximum(old, new)
        return old + new if old.requires_grad or new.requires_grad or is_transformed() else _added_to(old, new)

    return type(part)(*map(merge, part._fields, part))


def _added_to(total: Tensor, part: Tensor) -> Tensor:
    """In place, and on a CPU in pieces: it casts `part` first, and a large copy costs more than the addition."""
    if not (total.is_cpu and total.numel() > _MOST_CAST and total.is_contiguous() and part.is_contiguous()):
        return total.add_(part)
    for piece, new in zip(total.view(-1).split(_MOST_CAST), part.view(-1).split(_MOST_CAST), strict=True):
        piece.add_(new)
    return total
