"""Where in its dataset each setup of a batch comes from. Draws and results follow that, not the rank or batch."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch.utils.data import (
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SubsetRandomSampler,
    WeightedRandomSampler,
)

from cfbeam._numerics.random import derive_seed
from cfbeam.errors import InputError

_RANDOM_SAMPLERS = (RandomSampler, SubsetRandomSampler, WeightedRandomSampler)


class Place(NamedTuple):
    """A setup's place. `row` counts within an item that is a batch already, and is 0 otherwise."""

    item: int
    row: int = 0

    def seed(self, seed: int) -> int:
        """That of the setup's draws. For an item that is one setup, it is the evaluator's."""
        purpose = "evaluation draws" if self.row == 0 else f"draws 0 {self.row}"
        return derive_seed(seed, purpose, self.item)


def _shuffles(sampler: object) -> bool:
    if isinstance(sampler, DistributedSampler):  # what Lightning makes of shuffle=True under DDP
        return sampler.shuffle
    return type(sampler) in _RANDOM_SAMPLERS


class Places:
    """The places of the batches that one loader yields on this rank."""

    def __init__(self, loader: Any) -> None:
        self.collates = False
        self.items: Sequence[Any] | None = None
        self.seen = 0
        if isinstance(loader, DataLoader) and not isinstance(loader.dataset, IterableDataset):
            self.collates = loader.batch_sampler is not None
            # A copy, because `predict` wraps the sampler in an iterator that the loop is already using.
            sampler: Any = copy.copy(loader.batch_sampler if self.collates else loader.sampler)
            self.items = list(sampler)
            if _shuffles(loader.sampler) or self.items != list(sampler):
                raise InputError("Evaluation keeps the setups' order, so give it a DataLoader with shuffle=False")

    def of_batch(self, batch_index: int, setups: int) -> list[Place]:
        if self.items is None:  # a stream has no order but that of its arrival
            items: Sequence[Any] = range(self.seen, self.seen + setups)
            self.seen += setups
        elif self.collates:
            items = self.items[batch_index]
        else:
            items = [self.items[batch_index]]
        rows = setups // len(items)
        return [Place(int(item), row) for item in items for row in range(rows)]
