"""Modules as users write them. Each does what its parent does or, with `ruin=True`, destroys the result."""

from dataclasses import replace

import torch
from torch import nn

import cfbeam


class Ruinable:
    def __init__(self, ruin=False):
        super().__init__()
        self.ruin = ruin

    def faint(self, x):
        return 1e-4 * x if self.ruin else x

    def shuffled(self, x):
        """Each block gets the values of another."""
        return x.roll(1, 0) if self.ruin else x


class ForwardChannel(Ruinable, cfbeam.RayleighChannel):
    def forward(self, setup, blocks, generator=None, dtype=torch.complex64):
        channels = super().forward(setup, blocks, generator, dtype)
        return replace(channels, h=self.faint(channels.h))


class StreamChannel(Ruinable, cfbeam.RayleighChannel):
    def stream(self, setup, chunks, generator, dtype):
        for channels in super().stream(setup, chunks, generator, dtype):
            yield replace(channels, h=self.faint(channels.h))


class BareChannel(Ruinable, nn.Module):
    line_of_sight = False

    def forward(self, setup, blocks):
        return self.faint(cfbeam.RayleighChannel()(setup, blocks).h)


class HookedChannel(Ruinable, cfbeam.RayleighChannel):
    def __init__(self, ruin=False):
        super().__init__(ruin)
        self.register_forward_hook(lambda module, _, channels: replace(channels, h=module.faint(channels.h)))


class ForwardEstimator(Ruinable, cfbeam.MMSEEstimator):
    def forward(self, channels, generator=None):
        csi = super().forward(channels, generator)
        return cfbeam.Estimate(csi.statistics, self.shuffled(csi.h_hat))


class BareEstimator(Ruinable, nn.Module):
    def forward(self, channels):
        return self.shuffled(cfbeam.MMSEEstimator()(channels).h_hat)


class HookedEstimator(Ruinable, cfbeam.MMSEEstimator):
    def __init__(self, ruin=False):
        super().__init__(ruin)
        self.register_forward_hook(lambda module, _, csi: module.shuffled(csi.h_hat))


class OwnCombine(Ruinable):
    def combine(self, csi, prepared):
        return self.shuffled(super().combine(csi, prepared))


class OwnForward(Ruinable):
    def forward(self, *arguments, **keywords):
        return self.shuffled(super().forward(*arguments, **keywords))


class Hooked(Ruinable):
    def __init__(self, ruin=False):
        super().__init__(ruin)
        self.register_forward_hook(lambda module, _, vectors: module.shuffled(vectors))


class LocalCombine(OwnCombine, cfbeam.LocalMMSE):
    pass


class CentralCombine(OwnCombine, cfbeam.CentralizedMMSE):
    pass


class LocalForward(OwnForward, cfbeam.LocalMMSE):
    pass


class CentralForward(OwnForward, cfbeam.CentralizedMMSE):
    pass


class HookedLocal(Hooked, cfbeam.LocalMMSE):
    pass


class HookedCentral(Hooked, cfbeam.CentralizedMMSE):
    pass


class HookedGSLI(Hooked, cfbeam.GSLIMMSE):
    pass


class BareCombiner(Ruinable, nn.Module):
    local = True

    def forward(self, csi):
        return self.shuffled(csi.h_hat)


class ForwardPrecoder(OwnForward, cfbeam.RZF):
    pass


class ForwardOLP(OwnForward, cfbeam.OLP):
    pass


class HookedPrecoder(Hooked, cfbeam.RZF):
    pass


class HookedOLP(Hooked, cfbeam.OLP):
    pass


class ShortPrecoder(Ruinable, cfbeam.Precoder):
    def forward(self, h):
        return self.faint(cfbeam.MRT()(h))


class Fractional(Ruinable, cfbeam.FractionalPower):
    def forward(self, statistics):
        return self.faint(self.faint(super().forward(statistics)))


class Optimiser(Ruinable, cfbeam.MaxMinPower):
    def forward(self, limit, probe):
        return self.faint(self.faint(super().forward(limit, probe)))


class Split(Ruinable, cfbeam.PowerSplit):
    def forward(self, moments, weights):
        return self.faint(super().forward(moments, weights))


class Duality(Ruinable, cfbeam.DualityPower):
    def forward(self, moments, weights):
        return self.faint(super().forward(moments, weights))


class BareSplit(Ruinable, nn.Module):
    def forward(self, gain):
        return self.faint(self.faint(gain / gain.sum(-1, keepdim=True)))


class OnePilot(Ruinable):
    def forward(self, setup, generator=None):
        pilots = super().forward(setup, generator)
        return torch.zeros_like(pilots) if self.ruin else pilots


class Book(OnePilot, cfbeam.BookPilots):
    pass


class Greedy(OnePilot, cfbeam.GreedyPilots):
    pass


class Clusters(Ruinable, cfbeam.StrongestAPs):
    def forward(self, setup):
        if self.ruin:
            return setup.gain == setup.gain.amin(-2, keepdim=True)
        return super().forward(setup)


class Weighted:
    """Has an argument and a weight, as a trained module does."""

    def __init__(self, weight=1.0):
        super().__init__()
        self.weight = nn.Parameter(torch.tensor(weight))


class ScaledChannel(Weighted, cfbeam.RayleighChannel):
    def forward(self, setup, blocks, generator=None, dtype=torch.complex64):
        return self.weight * super().forward(setup, blocks, generator, dtype).h


class ScaledEstimator(Weighted, cfbeam.MMSEEstimator):
    def forward(self, channels, generator=None):
        return self.weight * super().forward(channels, generator).h_hat


class Blocked(cfbeam.RayleighChannel):
    """One blocker fades a UE at all APs at once, so the channel is not Gaussian and the APs are dependent."""

    def forward(self, setup, blocks, generator=None, dtype=torch.complex64):
        h = super().forward(setup, blocks, generator, dtype).h
        blocked = torch.rand(*h.shape[:-3], 1, setup.ues, 1, generator=generator) < 0.4
        return torch.where(blocked, 0.1 * h, h)
