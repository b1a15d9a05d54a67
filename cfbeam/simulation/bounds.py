"""The SE of any vectors on any channels: the general path."""

from typing import Any

from torch import Tensor, nn

from cfbeam._numerics.linalg import eye, safe_divide
from cfbeam._numerics.memory import default_chunk
from cfbeam._numerics.replay import merged
from cfbeam.channels.vectors import Channels, check_vectors
from cfbeam.errors import InputError, check_choice
from cfbeam.estimators.statistics import Estimate
from cfbeam.moments.decoding import DECODINGS
from cfbeam.moments.moments import Moments
from cfbeam.power.downlink import PowerSplit
from cfbeam.simulation.scoring import downlink_coefficients, downlink_se, uplink_se, warn_if_unserved
from cfbeam.simulation.sums import DependentSums, Frame, JointSums, LocalSums, averaged


class _Inputs:
    """Vectors and channels in whitened coordinates."""

    def __init__(self, v: Tensor, channels: Channels | Estimate, errors_vanish: bool = False) -> None:
        if isinstance(channels, Estimate):
            statistics = channels.statistics
            h = channels.white
            if not (statistics.independent_error or (errors_vanish and statistics.pilot_whitener is None)):
                raise InputError("only MMSE estimates of a channel model can stand in for the true channels")
            self.frame = Frame.of(statistics)
        elif isinstance(channels, Channels):
            setup = channels.setup.double()
            h = channels.h / setup.noise_power**0.5
            self.frame = Frame(setup, eye(setup.antennas, setup.los), None)
        else:
            raise InputError("SE is measured on Channels or an Estimate; wrap a plain tensor as Channels(setup, h)")
        setup = self.frame.setup
        check_vectors("v", v, setup, len(h))
        if v.dtype != h.dtype:
            raise InputError(f"v is {v.dtype}, but the channels are {h.dtype}")
        warn_if_unserved(setup)
        v = channels.statistics.whiten_combiner(v) if isinstance(channels, Estimate) else v
        # No SE depends on a UE's scale, and removing it keeps squares within the range of float32.
        scale = safe_divide(1, v.detach().abs().amax((0, -3, -1), keepdim=True)[0])
        self.v = v * (scale * setup.served[..., None])
        self.h = h

    def moments(self, sums: Any, weights: Tensor | None = None) -> Moments:
        chunk = default_chunk(self.h[0].numel(), self.h.device)
        totals: Any = None
        v = self.v if weights is None else self.v * weights.to(self.v.dtype)[..., None]
        for v_part, h_part in zip(v.split(chunk), self.h.split(chunk), strict=True):
            totals = merged(totals, sums.of(v_part, h_part))
        return sums.moments(averaged(totals, len(v)))


class UplinkSE(nn.Module):
    """The uplink UatF bound, SE_k = (1 − τ_p/τ_c) log2(1 + SINR_k), from sample means over the blocks.

    SINR_k = p_k |a_kᴴ E d_kk|² / a_kᴴ(Σ_l p_l E d_kl d_klᴴ − p_k E d_kk E d_kkᴴ + σ²D_k) a_k, where
    [d_kl]_m = v_mkᴴh_ml and D_k = diag(E‖v_mk‖²).

    Args:
        decoding: the weights a_k: `lsfd`, `near-lsfd` or `equal`. `equal` is the bound of a centralised combiner.
        local: a promise that v_mk depends on AP m alone and that APs fade independently. It is faster, and avoids
            most of the upward bias that LSFD has on few blocks.
    """

    def __init__(self, decoding: str = "lsfd", *, local: bool = False) -> None:
        super().__init__()
        check_choice("decoding", decoding, DECODINGS)
        self.decoding = decoding
        self.local = local

    def forward(self, v: Tensor, channels: Channels | Estimate) -> Tensor:
        """SE `[..., K]` of `v` `[B, ..., M, K, N]`. Given MMSE estimates, their error is averaged analytically."""
        inputs = _Inputs(v, channels)
        near = self.decoding == "near-lsfd"
        sums: LocalSums | JointSums
        if self.local:
            sums = LocalSums(inputs.frame, near)
        elif self.decoding == "equal":
            sums = JointSums(inputs.frame, pairs=False)
        else:
            sums = DependentSums(inputs.frame, near, near)
        return uplink_se(inputs.moments(sums), self.decoding)


class InstantaneousSE(nn.Module):
    """The uplink bound of a CPU that knows the estimates: SE_k = (1 − τ_p/τ_c) E log2(1 + SINR_k).

    SINR_k = p_k |v_kᴴĥ_k|² / (Σ_{l≠k} p_l |v_kᴴĥ_l|² + v_kᴴW v_k). It holds for MMSE estimates and perfect CSI.
    """

    def forward(self, v: Tensor, csi: Estimate) -> Tensor:
        """SE `[..., K]` of `v` `[B, ..., M, K, N]`."""
        if not isinstance(csi, Estimate):
            raise InputError("the instantaneous bound takes the estimates, not the true channels")
        inputs = _Inputs(v, csi, errors_vanish=True)
        return uplink_se(inputs.moments(JointSums(inputs.frame, pairs=False, rate=True)), "equal")


class DownlinkSE(nn.Module):
    """The downlink UatF bound of the precoders g_mk = μ_mk v_mk, with μ from `PowerSplit(split)`.

    SINR_k = |E g_kᴴh_k|² / (Σ_l E|g_lᴴh_k|² − |E g_kᴴh_k|² + σ²). A `centralized` vector is scaled as a whole.
    """

    def __init__(self, split: str = "proportional", *, centralized: bool = False) -> None:
        super().__init__()
        self.split = PowerSplit(split)
        self.centralized = centralized

    def forward(self, v: Tensor, channels: Channels | Estimate) -> Tensor:
        """SE `[..., K]` of `v` `[B, ..., M, K, N]`. Given MMSE estimates, their error is averaged analytically."""
        inputs = _Inputs(v, channels)
        moments = inputs.moments((JointSums if self.centralized else LocalSums)(inputs.frame, pairs=True))
        coefficients = downlink_coefficients(self.split, "equal", moments, moments)
        if not self.centralized:
            moments = inputs.moments(JointSums(inputs.frame, pairs=True), coefficients)
            coefficients = coefficients.new_ones(moments.residual.shape)
        return downlink_se(moments, coefficients)
