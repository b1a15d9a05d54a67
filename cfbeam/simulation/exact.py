"""The closed-form route, on which a scheme gives its own moments."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from torch import Tensor

from cfbeam.estimators.statistics import with_data_power
from cfbeam.functional.bounds import Coupling
from cfbeam.moments.decoding import decoding_weights
from cfbeam.moments.moments import Moments
from cfbeam.network.setup import Setup
from cfbeam.simulation.route import Entry, Route
from cfbeam.simulation.scoring import Score, allocate, downlink_se, uplink_se
from cfbeam.simulation.settings import Settings


@dataclass(frozen=True)
class ExactRoute(Route):
    settings: Settings
    network: Setup
    double: bool  # only what is reported, as closed forms always run in double precision

    @property
    def setup(self) -> Setup:
        return self.network

    def with_power(self, power: Tensor) -> Self:
        return replace(self, network=with_data_power(self.network, power))

    def probe(self, entry: Entry) -> Coupling:
        moments = self._moments(entry.module, "uplink")
        return moments.coupling(decoding_weights(moments, self.settings.decoding))

    def score(self, entries: Sequence[Entry]) -> tuple[list[Score], list[list[bool]]]:
        scores = []
        for scheme, watch in entries:
            with watch.running():
                scores.append(self._score(scheme))
        double = [self.double] * self.network.batch_shape.numel()
        return scores, [double] * len(entries)

    def _moments(self, scheme: Any, link: str) -> Moments:
        return scheme.closed_form(self.network, self.settings.channel, link)

    def _score(self, scheme: Any) -> Score:
        settings = self.settings
        moments = self._moments(scheme, "uplink" if settings.uplink else "downlink")
        uplink = uplink_se(moments, settings.decoding) if settings.uplink else None
        if not settings.downlink:
            return Score(uplink)
        if settings.uplink and scheme.cellular:  # its UEs estimate the downlink themselves
            moments = self._moments(scheme, "downlink")
        allocation = allocate(settings, moments, moments)
        return allocation.score(uplink, downlink_se(moments, allocation.coefficients), moments)
