"""Precoding on outdated channels: the gains over `wmmse`, and what they cost."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import cfbeam
from sections.bench import RAYLEIGH, Bench, rng

SMALL = {"aps": 16, "ues": 8, "antennas": 2, "area": 500.0, "spatial_correlation": False, "clusters": False}
BLOCKS = 4  # per setup
AGEING = cfbeam.Ageing(0.9)
PHASE_ERROR = cfbeam.APPhaseError(20)


class Recorder(cfbeam.Precoder):
    """Keeps the arguments that a precoder gets, so that it can be timed without the simulation around it."""

    def forward(self, h: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        self.call: Callable[[nn.Module], Tensor] = lambda precoder: precoder(h, *args, **kwargs)
        return self.call(cfbeam.MRT())


class Case(NamedTuple):
    """A network, as its differences from `SMALL`."""

    impairments: list[cfbeam.Impairment]
    changes: dict[str, Any] | None = None
    estimator: nn.Module = cfbeam.PerfectEstimator()
    scenario: str = "urban-micro"
    channel: nn.Module = RAYLEIGH


class Trial:
    """Scores and times precoders on the same blocks of a case."""

    def __init__(self, bench: Bench, case: Case, setups: int) -> None:
        self.bench = bench
        self.case = case
        scenario = cfbeam.Scenario.named(case.scenario, **SMALL | (case.changes or {}))
        self.setups = scenario.sample(rng(1), setups=setups).to(bench.device)
        self.blocks = setups * BLOCKS
        self.recorder = Recorder()
        self.sum_se(self.recorder)

    @torch.no_grad()
    def sum_se(self, precoder: nn.Module, design: str = "aware") -> float:
        simulation = cfbeam.Simulation(
            self.case.channel,
            estimator=self.case.estimator,
            impairments=self.case.impairments,
            design=design,
            blocks=BLOCKS,
            chunk=BLOCKS,
            prelog=1.0,
            plain=True,  # so that both designs get the same blocks
        )
        generator = torch.Generator(self.bench.device).manual_seed(2)
        outcome = simulation(self.setups, precoder.to(self.bench.device), generator)
        return float(outcome.se["downlink"].sum(-1).mean())

    def best_wmmse(self) -> float:
        return max(self.sum_se(cfbeam.WMMSE(), design) for design in ("aware", "ideal"))

    @torch.no_grad()
    def milliseconds(self, *precoders: nn.Module) -> list[float]:
        """Per block, when all blocks are one batch."""
        calls = [partial(self.recorder.call, precoder.to(self.bench.device)) for precoder in precoders]
        return [1000 * seconds / self.blocks for seconds in self.bench.medians(*map(self.bench.timed, calls))]


def gains(bench: Bench) -> None:
    """Each precoder's gain and time. Those with few rounds are the model's rivals at equal cost."""
    precoders = {
        "learned-robust": cfbeam.load_model("learned-robust"),
        "stochastic-wmmse": cfbeam.StochasticWMMSE(),
        **{f"stochastic-wmmse(iterations={n}, samples=16)": cfbeam.StochasticWMMSE(n, samples=16) for n in (1, 2)},
        **{f"robust-wmmse(iterations={n})": cfbeam.RobustWMMSE(n) for n in (2, 3, 4, 10)},
    }
    for title, impairment in (("--ageing 0.9", AGEING), ("--ap-phase-error 20", PHASE_ERROR)):
        trial = Trial(bench, Case([impairment]), setups=64)
        baseline = trial.best_wmmse()
        print(f"{title}: the better design of wmmse has {baseline:.1f} bit/s/Hz")
        times = trial.milliseconds(*precoders.values())
        for (name, precoder), time in zip(precoders.items(), times, strict=True):
            gain = 100 * (trial.sum_se(precoder) / baseline - 1)
            print(f"  {name}: {gain:+.1f} %, {time:.2f} ms per block, {time / times[0]:.1f}x the model's time")


OTHER_CASES = {
    "no impairment": Case([]),
    "ρ = 0.5": Case([cfbeam.Ageing(0.5)]),
    "ρ = 0.99": Case([cfbeam.Ageing(0.99)]),
    "40°": Case([cfbeam.APPhaseError(40)]),
    "ρ = 0.9 and 20°": Case([AGEING, PHASE_ERROR]),
    "ρ = 0.9; M, K, N = 64, 24, 1": Case([AGEING], {"aps": 64, "ues": 24, "antennas": 1}),
    "20°; M, K, N = 6, 10, 8": Case([PHASE_ERROR], {"aps": 6, "ues": 10, "antennas": 8}),
    "ρ = 0.9; M, K, N = 4, 16, 2": Case([AGEING], {"aps": 4, "ues": 16}),
    "no impairment; M, K, N = 4, 16, 2": Case([], {"aps": 4, "ues": 16}),
    "ρ = 0.9 with spatial correlation": Case([AGEING], {"spatial_correlation": True}),
    "ρ = 0.3 with spatial correlation": Case([cfbeam.Ageing(0.3)], {"spatial_correlation": True}),
    "`mmse` estimates from 4 pilots": Case([], {"pilots": 4}, cfbeam.MMSEEstimator()),
    "the same with clusters, correlation and ρ = 0.9": Case(
        [AGEING], {"pilots": 4, "clusters": True, "spatial_correlation": True}, cfbeam.MMSEEstimator()
    ),
    "no impairment; clusters from 2 pilots": Case([], {"pilots": 2, "clusters": True}),
    "20°; `urban-los`, Rician": Case([PHASE_ERROR], scenario="urban-los", channel=cfbeam.RicianChannel()),
}


def other_networks(bench: Bench) -> None:
    """The gains away from those two cases, as the rows of the model's card."""
    precoders = {
        "`learned-robust`": cfbeam.load_model("learned-robust"),
        "`robust-wmmse`, 4 rounds": cfbeam.RobustWMMSE(4),
        "10 rounds": cfbeam.RobustWMMSE(),
        "`stochastic-wmmse`": cfbeam.StochasticWMMSE(),
    }
    print(f"| Network | `wmmse`, bit/s/Hz | {', % | '.join(precoders)}, % |")
    for title, case in OTHER_CASES.items():
        trial = Trial(bench, case, setups=16)
        baseline = trial.best_wmmse()
        cells = [f"{100 * (trial.sum_se(precoder) / baseline - 1):+.1f}" for precoder in precoders.values()]
        print(f"| {title} | {baseline:.1f} | {' | '.join(cells)} |", flush=True)
