"""From a setup to SE in one call, by the fastest route that the modules' declarations allow."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor, nn

from cfbeam.channels import Channel, check_dtype
from cfbeam.combiners.base import Combiner, as_combiner
from cfbeam.errors import InputError, PrecisionWarning, check_choice, check_count
from cfbeam.estimators.draws import Draws
from cfbeam.estimators.linear import Estimator, MMSEEstimator, PerfectEstimator
from cfbeam.estimators.statistics import Statistics
from cfbeam.metrics.decoding import DECODINGS, decoding_weights, uplink_sinr
from cfbeam.metrics.measure import Prepared, measure, measure_weighted
from cfbeam.metrics.moments import Coupling, Moments, spectral_efficiency
from cfbeam.network.setup import Setup
from cfbeam.numerics.linalg import has_values, require
from cfbeam.numerics.random import derive_seed, draw_seed
from cfbeam.power.downlink import DownlinkPower, PowerSplit, within_limits
from cfbeam.power.uplink import OptimizedPower
from cfbeam.spectral_efficiency import finite, warn_if_unserved

LINKS = ("uplink", "downlink")
BOUNDS = ("uatf", "instantaneous")
_SINGLE_PRECISION_RANGE = 8e3  # complex64 costs up to about 1e-6 bit/s/Hz per unit of dynamic range


class Outcome(NamedTuple):
    """One scheme's result on a setup."""

    se: dict[str, Tensor]  # per link, [..., K] in bit/s/Hz
    power: Tensor  # the UEs' uplink data powers, [..., K] in watts
    ap_power: Tensor | None  # the APs' mean downlink powers, [..., M] in watts
    dtype: torch.dtype  # the precision that the blocks ran in


class Simulation(nn.Module):
    """A differentiable Monte Carlo estimate of SE: channel → estimate → combiner → moments → SE.

    Blocks run in chunks, so without gradients memory does not grow with `blocks`. Combiners see the setup
    divided by its noise power. Whatever a power policy fits on draws is scored on fresh ones.

    Args:
        channel: the fading.
        estimator: `MMSEEstimator` if None.
        blocks: coherence blocks per setup.
        links: any of `uplink` and `downlink`.
        decoding: for local schemes, `lsfd`, `near-lsfd` or `equal`.
        bound: for centralised schemes on the uplink, `uatf` or `instantaneous`.
        uplink_power: a power policy; full power if None. Both links use the combiners at these powers.
        downlink_power: `PowerSplit()` if None.
        dtype: for the per-block work. A setup that needs complex128 gets it, with a `PrecisionWarning`.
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
        downlink_power: DownlinkPower | None = None,
        dtype: torch.dtype = torch.complex64,
    ) -> None:
        super().__init__()
        self.channel, self.estimator = channel, estimator or MMSEEstimator()
        self.uplink_power, self.downlink_power = uplink_power, downlink_power or PowerSplit()
        self.blocks, self.decoding, self.bound, self.dtype = blocks, decoding, bound, dtype
        self.links = (links,) if isinstance(links, str) else tuple(links)
        check_count("blocks", blocks)
        check_dtype(dtype)
        check_choice("decoding", decoding, DECODINGS)
        check_choice("bound", bound, BOUNDS)
        for link in self.links:
            check_choice("link", link, LINKS)
        error_is_noise = isinstance(self.estimator, MMSEEstimator) and channel.from_model
        if bound == "instantaneous" and not (error_is_noise or isinstance(self.estimator, PerfectEstimator)):
            raise InputError(
                "the instantaneous bound needs an estimation error that is independent of the estimate: "
                "use the perfect estimator, or the mmse estimator with a channel model"
            )

    def forward(self, setup: Setup, combiner: nn.Module, generator: Generator | None = None) -> Outcome:
        """The outcome of one combiner: a `Combiner`, or any module whose `forward(csi)` returns v."""
        return self.compare(setup, [combiner], generator)[0]

    def compare(
        self, setup: Setup, combiners: Sequence[nn.Module], generator: Generator | None = None
    ) -> list[Outcome]:
        """The outcomes of several combiners on the same draws. None depends on which others are listed."""
        schemes, seed = [as_combiner(combiner) for combiner in combiners], draw_seed(generator)
        statistics = self.estimator.statistics(setup.normalized(), self.channel, self.dtype)
        warn_if_unserved(setup)
        if isinstance(self.uplink_power, OptimizedPower):
            return [self._run_optimized(self.uplink_power, statistics, scheme, seed) for scheme in schemes]
        if self.uplink_power is not None:
            statistics = statistics.with_power(_checked(self.uplink_power(statistics), statistics.setup))
        dtypes = [_precision(statistics, scheme) for scheme in schemes]
        outcomes: dict[int, Outcome] = {}
        for dtype in dict.fromkeys(dtypes):
            group = [index for index, needed in enumerate(dtypes) if needed == dtype]
            found = self._run(_in_precision(statistics, dtype), [schemes[index] for index in group], seed)
            outcomes.update(zip(group, found, strict=True))
        return [outcomes[index] for index in range(len(schemes))]

    def _fit(self, statistics: Statistics, schemes: Sequence[Prepared], seed: int, purpose: str) -> list[Moments]:
        draws = Draws(statistics, self.blocks, derive_seed(seed, purpose))
        return measure(schemes, draws, pairs=True, decoding=self.decoding)

    def _run_optimized(self, policy: OptimizedPower, statistics: Statistics, combiner: Combiner, seed: int) -> Outcome:
        def at(power: Tensor) -> Statistics:
            trial = statistics.with_power(power)
            return _in_precision(trial, _precision(trial, combiner))

        def probe(power: Tensor) -> Coupling:
            trial = at(power)
            (moments,) = self._fit(trial, [Prepared.of(combiner, trial)], seed, "uplink power")
            return moments.coupling(decoding_weights(moments, self.decoding))

        return self._run(at(policy(statistics.setup.power, probe)), [combiner], seed)[0]

    def _run(self, statistics: Statistics, combiners: Sequence[Combiner], seed: int) -> list[Outcome]:
        downlink = "downlink" in self.links
        schemes = [Prepared.of(combiner, statistics) for combiner in combiners]
        draws = Draws(statistics, self.blocks, derive_seed(seed, "score"), self.channel)
        scored = measure(schemes, draws, pairs=downlink, decoding=self.decoding, rate=self.bound == "instantaneous")
        fitted = scored
        if downlink and self.downlink_power.fitted:
            fitted = self._fit(statistics, schemes, seed, "downlink power")
        outcomes = []
        for scheme, moments, fit in zip(schemes, scored, fitted, strict=True):
            se, ap_power = {}, None
            if "uplink" in self.links:
                se["uplink"] = finite(self._uplink(moments))
            if downlink:
                sinr, ap_power = self._downlink(scheme, draws, moments, fit)
                se["downlink"] = finite(spectral_efficiency(sinr, moments.setup))
            outcomes.append(Outcome(se, statistics.setup.power, ap_power, statistics.dtype))
        return outcomes

    def _uplink(self, moments: Moments) -> Tensor:
        if moments.rate is not None:
            return moments.setup.prelog / math.log(2) * moments.rate
        return spectral_efficiency(uplink_sinr(moments, decoding_weights(moments, self.decoding)), moments.setup)

    def _downlink(self, scheme: Prepared, draws: Draws, moments: Moments, fit: Moments) -> tuple[Tensor, Tensor]:
        weights = decoding_weights(fit, self.decoding if self.downlink_power.fitted else "equal")
        coefficients = within_limits(moments, self.downlink_power(fit, weights))
        if moments.across_aps is not None:  # dependent APs: the per-AP moments do not give the interference
            moments = measure_weighted(scheme, draws, coefficients)
            coefficients = torch.ones_like(coefficients[..., :1, :])
        return moments.downlink_sinr(coefficients), moments.ap_power(coefficients)


def _precision(statistics: Statistics, combiner: Combiner) -> torch.dtype:
    single = statistics.dtype == torch.complex64 and has_values(statistics.mean)
    if single and combiner.dynamic_range(statistics) > _SINGLE_PRECISION_RANGE:
        message = "a setup's dynamic range is too wide for complex64, so it runs in complex128"
        warnings.warn(message, PrecisionWarning, stacklevel=1)
        return torch.complex128
    return statistics.dtype


def _in_precision(statistics: Statistics, dtype: torch.dtype) -> Statistics:
    return statistics if dtype == statistics.dtype else replace(statistics, dtype=dtype)


def _checked(power: Tensor, setup: Setup) -> Tensor:
    if not isinstance(power, Tensor) or power.shape != setup.power.shape or not power.is_floating_point():
        raise InputError(f"an uplink power policy must return real powers of shape {list(setup.power.shape)}")
    allowed = (power >= 0) & (power <= setup.power * (1 + 1e-6))
    require(allowed, "an uplink power policy returned NaN, a negative power or more than setup.power")
    return power
