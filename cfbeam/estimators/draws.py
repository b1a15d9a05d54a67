"""A replayable stream of estimates, in chunks, so that memory does not grow with the number of blocks."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from cfbeam.channels import Channel, RicianChannel
from cfbeam.estimators.linear import estimate
from cfbeam.estimators.statistics import Estimate, Statistics
from cfbeam.numerics.blockwise import chunk_sizes, superpose
from cfbeam.numerics.random import gaussian, phasors, seeded


class Chunk(NamedTuple):
    csi: Estimate
    channel: Tensor  # whitened; the estimate itself where the error is averaged analytically


@dataclass(frozen=True)
class Draws:
    """Every iteration yields the same blocks: from `source` if given, else from the statistics' Gaussian model."""

    statistics: Statistics
    blocks: int
    seed: int
    source: Channel | None = None

    def __iter__(self) -> Iterator[Chunk]:
        statistics, setup = self.statistics, self.statistics.setup
        generator = seeded(self.seed, setup.R.device)
        chunks = chunk_sizes(self.blocks, setup.los.numel())
        if statistics.independent_error:
            # The true channel is never needed: N Gaussians per AP and pilot, and the LoS phases, make the estimate.
            factor, mean = statistics.cast(statistics.white_factor), statistics.cast(statistics.white_mean)
            for blocks in chunks:
                z = gaussian((blocks, *mean.shape[:-2], setup.tau_p, setup.antennas), mean, generator)
                phase = phasors((blocks, *mean.shape[:-1]), mean, generator) if statistics.random_phase else None
                white = superpose(factor, z, setup.pilots, mean, phase)
                yield Chunk(Estimate(statistics, white=white), white)
        else:
            source = self.source or RicianChannel("random" if statistics.random_phase else "fixed")
            for channels in source.stream(setup, chunks, generator, statistics.dtype):
                yield Chunk(estimate(statistics, channels, generator), statistics.whiten(channels.h))
