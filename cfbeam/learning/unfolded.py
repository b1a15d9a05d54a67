"""The dual iterations, unfolded to a few rounds with a learned correction before each."""

from torch import Tensor, nn

from cfbeam._numerics.duality import max_min, sum_rate
from cfbeam._numerics.duality.problem import Problem
from cfbeam._numerics.duality.rounds import Duals, play
from cfbeam.errors import check_count
from cfbeam.functional.arguments import Real
from cfbeam.functional.precoders import Scaled
from cfbeam.learning.corrector import Corrector, first_view, round_view
from cfbeam.moments.moments import Moments
from cfbeam.power.downlink import DownlinkPower
from cfbeam.power.downlink_search import MomentProblem
from cfbeam.precoding.base import Precoder

_SWEEPS = 6  # matrix-vector products in place of the solve for the downlink powers


def _moved(start: Tensor, step: Tensor | float, correction: Tensor) -> Tensor:
    """`start` plus the plain iteration's `step`, which the correction stretches and shifts."""
    return start + step * (correction[..., 0] / 2).exp() + correction[..., 1]


def _shifted(duals: Duals, for_aps: Tensor, for_ues: Tensor) -> Duals:
    return Duals(_moved(duals.log_q, 0, for_aps), duals.log_power + 2 * for_ues[..., 1])


class _Unfolded(nn.Module):
    def __init__(self, width: int, solves: int, correctors: int, outputs: int) -> None:
        super().__init__()
        check_count("solves", solves)
        self.arguments = {"width": width, "solves": solves}
        self.solves = solves
        self.correctors = nn.ModuleList(Corrector(width, outputs) for _ in range(correctors))


class _MaxMin(_Unfolded):
    objective = "max-min"  # the trainer's default for it

    def __init__(self, width: int, solves: int) -> None:
        super().__init__(width, solves, solves, 2)

    def _solve(self, problem: Problem, antennas: int) -> Tensor:
        duals, active = max_min.start(problem)
        strength = problem.strength()
        state, for_aps, for_ues = self.correctors[0](first_view(strength, duals, antennas), None)
        found = play(problem, _shifted(duals, for_aps, for_ues).floored(), _SWEEPS)
        for corrector in self.correctors[1:]:
            state, for_aps, for_ues = corrector(round_view(found, strength), state)
            slopes = max_min.slopes(found, active)
            log_q = _moved(found.q.log(), (max_min.PLAIN_STRIDE * slopes.log_q).clamp(-2, 2), for_aps)
            found = play(
                problem, Duals(log_q, _moved(found.dual_power.log(), slopes.log_power, for_ues)).floored(), _SWEEPS
            )
        links = found.links
        power = found.links.at_limit(found.power)
        for _ in range(_SWEEPS):  # even out the SINRs along these directions
            power = links.at_limit(power / links.sinr(power).clamp(min=1e-100) * active)
        return links.precoders(power)


class LearnedOLP(_MaxMin, Precoder):
    """`OLP` unfolded to `solves` K×K solves: G `[..., M, K, N]` for max-min SINR, without a certificate.

    Before each solve a network corrects the logarithms of the duals q and λ. One set of weights serves any M, K, N
    and SNR.
    """

    def __init__(self, width: int = 24, solves: int = 5) -> None:
        super().__init__(width, solves)

    def forward(
        self,
        h: Tensor,
        ap_power: Real = 1.0,
        noise_power: Real = 1.0,
        *,
        error_cov: Tensor | None = None,
        serving: Tensor | None = None,
    ) -> Tensor:
        given = Scaled(h, ap_power, noise_power, error_cov, serving)
        return given.restore(self._solve(given.problem, h.shape[-1]))


class LearnedDownlink(_MaxMin, DownlinkPower):
    """`MaxMinDownlink` unfolded to `solves` rounds with learned corrections: μ `[..., G, K]` for any size."""

    fitted = True
    reads_weights = False

    def __init__(self, width: int = 16, solves: int = 3) -> None:
        super().__init__(width, solves)

    def forward(self, moments: Moments, weights: Tensor) -> Tensor:
        return self._solve(MomentProblem.of(moments), moments.setup.antennas).to(weights.dtype).reshape(weights.shape)


class LearnedWMMSE(_Unfolded, Precoder):
    """`WMMSE` unfolded to `solves` K×K solves: G `[..., M, K, N]` for the sum rate.

    A network corrects the duals q and λ before each solve, and the UEs' powers after it. One set of weights serves
    any M, K, N and SNR.
    """

    def __init__(self, width: int = 24, solves: int = 5) -> None:
        super().__init__(width, solves, solves + 1, 4)

    def forward(
        self,
        h: Tensor,
        ap_power: Real = 1.0,
        noise_power: Real = 1.0,
        *,
        error_cov: Tensor | None = None,
        serving: Tensor | None = None,
    ) -> Tensor:
        given = Scaled(h, ap_power, noise_power, error_cov, serving)
        problem = given.problem
        priority = None
        duals = sum_rate.start(problem)
        strength = problem.strength()
        state, for_aps, for_ues = self.correctors[0](first_view(strength, duals, h.shape[-1]), None)
        duals = _shifted(duals, for_aps, for_ues)
        for corrector in self.correctors[1:]:
            found = play(problem, duals.floored(sum_rate.LEAST_LOG_POWER), _SWEEPS)
            state, for_aps, for_ues = corrector(round_view(found, strength), state)
            bold, cautious = ((x + 1e-200).log() for x in (found.power, sum_rate.cautious_powers(found, priority)))
            power = (bold + (cautious - bold) * for_ues[..., 2].sigmoid() + for_ues[..., 3]).exp()
            power = sum_rate.on_budget(found, power)
            plain, priority = sum_rate.advance(found, power, 1.0)
            now = Duals(found.q.log(), found.dual_power.log())
            steps = [
                new - old - (new.logsumexp(-1, True) - old.logsumexp(-1, True))
                for new, old in zip(plain, now, strict=True)
            ]
            duals = Duals(_moved(now.log_q, steps[0], for_aps), _moved(now.log_power, steps[1], for_ues))
        return given.restore(sum_rate.feasible(problem, found.links, power, 1.0)[0])
