"""UEs with several antennas, as the channel and the estimator see them: each antenna is a UE of its own."""

import torch
from torch import Tensor

from cfbeam.network.covariance import Uncorrelated
from cfbeam.network.setup import Setup


def per_antenna(setup: Setup) -> Setup:
    """The network of K·L single-antenna UEs, in which antenna l of UE k is UE kL + l.

    The antennas of a UE share its covariances, its APs and its power. Each pilot becomes L orthogonal ones, which are
    L times as long, so an antenna's pilot has the energy of a single-antenna UE's. The APs' limits stay as they are.
    """
    L = setup.ue_antennas
    if L == 1:
        return setup

    def repeated(tensor: Tensor | None, axis: int) -> Tensor | None:
        return None if tensor is None else tensor.repeat_interleave(L, axis)

    gain = setup.uncorrelated
    R = repeated(setup.R, -3) if gain is None else Uncorrelated(gain.repeat_interleave(L, -1), setup.antennas)
    los = repeated(setup.los, -2) if setup.ue_los is None else setup.ue_los.mT.flatten(-3, -2)
    pilots = L * setup.pilots[..., None] + torch.arange(L, device=setup.device)
    return setup.replace(
        R=R,
        los=los,
        pilots=pilots.flatten(-2),
        power=repeated(setup.power / L, -1),
        pilot_power=None if setup.pilot_power is None else repeated(setup.pilot_power / L, -1),
        serving=repeated(setup.serving, -1),
        ue_positions=repeated(setup.ue_positions, -2),
        ap_power=setup.downlink_limit,
        tau_p=L * setup.tau_p,
        tau_c=max(setup.tau_c, L * setup.tau_p + 1),  # under a fixed pre-log, the pilots need not fit
        ue_antennas=1,
        streams=None,
    )


def per_ue(h: Tensor, ue_antennas: int) -> Tensor:
    """From the channels `[..., M, K·L, N]` of `per_antenna` to `[..., M, K, N, L]`."""
    return h.unflatten(-2, (-1, ue_antennas)).mT
