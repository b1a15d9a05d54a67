"""Which setups of a batch need complex128 for which scheme, and running each part in its own precision."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from cfbeam._numerics.checks import has_values, read, warn
from cfbeam._numerics.random import Seeds
from cfbeam.combiners.base import Combiner
from cfbeam.errors import PrecisionWarning
from cfbeam.estimators.statistics import Statistics

Result = TypeVar("Result", bound=tuple)
_SINGLE_PRECISION_RANGE = 8e3  # complex64 costs up to about 1e-6 bit/s/Hz per unit of dynamic range


def needs_double(statistics: Statistics, combiners: Sequence[Combiner]) -> list[list[bool]]:
    """For each combiner, and each setup of the flattened batch."""
    batch = statistics.setup.batch_shape
    if statistics.dtype == torch.complex128 or not has_values(statistics.mean):
        return [[statistics.dtype == torch.complex128] * batch.numel() for _ in combiners]
    ranges = torch.stack(
        [torch.as_tensor(c.dynamic_range(statistics)).to(statistics.setup.power).expand(batch) for c in combiners]
    )
    flags = read(ranges > _SINGLE_PRECISION_RANGE)
    if any(flags):
        warn(PrecisionWarning("a setup's dynamic range is too wide for complex64, so it runs in complex128"))
    return [flags[first : first + batch.numel()] for first in range(0, len(flags), batch.numel())]


def in_precision(
    statistics: Statistics,
    seeds: Seeds,
    double: list[list[bool]],
    run: Callable[[Statistics, Seeds, list[int]], list[Result]],
) -> list[Result]:
    """`run` for every scheme, given by its index. Schemes that agree on a part of the batch share its draws."""
    parts: dict[tuple[bool, tuple[int, ...]], list[int]] = {}
    for scheme, flags in enumerate(double):
        for wide in dict.fromkeys(flags):
            parts.setdefault((wide, tuple(row for row, flag in enumerate(flags) if flag == wide)), []).append(scheme)
    found: list[list[tuple[tuple[int, ...], Result]]] = [[] for _ in double]
    for (wide, rows), schemes in parts.items():
        part = statistics.with_dtype(torch.complex128 if wide else torch.complex64)
        own_seeds = seeds
        if len(rows) < len(double[0]):
            part = part.rows(torch.tensor(rows, device=part.setup.device))
            own_seeds = seeds.select(rows)
        for scheme, result in zip(schemes, run(part, own_seeds, schemes), strict=True):
            found[scheme].append((rows, result))
    return [_merged(pieces, statistics) for pieces in found]


def _merged(pieces: list[tuple[tuple[int, ...], Result]], statistics: Statistics) -> Result:
    if len(pieces) == 1:
        return pieces[0][1]
    (rows, first), (other_rows, second) = pieces
    back = torch.tensor(rows + other_rows, device=statistics.setup.device).argsort().view(statistics.setup.batch_shape)
    merged: list[Any] = [
        torch.cat([a, b])[back] if isinstance(a, Tensor) else a for a, b in zip(first, second, strict=True)
    ]
    return type(first)(*merged)
