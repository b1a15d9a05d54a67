"""Blocks straight from the declared model, and the cheapest sums that each scheme's declarations allow."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from torch import Tensor

from cfbeam.combiners.base import declared_form, white_vectors
from cfbeam.combiners.forms import JointForm, LocalForm
from cfbeam.estimators.draws import Chunk, Draws
from cfbeam.functional.bounds import Coupling
from cfbeam.moments.decoding import decoding_weights
from cfbeam.moments.moments import Moments
from cfbeam.simulation.downlink import LinkTotals, PrecoderTotals
from cfbeam.simulation.fast.frame import Frame
from cfbeam.simulation.fast.joint_sums import ErrorSums, JointSums
from cfbeam.simulation.fast.local_sums import FormPairSums, MixtureSums, PairSums, PriorSums, UplinkSums
from cfbeam.simulation.monte_carlo import MonteCarloRoute
from cfbeam.simulation.passes import Prepared, means_over, weighted
from cfbeam.simulation.route import Entry
from cfbeam.simulation.scoring import Score, downlink_coefficients, downlink_se, uplink_se

_FormSums = ErrorSums | FormPairSums | MixtureSums | PriorSums
_VectorSums = JointSums | PairSums | UplinkSums


class FastRoute(MonteCarloRoute):
    def score_combiners(self, entries: Sequence[Entry]) -> list[Score]:
        settings = self.settings
        schemes = [Prepared.of(entry, self.statistics) for entry in entries]
        moments = self._measure(schemes, "score", pairs=settings.downlink)
        fitted = moments
        if settings.downlink and settings.downlink_power.fitted:
            fitted = self._measure(schemes, "downlink power", pairs=True)

        scores = []
        coefficients = []
        for scheme, scored, fit in zip(schemes, moments, fitted, strict=True):
            with scheme.watch.running():
                score = Score(uplink_se(scored, settings.decoding) if settings.uplink else None)
                if settings.downlink:
                    mu = downlink_coefficients(settings.downlink_power, settings.decoding, scored, fit)
                    coefficients.append(mu)
                    score = Score(score.uplink, downlink_se(scored, mu), scored.radiated(mu))
            scores.append(score)
        if settings.downlink and settings.downlink_bound == "instantaneous":
            rates = self._instantaneous_downlink(schemes, coefficients)
            scores = [score._replace(downlink=se) for score, se in zip(scores, rates, strict=True)]
        return scores

    def score_precoders(self, entries: Sequence[Entry]) -> list[Score]:
        def totals(precoder: Prepared, chunk: Chunk) -> PrecoderTotals:
            return PrecoderTotals.of(precoder.module, chunk.csi, chunk.true_channels)

        precoders = [Prepared.of(entry, self.statistics) for entry in entries]
        means = self._average(precoders, [partial(totals, x) for x in precoders], "score", true_channels=True)
        bound = self.settings.downlink_bound
        return [mean.score(entry.module, bound, self.setup) for entry, mean in zip(entries, means, strict=True)]

    def couplings(self, entries: Sequence[Entry]) -> list[Coupling]:
        moments = self.moments(entries, "uplink power")
        return [own.coupling(decoding_weights(own, self.settings.decoding)) for own in moments]

    def moments(self, entries: Sequence[Entry], purpose: str) -> list[Moments]:
        """Each combiner's moments, with all that a power policy needs."""
        return self._measure([Prepared.of(entry, self.statistics) for entry in entries], purpose, pairs=True)

    def _measure(self, schemes: Sequence[Prepared], purpose: str, pairs: bool) -> list[Moments]:
        frame = Frame.of(self.statistics)
        all_sums: list[Any] = []
        totals = []
        for scheme in schemes:
            if form_sums := self._form_sums(scheme, frame, pairs):
                all_sums.append(form_sums)
                totals.append(partial(_from_estimates, form_sums))
            else:
                all_sums.append(self._vector_sums(scheme, frame, pairs))
                totals.append(partial(_from_vectors, all_sums[-1], scheme))
        means = self._average(schemes, totals, purpose)
        return [sums.moments(mean) for sums, mean in zip(all_sums, means, strict=True)]

    def _form_sums(self, scheme: Prepared, frame: Frame, pairs: bool) -> _FormSums | None:
        """Sums that need no vectors, if the scheme has a fast form and they suit it here."""
        form = declared_form(scheme.module, scheme.state)
        if frame.analytic is None:
            return None
        if isinstance(form, JointForm) and not scheme.module.local and form.suits(self.setup):
            return ErrorSums(frame, pairs, self.settings.is_instantaneous(local=False), form)
        if not (isinstance(form, LocalForm) and scheme.module.local):
            return None
        if pairs or self.settings.decoding == "near-lsfd":
            return FormPairSums(frame, form) if form.mixing is None and self.setup.serving is None else None
        return PriorSums(frame, form) if form.prior.is_complex() else MixtureSums(frame, form)

    def _vector_sums(self, scheme: Prepared, frame: Frame, pairs: bool) -> _VectorSums:
        if not scheme.module.local:
            return JointSums(frame, pairs, self.settings.is_instantaneous(local=False))
        return PairSums(frame) if pairs or self.settings.decoding == "near-lsfd" else UplinkSums(frame)

    def _instantaneous_downlink(self, schemes: Sequence[Prepared], coefficients: Sequence[Tensor]) -> list[Tensor]:
        """This bound needs each block's SINR, so the precoders μ_mk v_mk get a pass on true channels."""

        def totals(scheme: Prepared, mu: Tensor, chunk: Chunk) -> LinkTotals:
            v = white_vectors(scheme.module, chunk.csi, scheme.state)
            return LinkTotals.of(weighted(v, mu), chunk.channel)

        sums = [partial(totals, scheme, mu) for scheme, mu in zip(schemes, coefficients, strict=True)]
        means = self._average(schemes, sums, "score", true_channels=True)
        return [mean.downlink_se("instantaneous", self.setup) for mean in means]

    def _average(
        self, schemes: Sequence[Prepared], totals: Sequence[Callable], purpose: str, true_channels: bool = False
    ) -> list[Any]:
        settings = self.settings
        draws = Draws(self.statistics, settings.blocks, self.seeds.derive(purpose), settings.chunk, true_channels)
        return means_over(draws.chunks(), settings.blocks, schemes, totals)


def _from_estimates(sums: _FormSums, chunk: Chunk) -> Any:
    return sums.of(chunk.csi.white)


def _from_vectors(sums: _VectorSums, scheme: Prepared, chunk: Chunk) -> Any:
    return sums.of(white_vectors(scheme.module, chunk.csi, scheme.state), chunk.channel)
