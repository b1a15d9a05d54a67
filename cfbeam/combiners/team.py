"""Team MMSE, the best local combiner, and the closed form near it."""

import torch
from torch import Tensor

from cfbeam.combiners.base import Combiner
from cfbeam.combiners.cost import solve_cost
from cfbeam.errors import check_count
from cfbeam.estimators.draws import Draws
from cfbeam.estimators.statistics import Estimate, Statistics
from cfbeam.network.setup import Setup
from cfbeam.numerics.blockwise import cross_gain, local_mmse, mix
from cfbeam.numerics.linalg import eye, solve
from cfbeam.numerics.random import derive_seed

ALPHA = 0.3


class TeamForm(Combiner):
    """V_m = F_m (I + Y_m)(I + Σ_j Y_j)⁻¹, with F_m the L-MMSE matrix and Y_m a K×K matrix fixed per setup.

    With clusters, the sum for UE k's column covers the APs that serve it. A subclass writes `coupling`.
    """

    local = whitened = True

    def coupling(self, statistics: Statistics) -> Tensor:
        """Y_m `[..., M, K, K]`, complex128."""
        raise NotImplementedError

    def prepare(self, statistics: Statistics) -> tuple[Tensor, Tensor]:
        setup, Y = statistics.setup, self.coupling(statistics)
        identity = eye(setup.ues, Y)
        if setup.serving is None:
            shared = solve(identity + Y.sum(-3), identity)
        else:
            totals = torch.einsum("...mk,...mab->...kab", setup.serving.to(Y.dtype), Y)
            shared = solve(identity + totals, identity[..., None])[..., 0].mT
        return statistics.cast(setup.power[..., None, :]), statistics.cast((identity + Y) @ shared[..., None, :, :])

    def combine(self, csi: Estimate, prepared: tuple[Tensor, Tensor]) -> Tensor:
        power, weights = prepared
        return mix(local_mmse(csi.white, power), weights)

    def multiplications(self, setup: Setup) -> float:
        load = setup.served.sum(-1)
        return float(
            ((solve_cost(setup.antennas, setup.ues, load) + setup.antennas * setup.ues * load) * (load > 0)).sum()
        )

    def shared_statistics(self, setup: Setup) -> float:
        return setup.aps * setup.ues**2 + int(setup.served.sum()) * setup.ues


class TeamMMSE(TeamForm):
    """Team MMSE (Miretti, Björnson and Gesbert): `TeamForm` with I + Y_m = (I − Π_m)⁻¹ and Π_m = E[Ĥ_mᴴF_m].

    No combiner with local estimates and global statistics has a higher UatF SE. Π_m is averaged over
    `calibration_blocks` draws of its own, from `seed`. The output is `[B, ..., M, K, N]`.
    """

    def __init__(self, calibration_blocks: int = 4096, seed: int = 0) -> None:
        super().__init__()
        check_count("calibration_blocks", calibration_blocks)
        self.calibration_blocks, self.seed = calibration_blocks, seed

    def coupling(self, statistics: Statistics) -> Tensor:
        power = statistics.cast(statistics.setup.power[..., None, :])
        total = statistics.mean.new_zeros(())
        for csi, _ in Draws(statistics, self.calibration_blocks, derive_seed(self.seed, "calibration")):
            total = total + cross_gain(csi.white, local_mmse(csi.white, power)).to(total.dtype)
        Pi = total / self.calibration_blocks
        return solve(eye(Pi.shape[-1], Pi) - Pi, Pi)


class FixedAlphaMMSE(TeamForm):
    """A closed form near team MMSE: `TeamForm` with Y_m = (Ξ̄_m^LoS + α Ξ̄_m^scattered) P."""

    def __init__(self, alpha: float = ALPHA) -> None:
        super().__init__()
        self.alpha = alpha

    def coupling(self, statistics: Statistics) -> Tensor:
        los, scattered = statistics.xi_parts()
        return (los + self.alpha * scattered) * statistics.setup.power[..., None, None, :]
