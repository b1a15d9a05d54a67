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

    Ĥ_m (N×K) holds AP m's estimates and P the data powers. Ξ̄_j = E[Ĥ_jᴴW_j⁻¹Ĥ_j] stands in for what C-MMSE would
    read from AP j in every block. W_m = Σ_k p_k C_mk + σ²I is the covariance of the noise and the estimation errors.

    Examples:
        >>> import cfbeam
        >>> setup = cfbeam.Scenario.paper(aps=4, ues=3).sample()
        >>> simulation = cfbeam.Simulation(cfbeam.RicianChannel(), blocks=64)
        >>> simulation(setup, cfbeam.GSLIMMSE()).se["uplink"].shape
        torch.Size([3])
    """

    local = True
    whitened = True
    rests_on = "Ξ̄"
    _counts = counts.GSLI

    def prepare(self, statistics: Statistics) -> LocalForm | ClusterPriors:
        xi = statistics.xi_mean
        setup = statistics.setup
        if setup.serving is None:
            from_other_aps = xi.sum(-3, keepdim=True) - xi
            return LocalForm(statistics.cast(gsli_prior(from_other_aps, setup.power)))
        return ClusterPriors.of(xi, setup.power, setup.serving, statistics.dtype)

    def fast_form(self, prepared: LocalForm | ClusterPriors) -> LocalForm | None:
        """Without clusters, it is L-MMSE with the prior S_m."""
        return prepared if isinstance(prepared, LocalForm) else None
