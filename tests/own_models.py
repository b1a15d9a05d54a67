"""Models as a user would write them."""

import torch

import cfbeam


class Tilted(torch.nn.Module):
    """MR through a learned matrix, which starts far from the best one."""

    local = True

    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(2, 2, bias=False, dtype=torch.complex64)

    def forward(self, csi):
        return self.layer(csi.h_hat)


class MyMR(torch.nn.Module):
    local = True

    def forward(self, csi):
        return csi.h_hat


class Cheat(cfbeam.CentralizedMMSE):
    local = True


class Transposed(torch.nn.Module):
    def forward(self, csi):
        return csi.h_hat.mT


class Diverges(Tilted):
    def forward(self, csi):
        return super().forward(csi) * (torch.nan if self.training else 1)


class BadGradient(Tilted):
    def forward(self, csi):
        return csi.h_hat * (1 + (0 * self.layer.weight.real.sum()).sqrt())


class Matched(torch.nn.Module):
    """A precoder that ignores the limits: the channels over a learned power of their size."""

    def __init__(self, scale=1.0):
        super().__init__()
        self.scale = scale
        self.exponent = torch.nn.Parameter(torch.tensor(0.2))

    def forward(self, h):
        return self.scale * h / torch.linalg.vector_norm(h, dim=(1, 3), keepdim=True) ** self.exponent


class Shares(torch.nn.Module):
    """A downlink policy: each AP splits its limit by a learned power of the gains."""

    def __init__(self, exponent=2.0, flaw=None):
        super().__init__()
        self.exponent = torch.nn.Parameter(torch.tensor(exponent))
        self.flaw = flaw

    def forward(self, gain):
        shares = (self.exponent * gain.log()).softmax(-1)
        return {"nan": shares * torch.nan, "negative": -shares, "shape": shares.mT, "loud": 2 * shares}.get(
            self.flaw, shares
        )


class Backoff(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.exponent = torch.nn.Parameter(torch.tensor(-0.01))

    def forward(self, gain):
        weight = gain.sum(-2) ** self.exponent
        return weight / weight.amax(-1, keepdim=True)


class SoftPilots(torch.nn.Module):
    """UEs that are strong at the same AP should learn to avoid each other's pilots."""

    def __init__(self):
        super().__init__()
        self.sharpness = torch.nn.Parameter(torch.tensor(0.1))

    def forward(self, gain, tau_p):
        turn = gain.argmax(-2).argsort(dim=-1, stable=True).argsort(-1) % tau_p
        return (self.sharpness * torch.nn.functional.one_hot(turn, tau_p)).softmax(-1)


class SoftClusters(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.threshold = torch.nn.Parameter(torch.tensor(0.0))

    def forward(self, gain):
        return ((gain / gain.amax(-2, keepdim=True)).log() - 5 * self.threshold).sigmoid()


class TooManyPilots(torch.nn.Module):
    def forward(self, gain):
        return torch.arange(gain.shape[-1]).expand(*gain.shape[:-2], -1)


class OneSetup(torch.nn.Module):
    """Written for `[B, M, K, N]`: on a batch it would run, and be wrong."""

    local = True

    def forward(self, csi):
        return csi.h_hat * csi.setup.gain.sum(1, keepdim=True)[..., None]


def free_space(distance):
    return 40 + 20 * distance.log10()
