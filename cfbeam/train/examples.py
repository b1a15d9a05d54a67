"""Which size, channel and setup each example of a stream is. It is the same in every process and after a restart."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cfbeam._commands.assembly.networks import Networks
from cfbeam._numerics.random import derive_seed


class Group(NamedTuple):
    """Examples that go through the model as one batch."""

    point: int
    channel: str
    examples: list[int]
    setups: list[int]


class Examples:
    """A file's last setups, a fifth at most, are held out for validation."""

    def __init__(self, networks: Networks, validation_setups: int) -> None:
        self.networks = networks
        count = networks.file.count if networks.file else 0
        held_out = min(validation_setups, max(count // 5, 1)) if count > 1 else 0
        self.pools = {
            "training": range(count - held_out),
            "validation": range(count - held_out if held_out else 0, count),
        }
        self.notes = ["the file has one setup, so validation is on the training setup"] * (count == 1)

    def _pick(self, stream: str, index: int) -> tuple[int, int, np.random.Generator]:
        choice = np.random.default_rng(derive_seed(self.networks.options.seed, f"{stream} choice", index))
        pool = self.pools[stream]
        point = int(choice.integers(len(self.networks.points)))
        if not pool:
            return point, index, choice
        return point, pool[int(choice.integers(len(pool))) if stream == "training" else index % len(pool)], choice

    def shuffled(self, index: int, samples: int) -> np.ndarray:
        """The order in which a training example takes a file's channel samples."""
        return self._pick("training", index)[2].permutation(samples)

    def groups(self, stream: str, indices: Sequence[int], step: int | None = None) -> list[Group]:
        """With a `step`, all examples have the size and channel that example `step` would have."""
        channels = self.networks.channels
        groups = dict[tuple[int, str], Group]()
        for index in indices:
            leader = index if step is None else step
            point = self._pick(stream, leader)[0] if step is None or not groups else next(iter(groups))[0]
            key = (point, channels[leader % len(channels)])
            group = groups.setdefault(key, Group(*key, [], []))
            group.examples.append(index)
            group.setups.append(self._pick(stream, index)[1] if self.networks.file else index)
        return list(groups.values())
