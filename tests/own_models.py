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
