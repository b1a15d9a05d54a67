"""What follows from a setup without drawing a block: the quality of its estimates, faint UEs, and small cells."""

from typing import NamedTuple

import torch
from torch import Tensor

from cfbeam._numerics.linalg import abs2, diagonal, eye, safe_sqrt, solve_hermitian, trace
from cfbeam.errors import InputError
from cfbeam.functional.factors import mmse_factors
from cfbeam.network.setup import Setup

_FAINT = 10**-1.5  # an SNR of −15 dB
MOSTLY = 0.9  # the share of UEs that must be faint for a warning


def estimate_factors(setup: Setup, gain: Tensor) -> tuple[Tensor, Tensor]:
    """The `mmse_factors` of a setup with R = βI, for the `gain` β."""
    return mmse_factors(gain, setup.pilot_overlap, setup.pilot_energy, setup.noise_power)


def estimate_matrices(setup: Setup) -> tuple[Tensor, Tensor]:
    """For any R: A_mk = √(τ_p q_k) Ψ_mk⁻¹R_mk, and the MMSE estimate's covariance Γ_mk, both `[..., M, K, N, N]`.

    Ψ_mk is the covariance of what AP m receives on UE k's pilot.
    """
    R = setup.R
    amplitude = safe_sqrt(setup.pilot_energy)[..., None, :, None, None]
    energy_on_pilot = (setup.pilot_overlap * setup.pilot_energy[..., None, :]).to(R.dtype)
    heard = (energy_on_pilot[..., None, :, :] @ R.flatten(-2)).view(R.shape)
    A = amplitude * solve_hermitian(heard + setup.noise_power * eye(setup.antennas, R), R)
    return A, amplitude * R @ A


def estimate_gain(setup: Setup) -> Tensor:
    """γ_mk = E‖ĥ_mk‖²/N `[..., M, K]` under MMSE estimation."""
    scattered = setup.uncorrelated
    if scattered is None:
        _, covariance = estimate_matrices(setup)
        return (trace(covariance) + abs2(setup.los).sum(-1)) / setup.antennas
    scaling, sent = estimate_factors(setup, scattered)
    return scaling * sent + (setup.gain - scattered)


def faint_ues(setup: Setup, link: str) -> Tensor:
    """`[..., K]` bool: UEs that are far below the noise even with every antenna and no interference."""
    power = setup.power[..., None, :] if link == "uplink" else setup.ap_limits[..., None]
    received = (setup.gain.detach() * power).sum(-2)
    return received < _FAINT * setup.noise_power / setup.antennas


class SmallCells(NamedTuple):
    """K scalar links, each between a UE and an AP of its own."""

    serving: Tensor  # [..., M, K] bool
    gain: Tensor  # G_kl, from the sender of link l to the receiver of link k  [..., K, K]
    estimate: Tensor  # w_k, the variance of the receiver's estimate  [..., K]
    limit: Tensor  # each sender's power in watts  [..., K]


def small_cell_aps(setup: Setup) -> Tensor:
    """`[..., M, K]` bool: in turn, each UE takes the free AP with the largest gain."""
    if setup.ues > setup.aps:
        raise InputError(f"small cells need an AP for each UE, and there are {setup.aps} APs for {setup.ues} UEs")
    gain = setup.gain.detach()
    taken = torch.zeros_like(setup.served[..., 0])
    columns = []
    for k in range(setup.ues):
        best = gain[..., k].masked_fill(taken, -1).argmax(-1, keepdim=True)
        column = torch.zeros_like(taken).scatter(-1, best, True)
        columns.append(column)
        taken = taken | column
    return torch.stack(columns, -1)


def small_cells(setup: Setup, serving: Tensor, link: str) -> SmallCells:
    """The links on which each UE has the one AP in `serving`. Each receiver estimates its own channel."""
    ap_of_ue = serving.to(setup.power.dtype).mT
    if link == "uplink":
        gain = ap_of_ue @ setup.gain
        limit = setup.power
    else:
        gain = (ap_of_ue @ setup.gain).mT
        # The K active APs share the power of all M.
        limit = (ap_of_ue @ setup.ap_limits[..., None])[..., 0] * (setup.aps / setup.ues)
    energy = setup.pilot_energy
    received = (gain * setup.pilot_overlap * energy[..., None, :]).sum(-1) + setup.noise_power
    return SmallCells(serving, gain, energy * diagonal(gain).square() / received, limit)
