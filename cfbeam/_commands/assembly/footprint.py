"""Roughly how much memory a setup takes."""

from collections.abc import Iterable

from torch import nn

from cfbeam.combiners.base import as_combiner
from cfbeam.network.propagation import UncorrelatedShadowing
from cfbeam.network.scenario import Scenario
from cfbeam.precoding.base import Precoder


def describe_size(point: Scenario) -> str:
    return f"M={point.aps}, K={point.ues}, N={point.antennas}, tau_p={point.pilots}"


def setup_bytes(
    point: Scenario,
    schemes: Iterable[nn.Module],
    blocks: int,
    *,
    drawn: bool,
    factored: bool,
    dependent_aps: bool = False,
) -> float:
    """The peak for one setup with `blocks` in memory at once. `factored` is for closed forms under R = βI."""
    M, N = point.arrays
    K = point.ues
    schemes = list(schemes)
    shadowing = 2 * (M * M + K * K) * (drawn and not isinstance(point.shadowing, UncorrelatedShadowing))
    if factored:
        return 16.0 * (shadowing + M * K * (30 + 6 * min(K, 3 * K // point.pilots + 4)))
    combiners = [as_combiner(scheme) for scheme in schemes if not isinstance(scheme, Precoder)]
    local = sum(combiner.local for combiner in combiners)
    statistics = M * N * N * (10 * K + 4 * point.pilots)
    moments = M * K * K * (5 + 2 * local + point.clusters * min(point.pilots, K)) * bool(combiners)
    across_aps = dependent_aps * K * M * M * (4 + 2 * local)
    precoding = (len(combiners) < len(schemes)) * (M * K * N * (8 + 3 * N) + point.clusters * K * K * (M + 4 * K))
    own = max((combiner.workspace(M, K, N) for combiner in combiners), default=0)
    return 16.0 * (
        shadowing + statistics + moments + across_aps + own + blocks * (M * N * (5 * K + N) + 2 * K * K + precoding)
    )
