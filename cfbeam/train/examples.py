"""Each example's size, channel, clustering and setup. They are the same in every process and after a restart."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cfbeam._commands.assembly.networks import Networks
from cfbeam._numerics.random import derive_seed


class Group(NamedTuple):
    """Examples that go through the model as one batch."""

    point: int
    channel: str
    clustering: str | None  # None if the options name none
    examples: list[int]
    setups: list[int]


class _Kind(NamedTuple):
    point: int
    channel: str
    clustering: str | None


class _Pick(NamedTuple):
    point: int
    setup: int
    generator: np.random.Generator  # for the example's further choices


class Examples:
    """A file's last setups, a fifth at most, are held out for validation."""

    def __init__(self, networks: Networks, validation_setups: int) -> None:
        self.networks = networks
        self.notes: list[str] = []
        count = networks.file.count if networks.file else 0
        if count > 1:
            held_out = min(validation_setups, max(count // 5, 1))
            self.pools = {"training": range(count - held_out), "validation": range(count - held_out, count)}
        else:
            self.pools = {"training": range(count), "validation": range(count)}
        if count == 1:
            self.notes.append("the file has one setup, so validation is on the training setup")

    def _pick(self, stream: str, index: int) -> _Pick:
        generator = np.random.default_rng(derive_seed(self.networks.options.seed, f"{stream} choice", index))
        point = int(generator.integers(len(self.networks.points)))
        pool = self.pools[stream]
        if not pool:
            setup = index
        elif stream == "training":
            setup = pool[int(generator.integers(len(pool)))]
        else:
            setup = pool[index % len(pool)]
        return _Pick(point, setup, generator)

    def setups(self, stream: str, count: int) -> Iterator[int]:
        """The setup of each of the stream's first `count` examples."""
        return (self._pick(stream, index).setup for index in range(count))

    def shuffled(self, index: int, samples: int) -> np.ndarray:
        """The order in which a training example takes a file's channel samples."""
        return self._pick("training", index).generator.permutation(samples)

    def _kind(self, stream: str, index: int) -> _Kind:
        """The point is drawn, and the pairs of channel and clustering take turns."""
        channels = self.networks.channels
        clusterings = self.networks.options.clustering or (None,)
        lap, turn = divmod(index, len(channels))
        return _Kind(self._pick(stream, index).point, channels[turn], clusterings[lap % len(clusterings)])

    def groups(self, stream: str, indices: Sequence[int], step: int | None = None) -> list[Group]:
        """With a `step`, all examples have the size, channel and clustering that example `step` would have."""
        shared = None if step is None else self._kind(stream, step)
        groups: dict[_Kind, Group] = {}
        for index in indices:
            key = shared or self._kind(stream, index)
            group = groups.setdefault(key, Group(*key, examples=[], setups=[]))
            group.examples.append(index)
            group.setups.append(self._pick(stream, index).setup if self.networks.file else index)
        return list(groups.values())
