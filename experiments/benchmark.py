"""Speed and memory, as ratios from one run: python experiments/benchmark.py [sections] [--device cuda]."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import plain
import torch

import cfbeam

PAPER_JOB = "--channel rician-random --link uplink"
RANDOM = cfbeam.RicianChannel("random")


class Run(NamedTuple):
    seconds: float  # per setup, its generation included and start-up not
    gib: float  # peak resident memory


def gflop(M: int = 80, K: int = 40, N: int = 4) -> float:
    """The paper's job: four K×K×N products and five K×N×N ones per AP and block, and one K×K inverse per block."""
    return 8 * 1000 * (M * (4 * K * K * N + 5 * K * N * N) + min(K, M * N) ** 3) / 1e9


class Benchmark:
    """Each section times its contenders in turn for several rounds and takes medians, as machines drift."""

    def __init__(self, device: str, rounds: int, yardstick: Path | None) -> None:
        self.device, self.rounds, self.yardstick = device, rounds, yardstick
        self.setup = cfbeam.Scenario.paper().sample(torch.Generator().manual_seed(0)).normalized().to(device)

    def timed(self, work: Callable[[], object], repeats: int = 1) -> Callable[[], float]:
        def measure() -> float:
            start = time.perf_counter()
            for _ in range(repeats):
                work()
            if self.device == "cuda":
                torch.cuda.synchronize()
            return (time.perf_counter() - start) / repeats

        work()
        return measure

    def medians(self, *contenders: Callable[[], float]) -> list[float]:
        rounds = [[measure() for measure in contenders] for _ in range(self.rounds)]
        return [statistics.median(times) for times in zip(*rounds, strict=True)]

    def command(self, flags: str, setups: int, **variables: str) -> Run:
        """The command as a user runs it. The time is read from when its setups were saved."""
        with tempfile.TemporaryDirectory() as out:
            arguments = f"-m cfbeam.evaluate {flags} --setups {setups} --accelerator {self.device}".split()
            process = subprocess.Popen(
                [sys.executable, *arguments, "--out", out],
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=os.environ | variables,
            )
            _, status, usage = os.wait4(process.pid, 0)
            if status:
                raise RuntimeError(f"python {' '.join(arguments)} failed")
            saved = sorted(part.stat().st_mtime for part in Path(out, "setups").iterdir())
        first = min(torch.get_num_threads(), setups - 1)  # the first setup on each core loads the kernels
        return Run(
            (saved[-1] - saved[first - 1]) / (setups - first),
            usage.ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20),
        )

    def seconds(self, flags: str, setups: int, **variables: str) -> Callable[[], float]:
        return lambda: self.command(flags, setups, **variables).seconds

    def baselines(self) -> dict[str, Callable[[], float]]:
        found = {"plain.py": self.timed(partial(plain.uplink_se, self.setup, 1000, ("c-mmse", "l-mmse", "gsli-mmse")))}
        if self.yardstick:
            found["the yardstick"] = lambda: float(subprocess.check_output([sys.executable, str(self.yardstick)]))
        return found

    def paper(self) -> None:
        matrix, baselines = torch.randn(2048, 2048, dtype=torch.complex64, device=self.device), self.baselines()
        uplink, both, unfused, gemm, *slow = self.medians(
            self.seconds(PAPER_JOB, 42),
            self.seconds("--channel rician-random", 42),
            self.seconds(PAPER_JOB, 10, CFBEAM_FUSED="0"),
            self.timed(lambda: matrix @ matrix, 3),
            *baselines.values(),
        )
        rate = 8 * 2048**3 / 1e9 / gemm
        print(f"the paper's job: {uplink:.3f} s per setup, {gflop() / uplink / rate:.0%} of {rate:.0f} GFLOP/s")
        for name, seconds in zip(baselines, slow, strict=True):
            print(f"  {seconds / uplink:.1f}x as fast as {name} ({seconds:.2f} s); {seconds / unfused:.1f}x unfused")
        print(f"  with the downlink: {both / uplink:.2f}x the time")

    def scaling(self) -> None:
        sizes = {"--aps 800": gflop(M=800), "--ues 400": gflop(K=400), "--antennas 40": gflop(N=40)}
        for flags, work in sizes.items():
            runs = [(self.command(PAPER_JOB, 22), self.command(f"{PAPER_JOB} {flags}", 6)) for _ in range(self.rounds)]
            ratio = statistics.median(large.seconds / small.seconds for small, large in runs)
            print(
                f"{flags}: {ratio:.1f}x the time for {work / gflop():.1f}x the operations, in {runs[0][1].gib:.2f} GiB"
            )

    def memory(self) -> None:
        base = self.command(PAPER_JOB, 10).gib
        setups, blocks = self.command(PAPER_JOB, 100).gib, self.command(f"{PAPER_JOB} --realizations 10000", 10).gib
        print(f"peak memory: {base:.2f} GiB; {setups / base:.2f}x at 10x setups, {blocks / base:.2f}x at 10x blocks")

    @torch.no_grad()
    def sionna(self) -> None:
        try:
            from sionna.phy.mimo import lmmse_matrix
        except ImportError:
            print("skipping Sionna: pip install '.[benchmark]'")
            return
        csi = cfbeam.MMSEEstimator()(RANDOM(self.setup, 32))
        known, amplitude = csi.statistics, csi.statistics.cast(self.setup.power.sqrt())
        plain_H, white_H, W = (
            (csi.h_hat.mT * amplitude).contiguous(),
            (csi.white.mT * amplitude).contiguous(),
            known.cast(known.W),
        )

        def from_scratch(combiner: cfbeam.Combiner) -> object:
            return combiner(cfbeam.Estimate(known, csi.h_hat))

        stacked = [H.flatten(1, 2) for H in (plain_H, white_H)]
        cases: list[tuple[cfbeam.Combiner, list[torch.Tensor], torch.Tensor]] = [
            (cfbeam.LocalMMSE(), [plain_H, white_H], W),
            (cfbeam.CentralizedMMSE(), stacked, torch.block_diag(*W)),
        ]
        for combiner, (H, white), noise in cases:
            prepared, identity = combiner.prepare(known), torch.eye(len(noise[0]), dtype=H.dtype, device=H.device)
            ours: list[Callable[[], object]] = [
                partial(combiner.combine, csi, prepared),
                partial(from_scratch, combiner),
            ]
            uses: list[Callable[[], torch.Tensor]] = [
                partial(lmmse_matrix, H, noise),
                partial(lmmse_matrix, white),
                partial(lmmse_matrix, white, identity),
            ]
            white_time, whole_time, *theirs = self.medians(*(self.timed(f, 10) for f in [*ours, *uses]))
            expected = (uses[0]().mH * amplitude).reshape(plain_H.shape).mT
            error = (combiner(csi) - expected).norm() / expected.norm()
            print(
                f"{type(combiner).__name__}: {min(theirs) / white_time:.1f}x as fast as Sionna's best on whitened "
                f"inputs, {min(theirs) / whole_time:.1f}x if only cfbeam must whiten; relative difference {error:.0e}"
            )

    def training(self) -> None:
        setup = self.setup.replace(
            **{name: getattr(self.setup, name).clone().requires_grad_() for name in ("R", "los", "power")}
        )
        simulation = cfbeam.Simulation(RANDOM, blocks=250, links=["uplink"])
        ours, literal = self.medians(
            self.timed(lambda: simulation(setup, cfbeam.GSLIMMSE()).se["uplink"].sum().backward()),
            self.timed(lambda: plain.uplink_se(setup, 250, ("gsli-mmse",))[0].sum().backward()),
        )
        print(f"forward and backward, 250 blocks: {ours:.2f} s, {literal / ours:.1f}x as fast as the literal equations")

    def power(self) -> None:
        flags, baselines = "--channel rician-fixed --link downlink --downlink-power sum-se", self.baselines()
        search, *slow = self.medians(self.seconds(flags, 6), *baselines.values())
        for name, seconds in zip(baselines, slow, strict=True):
            print(f"sum-se downlink, three schemes: {search:.1f} s per setup, {search / seconds:.2f}x that of {name}")
        model = cfbeam.load_model("learned-power").to(self.device)
        for channel in (cfbeam.RicianChannel("fixed"), RANDOM, cfbeam.RayleighChannel()):
            rayleigh = isinstance(channel, cfbeam.RayleighChannel)
            setup = cfbeam.Scenario.paper().sample(torch.Generator().manual_seed(0), rayleigh=rayleigh).to(self.device)
            known = cfbeam.MMSEEstimator().statistics(setup.normalized(), channel)
            runs = [cfbeam.Simulation(channel, links=["uplink"], uplink_power=p) for p in (cfbeam.MaxMinPower(), None)]
            with torch.no_grad():
                learned, optimised, scoring = self.medians(
                    self.timed(partial(model, known), 10),
                    *(self.timed(partial(run, setup, cfbeam.LocalMMSE())) for run in runs),
                )
            print(f"learned power: {1000 * learned:.0f} ms, {(optimised - scoring) / learned:.0f}x as fast as max-min")

    @torch.no_grad()
    def clusters(self) -> None:
        scalable: list[cfbeam.Combiner] = [cfbeam.LocalPartialMMSE(), cfbeam.PartialMMSE()]
        for combiner in scalable:
            contenders = []
            for aps, ues in ((10, 5), (20, 10), (40, 20)):  # separate islands, so that each cluster is one island
                serving = torch.block_diag(*[torch.ones(aps, ues)] * (80 // aps)).bool().to(self.device)
                csi = cfbeam.MMSEEstimator()(RANDOM(self.setup.replace(serving=serving), 32))
                contenders.append(self.timed(partial(combiner.combine, csi, combiner.prepare(csi.statistics)), 5))
            *smaller, largest = self.medians(*contenders)
            shares = " and ".join(f"{seconds / largest:.2f}" for seconds in smaller)
            print(f"{type(combiner).__name__}: clusters a quarter and half as wide take {shares} of the time")


def main() -> None:
    sections = ["paper", "scaling", "memory", "sionna", "training", "power", "clusters"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)} (default: all)")
    parser.add_argument("--device", choices=("cpu", "cuda"), default="cpu")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--yardstick", type=Path, help="a further baseline: a script that prints its seconds per setup")
    options = parser.parse_args()
    if strangers := set(options.sections) - set(sections):
        parser.error(f"unknown section {', '.join(strangers)}")
    warnings.simplefilter("ignore", cfbeam.PrecisionWarning)
    benchmark = Benchmark(options.device, options.rounds, options.yardstick)
    print(f"torch {torch.__version__} on {options.device}, {torch.get_num_threads()} threads")
    for section in options.sections or sections:
        getattr(benchmark, section)()


if __name__ == "__main__":
    main()
