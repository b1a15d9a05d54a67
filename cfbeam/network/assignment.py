"""Pilot assignment and user-centric clusters, after Demir, Björnson and Sanguinetti ("the book")."""

import torch
from torch import Tensor


def assign_pilots(gain: Tensor, tau_p: int) -> Tensor:
    """Pilot indices `[..., K]` from large-scale gains `[..., M, K]`.

    The first τ_p UEs take one pilot each. Each later UE takes the pilot with the least summed gain at its
    strongest AP.
    """
    gain, ues = gain.detach(), gain.shape[-1]
    pilots = (torch.arange(ues, device=gain.device) % tau_p).expand(*gain.shape[:-2], ues).clone()
    at_master = gain.take_along_dim(gain.argmax(-2)[..., None], dim=-2)
    for k in range(tau_p, ues if tau_p > 1 else 0):
        load = gain.new_zeros(*pilots.shape[:-1], tau_p).scatter_add(-1, pilots[..., :k], at_master[..., k, :k])
        pilots[..., k] = load.argmin(-1)
    return pilots


def form_clusters(gain: Tensor, pilots: Tensor) -> Tensor:
    """The serving matrix `[..., M, K]` from gains `[..., M, K]` and pilots `[..., K]`.

    Each UE is served by its strongest AP, and each AP also serves its strongest UE on each pilot.
    """
    gain, (aps, ues) = gain.detach(), gain.shape[-2:]
    same_pilot = (pilots[..., :, None] == pilots[..., None, :])[..., None, :, :]
    strongest_sharer = torch.where(same_pilot, gain[..., None, :], -1).argmax(-1)
    is_master = torch.arange(aps, device=gain.device)[:, None] == gain.argmax(-2, keepdim=True)
    return is_master | (strongest_sharer == torch.arange(ues, device=gain.device))
