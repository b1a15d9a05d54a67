"""Speed and memory, as ratios from one run: python experiments/benchmark.py [sections] [--device cuda]."""

import argparse
import contextlib
import io
import statistics
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import cached_property, partial
from importlib.util import find_spec
from pathlib import Path

import plain
import torch
from counting import per_setup_in_the_command
from timing import ROOT, Clock

import cfbeam
from cfbeam._numerics import kernels
from cfbeam._numerics.duality.max_min import TOLERANCE
from cfbeam.evaluate import evaluate

PAPER_JOB = "--channel rician-random --link uplink"
TRAINING = "--model learned --aps 16 --ues 8 --antennas 2 --pilots 4 --batch 32 --validation-setups 1 --baselines mr"
RELEASE = "26d1916"  # cfbeam 0.1
RANDOM = cfbeam.RicianChannel("random")
RAYLEIGH = cfbeam.RayleighChannel()
GRADIENT = """
import sys, torch, cfbeam
setup = cfbeam.Scenario.paper().sample(torch.Generator().manual_seed(0)).normalized().to(sys.argv[2])
setup.R.requires_grad_(), setup.los.requires_grad_(), setup.power.requires_grad_()
simulation = cfbeam.Simulation(cfbeam.RicianChannel("random"), blocks=int(sys.argv[1]), links=["uplink"])
simulation(setup, cfbeam.GSLIMMSE()).se["uplink"].sum().backward()
"""


def rng() -> torch.Generator:
    return torch.Generator().manual_seed(0)


def _report_solver(ours: float, theirs: float, worst: torch.Tensor, found: list[float]) -> None:
    difference = (worst[: len(found)].cpu() / torch.tensor(found) - 1).abs().max()
    print(f"  {theirs / ours:.0f}x as fast as CVXPY ({theirs:.1f} s); the worst SINRs differ by {difference:.0e}")


def _printed_seconds(script: list[str]) -> float:
    return float(subprocess.check_output([sys.executable, *script]))


def gflop(M: int = 80, K: int = 40, N: int = 4) -> float:
    """The paper's job: four K×K×N products and five K×N×N ones per AP and block, and one K×K inverse per block."""
    return 8 * 1000 * (M * (4 * K * K * N + 5 * K * N * N) + min(K, M * N) ** 3) / 1e9


class Benchmark(Clock):
    def __init__(self, device: str, rounds: int, yardstick: Path | None, release: Path | None, scratch: Path) -> None:
        super().__init__(device, rounds)
        self.yardstick = yardstick
        self.given_release = release
        self.scratch = scratch
        self.setup = cfbeam.Scenario.paper().sample(rng()).normalized().to(device)

    def compile_kernels(self) -> None:
        """Ahead of every section, so that none times a compilation."""
        schemes = [cfbeam.CentralizedMMSE(), cfbeam.LocalMMSE(), cfbeam.LocalPartialMMSE(), cfbeam.MaximumRatio()]
        for setup in (
            self.setup,
            cfbeam.Scenario.urban_micro().sample(rng()),
            cfbeam.Scenario.three_slope().sample(rng()),
        ):
            for links in (["uplink"], ["downlink"]):
                cfbeam.Simulation(RANDOM, blocks=32, chunk=16, links=links).compare(
                    setup, [*schemes, cfbeam.GSLIMMSE()]
                )

    @cached_property
    def old(self) -> Path:
        """A checkout of the release, with its kernels compiled."""
        folder = self.given_release or self.scratch / "release"
        if not self.given_release:
            subprocess.run(["git", "clone", "-q", str(ROOT), str(folder)], check=True)
            subprocess.run(["git", "-C", str(folder), "checkout", "-q", RELEASE], check=True)
        for flags in (PAPER_JOB, "--config experiments/book_100x4.yaml"):
            self.command(f"{flags} --realizations 32", 3, folder)
        return folder

    def release(self) -> None:
        old = self.old
        book = "--config experiments/book_100x4.yaml"
        contests = {
            "the paper's job": (self.seconds(PAPER_JOB, 42), self.seconds(PAPER_JOB, 42, old)),
            "book_100x4.yaml": (self.seconds(book, 10), self.seconds(book, 6, old)),
            "a training step of 32 setups": (self.training(TRAINING, 60), self.training(TRAINING, 12, old)),
        }
        for name, contenders in contests.items():
            now, before = self.medians(*contenders)
            print(f"{name}: {now:.3f} s, {before / now:.2f}x as fast as {RELEASE}")

    def counts(self) -> None:
        for name, channels in (("one channel", "--channel rician-random"), ("all three channels", "")):
            flags = f"--aps 20 --ues 10 --link uplink --batch 16 --chunk 1000 {channels}"
            with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
                operations, reads = per_setup_in_the_command(flags, str(self.scratch / name))
            print(f"per setup, {name}: {operations:.0f} tensor operations, {reads:.2f} host reads")

    def growth(self) -> None:
        def run(out: Path, schemes: list[str]) -> Callable[[], float]:
            work = partial(
                evaluate, out=out, schemes=schemes, channel="rician-random", link="uplink", accelerator=self.device
            )
            return self.timed(work, warm_up=False)

        three = ["c-mmse", "l-mmse", "gsli-mmse"]
        ratios = []
        for turn in range(self.rounds):
            run(self.scratch / f"grown{turn}", three)()
            added = run(self.scratch / f"grown{turn}", [*three, "fixed-alpha"])()
            ratios.append(added / run(self.scratch / f"alone{turn}", ["fixed-alpha"])())
        print(f"adding fixed-alpha to a finished run: {statistics.median(ratios):.2f}x the time of running it alone")

    @torch.no_grad()
    def olp(self) -> None:
        def snapshots(aps: int, ues: int) -> torch.Tensor:
            setups = cfbeam.Scenario.urban_micro(aps=aps, ues=ues, antennas=1).sample(rng(), setups=32).normalized()
            return (0.2**0.5 * RAYLEIGH(setups, 1, rng(), torch.complex128).h[0]).to(self.device)

        def against_cvxpy(aps: int, ues: int) -> None:
            from convex import max_min_precoding

            h = snapshots(aps, ues)
            found = list[float]()
            olp = cfbeam.functional.olp
            solver = self.timed(lambda: found.append(max_min_precoding(h[len(found)].cpu(), TOLERANCE)), warm_up=False)
            ours, single, theirs = self.medians(self.timed(partial(olp, h)), self.timed(partial(olp, h[0])), solver)
            print(f"olp at {aps}x{ues}: {1000 * ours / len(h):.2f} ms per snapshot, {1000 * single:.0f} ms unbatched")
            _report_solver(ours / len(h), theirs, cfbeam.functional.downlink_sinr(olp(h).G, h).amin(-1), found)

        for size in ((32, 9), (64, 18)) if self._has("cvxpy") else ():
            against_cvxpy(*size)
        small, large = self.medians(
            *(self.timed(partial(cfbeam.functional.olp, snapshots(aps, 18))) for aps in (64, 640))
        )
        print(f"olp at ten times the APs: {large / small:.1f}x the time")

    @torch.no_grad()
    def ngo(self) -> None:
        setups = cfbeam.Scenario.three_slope().sample(rng(), setups=32).to(self.device)
        mr = cfbeam.MaximumRatio()
        simulation = partial(
            cfbeam.Simulation, RAYLEIGH, decoding="equal", downlink_power=cfbeam.PowerSplit("estimate")
        )
        exact = simulation(moments="closed-form")
        drawn = simulation()
        closed, single, sampled = self.medians(
            self.timed(partial(exact, setups, mr), 5),
            self.timed(partial(exact, setups[0], mr), 20),
            self.timed(partial(drawn, setups[0], mr), 3),
        )
        print(f"closed forms at 100x40: {1000 * closed / 32:.2f} ms per setup")
        print(f"  {32 * sampled / closed:.0f}x as fast as 1,000 blocks; {sampled / single:.0f}x unbatched")
        if not self._has("cvxpy"):
            return
        from convex import max_min_power

        def worst(run: cfbeam.Simulation) -> torch.Tensor:
            return 2 ** (run(setups, mr).se["downlink"].amin(-1) / setups.prelog) - 1

        fair = simulation(moments="closed-form", links=["downlink"], downlink_power=cfbeam.MaxMinDownlink())
        start = worst(exact).tolist()
        found = list[float]()
        solver = self.timed(
            lambda: found.append(max_min_power(setups[len(found)].to("cpu"), start[len(found)], TOLERANCE)),
            warm_up=False,
        )
        ours, theirs = self.medians(self.timed(partial(fair, setups, mr)), solver)
        print(f"max-min at 100x40: {1000 * ours / 32:.0f} ms per drop")
        _report_solver(ours / 32, theirs, worst(fair), found)

    def _has(self, package: str) -> bool:
        if not find_spec(package):
            print(f"skipping {package}: pip install '.[benchmark]'")
        return bool(find_spec(package))

    def baselines(self) -> dict[str, Callable[[], float]]:
        """Each in a process of its own, like the command that they are compared with."""
        scripts = {"plain.py": [plain.__file__, self.device]}
        if self.yardstick:
            scripts["the yardstick"] = [str(self.yardstick)]
        return {name: partial(_printed_seconds, script) for name, script in scripts.items()}

    def paper(self) -> None:
        matrix = torch.randn(2048, 2048, dtype=torch.complex64, device=self.device)
        baselines = self.baselines()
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
        setups = self.command(PAPER_JOB, 100).gib
        blocks = self.command(f"{PAPER_JOB} --realizations 10000", 10).gib
        print(f"peak memory: {base:.2f} GiB; {setups / base:.2f}x at 10x setups, {blocks / base:.2f}x at 10x blocks")

    @torch.no_grad()
    def sionna(self) -> None:
        if not self._has("sionna"):
            return
        from sionna.phy.mimo import lmmse_matrix

        csi = cfbeam.MMSEEstimator()(RANDOM(self.setup, 32))
        known = csi.statistics
        amplitude = csi.statistics.cast(self.setup.power.sqrt())
        plain_H = (csi.h_hat.mT * amplitude).contiguous()
        white_H = (csi.white.mT * amplitude).contiguous()
        W = known.cast(known.W)

        def from_scratch(combiner: cfbeam.Combiner) -> object:
            return combiner(cfbeam.Estimate(known, csi.h_hat))

        stacked = [H.flatten(1, 2) for H in (plain_H, white_H)]
        cases: list[tuple[cfbeam.Combiner, list[torch.Tensor], torch.Tensor]] = [
            (cfbeam.LocalMMSE(), [plain_H, white_H], W),
            (cfbeam.CentralizedMMSE(), stacked, torch.block_diag(*W)),
        ]
        for combiner, (H, white), noise in cases:
            prepared = combiner.prepare(known)
            identity = torch.eye(len(noise[0]), dtype=H.dtype, device=H.device)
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

    def gradients(self) -> None:
        setup = self.setup.replace(
            **{name: getattr(self.setup, name).clone().requires_grad_() for name in ("R", "los", "power")}
        )
        simulation = cfbeam.Simulation(RANDOM, blocks=250, links=["uplink"])
        ours, without, literal = self.medians(
            self.timed(lambda: simulation(setup, cfbeam.GSLIMMSE()).se["uplink"].sum().backward(), 8),
            self.timed(lambda: simulation(self.setup, cfbeam.GSLIMMSE()), 20),
            self.timed(lambda: plain.uplink_se(setup, 250, ("gsli-mmse",))[0].sum().backward()),
        )
        print(f"forward and backward, 250 blocks: {ours:.2f} s, {ours / without:.2f}x the time without gradients")
        print(f"  {literal / ours:.1f}x as fast as autograd through the literal equations")
        few, many = (self.python(["-c", GRADIENT, str(blocks), self.device]) for blocks in (250, 2500))
        print(f"  peak memory: {few:.2f} GiB; {many / few:.2f}x at 10x blocks")

    def power(self) -> None:
        flags = "--channel rician-fixed --link downlink --downlink-power sum-se"
        baselines = self.baselines()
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
    sections = [
        "paper",
        "release",
        "counts",
        "gradients",
        "scaling",
        "memory",
        "sionna",
        "power",
        "clusters",
        "olp",
        "ngo",
        "growth",
    ]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)} (default: all)")
    parser.add_argument("--device", choices=("cpu", "cuda"), default="cpu")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--yardstick", type=Path, help="a further baseline: a script that prints its seconds per setup")
    parser.add_argument(
        "--release", type=Path, help=f"a checkout of {RELEASE} (default: one is made from git's history)"
    )
    options = parser.parse_args()
    if strangers := set(options.sections) - set(sections):
        parser.error(f"unknown section {', '.join(strangers)}")
    warnings.simplefilter("ignore", cfbeam.PrecisionWarning)
    print(f"torch {torch.__version__} on {options.device}, {torch.get_num_threads()} threads")
    with tempfile.TemporaryDirectory() as scratch, kernels.expecting(1e6):
        benchmark = Benchmark(options.device, options.rounds, options.yardstick, options.release, Path(scratch))
        benchmark.compile_kernels()
        for section in options.sections or sections:
            getattr(benchmark, section)()
            sys.stdout.flush()


if __name__ == "__main__":
    main()
