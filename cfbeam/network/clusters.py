"""Clustering: which APs serve each UE."""

import torch
from torch import Tensor, nn

from cfbeam.errors import InputError, check_count
from cfbeam.network.setup import Setup


def form_clusters(gain: Tensor, pilots: Tensor) -> Tensor:
    """The serving matrix `[..., M, K]` from gains `[..., M, K]` and pilots `[..., K]`.

    Each UE is served by its strongest AP, and each AP also serves its strongest UE on each pilot.
    """
    gain, (aps, ues) = gain.detach(), gain.shape[-2:]
    same_pilot = (pilots[..., :, None] == pilots[..., None, :])[..., None, :, :]
    strongest_sharer = torch.where(same_pilot, gain[..., None, :], -1).argmax(-1)
    is_master = torch.arange(aps, device=gain.device)[:, None] == gain.argmax(-2, keepdim=True)
    return is_master | (strongest_sharer == torch.arange(ues, device=gain.device))


def leading_share(gain: Tensor, share: float, axis: int) -> Tensor:
    """True for the fewest of the largest gains along `axis` that add up to `share` of its total."""
    ordered, order = gain.detach().sort(dim=axis, descending=True, stable=True)
    needed = ordered.cumsum(axis) - ordered < share * ordered.sum(axis, keepdim=True)
    return torch.zeros_like(needed).scatter(axis, order, needed)


class Clustering(nn.Module):
    """From a setup with its pilots to `[..., M, K]` for `setup.replace(serving=...)`: bool, probabilities, or None."""

    def forward(self, setup: Setup) -> Tensor | None:
        raise NotImplementedError


class AllAPs(Clustering):
    """Every AP serves every UE. The output is None."""

    def forward(self, setup: Setup) -> None:
        return None


class BookClusters(Clustering):
    """`form_clusters`, the rule of Demir, Björnson and Sanguinetti, as `[..., M, K]`."""

    def forward(self, setup: Setup) -> Tensor:
        return form_clusters(setup.gain, setup.pilots)


class StrongestAPs(Clustering):
    """Each UE is served by the `n` APs with the largest β_mk, or by all if there are fewer: `[..., M, K]`."""

    def __init__(self, n: int = 4) -> None:
        super().__init__()
        check_count("n", n)
        self.n = n

    def forward(self, setup: Setup) -> Tensor:
        strongest = setup.gain.detach().topk(min(self.n, setup.aps), -2).indices
        return torch.zeros_like(setup.served).scatter(-2, strongest, True)


class GainShare(Clustering):
    """Each UE is served by its fewest APs whose β_mk add up to `share` of its total: `[..., M, K]`."""

    def __init__(self, share: float = 0.95) -> None:
        super().__init__()
        if not 0 < share <= 1:
            raise InputError(f"share must be above 0 and at most 1, not {share}")
        self.share = share

    def forward(self, setup: Setup) -> Tensor:
        return leading_share(setup.gain, self.share, -2)
