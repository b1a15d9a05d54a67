"""The SE of any vectors on any channels: the general path."""

import math
import warnings

import torch
from torch import Tensor, nn

from cfbeam.channels import Channels, check_vectors
from cfbeam.errors import InputError, UnservedWarning, check_choice
from cfbeam.estimators.statistics import Estimate
from cfbeam.metrics.decoding import DECODINGS, decoding_weights, uplink_sinr
from cfbeam.metrics.moments import Moments, spectral_efficiency
from cfbeam.metrics.sums import DependentSums, Frame, JointSums, LocalSums, Sums
from cfbeam.network.setup import Setup
from cfbeam.numerics.blockwise import chunk_sizes
from cfbeam.numerics.linalg import eye, has_values, require, safe_divide
from cfbeam.power.downlink import PowerSplit


def warn_if_unserved(setup: Setup) -> None:
    if setup.serving is not None and has_values(setup.serving) and not setup.serving.any(-2).all():
        warnings.warn("a UE is served by no AP, so its SE is 0", UnservedWarning, stacklevel=2)


def finite(se: Tensor) -> Tensor:
    require(
        se.isfinite(),
        "the SE is not finite: the combiner returned NaN or infinity, or the SNR is too high for this dtype",
    )
    return se


class _Inputs:
    """Vectors and channels in whitened coordinates."""

    def __init__(self, v: Tensor, channels: Channels | Estimate, errors_vanish: bool = False) -> None:
        if isinstance(channels, Estimate):
            statistics, h = channels.statistics, channels.white
            if not (statistics.independent_error or (errors_vanish and statistics.pilot_whitener is None)):
                raise InputError("only MMSE estimates of a channel model can stand in for the true channels")
            self.frame = Frame.of(statistics)
        elif isinstance(channels, Channels):
            setup = channels.setup.double()
            h, self.frame = channels.h / setup.noise_power**0.5, Frame(setup, eye(setup.antennas, setup.R), None)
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
        self.v, self.h = v * (scale * setup.served[..., None]), h

    def moments(self, sums: Sums, weights: Tensor | None = None) -> Moments:
        sizes = chunk_sizes(len(self.h), self.h[0].numel())
        v = self.v if weights is None else self.v * weights.to(self.v.dtype)[..., None]
        for v_part, h_part in zip(v.split(sizes), self.h.split(sizes), strict=True):
            sums.add(v_part, h_part)
        return sums.moments()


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
        self.decoding, self.local = decoding, local

    def forward(self, v: Tensor, channels: Channels | Estimate) -> Tensor:
        """SE `[..., K]` of `v` `[B, ..., M, K, N]`. Given MMSE estimates, their error is averaged analytically."""
        inputs, near = _Inputs(v, channels), self.decoding == "near-lsfd"
        sums: Sums
        if self.local:
            sums = LocalSums(inputs.frame, near)
        elif self.decoding == "equal":
            sums = JointSums(inputs.frame, pairs=False)
        else:
            sums = DependentSums(inputs.frame, near, near)
        moments = inputs.moments(sums)
        sinr = uplink_sinr(moments, decoding_weights(moments, self.decoding))
        return finite(spectral_efficiency(sinr, moments.setup))


class InstantaneousSE(nn.Module):
    """The uplink bound of a CPU that knows the estimates: SE_k = (1 − τ_p/τ_c) E log2(1 + SINR_k).

    SINR_k = p_k |v_kᴴĥ_k|² / (Σ_{l≠k} p_l |v_kᴴĥ_l|² + v_kᴴW v_k). It holds for MMSE estimates and perfect CSI.
    """

    def forward(self, v: Tensor, csi: Estimate) -> Tensor:
        """SE `[..., K]` of `v` `[B, ..., M, K, N]`."""
        if not isinstance(csi, Estimate):
            raise InputError("the instantaneous bound takes the estimates, not the true channels")
        inputs = _Inputs(v, csi, errors_vanish=True)
        rate = inputs.moments(JointSums(inputs.frame, pairs=False, rate=True)).rate
        assert rate is not None
        return finite(csi.setup.prelog / math.log(2) * rate)


class DownlinkSE(nn.Module):
    """The downlink UatF bound of the precoders g_mk = μ_mk v_mk, with μ from `PowerSplit(split)`.

    SINR_k = |E g_kᴴh_k|² / (Σ_l E|g_lᴴh_k|² − |E g_kᴴh_k|² + σ²). A `centralized` vector is scaled as a whole.
    """

    def __init__(self, split: str = "proportional", *, centralized: bool = False) -> None:
        super().__init__()
        self.split, self.centralized = PowerSplit(split), centralized

    def forward(self, v: Tensor, channels: Channels | Estimate) -> Tensor:
        """SE `[..., K]` of `v` `[B, ..., M, K, N]`. Given MMSE estimates, their error is averaged analytically."""
        inputs = _Inputs(v, channels)
        moments = inputs.moments((JointSums if self.centralized else LocalSums)(inputs.frame, pairs=True))
        coefficients = self.split(moments, decoding_weights(moments, "equal"))
        if not self.centralized:
            moments = inputs.moments(JointSums(inputs.frame, pairs=True), coefficients)
            coefficients = torch.ones_like(coefficients[..., :1, :])
        return finite(spectral_efficiency(moments.downlink_sinr(coefficients), moments.setup))
