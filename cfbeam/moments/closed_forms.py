"""Exact moments under MMSE estimation of the Gaussian model. They take a setup over the noise, and draw nothing."""

import torch
from torch import Tensor

from cfbeam._numerics.checks import require
from cfbeam._numerics.linalg import abs2, eye, outer, safe_sqrt, trace
from cfbeam.channels.base import Channel
from cfbeam.channels.phases import PhaseModel
from cfbeam.errors import InputError
from cfbeam.functional.factors import Factors, local_factors
from cfbeam.moments.factored import FactoredMoments, SmallCellMoments
from cfbeam.moments.moments import Moments
from cfbeam.network.gains import estimate_matrices, small_cell_aps, small_cells
from cfbeam.network.setup import Setup

_CORRELATED = "fzf and ppzf have no closed form under correlated fading; they need R = βI, or Monte Carlo"


def maximum_ratio(setup: Setup, channel: Channel) -> Moments:
    """For v_mk = ĥ_mk, under any covariances and line-of-sight paths."""
    gain = setup.uncorrelated
    if gain is not None and not channel.line_of_sight:
        return _uncorrelated(setup, gain, setup.antennas, 0)
    return _correlated(setup, channel.phase_model())


def zero_forcing(setup: Setup, freedom: Tensor, nulled: Tensor) -> Moments:
    """For local ZF under R = βI, where AP m has `freedom` `[..., M, 1]` left and nulls the UEs `[..., M, K]`."""
    gain = setup.gain
    if setup.uncorrelated is None:
        distance = abs2(setup.R - gain[..., None, None] * eye(setup.antennas, gain)).sum((-2, -1))
        require(distance <= (1e-5 * gain) ** 2, _CORRELATED)
    return _uncorrelated(setup, gain, freedom, nulled)


def small_cell(setup: Setup, link: str) -> Moments:
    """For a network in which each UE has one AP to itself, and the receiver estimates each link."""
    if 2 * setup.tau_p >= setup.tau_c and setup.fixed_prelog is None:
        raise InputError(
            f"small cells send {setup.tau_p} pilots both ways, which fills a block of tau_c = {setup.tau_c}"
        )
    cells = small_cells(setup, small_cell_aps(setup), link)
    network = setup.replace(
        serving=cells.serving,
        ap_power=setup.downlink_limit * (setup.aps / setup.ues),
        fixed_prelog=setup.fixed_prelog or 1 - 2 * setup.tau_p / setup.tau_c,
    )
    own = cells.serving * safe_sqrt(cells.estimate)[..., None, :]
    factors = Factors(
        own=own,
        sent=torch.ones_like(own),
        overlap=eye(setup.ues, own).expand(cells.gain.shape),
        norm=cells.serving.to(own.dtype),
        seen=setup.gain,
        extra=-own.square(),
    )
    return SmallCellMoments(network, factors)


def _share(setup: Setup) -> Tensor | None:
    """The chance that each link is served."""
    return setup.serving if setup.soft_serving is None else setup.soft_serving


def _uncorrelated(setup: Setup, gain: Tensor, freedom: Tensor | int, nulled: Tensor | int) -> Moments:
    factors = local_factors(gain, setup.pilot_overlap, setup.pilot_energy, setup.noise_power, freedom, nulled)
    share = _share(setup)
    if share is not None:
        factors = factors.served(share, soft=setup.soft_serving is not None)
    return FactoredMoments(setup, factors)


def _correlated(setup: Setup, phase: PhaseModel) -> Moments:
    """For LoS paths a: Var ĥ_kᴴh_l = tr((Γ_k + a_k a_kᴴ) R_l) + a_lᴴΓ_k a_l, plus what turns of a_kᴴa_l."""
    A, gamma = estimate_matrices(setup)
    R = setup.R.flatten(-2)
    los = outer(setup.los)
    amplitude = safe_sqrt(setup.pilot_overlap) * safe_sqrt(setup.pilot_energy)[..., None, :]
    direct = setup.los.conj() @ setup.los.mT
    steady = phase.between_ues(eye(setup.ues, setup.power))
    mean = (A.mT.flatten(-2) @ R.mT) * amplitude[..., None, :, :] + direct * steady
    variance = ((gamma + los).flatten(-2) @ R.mH + gamma.flatten(-2) @ los.flatten(-2).mH).real.clamp(min=0)
    if phase.varies:
        variance = variance + abs2(direct) * (1 - steady**2)
    norm = trace(gamma + los)
    share = _share(setup)
    if share is not None:
        chance = share.to(norm.dtype)[..., None]
        variance = chance * (variance + (1 - chance) * abs2(mean))
        mean = chance * mean
        norm = share * norm
    residual = (variance @ setup.power[..., None, :, None])[..., 0] + setup.noise_power * norm
    return Moments(setup, mean, residual, variance, norm)
