"""What the plain route costs in memory and time, and how far its LSFD lies above the fast route's."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch

import cfbeam
from sections.bench import RANDOM, Bench, rng

BLOCKS = 1000
BIAS_SETUPS = 4
# A user's channel that overrides only forward. The arguments are the blocks, the device, M and K.
OWN_CHANNEL = """
import sys, torch, cfbeam

class Blocked(cfbeam.RayleighChannel):
    def forward(self, setup, blocks, generator=None, dtype=torch.complex64):
        h = super().forward(setup, blocks, generator, dtype).h
        return h * (torch.rand(*h.shape[:-1], 1, generator=generator, device=h.device) > 0.2)

blocks, device, aps, ues = sys.argv[1:]
scenario = Blocked().in_scenario(cfbeam.Scenario.paper(aps=int(aps), ues=int(ues)))
setup = scenario.sample(torch.Generator().manual_seed(0)).to(device)
with torch.no_grad():
    cfbeam.Simulation(Blocked(), blocks=int(blocks), links=["uplink"])(setup, cfbeam.LocalMMSE())
"""


def plain_memory(bench: Bench, blocks: int = BLOCKS // 4, aps: int = 80, ues: int = 40) -> None:
    """Peak memory without a gradient for 1, 4 and 16 times the blocks, each in a process of its own."""

    def peak(count: int) -> float:
        return bench.python(["-c", OWN_CHANNEL, str(count), bench.device, str(aps), str(ues)])

    peak(blocks)  # it compiles whatever kernels the route needs
    base = peak(blocks)
    print(f"plain route, a user's channel, L-MMSE, {blocks} blocks: {base:.3f} GiB")
    for factor in (4, 16):
        gib = peak(factor * blocks)
        print(f"  {factor}x the blocks: {gib:.3f} GiB, {gib / base:.2f}x the peak memory")


@torch.no_grad()
def plain_time(bench: Bench, blocks: int = BLOCKS) -> None:
    """The paper's three schemes on the uplink of one setup, on both routes."""
    schemes = [cfbeam.CentralizedMMSE(), cfbeam.LocalMMSE(), cfbeam.GSLIMMSE()]

    def job(**options: Any) -> Callable[[], object]:
        simulation = cfbeam.Simulation(RANDOM, blocks=blocks, links=["uplink"], **options)
        return partial(simulation.compare, bench.setup, schemes)

    fast, slow = bench.medians(bench.timed(job(), 5), bench.timed(job(plain=True), warm_up=False))
    print(f"plain route, the paper's job: {slow:.2f} s per setup, {slow / fast:.0f}x the fast route's {fast:.3f} s")


@torch.no_grad()
def plain_bias(bench: Bench, blocks: int = BLOCKS, aps: int = 80, ues: int = 40) -> None:
    """The plain route fits M weights per UE to the blocks that score them, which lifts the SE.

    C-MMSE has no such weights, so its row shows the Monte Carlo error alone.
    """
    schemes = {"l-mmse": cfbeam.LocalMMSE(), "gsli-mmse": cfbeam.GSLIMMSE(), "c-mmse": cfbeam.CentralizedMMSE()}
    setups = cfbeam.Scenario.paper(aps=aps, ues=ues).sample(rng(), setups=BIAS_SETUPS).to(bench.device)

    def mean_se(**options: Any) -> torch.Tensor:
        """`[schemes, setups]`"""
        simulation = cfbeam.Simulation(RANDOM, blocks=blocks, links=["uplink"], **options)
        generators = [rng(seed) for seed in range(BIAS_SETUPS)]
        outcomes = simulation.compare(setups, list(schemes.values()), generators)
        return torch.stack([outcome.se["uplink"].mean(-1) for outcome in outcomes])

    excess = 100 * (mean_se(plain=True) / mean_se() - 1)
    print(f"plain over fast in mean SE at {aps}x{ues} and {blocks} blocks, ± its standard error")
    for name, percent in zip(schemes, excess, strict=True):
        print(f"  {name}: {percent.mean():+.2f} ± {percent.std() / BIAS_SETUPS**0.5:.2f} %")
