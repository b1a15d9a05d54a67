"""Sums over the blocks for given precoders on true channels, from which both downlink bounds follow."""

from typing import NamedTuple

from torch import Tensor

from cfbeam._numerics.linalg import abs2
from cfbeam.functional.efficiency import split_gains


class DownlinkTotals(NamedTuple):
    """With the noise at 1."""

    own: Tensor  # h_kᴴg_k
    square: Tensor  # its squared size
    interference: Tensor  # Σ_{l≠k} |h_kᴴg_l|²
    rate: Tensor  # ln(1 + SINR_k)
    radiated: Tensor  # ‖g_mk‖²
    peak_gap: Tensor | None = None
    peak_load: Tensor | None = None  # of a user's precoder, before it was scaled back

    @staticmethod
    def of(G: Tensor, h: Tensor) -> "DownlinkTotals":
        own, others = split_gains(G, h)
        signal = abs2(own)
        interference = others.sum(-2)
        rate = (signal / (interference + 1)).log1p()
        return DownlinkTotals(own.sum(0), signal.sum(0), interference.sum(0), rate.sum(0), abs2(G).sum(-1).sum(0))

    def sinr(self, bound: str) -> Tensor:
        """From the means. For the instantaneous bound it is the constant SINR that has the same rate."""
        if bound == "instantaneous":
            return self.rate.expm1()
        return abs2(self.own) / ((self.square - abs2(self.own)).clamp(min=0) + self.interference + 1)
