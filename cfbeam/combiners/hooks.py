"""What a combiner may say about itself besides its vectors. Every method has a default."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from cfbeam.combiners.counts import Count, Counts, Topology
from cfbeam.combiners.forms import JointForm, LocalForm, MMSETerms
from cfbeam.estimators.statistics import Estimate, Statistics
from cfbeam.network.setup import Setup


class Hooks:
    local: bool = False
    _counts: Counts | None = None

    def dynamic_range(self, statistics: Statistics) -> Tensor:
        """By how much this combiner can amplify rounding errors, `[...]`. It decides whether complex64 will do."""
        return statistics.dynamic_ranges

    def workspace(self, aps: int, ues: int, antennas: int) -> int:
        """Complex numbers held at once beyond what every scheme needs, for the estimate of a run's memory."""
        return 0

    def network(self, setup: Setup) -> Setup:
        """`setup` with the clusters that this scheme really uses."""
        return setup

    def count(self, t: Topology) -> tuple[Count, Count]:
        """`multiplications` and `shared_statistics` for a batch, with NaN where unknown."""
        everything = 0 if self.local else t.M * t.K * t.N * (t.N + 3) / 2
        if self._counts is None:
            return math.nan, everything
        return self._counts.multiplications(t), everything if self._counts.shared is None else self._counts.shared(t)

    def multiplications(self, setup: Setup) -> float | None:
        """Complex multiplications per block for the whole network's vectors, or None if unknown."""
        return None if self._counts is None else float(np.sum(self.count(Topology(setup))[0]))

    def shared_statistics(self, setup: Setup) -> float:
        """Complex scalars per setup that cross the fronthaul so that the vectors can be formed."""
        return float(np.sum(self.count(Topology(setup))[1]))

    def mmse_terms(self, csi: Estimate, prepared: Any, vectors: bool) -> MMSETerms | None:
        """The errors and gains of a combiner that minimises the network-wide MSE, or None."""
        return prepared.terms(csi.white, vectors) if isinstance(prepared, JointForm) else None

    def local_prior(self, prepared: Any) -> Tensor | None:
        """S_m, or its real diagonal, of a combiner of the form (W_m + Ĥ_m S_m Ĥ_mᴴ)⁻¹ Ĥ_m S_m; or None."""
        return prepared.prior if isinstance(prepared, LocalForm) and prepared.mixing is None else None
