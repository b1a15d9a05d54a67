"""Estimates drawn from the Gaussian model, in chunks that a backward pass can draw again."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Generator, Tensor

from cfbeam._numerics.memory import default_chunk
from cfbeam._numerics.random import Seeds, blocks_first, piece_sizes
from cfbeam._numerics.replay import can_replay
from cfbeam.estimators.models import ChannelsAndEstimates, Chunk, EstimatesAlone, Model, Raw, Recipe, Truth, Turning
from cfbeam.estimators.statistics import Statistics


@dataclass(frozen=True)
class Draws:
    """Blocks from the model that `statistics` describe. Every pass yields the same ones.

    The generators are called in pieces whose size depends on the network alone, so `chunk` changes no number.
    `true_channels` draws them even where the estimates would do. `truth` is that model if None.
    """

    statistics: Statistics
    blocks: int
    seeds: Seeds
    chunk: int | None = None
    true_channels: bool = False
    truth: Truth | None = None

    def __iter__(self) -> Iterator[Chunk]:
        return (make() for make in self.chunks())

    def chunks(self) -> Iterator[Callable[[], Chunk]]:
        """A function for each chunk. Called a second time, it draws the same blocks again."""
        statistics = self.statistics
        setup = statistics.setup
        model = self._model()
        entries = setup.los.numel() * statistics.dtype.itemsize // torch.complex64.itemsize
        chunk = self.chunk or default_chunk(entries, setup.device)
        generators = self.seeds.generators(setup.device)
        for pieces in self._groups_of_pieces(chunk):
            states = [generator.get_state() for generator in generators] if can_replay() else None
            raw = self._draw(model.recipe, generators, pieces)
            again = None if states is None else partial(self._draw_again, model.recipe, states, pieces)
            for start in range(0, sum(pieces), chunk):
                yield _PendingChunk(model, raw, again, slice(start, start + chunk))

    def _model(self) -> Model:
        statistics = self.statistics
        truth = self.truth or Truth.of(statistics)
        model: EstimatesAlone | ChannelsAndEstimates
        if truth.leaves_independent_error(statistics) and not self.true_channels:
            model = EstimatesAlone(statistics)
        else:
            model = ChannelsAndEstimates(statistics, truth)
        return model if truth.drift.ap_phase is None else Turning(model, truth.drift.ap_phase)

    def _groups_of_pieces(self, chunk: int) -> Iterator[list[int]]:
        """As many pieces at a time as fill a chunk."""
        setup = self.statistics.setup
        setups_per_stream = 1 if self.seeds.joint is None else self.seeds.joint.numel()
        pieces = piece_sizes(self.blocks, setups_per_stream * setup.los.shape[-3:].numel(), setup.device)
        together = len(pieces) if chunk >= self.blocks else max(chunk // pieces[0], 1)
        for first in range(0, len(pieces), together):
            yield pieces[first : first + together]

    def _draw(self, recipe: Recipe, generators: list[Generator], pieces: list[int]) -> Raw:
        batch = self.statistics.setup.batch_shape
        parts: dict[str, list[Tensor]] = {name: [] for name in recipe}
        for blocks in pieces:
            for name, (sampler, shape) in recipe.items():
                parts[name].append(self.seeds.sample(sampler, generators, batch, *shape, blocks))
        return {name: drawn[0] if len(drawn) == 1 else torch.cat(drawn, -1) for name, drawn in parts.items()}

    def _draw_again(self, recipe: Recipe, states: list[Tensor], pieces: list[int]) -> Raw:
        generators = self.seeds.generators(self.statistics.setup.device)
        for generator, state in zip(generators, states, strict=True):
            generator.set_state(state)
        return self._draw(recipe, generators, pieces)


class _PendingChunk:
    """Makes a chunk when called. If its random numbers can be drawn `again`, it lets go of them after one use."""

    def __init__(self, model: Model, raw: Raw, again: Callable[[], Raw] | None, blocks: slice) -> None:
        self.model = model
        self.raw = raw
        self.again = again
        self.blocks = blocks

    def __call__(self) -> Chunk:
        raw = self.raw
        if self.again is not None:
            raw = raw or self.again()
            self.raw = {}
        statistics = self.model.statistics
        like = statistics.mean.new_empty(0, dtype=statistics.dtype)
        return self.model.chunk({name: blocks_first(drawn[..., self.blocks], like) for name, drawn in raw.items()})
