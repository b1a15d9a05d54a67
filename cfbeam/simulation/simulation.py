"""From a setup to SE in one call: statistics → uplink powers → a route to each scheme's score."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor, nn

from cfbeam._numerics.checks import deferred, expect
from cfbeam._numerics.random import Generators, Seeds
from cfbeam._numerics.stopwatch import Stopwatch
from cfbeam.channels.base import Channel
from cfbeam.channels.vectors import check_dtype
from cfbeam.combiners.base import as_combiner
from cfbeam.combiners.small_cell import SmallCell
from cfbeam.errors import InputError, LimitWarning, check_choice, check_count
from cfbeam.estimators.base import Estimator
from cfbeam.estimators.linear import MMSEEstimator, PerfectEstimator
from cfbeam.estimators.statistics import Statistics
from cfbeam.moments.decoding import DECODINGS
from cfbeam.network.setup import Setup
from cfbeam.power.downlink import PowerSplit
from cfbeam.power.shares import as_downlink_power
from cfbeam.power.uplink import OptimizedPower, checked_power
from cfbeam.precoding.base import Precoder, as_precoder
from cfbeam.simulation.outcome import Outcome
from cfbeam.simulation.routes import Entry, Exact, MonteCarlo, Precoding, Route
from cfbeam.simulation.scoring import Settings, warn_if_faint, warn_if_unserved

LINKS = ("uplink", "downlink")
BOUNDS = ("uatf", "instantaneous")
MOMENTS = ("monte-carlo", "closed-form")
OVER_LIMIT = 1 + 1e-4  # the load from which a precoder counts as scaled back
SCALED_BACK = "a precoder broke an AP's limit and was scaled back; Outcome.load says by how much"


class Simulation(nn.Module):
    """The SE of combiners and precoders on a setup or a batch, with gradients.

    Blocks run in chunks, which a backward pass draws again, so memory does not grow with `blocks`. Schemes see the
    setup divided by its noise power.

    Args:
        channel: the fading.
        estimator: `MMSEEstimator` if None.
        blocks: coherence blocks per setup.
        links: any of `uplink` and `downlink`. A precoder has the downlink only.
        decoding: for local combiners, `lsfd`, `near-lsfd` or `equal`.
        bound: for centralised combiners on the uplink, `uatf` or `instantaneous`.
        uplink_power: a power policy; full power if None. Both links use the combiners at these powers.
        downlink_power: for combiners, `PowerSplit()` if None. A `DownlinkPower`, or any module that maps the gains
            over the noise `[..., M, K]` to the share of each AP's limit that each UE gets, `[..., M, K]`.
        dtype: for the per-block work. A setup that needs complex128 gets it, with a `PrecisionWarning`.
        chunk: at most this many blocks at once; by default what suits the device. No result depends on it.
        moments: `monte-carlo`, or `closed-form` for the combiners that have one.
        downlink_bound: `uatf` or `instantaneous`; if None, the first for combiners and the second for precoders.
        prelog: the pre-log factor, in place of the setup's.
    """

    def __init__(
        self,
        channel: Channel,
        *,
        estimator: Estimator | None = None,
        blocks: int = 1000,
        links: Sequence[str] = LINKS,
        decoding: str = "lsfd",
        bound: str = "uatf",
        uplink_power: nn.Module | None = None,
        downlink_power: nn.Module | None = None,
        dtype: torch.dtype = torch.complex64,
        chunk: int | None = None,
        moments: str = "monte-carlo",
        downlink_bound: str | None = None,
        prelog: float | None = None,
    ) -> None:
        super().__init__()
        self.channel = channel
        self.estimator = estimator or MMSEEstimator()
        self.uplink_power = uplink_power
        self.downlink_power = PowerSplit() if downlink_power is None else downlink_power
        self.blocks = blocks
        self.decoding = decoding
        self.bound = bound
        self.dtype = dtype
        self.chunk = chunk
        self.moments = moments
        self.downlink_bound = downlink_bound
        self.prelog = prelog
        self.links = (links,) if isinstance(links, str) else tuple(links)
        check_count("blocks", blocks)
        check_count("chunk", 1 if chunk is None else chunk)
        check_dtype(dtype)
        check_choice("decoding", decoding, DECODINGS)
        check_choice("bound", bound, BOUNDS)
        check_choice("downlink bound", downlink_bound or "uatf", BOUNDS)
        check_choice("moments", moments, MOMENTS)
        for link in self.links:
            check_choice("link", link, LINKS)
        check_prelog(prelog)
        if bound == "instantaneous":
            check_instantaneous(channel, self.estimator)

    def forward(self, setup: Setup, combiner: nn.Module, generator: Generators = None) -> Outcome:
        """The outcome of one scheme: a `Combiner`, a `Precoder`, or any module whose `forward(csi)` returns v.

        Give a batch a list of generators, one per setup, and each setup gets the result that it would get alone.
        """
        return self.compare(setup, [combiner], generator)[0]

    def compare(self, setup: Setup, combiners: Sequence[nn.Module], generator: Generators = None) -> list[Outcome]:
        """The outcomes of several schemes on the same draws. None depends on which others are listed."""
        if not isinstance(setup, Setup):
            raise InputError(f"Simulation takes a Setup, not a {type(setup).__name__}; Setup.stack makes one of a list")
        entries = [
            Entry(as_precoder(x) if isinstance(x, Precoder) else as_combiner(x), Stopwatch(setup.device))
            for x in combiners
        ]
        kinds = [self._route(entry.module) for entry in entries]
        outcomes: dict[int, Outcome] = {}
        with deferred():
            seeds = Seeds((0,)) if set(kinds) == {Exact} else Seeds.drawn(generator, setup.batch_shape)
            statistics = self._statistics(setup, on_demand=set(kinds) == {Exact})
            for kind in dict.fromkeys(kinds):
                places = [at for at, own in enumerate(kinds) if own is kind]
                found = self._run(kind(self._settings(), seeds), statistics, [entries[at] for at in places])
                outcomes.update(zip(places, found, strict=True))
        return [outcomes[at] for at in range(len(entries))]

    def _settings(self) -> Settings:
        policy = as_downlink_power(self.downlink_power)
        return Settings(
            self.channel,
            self.estimator,
            self.blocks,
            self.chunk,
            self.links,
            self.decoding,
            self.bound,
            self.downlink_bound,
            policy,
        )

    def _route(self, scheme: nn.Module) -> type[Route]:
        if isinstance(scheme, Precoder):
            if "downlink" not in self.links or self.moments == "closed-form":
                raise InputError("a precoder is for the downlink only, and has no closed form")
            return Precoding
        if isinstance(scheme, SmallCell):
            return Exact
        uplink_bound = self.bound if "uplink" in self.links and not scheme.local else None
        if self.moments == "closed-form" and "instantaneous" in (
            uplink_bound,
            "downlink" in self.links and self.downlink_bound,
        ):
            raise InputError("the instantaneous bounds have no closed form")
        return Exact if self.moments == "closed-form" else MonteCarlo

    def _statistics(self, setup: Setup, on_demand: bool) -> Statistics:
        setup = setup.normalized() if self.prelog is None else setup.normalized().replace(fixed_prelog=self.prelog)
        compute = partial(self.estimator.statistics, setup, self.channel, self.dtype)
        if on_demand:
            setup.check()
            safe = self.channel.restrict(setup).with_pilots_in_range()
            statistics = Statistics.on_demand(
                compute, setup=safe, random_phase=self.channel.random_phase, dtype=self.dtype
            )
        else:
            statistics = compute()
        warn_if_unserved(setup)
        for link in self.links:
            warn_if_faint(setup, link)
        return statistics

    def _run(self, route: Route, statistics: Statistics, entries: list[Entry]) -> list[Outcome]:
        """Set the uplink powers, which an optimiser does for each scheme on its own, and score."""
        policy = None if isinstance(route, Precoding) else self.uplink_power
        setup = statistics.setup
        if not isinstance(policy, OptimizedPower):
            if policy is not None:
                statistics = statistics.with_power(checked_power(policy(statistics), setup))
            return _outcomes(route, statistics, entries)

        def optimized(entry: Entry) -> Tensor:
            with entry.watch.running():
                return policy(setup.power, lambda power: route.probe(statistics.with_power(power), entry))

        return [_outcomes(route, statistics.with_power(optimized(entry)), [entry])[0] for entry in entries]


def check_prelog(prelog: float | None) -> None:
    if prelog is not None and not 0 < prelog <= 1:
        raise InputError(f"prelog must be above 0 and at most 1, not {prelog}")


def check_instantaneous(channel: Channel, estimator: Estimator) -> None:
    if not ((isinstance(estimator, MMSEEstimator) and channel.from_model) or isinstance(estimator, PerfectEstimator)):
        raise InputError(
            "the instantaneous bound needs an estimation error that is independent of the estimate: "
            "use the perfect estimator, or the mmse estimator with a channel model"
        )


def _outcomes(route: Route, statistics: Statistics, entries: list[Entry]) -> list[Outcome]:
    outcomes = []
    for entry, score, double in zip(entries, *route.score(statistics, entries), strict=True):
        se = {link: x for link in LINKS if (x := getattr(score, link)) is not None}
        ap_power = None if score.radiated is None else score.radiated.sum(-1)
        outcome = Outcome(se, statistics.setup.power, ap_power, torch.complex128 if any(double) else torch.complex64)
        vars(outcome).update(
            radiated=score.radiated, double=tuple(double), gap=score.gap, load=score.load, _watch=entry.watch
        )
        if score.load is not None:
            expect(
                ~(score.load > OVER_LIMIT),
                SCALED_BACK,
                LimitWarning,
            )
        outcomes.append(outcome)
    return outcomes
