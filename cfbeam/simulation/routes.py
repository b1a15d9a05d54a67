"""The three routes from statistics to a `Score`: Monte Carlo moments, exact moments, and per-block precoding."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch

from cfbeam._numerics.random import Seeds
from cfbeam._numerics.stopwatch import Stopwatch
from cfbeam.combiners.base import for_dtype, inherits
from cfbeam.combiners.small_cell import SmallCell
from cfbeam.errors import InputError
from cfbeam.estimators.draws import Chunk, Draws
from cfbeam.estimators.statistics import Statistics
from cfbeam.functional.efficiency import ap_power, spectral_efficiency
from cfbeam.moments.closed_forms import closed_form
from cfbeam.moments.decoding import decoding_weights
from cfbeam.moments.moments import Coupling, Moments
from cfbeam.precoding.baselines import OLP
from cfbeam.simulation.downlink import DownlinkTotals
from cfbeam.simulation.measure import Prepared, mean_totals, measure, measure_downlink
from cfbeam.simulation.precision import in_precision, needs_double
from cfbeam.simulation.scoring import Score, Settings, downlink_coefficients, downlink_se, finite, uplink_se


class Entry(NamedTuple):
    """A scheme, and the time spent on it."""

    module: Any
    watch: Stopwatch


@dataclass(frozen=True)
class Route:
    settings: Settings
    seeds: Seeds

    def score(self, statistics: Statistics, entries: Sequence[Entry]) -> tuple[list[Score], list[list[bool]]]:
        """Each scheme's score, and for which setups it ran in complex128."""
        raise NotImplementedError

    def probe(self, statistics: Statistics, entry: Entry) -> Coupling:
        """The scalar uplinks that a power optimiser works on."""
        raise NotImplementedError

    def _coupling(self, moments: Moments) -> Coupling:
        return moments.coupling(decoding_weights(moments, self.settings.decoding))

    @staticmethod
    def _as_asked(statistics: Statistics, entries: Sequence[Entry]) -> list[list[bool]]:
        return [[statistics.dtype == torch.complex128] * statistics.setup.batch_shape.numel() for _ in entries]


def _check_hard(statistics: Statistics) -> None:
    soft = (statistics.setup.soft_pilots, statistics.setup.soft_serving)
    if torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in soft):
        raise InputError(
            "soft pilots and clusters carry gradients in closed forms only; Monte Carlo takes setup.rounded()"
        )


class MonteCarlo(Route):
    """Whatever a power policy fits on draws is scored on fresh ones."""

    def score(self, statistics: Statistics, entries: Sequence[Entry]) -> tuple[list[Score], list[list[bool]]]:
        _check_hard(statistics)
        double = needs_double(statistics, [entry.module for entry in entries])
        return in_precision(
            statistics, self.seeds, double, lambda part, seeds, at: self._score(part, seeds, [entries[i] for i in at])
        ), double

    def probe(self, statistics: Statistics, entry: Entry) -> Coupling:
        def run(part: Statistics, seeds: Seeds, _: list[int]) -> list[Coupling]:
            schemes = [Prepared.of(entry.module, part)]
            return [self._coupling(moments) for moments in self._fit(part, schemes, seeds.derive("uplink power"))]

        return in_precision(statistics, self.seeds, needs_double(statistics, [entry.module]), run)[0]

    def _fit(self, statistics: Statistics, schemes: Sequence[Prepared], seeds: Seeds) -> list[Moments]:
        draws = Draws(statistics, self.settings.blocks, seeds, chunk=self.settings.chunk)
        return measure(schemes, draws, pairs=True, decoding=self.settings.decoding)

    def _score(self, statistics: Statistics, seeds: Seeds, entries: Sequence[Entry]) -> list[Score]:
        settings = self.settings
        downlink = "downlink" in self.settings.links
        schemes = [Prepared.of(entry.module, statistics, entry.watch) for entry in entries]
        draws = Draws(statistics, settings.blocks, seeds.derive("score"), settings.channel, settings.chunk)
        scored = measure(
            schemes, draws, pairs=downlink, decoding=settings.decoding, rate=settings.bound == "instantaneous"
        )
        fitted = (
            self._fit(statistics, schemes, seeds.derive("downlink power"))
            if downlink and settings.downlink_power.fitted
            else scored
        )
        scores = []
        again = {}
        for at, (scheme, moments, fit) in enumerate(zip(schemes, scored, fitted, strict=True)):
            with scheme.watch.running():
                scores.append(Score(uplink_se(moments, settings.decoding) if "uplink" in settings.links else None))
                if not downlink:
                    continue
                coefficients = downlink_coefficients(settings.downlink_power, settings.decoding, moments, fit)
                scores[at] = scores[at]._replace(radiated=moments.radiated(coefficients))
                # With dependent APs, the per-AP moments do not give the interference.
                if settings.downlink_bound == "instantaneous" or moments.across_aps is not None:
                    again[at] = coefficients
                else:
                    scores[at] = scores[at]._replace(downlink=downlink_se(moments, coefficients))
        if again:
            means = measure_downlink(
                [schemes[at] for at in again], replace(draws, true_channels=True), list(again.values())
            )
            for at, mean in zip(again, means, strict=True):
                se = spectral_efficiency(mean.sinr(settings.downlink_bound or "uatf"), statistics.setup.prelog)
                scores[at] = scores[at]._replace(downlink=finite(se))
        return scores


class Exact(Route):
    def _moments(self, statistics: Statistics, entry: Entry, link: str) -> Moments:
        return closed_form(entry.module, self.settings.channel, self.settings.estimator)(statistics.setup, link)

    def probe(self, statistics: Statistics, entry: Entry) -> Coupling:
        return self._coupling(self._moments(statistics, entry, "uplink"))

    def score(self, statistics: Statistics, entries: Sequence[Entry]) -> tuple[list[Score], list[list[bool]]]:
        return [self._score(statistics, entry) for entry in entries], self._as_asked(statistics, entries)

    def _score(self, statistics: Statistics, entry: Entry) -> Score:
        settings = self.settings
        score = Score()
        moments = None
        with entry.watch.running():
            if "uplink" in settings.links:
                moments = self._moments(statistics, entry, "uplink")
                score = Score(uplink_se(moments, settings.decoding))
            if "downlink" not in settings.links:
                return score
            if moments is None or isinstance(entry.module, SmallCell):  # whose UEs estimate the downlink themselves
                moments = self._moments(statistics, entry, "downlink")
            coefficients = downlink_coefficients(settings.downlink_power, settings.decoding, moments, moments)
            return score._replace(downlink=downlink_se(moments, coefficients), radiated=moments.radiated(coefficients))


class Precoding(Route):
    """Precoders are designed on the estimates and scored on the true channels."""

    def score(self, statistics: Statistics, entries: Sequence[Entry]) -> tuple[list[Score], list[list[bool]]]:
        _check_hard(statistics)
        settings = self.settings
        draws = Draws(statistics, settings.blocks, self.seeds.derive("score"), settings.channel, settings.chunk, True)
        modules = [for_dtype(entry.module, statistics.dtype) for entry in entries]
        reducers = [partial(_precode, module) for module in modules]
        scores = []
        for mean in mean_totals(draws, reducers, [entry.watch for entry in entries], modules):
            se = spectral_efficiency(mean.sinr(settings.downlink_bound or "instantaneous"), statistics.setup.prelog)
            scores.append(Score(None, finite(se, "precoder"), mean.radiated, mean.peak_gap, mean.peak_load))
        return scores, self._as_asked(statistics, entries)


def _precode(precoder: Any, chunk: Chunk) -> DownlinkTotals:
    setup = chunk.csi.setup
    statistics = chunk.csi.statistics
    gap = None
    known = {"error_cov": None if statistics.pilot_whitener is None else statistics.error_cov, "serving": setup.serving}
    if inherits(precoder, OLP, "forward"):
        G, gap = precoder.certified(chunk.csi.h_hat, setup.ap_limits, **known)
    else:
        G = precoder(chunk.csi.h_hat, setup.ap_limits, **known)
    load = (ap_power(G) / setup.ap_limits).amax(-1)
    assert chunk.h is not None
    totals = DownlinkTotals.of(G * load.clamp(min=1).rsqrt()[..., None, None, None], chunk.h)
    return totals._replace(peak_gap=None if gap is None else gap.amax(0), peak_load=load.detach().amax(0))
