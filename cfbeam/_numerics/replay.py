"""Sums over chunks whose backward pass computes each chunk again, so that memory does not grow with their number."""

import inspect
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from cfbeam._numerics.checks import is_transformed
from cfbeam._numerics.precision import full_precision
from cfbeam._numerics.private import using_weights

_checkpoint = inspect.unwrap(checkpoint)  # its wrapper would load the compiler, for seconds and 80 MB
_MOST_CAST = 2**18  # entries
Chunk = TypeVar("Chunk")
Item = TypeVar("Item")
Totals = TypeVar("Totals", bound=tuple)  # a named tuple of tensors, peaks and other such tuples


def can_replay() -> bool:
    """`torch.func` allows neither recomputation nor custom gradients, so under it everything is kept."""
    return torch.is_grad_enabled() and not is_transformed()


def wants_adjoint(*inputs: Tensor) -> bool:
    return can_replay() and any(x.requires_grad for x in inputs)


class Peak(NamedTuple):
    """A total that keeps the largest value of all chunks, and not their sum."""

    value: Tensor


def accumulate(
    chunks: Iterable[Callable[[], Chunk]], reduce: Callable[[Chunk], list[Totals]], modules: Sequence[nn.Module] = ()
) -> list[Totals]:
    """The sum of `reduce` over the chunks, in double precision. Each chunk is a function that can be called again.

    `modules` are those whose weights `reduce` reads.
    """
    totals: list[Any] = []
    weights = [dict(module.named_parameters()) | dict(module.named_buffers()) for module in modules]

    @full_precision
    def again(chunk: Callable[[], Chunk], device_marker: Tensor) -> list[Totals]:
        with ExitStack() as stack:  # `functional_call` has put the module's own weights back by the backward pass
            for module, used in zip(modules, weights, strict=True):
                if any(used.get(name) is not x for name, x in module.named_parameters()):
                    stack.enter_context(using_weights(module, used))
            return reduce(chunk())

    for chunk, is_last in _marking_the_last(chunks):
        # Two chunks are kept. The first fills what is cached per setup, which a replay would find filled, and the
        # last is freed before any replay starts.
        differentiated = [tensor for total in totals for tensor in _tensors(total) if tensor.requires_grad]
        if differentiated and not is_last and can_replay():
            device_marker = differentiated[0].new_empty(0)  # it says whose random state dropout needs
            parts = _checkpoint(again, chunk, device_marker, use_reentrant=False)
        else:
            parts = reduce(chunk())
        totals = [merged(total, part) for total, part in zip(totals or [None] * len(parts), parts, strict=True)]
        del parts  # before the next chunk allocates its own
    return totals


def _marking_the_last(items: Iterable[Item]) -> Iterator[tuple[Item, bool]]:
    waiting: list[Item] = []
    for item in items:
        if waiting:
            yield waiting.pop(), False
        waiting.append(item)
    if waiting:
        yield waiting.pop(), True


def _tensors(totals: Any) -> Iterator[Tensor]:
    if isinstance(totals, Tensor):
        yield totals
    else:
        for field in totals:
            yield from _tensors(field)


def merged(total: Any, part: Any) -> Any:
    """`total`, which is None at first and is used up, with one more chunk's `part`."""
    if isinstance(part, Peak) and total is not None:
        return Peak(torch.maximum(total.value, part.value))
    if not isinstance(part, Tensor):
        so_far = total or [None] * len(part)
        return type(part)(*map(merged, so_far, part))
    if total is None:
        return part.to(torch.promote_types(part.dtype, torch.float64), copy=True).resolve_conj()
    if total.requires_grad or part.requires_grad or is_transformed():
        return total + part
    return _added_to(total, part)


def averaged(totals: Any, blocks: int) -> Any:
    """The same totals per block."""
    if isinstance(totals, Peak):
        return totals
    if isinstance(totals, Tensor):
        return totals / blocks
    return type(totals)(*(averaged(field, blocks) for field in totals))


def _added_to(total: Tensor, part: Tensor) -> Tensor:
    """In place, and on a CPU in pieces: it casts `part` first, and a large copy costs more than the addition."""
    if not (total.is_cpu and total.numel() > _MOST_CAST and total.is_contiguous() and part.is_contiguous()):
        return total.add_(part)
    for piece, new in zip(total.view(-1).split(_MOST_CAST), part.view(-1).split(_MOST_CAST), strict=True):
        piece.add_(new)
    return total
