"""Reading any channel a piece at a time, and checking what it returns."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Generator, Tensor

from cfbeam._calling import call
from cfbeam._declarations import name_of
from cfbeam._numerics.checks import has_values, read, require
from cfbeam.channels.base import MEMORYLESS, STREAM, Channel, not_gaussian
from cfbeam.channels.vectors import Channels, check_vectors
from cfbeam.errors import InputError
from cfbeam.network.setup import Setup


class ChannelReader:
    """The blocks of one channel on one setup or batch."""

    def __init__(self, channel: Channel, setup: Setup, generator: Generator, dtype: torch.dtype) -> None:
        self.channel = channel
        self.setup = setup
        self.generator = generator
        self.dtype = dtype

    def read(self, pieces: Sequence[int]) -> Iterator[Channels]:
        """`Channels` with these numbers of blocks, in turn."""
        if MEMORYLESS.holds(self.channel):
            return self._call_for_each(pieces)
        if STREAM.holds(self.channel):
            return self._from_stream(pieces)
        return self._call_once(pieces)

    def _call_for_each(self, pieces: Sequence[int]) -> Iterator[Channels]:
        first = self._forward(pieces[0])
        yield first
        if len(pieces) == 1:
            return
        second = self._forward(pieces[1])
        if _starts_again(first.h, second.h):
            whole = self._call_once(pieces)
            next(whole)
            yield from whole
            return
        yield second
        del first, second
        for blocks in pieces[2:]:
            yield self._forward(blocks)

    def _call_once(self, pieces: Sequence[int]) -> Iterator[Channels]:
        """For a `forward` that would start from its first block at every call."""
        whole = self._forward(sum(pieces))
        start = 0
        for blocks in pieces:
            part = slice(start, start + blocks)
            phased_los = None if whole.phased_los is None else whole.phased_los[part]
            yield replace(whole, h=whole.h[part], phased_los=phased_los)
            start += blocks

    def _from_stream(self, pieces: Sequence[int]) -> Iterator[Channels]:
        stream = iter(self.channel.stream(self.channel.restrict(self.setup), pieces, self.generator, self.dtype))
        for blocks in pieces:
            output = next(stream, None)
            if output is None:
                raise InputError(f"a channel's stream must yield the {sum(pieces)} blocks that it is asked for")
            yield self._checked(output, blocks)

    def _forward(self, blocks: int) -> Channels:
        output = call(self.channel, self.setup, blocks, generator=self.generator, dtype=self.dtype)
        return self._checked(output, blocks)

    def _checked(self, output: Any, blocks: int) -> Channels:
        """`output` as `Channels` in the run's precision, which claim no more than the channel declares."""
        what = f"the output of the channel {name_of(self.channel)}"
        h = output.h if isinstance(output, Channels) else output
        check_vectors(what, h, self.setup, blocks)
        require(h.detach().sum().isfinite(), f"{what} contains NaN or infinity")
        if not isinstance(output, Channels):
            output = Channels(self.channel.restrict(self.setup), h)
        phase = self.channel.phase_model()
        return replace(
            output,
            h=h.to(self.dtype).resolve_conj(),
            phased_los=None if output.phased_los is None else output.phased_los.to(self.dtype).resolve_conj(),
            from_model=not_gaussian(self.channel) is None,
            phase_model=phase if phase.varies else output.phase,
        )


class SecondDraw:
    """Independent copies of a channel's blocks, which are drawn only if they are asked for."""

    def __init__(self, reader: ChannelReader) -> None:
        self.reader = reader

    def beside(self, h: Tensor) -> Callable[[], Tensor]:
        """A function that draws another channel in the shape of `h`."""

        def redraw() -> Tensor:
            fresh = next(self.reader.read([len(h)])).h
            if _starts_again(h, fresh):
                name = name_of(self.reader.channel)
                raise InputError(
                    f"an impairment needs an independent draw of the channel, and {name} repeats its blocks"
                )
            return fresh

        return redraw


def _starts_again(first: Tensor, second: Tensor) -> bool:
    """Whether two calls gave the same blocks, as from a table, although those blocks differ from one another."""
    if not has_values(first):
        return False
    repeated = (first[: len(second)] == second).all()
    varies = (first != first[:1]).any()
    return read(repeated & varies)[0]
