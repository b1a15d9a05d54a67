"""Combiners that the CPU forms from several APs' estimates: C-MMSE, P-MMSE and P-RZF."""

from typing import NamedTuple

import torch
from torch import Tensor

from cfbeam.combiners.base import Combiner, MMSETerms
from cfbeam.combiners.cost import solve_cost
from cfbeam.estimators.statistics import Estimate, Statistics
from cfbeam.network.setup import Setup
from cfbeam.numerics.blockwise import joint_mmse, split_aps, stack_aps
from cfbeam.numerics.linalg import cholesky, diagonal, eye, inverse_lower, ridge, safe_divide, safe_sqrt
from cfbeam.numerics.subsets import members, put, take


class _Cluster(NamedTuple):
    """One MMSE system: A APs and U UEs, of which `select` picks those to solve for."""

    aps: Tensor  # [..., A]
    links: Tensor  # [..., A·U], into the flattened M×K grid
    whitener: Tensor  # [..., A, N, N], from the estimate's whitening to this system's
    amplitude: Tensor  # [..., U]
    select: Tensor  # [..., U, targets]


class CentralizedMMSE(Combiner):
    """C-MMSE: V = W⁻¹Ĥ (ĤᴴW⁻¹Ĥ + P⁻¹)⁻¹ over all antennas, as `[B, ..., M, K, N]`.

    It is solved as a K×K or an MN×MN system, whichever is smaller. With clusters, UE k has a system of its own
    on the APs that serve it.
    """

    whitened = True
    _neighbours_only = False
    _counts_errors = True

    def _interferers(self, setup: Setup) -> Tensor:
        return setup.neighbours if self._neighbours_only else torch.ones_like(setup.neighbours)

    def prepare(self, statistics: Statistics) -> Tensor | list[_Cluster]:
        setup = statistics.setup
        if setup.serving is None and self._counts_errors:
            return statistics.cast(safe_sqrt(setup.power))
        everyone, interferers = torch.arange(setup.ues, device=setup.R.device), self._interferers(setup)
        targets = [everyone] if setup.serving is None else everyone.split(1)
        return [
            self._cluster(statistics, setup.served[..., k], interferers[..., k, :], ues)
            for k, ues in enumerate(targets)
        ]

    def _cluster(self, statistics: Statistics, serves: Tensor, counted: Tensor, targets: Tensor) -> _Cluster:
        setup, aps, ues = statistics.setup, members(serves), members(counted)
        power, noise = setup.power * counted, take(statistics.white_noise_cov, aps)
        if self._counts_errors:
            noise = noise + (power[..., None, :, None, None] * take(statistics.white_error_cov, aps)).sum(-3)
        whitener = inverse_lower(cholesky(noise)) * take(serves, aps)[..., None, None]
        amplitude = safe_sqrt(take(power, ues))
        links = (aps[..., :, None] * setup.ues + ues[..., None, :]).flatten(-2)
        select = amplitude[..., None] * (ues[..., None] == targets)
        return _Cluster(aps, links, whitener, amplitude, select.to(whitener.dtype))

    def combine(self, csi: Estimate, prepared: Tensor | list[_Cluster]) -> Tensor:
        if isinstance(prepared, Tensor) and _fewer_ues_than_antennas(csi.setup):
            _, v = joint_mmse(csi.white, prepared, vectors=True)
            assert v is not None
            return v
        if isinstance(prepared, Tensor):
            U = stack_aps(csi.white).mT * prepared[..., None, :]
            return split_aps(ridge(U, prepared.diag_embed().to(U.dtype)).mT, csi.setup.antennas)
        links = csi.white.movedim(0, -1).flatten(-4, -3)
        parts = [put(_solve_cluster(links, cluster), cluster.aps, csi.setup.aps) for cluster in prepared]
        return torch.cat(parts, -3).movedim(-1, 0)

    def mmse_terms(self, csi: Estimate, prepared: Tensor | list[_Cluster], vectors: bool) -> MMSETerms | None:
        if not (isinstance(prepared, Tensor) and _fewer_ues_than_antennas(csi.setup)):
            return None
        Z, v = joint_mmse(csi.white, prepared, vectors)
        ratio = safe_divide(prepared[..., :, None], prepared[..., None, :])
        return MMSETerms(diagonal(Z).real, (eye(csi.setup.ues, Z) - Z) * ratio if vectors else None, v)

    def multiplications(self, setup: Setup) -> float:
        rows, ues = setup.antennas * setup.served.sum(0), self._interferers(setup).sum(-1)
        targets = 1
        if setup.serving is None:
            rows, ues, targets = rows[:1], ues[:1], setup.ues
        direct = torch.as_tensor(solve_cost(rows, ues, targets))
        by_ues = rows * ues * (setup.antennas + targets) + solve_cost(ues, rows, targets)
        return float(torch.minimum(direct, by_ues).sum())


class PartialMMSE(CentralizedMMSE):
    """P-MMSE: C-MMSE on UE k's APs, with the sums over the UEs S_k that share an AP with k."""

    _neighbours_only = True

    def dynamic_range(self, statistics: Statistics) -> Tensor:
        return statistics.peak_snr


class PartialRZF(PartialMMSE):
    """P-RZF: v_k = p_k (Σ_{l∈S_k} p_l ĥ_l ĥ_lᴴ + σ²I)⁻¹ ĥ_k on UE k's APs."""

    _counts_errors = False


def _fewer_ues_than_antennas(setup: Setup) -> bool:
    return setup.ues <= setup.aps * setup.antennas


def _solve_cluster(links: Tensor, cluster: _Cluster) -> Tensor:
    """Whitened vectors `[..., A, targets, N, B]` from estimates `[..., M·K, N, B]`."""
    # The regulariser can be far smaller than W, which is too ill-conditioned for complex64.
    h = take(links, cluster.links).to(torch.complex128).unflatten(-3, (cluster.aps.shape[-1], -1))
    U = torch.einsum("...aij,...aujb->b...aiu", cluster.whitener, h) * cluster.amplitude[..., None, None, :]
    x = ridge(U.flatten(-3, -2).contiguous(), cluster.select).unflatten(-2, U.shape[-3:-1])
    return torch.einsum("...aij,b...aik->...akjb", cluster.whitener.conj(), x).to(links.dtype)
