"""One pass over the draws that yields the moments of several combiners."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from cfbeam.combiners.base import Combiner, for_dtype, white_vectors
from cfbeam.estimators.draws import Draws
from cfbeam.estimators.statistics import Statistics
from cfbeam.metrics.moments import Moments
from cfbeam.metrics.sums import DependentSums, Frame, JointSums, LocalSums, Sums


class Prepared(NamedTuple):
    """A combiner with its per-setup work done."""

    combiner: Combiner
    state: Any

    @staticmethod
    def of(combiner: Combiner, statistics: Statistics) -> "Prepared":
        combiner = for_dtype(combiner, statistics.dtype)
        return Prepared(combiner, combiner.prepare(statistics))


def measure(
    schemes: Sequence[Prepared], draws: Draws, *, pairs: bool, decoding: str, rate: bool = False
) -> list[Moments]:
    """Each scheme's moments, by the cheapest sums that its own and the draws' declarations allow."""
    frame, near = Frame.of(draws.statistics), decoding == "near-lsfd"

    def sums_for(combiner: Combiner) -> Sums:
        if not combiner.local:
            return JointSums(frame, pairs, rate)
        if draws.source is None or draws.source.from_model:
            return LocalSums(frame, pairs or near)
        return DependentSums(frame, pairs or near, near)

    all_sums = [sums_for(scheme.combiner) for scheme in schemes]
    plain_local = frame.analytic is not None and frame.setup.serving is None
    for csi, channel in draws:
        for (combiner, state), sums in zip(schemes, all_sums, strict=True):
            if isinstance(sums, JointSums) and frame.analytic and (terms := combiner.mmse_terms(csi, state, pairs)):
                sums.add_mmse(terms)
            elif isinstance(sums, LocalSums) and plain_local and (prior := combiner.local_prior(state)) is not None:
                sums.add_mmse(channel, prior)
            else:
                sums.add(white_vectors(combiner, csi, state), channel)
    return [sums.moments() for sums in all_sums]


def measure_weighted(scheme: Prepared, draws: Draws, weights: Tensor) -> Moments:
    """The one-group moments of the vectors scaled by `weights` `[..., M, K]`, which hold for dependent APs too."""
    sums, weights = JointSums(Frame.of(draws.statistics), pairs=True), draws.statistics.cast(weights)
    for csi, channel in draws:
        sums.add(white_vectors(scheme.combiner, csi, scheme.state) * weights[..., None], channel)
    return sums.moments()
