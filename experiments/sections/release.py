"""Today's code against an older revision, on request."""

import statistics
import subprocess
from pathlib import Path

from timing import ROOT, Run

from sections.bench import PAPER_JOB, Bench

TRAINING = "--model learned --aps 16 --ues 8 --antennas 2 --pilots 4 --batch 32 --validation-setups 1 --baselines mr"
BOOK_JOB = "--config experiments/book_100x4.yaml"


def checkout_of(bench: Bench, revision: str) -> Path:
    """The folder of that name, or else a checkout from git's history."""
    if Path(revision, "cfbeam").is_dir():
        return Path(revision).resolve()
    folder = bench.scratch / "older"
    if not folder.exists():
        subprocess.run(["git", "clone", "-q", "--no-checkout", str(ROOT), str(folder)], check=True)
        subprocess.run(["git", "-C", str(folder), "checkout", "-q", revision], check=True)
    return folder


def _compare(bench: Bench, name: str, flags: str, setups: int, revision: str) -> None:
    """Time and peak memory of one job, both from the same runs."""
    older = checkout_of(bench, revision)
    for checkout in (ROOT, older):
        bench.command(flags, setups, checkout)  # it compiles the kernels, which costs time and memory once
    ours = []
    theirs = []
    for _ in range(bench.rounds):
        ours.append(bench.command(flags, setups))
        theirs.append(bench.command(flags, setups, older))
    now = _median(ours)
    before = _median(theirs)
    print(f"{name}: {now.seconds:.3f} s per setup and {now.gib:.3f} GiB")
    print(f"  at {revision}: {before.seconds:.3f} s and {before.gib:.3f} GiB")
    print(f"  {now.seconds / before.seconds:.2f}x the time, {now.gib / before.gib:.2f}x the peak memory")


def _median(runs: list[Run]) -> Run:
    return Run(statistics.median(run.seconds for run in runs), statistics.median(run.gib for run in runs))


def paper_job(bench: Bench, revision: str) -> None:
    _compare(bench, "the paper's job", PAPER_JOB, 42, revision)


def other_jobs(bench: Bench, revision: str) -> None:
    _compare(bench, "book_100x4.yaml", BOOK_JOB, 10, revision)
    older = checkout_of(bench, revision)
    now, before = bench.medians(bench.training(TRAINING, 60), bench.training(TRAINING, 60, older))
    print(f"a training step of 32 setups: {now:.3f} s, {now / before:.2f}x the time at {revision}")
