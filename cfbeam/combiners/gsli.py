"""The paper's combiner: global statistics, local instantaneous information."""

from cfbeam.combiners import counts
from cfbeam.combiners.base import Combiner
from cfbeam.combiners.forms import LocalForm
from cfbeam.estimators.statistics import Statistics
from cfbeam.functional.systems import ClusterPriors, gsli_prior


class GSLIMMSE(Combiner):
    """GSLI-MMSE (Wang et al., arXiv 2602.03590): V_m = W_m⁻¹Ĥ_m (Ĥ_mᴴW_m⁻¹Ĥ_m + Σ_{j≠m} Ξ̄_j + P⁻¹)⁻¹.

    It is computed as (W_m + Ĥ_m S_m Ĥ_mᴴ)⁻¹ Ĥ_m S_m with S_m = (Σ_{j≠m} Ξ̄_j + P⁻¹)⁻¹, so a block needs only an
    N×N solve. With clusters, UE k's sum covers the APs that serve it. The output is `[B, ..., M, K, N]`.
    """

    local = True
    whitened = True
    rests_on = "Ξ̄"
    _counts = counts.GSLI

    def prepare(self, statistics: Statistics) -> LocalForm | ClusterPriors:
        xi = statistics.xi_mean
        setup = statistics.setup
        if setup.serving is None:
            return LocalForm(statistics.cast(gsli_prior(xi.sum(-3, keepdim=True) - xi, setup.power)))
        return ClusterPriors.of(xi, setup.power, setup.serving, statistics.dtype)

    def fast_form(self, prepared: LocalForm | ClusterPriors) -> LocalForm | None:
        """Without clusters, it is L-MMSE with the prior S_m."""
        return prepared if isinstance(prepared, LocalForm) else None
