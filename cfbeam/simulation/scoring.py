"""From moments to SE on either link. Every route and the general path end here."""

from typing import NamedTuple

from torch import Tensor

from cfbeam._numerics.checks import expect, require
from cfbeam.errors import InputError, UnservedWarning, WeakSignalWarning
from cfbeam.moments.decoding import decoding_weights, uplink_sinr
from cfbeam.moments.moments import Moments
from cfbeam.network.gains import MOSTLY, faint_ues
from cfbeam.network.setup import Setup
from cfbeam.power.downlink import floor_of, reads_weights, within_limits
from cfbeam.simulation.settings import Settings

FAINT = "nearly every UE is far below the noise, so the SE is near 0. Check the units, the powers and the positions"


class Score(NamedTuple):
    """One scheme's results. Each starts with the setups' batch axes."""

    uplink: Tensor | None = None
    downlink: Tensor | None = None
    radiated: Tensor | None = None
    gap: Tensor | None = None
    load: Tensor | None = None
    fitted_worst_se: Tensor | None = None


def warn_if_unserved(setup: Setup) -> None:
    if setup.serving is not None:
        expect(setup.serving.any(-2), "a UE is served by no AP, so its SE is 0", UnservedWarning)


def warn_if_faint(setup: Setup, link: str) -> None:
    expect(faint_ues(setup, link).sum() < MOSTLY * setup.power.numel(), FAINT, WeakSignalWarning)


def finite(se: Tensor, source: str = "combiner") -> Tensor:
    cause = f"the {source} returned NaN or infinity, or the SNR is too high for this dtype"
    require(se < float("inf"), f"the SE is not finite: {cause}")
    return se


def uplink_se(moments: Moments, decoding: str) -> Tensor:
    if moments.rate is None:
        sinr = uplink_sinr(moments, decoding_weights(moments, decoding))
    else:
        sinr = moments.rate.expm1()
    return finite(moments.spectral_efficiency(sinr))


def downlink_se(moments: Moments, coefficients: Tensor) -> Tensor:
    return finite(moments.spectral_efficiency(moments.downlink_sinr(coefficients)))


class Allocation(NamedTuple):
    """What a downlink policy found."""

    coefficients: Tensor  # μ  [..., G, K]
    fitted_worst_se: Tensor | None  # on the moments that the policy saw, if it has a floor  [...]

    def score(self, uplink: Tensor | None, downlink: Tensor, moments: Moments) -> Score:
        return Score(uplink, downlink, moments.radiated(self.coefficients), fitted_worst_se=self.fitted_worst_se)


def allocate(settings: Settings, moments: Moments, fit: Moments) -> Allocation:
    """What the downlink's policy makes of `fit`, within the limits on `moments`."""
    policy = settings.downlink_power
    weights = decoding_weights(fit, settings.decoding if reads_weights(policy) else "equal")
    if getattr(policy, "reads_power_model", False):
        coefficients = policy(fit, weights, settings.power_model)
    else:
        coefficients = policy(fit, weights)
    what = "a downlink power policy"
    if not isinstance(coefficients, Tensor) or coefficients.shape != weights.shape:
        found = list(coefficients.shape) if isinstance(coefficients, Tensor) else type(coefficients).__name__
        raise InputError(f"{what} must return coefficients of shape [..., G, K] = {list(weights.shape)}, not {found}")
    require(coefficients.isfinite() | ~fit.residual.isfinite().all(), f"{what} returned NaN or infinity")
    coefficients = coefficients.to(weights.dtype)
    worst_se = downlink_se(fit, within_limits(fit, coefficients)).amin(-1).detach() if floor_of(policy) else None
    return Allocation(within_limits(moments, coefficients), worst_se)
