"""Setups for your own Lightning loop. Unlike `import cfbeam`, this module loads Lightning."""

import itertools
from collections.abc import Iterator
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader, Dataset, DistributedSampler, Subset

from cfbeam.errors import InputError, check_count
from cfbeam.io.datasets import DrawnSetups, FileSetups
from cfbeam.network.scenario import Scenario
from cfbeam.network.setup import Setup

__all__ = ["DrawnSetups", "FileSetups", "SetupDataModule"]

_ENDLESS = 2**62


class _Share(DistributedSampler):
    """One rank's indices, without the repeats that Lightning would pad in. If `fresh`, each epoch has new ones."""

    def __init__(self, count: int, ranks: int, rank: int, fresh: bool) -> None:
        self.count = count
        self.num_replicas = ranks
        self.rank = rank
        self.fresh = fresh
        self.epoch = 0
        self.shuffle = False
        self.seed = 0
        self.drop_last = False

    def __len__(self) -> int:
        return len(range(self.rank, self.count, self.num_replicas))

    def __iter__(self) -> Iterator[int]:
        first = self.epoch * self.count * self.fresh
        self.epoch += 1  # for loops that never call `set_epoch`
        return iter(range(first + self.rank, first + self.count, self.num_replicas))


class SetupDataModule(LightningDataModule):
    """Batches of setups for training, validation and testing, which never overlap.

    Args:
        source: a `Scenario`, which gives new training setups in every epoch, or a dataset such as `FileSetups`,
            whose last setups are held out.
        batch_size: setups per step and process.
        train: setups per epoch from a scenario, over all processes. A dataset trains on all that are not held out.
        validation: held-out setups; of a dataset at most a tenth.
        test: the same for testing.
        seed: of the setups, and of the order in which a dataset's are taken.
        rayleigh: as for `Scenario.sample`.
        num_workers: processes that draw setups while the model trains.
    """

    def __init__(
        self,
        source: Scenario | Dataset[Setup],
        batch_size: int = 32,
        *,
        train: int = 1024,
        validation: int = 128,
        test: int = 128,
        seed: int = 0,
        rayleigh: bool = False,
        num_workers: int = 0,
    ) -> None:
        super().__init__()
        counts = {"train": train, "validation": validation, "test": test}
        for name, count in (counts | {"batch_size": batch_size}).items():
            check_count(name, count)
        self.batch_size = batch_size
        self.num_workers = num_workers
        self.seed = seed
        self.drawn = isinstance(source, Scenario)
        self.epoch_size = train
        self.splits: dict[str, Any] = {}
        if isinstance(source, Scenario):
            for name, count in (counts | {"train": _ENDLESS}).items():
                self.splits[name] = DrawnSetups(source, count, seed=seed, stream=f"data {name}", rayleigh=rayleigh)
            return
        if (total := len(source)) < 3:  # type: ignore[arg-type]
            raise InputError(f"training, validation and testing need a setup each, and the dataset has {total}")
        held_out = [min(count, max(total // 10, 1)) for count in (validation, test)]
        edges = itertools.accumulate([0, total - sum(held_out), *held_out])
        self.splits = {
            name: Subset(source, range(*span)) for name, span in zip(counts, itertools.pairwise(edges), strict=True)
        }

    def _loader(self, split: str) -> DataLoader[Setup]:
        dataset = self.splits[split]
        trainer = self.trainer
        ranks, rank = (trainer.world_size, trainer.global_rank) if trainer else (1, 0)
        sampler: DistributedSampler[int]
        if split != "train":
            sampler = _Share(len(dataset), ranks, rank, fresh=False)
        elif self.drawn:  # every rank must take the same number of steps
            sampler = _Share(self.epoch_size + -self.epoch_size % ranks, ranks, rank, fresh=True)
        else:
            sampler = DistributedSampler(dataset, ranks, rank, seed=self.seed)
        return DataLoader(
            dataset,
            self.batch_size,
            sampler=sampler,
            num_workers=self.num_workers,
            pin_memory=torch.cuda.is_available(),
        )

    def train_dataloader(self) -> DataLoader[Setup]:
        return self._loader("train")

    def val_dataloader(self) -> DataLoader[Setup]:
        return self._loader("validation")

    def test_dataloader(self) -> DataLoader[Setup]:
        return self._loader("test")
