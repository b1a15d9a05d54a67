"""What the figures add to a small study, start-up included."""

import statistics
import tempfile
from pathlib import Path

from timing import ROOT

from sections.bench import Bench
from sections.release import checkout_of

SMALL_STUDY = "--aps 6 9 12 --ues 4 --antennas 2 --setups 2 --realizations 16 --sweep ue-power=0.01,0.05,0.2"


def _seconds(bench: Bench, out: str, flags: str = "", checkout: Path = ROOT) -> float:
    arguments = f"-m cfbeam.evaluate {SMALL_STUDY} {flags} --accelerator {bench.device}".split()
    return bench.timed(lambda: bench.python([*arguments, "--out", out], checkout), warm_up=False)()


def figures(bench: Bench) -> None:
    """The whole command. An older revision runs once, as it takes minutes."""
    times: dict[str, list[float]] = {"all figures": [], "repeated": [], "--figures main": [], "--figures none": []}
    for _ in range(bench.rounds):
        out = tempfile.mkdtemp(dir=bench.scratch)
        times["all figures"].append(_seconds(bench, out))
        times["repeated"].append(_seconds(bench, out))
        for flags in ("--figures main", "--figures none"):
            times[flags].append(_seconds(bench, tempfile.mkdtemp(dir=bench.scratch), flags))

    before = None
    if bench.against:
        before = _seconds(bench, tempfile.mkdtemp(dir=bench.scratch), checkout=checkout_of(bench, bench.against))
        print(f"the small study at {bench.against}: {before:.1f} s")
    for name, rounds in times.items():
        seconds = statistics.median(rounds)
        ratio = f", {before / seconds:.1f}x as fast" if before else ""
        print(f"the small study, {name}: {seconds:.1f} s{ratio}")
