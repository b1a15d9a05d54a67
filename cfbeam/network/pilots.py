"""Pilot assignment: which of the τ_p pilots each UE sends."""

from functools import partial

import torch
from torch import Tensor, nn

from cfbeam._numerics.linalg import diagonal, safe_divide, safe_rsqrt
from cfbeam._numerics.random import Generators, sample
from cfbeam.errors import check_choice, check_count
from cfbeam.network.gains import estimate_factors, small_cell_aps, small_cells
from cfbeam.network.setup import Setup


def assign_pilots(gain: Tensor, tau_p: int) -> Tensor:
    """Pilot indices `[..., K]` from large-scale gains `[..., M, K]`.

    The first τ_p UEs take one pilot each. Each later UE takes the pilot with the least summed gain at its
    strongest AP.
    """
    gain, ues = gain.detach(), gain.shape[-1]
    pilots = (torch.arange(ues, device=gain.device) % tau_p).expand(*gain.shape[:-2], ues).clone()
    if tau_p == 1:
        return pilots
    at_master = gain.take_along_dim(gain.argmax(-2)[..., None], dim=-2)
    for k in range(tau_p, ues):
        load = gain.new_zeros(*pilots.shape[:-1], tau_p).scatter_add(-1, pilots[..., :k], at_master[..., k, :k])
        pilots[..., k] = load.argmin(-1)
    return pilots


class PilotAssignment(nn.Module):
    """From a setup to pilot indices `[..., K]`, or probabilities `[..., K, τ_p]`, for `setup.replace(pilots=...)`."""

    def forward(self, setup: Setup, generator: Generators = None) -> Tensor:
        raise NotImplementedError

    def adapted(self, link: str, small_cells: bool) -> "PilotAssignment":
        """The rule to use for one link of a cell-free or a small-cell network; itself if that makes no difference."""
        return self


class BookPilots(PilotAssignment):
    """`assign_pilots`, the rule of Demir, Björnson and Sanguinetti, as `[..., K]`."""

    def forward(self, setup: Setup, generator: Generators = None) -> Tensor:
        return assign_pilots(setup.gain, setup.tau_p)


class RandomPilots(PilotAssignment):
    """Each UE draws a pilot uniformly and independently, so some may go unused. The output is `[..., K]`."""

    def forward(self, setup: Setup, generator: Generators = None) -> Tensor:
        return sample(partial(torch.randint, setup.tau_p), generator, setup.batch_shape, setup.ues).to(setup.device)


class GreedyPilots(PilotAssignment):
    """The rule of Ngo et al. 2017, as `[..., K]`. It starts from random pilots.

    In each of `rounds` rounds, the UE with the lowest MR rate on `link` without power control moves to the pilot
    whose other users l have the least Σ_l Σ_m β_ml. With `small_cells`, the rate and the gains are those of its link.
    """

    def __init__(self, rounds: int = 4, link: str = "uplink", small_cells: bool = False) -> None:
        super().__init__()
        check_count("rounds", rounds, 0)
        check_choice("link", link, ("uplink", "downlink"))
        self.rounds = rounds
        self.link = link
        self.small_cells = small_cells

    def adapted(self, link: str, small_cells: bool) -> PilotAssignment:
        return GreedyPilots(self.rounds, link, small_cells)

    @torch.no_grad()
    def forward(self, setup: Setup, generator: Generators = None) -> Tensor:
        setup, pilots = setup.normalized(), RandomPilots()(setup, generator)
        rate = partial(_small_cell_sinr, small_cell_aps(setup)) if self.small_cells else _maximum_ratio_sinr
        for _ in range(self.rounds):
            sinr, harm = rate(setup.replace(pilots=pilots), self.link)
            worst = sinr.argmin(-1, keepdim=True)
            others = harm.take_along_dim(worst[..., None], -2)[..., 0, :].scatter(-1, worst, 0)
            load = others.new_zeros(*setup.batch_shape, setup.tau_p).scatter_add(-1, pilots, others)
            pilots = pilots.scatter(-1, worst, load.argmin(-1, keepdim=True))
        return pilots


def _maximum_ratio_sinr(setup: Setup, link: str) -> tuple[Tensor, Tensor]:
    """Each UE's SINR, and `[..., K, K]`: how much UE k would suffer from sharing a pilot with UE l."""
    gain = setup.gain
    N = setup.antennas
    own, sent = estimate_factors(setup, gain)
    norm = N * own * sent
    weight = 1 if link == "uplink" else setup.ap_limits.sqrt()[..., None] * safe_rsqrt(norm.sum(-1, keepdim=True))
    coherent = (N * (weight * own).mT @ sent).square() * setup.pilot_overlap
    total = coherent + (weight**2 * norm).mT @ gain
    signal = diagonal(coherent)
    if link == "uplink":
        sinr = safe_divide(
            setup.power * signal, (total @ setup.power[..., None])[..., 0] - setup.power * signal + norm.sum(-2)
        )
    else:
        sinr = signal / (total.sum(-2) - signal + 1)
    return sinr, gain.sum(-2, keepdim=True).expand(total.shape)


def _small_cell_sinr(serving: Tensor, setup: Setup, link: str) -> tuple[Tensor, Tensor]:
    cells = small_cells(setup, serving, link)
    signal = cells.limit * cells.estimate
    return signal / ((cells.gain @ cells.limit[..., None])[..., 0] - signal + 1), cells.gain


PILOT_ASSIGNMENTS = {"book": BookPilots, "random": RandomPilots, "greedy": GreedyPilots}
