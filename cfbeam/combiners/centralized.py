"""Combiners that the CPU forms from several APs' estimates: C-MMSE, P-MMSE and P-RZF."""

import torch
from torch import Tensor

from cfbeam._numerics.linalg import safe_sqrt
from cfbeam.combiners import counts
from cfbeam.combiners.base import Combiner
from cfbeam.combiners.forms import JointForm
from cfbeam.estimators.statistics import Estimate, Statistics
from cfbeam.functional.systems import Clusters


class CentralizedMMSE(Combiner):
    """C-MMSE: V = W⁻¹Ĥ (ĤᴴW⁻¹Ĥ + P⁻¹)⁻¹ over all antennas, as `[B, ..., M, K, N]`.

    It is solved as a K×K or an MN×MN system, whichever is smaller. With clusters, UE k has a system of its own
    on the APs that serve it.

    Ĥ (MN×K) holds the estimates and P the data powers. W is block-diagonal, and its block
    W_m = Σ_k p_k C_mk + σ²I is the covariance of the noise and the estimation errors at AP m.

    Examples:
        >>> import cfbeam
        >>> setup = cfbeam.Scenario.paper(aps=4, ues=3).sample()
        >>> simulation = cfbeam.Simulation(cfbeam.RicianChannel(), blocks=64)
        >>> simulation(setup, cfbeam.CentralizedMMSE()).se["uplink"].shape
        torch.Size([3])
    """

    whitened = True
    _neighbours_only = False
    _counts_errors = True
    _counts = counts.C_MMSE

    def prepare(self, statistics: Statistics) -> Clusters | Tensor:
        setup = statistics.setup
        if setup.serving is None and self._counts_errors:
            return statistics.cast(safe_sqrt(setup.power))
        return self._systems(statistics, statistics.white_error_cov)

    def combine(self, csi: Estimate, prepared: Clusters | Tensor) -> Tensor:
        if csi.block_error is not None and self._counts_errors:
            return self._block_by_block(csi)
        systems = JointForm(prepared) if isinstance(prepared, Tensor) else prepared
        return systems.vectors(csi.white)

    def _systems(self, statistics: Statistics, errors: Tensor) -> Clusters:
        """For whitened error covariances, whose leading axes become the systems' batch."""
        setup = statistics.setup
        batch = errors.shape[:-4]
        systems = slice(1) if setup.serving is None else slice(None)  # without clusters, all UEs share one system
        aps = setup.served.mT[..., systems, :].expand(*batch, -1, -1)
        counted = setup.neighbours if self._neighbours_only else torch.ones_like(setup.neighbours)
        counted = counted[..., systems, :].expand(*batch, -1, -1)
        counted_errors = errors if self._counts_errors else None
        return Clusters.of(aps, counted, setup.power, statistics.white_noise_cov, counted_errors)

    def _block_by_block(self, csi: Estimate) -> Tensor:
        """Where each block has its own error covariances, it is solved like a setup of its own."""
        whitener = csi.statistics.whitener[..., None, :, :]
        systems = self._systems(csi.statistics, whitener @ csi.error_cov @ whitener.mH)
        return systems.vectors(csi.white[None])[0]

    def fast_form(self, prepared: Clusters | Tensor) -> JointForm | None:
        """Without clusters, the MMSE errors give the SE."""
        return JointForm(prepared) if isinstance(prepared, Tensor) else None


class PartialMMSE(CentralizedMMSE):
    """P-MMSE: C-MMSE on UE k's APs, with the sums over the UEs S_k that share an AP with k.

    v_k = p_k (Σ_{l∈S_k} p_l (ĥ_l ĥ_lᴴ + C_l) + σ²I)⁻¹ ĥ_k, where C_l is the covariance of UE l's estimation error.

    Shape:
        An `Estimate` of `[B, ..., M, K, N]` in, and v `[B, ..., M, K, N]` out.
    """

    _neighbours_only = True
    _counts = counts.P_MMSE

    def dynamic_range(self, statistics: Statistics) -> Tensor:
        return statistics.peak_snrs


class PartialRZF(PartialMMSE):
    """P-RZF: v_k = p_k (Σ_{l∈S_k} p_l ĥ_l ĥ_lᴴ + σ²I)⁻¹ ĥ_k on UE k's APs.

    S_k holds the UEs that share an AP with k. Unlike P-MMSE, it needs no error covariances.

    Shape:
        An `Estimate` of `[B, ..., M, K, N]` in, and v `[B, ..., M, K, N]` out.
    """

    _counts_errors = False
