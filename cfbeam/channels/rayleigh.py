"""Rayleigh fading."""

import torch

from cfbeam.channels.base import Channel
from cfbeam.network.setup import Setup


class RayleighChannel(Channel):
    """h_mk ~ CN(0, R_mk), independent across links and blocks, as `[B, ..., M, K, N]`.

    It takes no arguments, and ignores the setup's `los`. For the path loss without line of sight, draw the setup from
    `channel.in_scenario(scenario)`.
    """

    title = "Rayleigh"
    line_of_sight = False

    def restrict(self, setup: Setup) -> Setup:
        no_los = torch.zeros_like(setup.los[..., :1]).expand(setup.los.shape)
        return setup.replace(los=no_los)
