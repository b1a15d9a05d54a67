"""One pass over the draws that yields the moments of several combiners."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from cfbeam._numerics.replay import accumulate
from cfbeam._numerics.stopwatch import Stopwatch
from cfbeam.combiners.base import Combiner, for_dtype, white_vectors
from cfbeam.combiners.forms import JointForm, LocalForm
from cfbeam.estimators.draws import Chunk, Draws
from cfbeam.estimators.statistics import Statistics
from cfbeam.moments.moments import Moments
from cfbeam.simulation.downlink import DownlinkTotals
from cfbeam.simulation.sums import DependentSums, FormSums, Frame, JointSums, LocalSums, averaged


class Prepared(NamedTuple):
    """A combiner with its per-setup work done."""

    combiner: Combiner
    state: Any
    watch: Stopwatch

    @staticmethod
    def of(combiner: Combiner, statistics: Statistics, watch: Stopwatch | None = None) -> "Prepared":
        combiner = for_dtype(combiner, statistics.dtype)
        watch = watch or Stopwatch(statistics.setup.device)
        with watch.running():
            return Prepared(combiner, combiner.prepare(statistics), watch)

    @property
    def form(self) -> Any:
        """`state`, unless a user's own `combine` makes something else of it."""
        return self.state if self.combiner.combine.__module__.startswith("cfbeam.combiners.") else None

    def vectors(self, chunk: Chunk) -> Tensor:
        return white_vectors(self.combiner, chunk.csi, self.state)


def _route(scheme: Prepared, draws: Draws, pairs: bool, near: bool, rate: bool) -> tuple[Any, Callable[[Chunk], Any]]:
    """The cheapest sums that the scheme's and the draws' declarations allow, and how a chunk gives them."""
    frame = Frame.of(draws.statistics)
    form = scheme.form
    if not scheme.combiner.local:
        joint = JointSums(frame, pairs, rate)

        def reduce(chunk: Chunk) -> Any:
            terms = form.terms(chunk.csi.white, pairs) if frame.analytic and isinstance(form, JointForm) else None
            return joint.of_mmse(terms) if terms else joint.of(scheme.vectors(chunk), chunk.channel)

        return joint, reduce
    if isinstance(form, LocalForm) and FormSums.suits(frame, pairs or near, form):
        fast = FormSums(frame, pairs or near, form)
        return fast, lambda chunk: fast.of_estimates(chunk.csi.white)
    independent = draws.source is None or draws.source.from_model
    sums = LocalSums(frame, pairs or near) if independent else DependentSums(frame, pairs or near, near)
    return sums, lambda chunk: sums.of(scheme.vectors(chunk), chunk.channel)


def mean_totals(
    draws: Draws, reducers: Sequence[Callable[[Chunk], Any]], watches: Sequence[Stopwatch], modules: Sequence[Any]
) -> list[Any]:
    """What each reducer gives per block, on average."""

    def reduce(chunk: Chunk) -> list[Any]:
        parts = []
        for reducer, watch in zip(reducers, watches, strict=True):
            with watch.running():
                parts.append(reducer(chunk))
        return parts

    return [averaged(totals, draws.blocks) for totals in accumulate(draws.chunks(), reduce, modules)]


def measure(
    schemes: Sequence[Prepared], draws: Draws, *, pairs: bool, decoding: str, rate: bool = False
) -> list[Moments]:
    """Each scheme's moments."""
    sums, reducers = zip(
        *(_route(scheme, draws, pairs, decoding == "near-lsfd", rate) for scheme in schemes), strict=True
    )
    means = mean_totals(draws, reducers, [s.watch for s in schemes], [s.combiner for s in schemes])
    return [own.moments(mean) for own, mean in zip(sums, means, strict=True)]


def measure_downlink(schemes: Sequence[Prepared], draws: Draws, coefficients: Sequence[Tensor]) -> list[DownlinkTotals]:
    """The means for the precoders μ_gk v_mk on the true channels, which hold for dependent APs too."""

    def reducer(scheme: Prepared, weights: Tensor) -> Callable[[Chunk], DownlinkTotals]:
        return lambda chunk: DownlinkTotals.of(scheme.vectors(chunk) * weights[..., None], chunk.channel)

    reducers = [reducer(scheme, weights) for scheme, weights in zip(schemes, coefficients, strict=True)]
    return mean_totals(draws, reducers, [s.watch for s in schemes], [s.combiner for s in schemes])
