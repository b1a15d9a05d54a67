"""The SINR of the uplink and of the downlink. Every bound of the library ends in one of these two quotients."""

from typing import NamedTuple

from torch import Tensor

from cfbeam._numerics.linalg import abs2, diagonal, eye, safe_divide


class Coupling(NamedTuple):
    """The network as K scalar links, once the vectors and their weights are fixed.

    With means over the coherence blocks, the SINRs are the use-and-then-forget bounds. With the gains of a single
    block, they are that block's SINRs.

    Attributes:
        signal: |E v_kᴴh_k|², `[..., K]`.
        leakage: E|v_kᴴh_l|² in row k and column l, less the signal on the diagonal, `[..., K, K]`.
        noise: σ² E‖v_k‖², `[..., K]`. Only the uplink reads it.
    """

    signal: Tensor
    leakage: Tensor
    noise: Tensor

    def uplink_disturbance(self, power: Tensor) -> Tensor:
        """Σ_l p_l leakage_kl + noise_k `[..., K]`, for the UEs' `power` `[..., K]`."""
        return (self.leakage * power[..., None, :]).sum(-1) + self.noise

    def uplink_sinr(self, power: Tensor) -> Tensor:
        """p_k signal_k / (Σ_l p_l leakage_kl + noise_k) `[..., K]`. It is 0 for a UE whose vector is 0."""
        return safe_divide(power * self.signal, self.uplink_disturbance(power))

    def downlink_sinr(self, noise_power: Tensor | float) -> Tensor:
        """signal_k / (Σ_l leakage_lk + σ²) `[..., K]`, where the vectors are precoders that carry their powers."""
        return self.signal / (self.leakage.sum(-2) + noise_power)


def coherent_powers(mean_gain: Tensor) -> tuple[Tensor, Tensor]:
    """|E v_kᴴh_l|² from `mean_gain` `[..., K, K]`: its diagonal, and the matrix without it."""
    power = abs2(mean_gain)
    return diagonal(power), power * (1 - eye(power.shape[-1], power))
