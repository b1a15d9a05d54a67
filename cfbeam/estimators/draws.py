"""A replayable stream of estimates, in chunks, so that memory does not grow with the number of blocks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Generator, Tensor

from cfbeam._numerics.memory import default_chunk
from cfbeam._numerics.random import NORMAL, UNIFORM, Sampler, Seeds, blocks_first, piece_sizes, to_phasors
from cfbeam._numerics.replay import can_replay
from cfbeam._numerics.superposition import superpose
from cfbeam.channels.base import Channel
from cfbeam.channels.gaussian import GaussianFading
from cfbeam.channels.phases import usual_phase
from cfbeam.channels.vectors import Channels
from cfbeam.errors import InputError
from cfbeam.estimators.pilots import linear_estimate
from cfbeam.estimators.statistics import Estimate, Statistics

Raw = dict[str, Tensor]  # what is drawn, by name, with the blocks on the last axis
_Reader = Callable[[list[Generator], int], Raw]


@dataclass(frozen=True)
class Chunk:
    """Some blocks' estimates, with their true channels unless the estimation error is averaged analytically."""

    csi: Estimate
    h: Tensor | None = None

    @cached_property
    def channel(self) -> Tensor:
        """What the vectors are scored on, whitened."""
        return self.csi.white if self.h is None else self.csi.statistics.whiten(self.h)


@dataclass(frozen=True)
class Draws:
    """Every pass yields the same blocks: from `source` if given, else from the statistics' Gaussian model.

    The generators are called in pieces whose size depends on the network alone, so `chunk` changes no number.
    `true_channels` draws them even where the estimates would do.
    """

    statistics: Statistics
    blocks: int
    seeds: Seeds
    source: Channel | None = None
    chunk: int | None = None
    true_channels: bool = False

    def __iter__(self) -> Iterator[Chunk]:
        return (make() for make in self.chunks())

    def chunks(self) -> Iterator[Callable[[], Chunk]]:
        """A function for each chunk. Called a second time, it draws the same blocks again."""
        setup = self.statistics.setup
        custom = self.source and type(self.source).stream is not Channel.stream
        stream_setups = 1 if self.seeds.joint is None else self.seeds.joint.numel()
        pieces = piece_sizes(self.blocks, stream_setups * setup.los.shape[-3:].numel(), setup.device)
        chunk = self.chunk or default_chunk(setup.los.numel() * self.statistics.dtype.itemsize // 8, setup.device)
        generators = self.seeds.generators(setup.device)
        read, build = self._from_source(pieces, generators) if custom else self._from_model()
        together = len(pieces) if chunk >= self.blocks else max(chunk // pieces[0], 1)
        for group in (pieces[first : first + together] for first in range(0, len(pieces), together)):
            # A source's own stream cannot be wound back, so its draws are kept.
            states = [generator.get_state() for generator in generators] if can_replay() and not custom else None
            again = partial(_read_again, read, states, generators[0].device, group) if states else None
            raw = _read(read, generators, group)
            for start in range(0, sum(group), chunk):
                yield partial(_make, build, [raw], again, slice(start, start + chunk))

    def _sampler(self, recipe: dict[str, tuple[Sampler, Sequence[int]]]) -> _Reader:
        batch = self.statistics.setup.batch_shape
        return lambda generators, blocks: {
            name: self.seeds.sample(sampler, generators, batch, *shape, blocks)
            for name, (sampler, shape) in recipe.items()
        }

    def _from_model(self) -> tuple[_Reader, Callable[[Raw], Chunk]]:
        statistics = self.statistics
        M, K, N = self.statistics.setup.los.shape[-3:]
        turns = {"turns": (UNIFORM, (M, K))} if statistics.random_phase else {}
        if statistics.independent_error and not self.true_channels:
            # The true channel is never needed: N Gaussians per AP and pilot, and the LoS phases, make the estimate.
            factor = statistics.cast(statistics.white_factor)
            mean = statistics.cast(statistics.white_mean)

            def from_pilots(raw: Raw) -> Chunk:
                phase = to_phasors(blocks_first(raw["turns"], mean)) if turns else None
                white = superpose(blocks_first(raw["normal"], mean), factor, statistics.setup.pilots, mean, phase)
                return Chunk(Estimate(statistics, white=white))

            return self._sampler({"normal": (NORMAL, (M, statistics.setup.tau_p, N)), **turns}), from_pilots
        fade = GaussianFading(statistics.setup, usual_phase(statistics.random_phase), statistics.dtype).channels

        def from_fading(raw: Raw) -> Chunk:
            given = self._blocks_first(raw)
            return self._estimated(fade(given["normal"], given.get("turns")), given)

        return self._sampler({"normal": (NORMAL, (M, K, N)), **turns, **self._pilot_noise()}), from_fading

    def _from_source(self, pieces: list[int], generators: list[Generator]) -> tuple[_Reader, Callable[[Raw], Chunk]]:
        setup = self.statistics.setup
        noise = self._sampler(self._pilot_noise())
        setups = [setup]
        if self.seeds.joint is None and setup.batch_shape:
            setups = list(setup.rows(torch.arange(setup.batch_shape.numel(), device=setup.device)))
        assert self.source is not None
        pairs = zip(setups, generators, strict=True)
        sources = [self.source.stream(own, pieces, generator, self.statistics.dtype) for own, generator in pairs]

        def read(generators: list[Generator], blocks: int) -> Raw:
            parts = [next(source) for source in sources]
            if any(len(part.h) != blocks for part in parts):
                raise InputError(f"a channel's stream must yield the {blocks} blocks that it is asked for")
            names = ("h", "phased_los") if parts[0].phased_los is not None else ("h",)
            raw = {name: torch.stack([getattr(part, name).movedim(0, -1) for part in parts]) for name in names}
            return {name: x.view(*setup.los.shape, blocks) for name, x in raw.items()} | noise(generators, blocks)

        def build(raw: Raw) -> Chunk:
            given = self._blocks_first(raw)
            return self._estimated(Channels(setup, given["h"], given.get("phased_los")), given)

        return read, build

    def _pilot_noise(self) -> dict[str, tuple[Sampler, Sequence[int]]]:
        setup = self.statistics.setup
        perfect = self.statistics.pilot_whitener is None
        return {} if perfect else {"noise": (NORMAL, (setup.aps, setup.tau_p, setup.antennas))}

    def _blocks_first(self, raw: Raw) -> Raw:
        like = self.statistics.mean.new_empty(0, dtype=self.statistics.dtype)
        return {name: blocks_first(x, like) for name, x in raw.items()}

    def _estimated(self, channels: Channels, given: Raw) -> Chunk:
        return Chunk(linear_estimate(self.statistics, channels, None, given.get("noise")), channels.h)


def _read(read: _Reader, generators: list[Generator], pieces: list[int]) -> Raw:
    parts = [read(generators, blocks) for blocks in pieces]
    return parts[0] if len(parts) == 1 else {name: torch.cat([part[name] for part in parts], -1) for name in parts[0]}


def _read_again(read: _Reader, states: list[Tensor], device: torch.device, pieces: list[int]) -> Raw:
    return _read(read, [Generator(device).set_state(state) for state in states], pieces)


def _make(build: Callable[[Raw], Chunk], fresh: list[Raw], again: Callable[[], Raw] | None, blocks: slice) -> Chunk:
    raw = fresh[0] if not again else fresh.pop() if fresh else again()
    return build({name: x[..., blocks] for name, x in raw.items()})
