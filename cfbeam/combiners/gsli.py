"""The paper's combiner: global statistics, local instantaneous information."""

from typing import NamedTuple

import torch
from torch import Tensor

from cfbeam.combiners.base import Combiner
from cfbeam.combiners.cost import solve_cost
from cfbeam.estimators.statistics import Estimate, Statistics
from cfbeam.network.setup import Setup
from cfbeam.numerics.blockwise import local_mmse
from cfbeam.numerics.linalg import cholesky, eye, safe_sqrt
from cfbeam.numerics.subsets import members, put_blocks, take, take_blocks


class _Priors(NamedTuple):
    S: list[Tensor]  # each [..., M, K, K]: one for all UEs, or one per column of `served`
    served: Tensor | None  # [..., M, W]


class GSLIMMSE(Combiner):
    """GSLI-MMSE (Wang et al., arXiv 2602.03590): V_m = W_m⁻¹Ĥ_m (Ĥ_mᴴW_m⁻¹Ĥ_m + Σ_{j≠m} Ξ̄_j + P⁻¹)⁻¹.

    It is computed as (W_m + Ĥ_m S_m Ĥ_mᴴ)⁻¹ Ĥ_m S_m with S_m = (Σ_{j≠m} Ξ̄_j + P⁻¹)⁻¹, so a block needs only an
    N×N solve. With clusters, UE k's sum covers the APs that serve it. The output is `[B, ..., M, K, N]`.
    """

    local = whitened = True

    def prepare(self, statistics: Statistics) -> _Priors:
        xi, serving = statistics.xi_mean, statistics.setup.serving
        if serving is None:
            return _Priors([_prior(xi.sum(-3, keepdim=True) - xi, statistics)], None)
        served = members(serving)
        totals = torch.einsum("...mk,...mab->...kab", serving.to(xi.dtype), xi)
        own = take(serving, served)[..., None, None]
        slots = zip(served.unbind(-1), own.unbind(-3), strict=True)
        return _Priors([_prior(take(totals, ue) - serves * xi, statistics) for ue, serves in slots], served)

    def combine(self, csi: Estimate, prepared: _Priors) -> Tensor:
        if prepared.served is None:
            return local_mmse(csi.white, prepared.S[0])
        slots = zip(prepared.S, prepared.served.split(1, -1), strict=True)
        v = torch.cat([take_blocks(local_mmse(csi.white, S), ue) for S, ue in slots], -2)
        return put_blocks(v, prepared.served, csi.setup.ues)

    def local_prior(self, prepared: _Priors) -> Tensor | None:
        return prepared.S[0] if prepared.served is None else None

    def multiplications(self, setup: Setup) -> float:
        K, N = setup.ues, setup.antennas
        if setup.serving is None:
            return setup.aps * (N * K**2 + float(solve_cost(N, K, K)))
        return int(setup.serving.sum()) * (N * K**2 + float(solve_cost(N, K, 1)))

    def shared_statistics(self, setup: Setup) -> float:
        downloads = setup.aps if setup.serving is None else int(setup.serving.sum())
        return (setup.aps + downloads) * setup.ues * (setup.ues + 1) / 2


def _prior(others: Tensor, statistics: Statistics) -> Tensor:
    """(others + P⁻¹)⁻¹, in a form that allows zero powers."""
    amplitude = safe_sqrt(statistics.setup.power)
    scale = (amplitude[..., :, None] * amplitude[..., None, :])[..., None, :, :]
    inverse = torch.cholesky_inverse(cholesky(others * scale + eye(others.shape[-1], others)))
    return statistics.cast(inverse * scale)
