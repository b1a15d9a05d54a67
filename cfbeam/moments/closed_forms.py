"""Exact moments under MMSE estimation, for the schemes that have them. They draw nothing."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

from cfbeam._numerics.checks import require
from cfbeam._numerics.linalg import abs2, eye, outer, safe_sqrt, trace
from cfbeam.channels.base import Channel
from cfbeam.combiners.base import inherits
from cfbeam.combiners.local import MaximumRatio
from cfbeam.combiners.small_cell import SmallCell
from cfbeam.combiners.zero_forcing import FullPilotZF, on_pilots
from cfbeam.errors import InputError
from cfbeam.estimators.base import Estimator
from cfbeam.estimators.linear import MMSEEstimator
from cfbeam.moments.factored import FactoredMoments, Factors, SmallCellMoments
from cfbeam.moments.moments import Moments
from cfbeam.network.gains import estimate_factors, estimate_matrices, small_cell_aps, small_cells
from cfbeam.network.setup import Setup

ClosedForm = Callable[[Setup, str], Moments]  # from a normalised setup and a link


def closed_form(scheme: nn.Module, channel: Channel, estimator: Estimator, name: str | None = None) -> ClosedForm:
    """The scheme's closed form, or an `InputError` that says why it has none."""
    kind = next((kind for kind in _FORMS if inherits(scheme, kind, "prepare", "combine", "forward")), None)
    if kind is None:
        why = "; only mr, c-mr, fzf, ppzf and small-cell have one"
    elif type(estimator) is not MMSEEstimator:
        why = " without the mmse estimator"
    elif not channel.from_model or type(channel).stream is not Channel.stream:
        why = " on channel samples or a channel of your own"
    elif channel.line_of_sight and kind is not MaximumRatio:
        why = " under Rician fading; it needs uncorrelated Rayleigh fading"
    else:
        return partial(_FORMS[kind], scheme, channel)
    raise InputError(f"{name or type(scheme).__name__} has no closed form{why}")


def _share(setup: Setup) -> Tensor | None:
    """The chance that each link is served."""
    return setup.serving if setup.soft_serving is None else setup.soft_serving


def _uncorrelated(setup: Setup, gain: Tensor, freedom: Tensor | int, nulled: Tensor | int) -> Moments:
    """With N − τ `freedom` dimensions left, E v_kᴴh_l = (N − τ)√(γ_k γ_l) and E‖v_k‖² = (N − τ)γ_k."""
    own, sent = estimate_factors(setup, gain)
    factors = Factors(freedom * own, sent, setup.pilot_overlap, freedom * own * sent, gain - nulled * own * sent)
    if (share := _share(setup)) is not None:
        extra = None if setup.soft_serving is None else share * (1 - share) * factors.own.square()
        factors = factors._replace(own=share * factors.own, norm=share * factors.norm, extra=extra)
    return FactoredMoments(setup, factors)


def _maximum_ratio(scheme: MaximumRatio, channel: Channel, setup: Setup, link: str) -> Moments:
    if (gain := setup.uncorrelated) is not None and not channel.line_of_sight:
        moments = _uncorrelated(setup, gain, setup.antennas, 0)
    else:
        moments = _correlated(setup, channel.random_phase)
    return moments if scheme.local else moments.joined()


def _correlated(setup: Setup, random_phase: bool) -> Moments:
    """For LoS paths a: Var ĥ_kᴴh_l = tr((Γ_k + a_k a_kᴴ) R_l) + a_lᴴΓ_k a_l, plus |a_kᴴa_l|² if their phases differ."""
    A, gamma = estimate_matrices(setup)
    R = setup.R.flatten(-2)
    los = outer(setup.los)
    amplitude = safe_sqrt(setup.pilot_overlap) * safe_sqrt(setup.pilot_energy)[..., None, :]
    direct = setup.los.conj() @ setup.los.mT
    identity = eye(setup.ues, setup.power)
    mean = (A.mT.flatten(-2) @ R.mT) * amplitude[..., None, :, :] + (direct * identity if random_phase else direct)
    variance = ((gamma + los).flatten(-2) @ R.mH + gamma.flatten(-2) @ los.flatten(-2).mH).real.clamp(min=0)
    variance = variance + abs2(direct) * (1 - identity) if random_phase else variance
    norm = trace(gamma + los)
    if (share := _share(setup)) is not None:
        chance = share.to(norm.dtype)[..., None]
        mean, variance, norm = chance * mean, chance * (variance + (1 - chance) * abs2(mean)), share * norm
    residual = (variance @ setup.power[..., None, :, None])[..., 0] + setup.noise_power * norm
    return Moments(setup, mean, residual, variance, norm)


def _zero_forcing(scheme: FullPilotZF, channel: Channel, setup: Setup, link: str) -> Moments:
    gain = setup.gain
    nulled = scheme.nulled(setup)
    if setup.uncorrelated is None:
        isotropic = (
            abs2(setup.R - gain[..., None, None] * eye(setup.antennas, gain)).sum((-2, -1)) <= (1e-5 * gain) ** 2
        )
        require(isotropic, "fzf and ppzf have no closed form under correlated fading; they need R = βI, or Monte Carlo")
    strong = nulled.to(gain.dtype) @ on_pilots(setup).mT
    return _uncorrelated(setup, gain, setup.antennas - nulled.sum(-1, keepdim=True), strong)


def _small_cell(scheme: SmallCell, channel: Channel, setup: Setup, link: str) -> Moments:
    scheme.check_size(setup.aps, setup.ues, setup.antennas, setup.tau_p)
    if 2 * setup.tau_p >= setup.tau_c and setup.fixed_prelog is None:
        raise InputError(
            f"small cells send {setup.tau_p} pilots both ways, which fills a block of tau_c = {setup.tau_c}"
        )
    cells = small_cells(setup, small_cell_aps(setup), link)
    gain = setup.gain
    own = cells.serving * safe_sqrt(cells.estimate)[..., None, :]
    identity = eye(setup.ues, gain).expand(cells.gain.shape)
    network = setup.replace(
        serving=cells.serving,
        ap_power=setup.downlink_limit * (setup.aps / setup.ues),
        fixed_prelog=setup.fixed_prelog or 1 - 2 * setup.tau_p / setup.tau_c,
    )
    return SmallCellMoments(
        network, Factors(own, torch.ones_like(own), identity, cells.serving.to(own.dtype), gain, -own.square())
    )


_FORMS: dict[type, Callable[..., Moments]] = {
    MaximumRatio: _maximum_ratio,
    FullPilotZF: _zero_forcing,
    SmallCell: _small_cell,
}
