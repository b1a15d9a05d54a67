"""Combiners that need nothing from other APs: MR, L-MMSE, LP-MMSE and local RZF."""

from typing import NamedTuple

import torch
from torch import Tensor

from cfbeam.combiners.base import Combiner
from cfbeam.combiners.cost import solve_cost
from cfbeam.estimators.statistics import Estimate, Statistics
from cfbeam.network.setup import Setup
from cfbeam.numerics.blockwise import local_mmse
from cfbeam.numerics.subsets import members, put_blocks, take, take_blocks


class MaximumRatio(Combiner):
    """MR: v_mk = ĥ_mk. With `local=False` the CPU applies it, as a centralised scheme."""

    def __init__(self, local: bool = True) -> None:
        super().__init__()
        self.local = local

    def combine(self, csi: Estimate, prepared: None) -> Tensor:
        return csi.h_hat

    def multiplications(self, setup: Setup) -> float:
        return 0


class LocalMMSE(Combiner):
    """L-MMSE: V_m = (W_m + Ĥ_m P Ĥ_mᴴ)⁻¹ Ĥ_m P, as `[B, ..., M, K, N]`."""

    local = whitened = True

    def prepare(self, statistics: Statistics) -> Tensor:
        return statistics.cast(statistics.setup.power[..., None, :])

    def combine(self, csi: Estimate, prepared: Tensor) -> Tensor:
        return local_mmse(csi.white, prepared)

    def local_prior(self, prepared: Tensor) -> Tensor:
        return prepared

    def multiplications(self, setup: Setup) -> float:
        load = setup.served.sum(-1)
        return float((solve_cost(setup.antennas, setup.ues, load) * (load > 0)).sum())


class _ServedUEs(NamedTuple):
    ues: Tensor
    power: Tensor
    noise: Tensor


class LocalPartialMMSE(Combiner):
    """LP-MMSE: v_mk = p_k (Σ_l p_l (ĥ_ml ĥ_mlᴴ + C_ml) + σ²I)⁻¹ ĥ_mk over the UEs l that AP m serves."""

    local = whitened = True
    _counts_errors = True

    def dynamic_range(self, statistics: Statistics) -> Tensor:
        return statistics.peak_snr

    def prepare(self, statistics: Statistics) -> _ServedUEs:
        setup, noise = statistics.setup, statistics.white_noise_cov
        power, index = setup.power[..., None, :] * setup.served, members(setup.served)
        if self._counts_errors:
            noise = noise + (power[..., None, None] * statistics.white_error_cov).sum(-3)
        return _ServedUEs(index, take(power, index), noise)

    def combine(self, csi: Estimate, prepared: _ServedUEs) -> Tensor:
        # The regulariser is smaller than W, so this system can be too ill-conditioned for complex64.
        h = take_blocks(csi.white, prepared.ues).to(torch.complex128)
        v = local_mmse(h, prepared.power, prepared.noise)
        return put_blocks(v.to(csi.statistics.dtype), prepared.ues, csi.setup.ues)

    def multiplications(self, setup: Setup) -> float:
        load = setup.served.sum(-1)
        return float((solve_cost(setup.antennas, load, load) * (load > 0)).sum())


class LocalRZF(LocalPartialMMSE):
    """Local RZF: v_mk = p_k (Σ_l p_l ĥ_ml ĥ_mlᴴ + σ²I)⁻¹ ĥ_mk over the UEs l that AP m serves."""

    _counts_errors = False
