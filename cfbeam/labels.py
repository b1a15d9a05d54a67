"""Data sets for supervised learning: `python -m cfbeam.labels`, or `write_labels()` from Python."""

import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from cfbeam._commands.catalog.names import COMBINERS
from cfbeam._commands.options.command import run_command
from cfbeam._commands.options.common import option, slot
from cfbeam._commands.options.values import as_typed, one_of, path, whole
from cfbeam._numerics.checks import collected_warnings
from cfbeam.errors import InputError, PrecisionWarning
from cfbeam.evaluate.jobs import Job, list_jobs
from cfbeam.evaluate.options import EvaluationOptions
from cfbeam.evaluate.plan import Plan
from cfbeam.evaluate.sizing import check_disk
from cfbeam.evaluate.worker import Worker
from cfbeam.io.files import atomic_file
from cfbeam.network.scenario import SCENARIOS

__all__ = ["main", "write_labels"]

FORMAT = 1
_MAT_BYTES = 2**31
_DESCRIPTION = """Write the gains, pilots, optimal powers and SEs of drawn setups to .npz or .mat.

examples:
  %(prog)s --setups 10000 --out labels.npz
  %(prog)s --aps 30 --ues 8 --pilots 4 --link downlink --downlink-power sum-se --out labels.mat"""


@dataclass(frozen=True, kw_only=True)
class LabelOptions(EvaluationOptions):
    HIDDEN = ("reference", "export_mat", "devices", "num_nodes")

    scenario: str = option("three-slope", one_of(SCENARIOS), "network", ", ".join(SCENARIOS))
    schemes: tuple[str, ...] = option(("mr",), as_typed, "processing", f"one of {', '.join(COMBINERS)}, small-cell")
    uplink_power: tuple[str, ...] = slot("uplink_power", (), "processing", " (default: max-min)")
    downlink_power: tuple[str, ...] = slot("downlink_power", (), "processing", " (default: max-min)")
    setups: int | None = option(None, whole(), "run", "how many (default: 40, or the file's)")
    out: Path | None = option(None, path, "run", "the file, ending in .npz or .mat")


def write_labels(out: str | Path, config: str | Path | None = None, *, verbose: bool = False, **options: Any) -> Path:
    """Do what the command does, and return the file's path. `docs/allocation.md` lists its arrays.

    Args:
        out: a path that ends in .npz or .mat.
        config: a YAML file of options.
        verbose: show the progress bar.
        options: the command's flags as keywords, such as `setups=10_000` or `link="downlink"`.
    """
    return _run(LabelOptions.create(config, out=out, **options), verbose)


def _plan(options: LabelOptions) -> Plan:
    policies = {f"{link}_power": getattr(options, f"{link}_power") or ("max-min",) for link in options.link}
    if "downlink" in options.link:  # powers hold no signs, so the optimisers must do without
        unsigned = {name: f"{name}(signed=False)" for name in ("max-min", "sum-se")}
        policies["downlink_power"] = tuple(unsigned.get(name, name) for name in policies["downlink_power"])
    plan = Plan(replace(options, **policies), {}, stream="labels")  # type: ignore[arg-type]
    if len(plan.study.curves) != len({curve.link for curve in plan.study.curves}):
        raise InputError(
            "labels take one size, channel, scheme and value of each setting; give --channel if there are several"
        )
    plan.pilots_link = options.link[0]
    return plan


def _batches(plan: Plan, jobs: list[Job]) -> Iterator[tuple[int, dict[str, Any]]]:
    """Arrays that start at a setup."""
    worker = Worker(plan, plan.hardware.device)
    for job in jobs:
        first_setup: dict[int | None, Any] = {}
        for curve, rows, setup, outcome in worker.outcomes(job):
            first = first_setup.setdefault(rows.start, setup)
            found = {
                f"{curve.link}_se": outcome.se[curve.link],
                f"{curve.link}_power": outcome.power if curve.link == "uplink" else outcome.radiated,
            }
            if setup is first:
                found |= {
                    "gain": setup.gain,
                    "serving": setup.served,
                    "ap_positions": setup.ap_positions,
                    "ue_positions": setup.ue_positions,
                }
                found |= {"pilots": setup.pilots, "power_limit": setup.power, "ap_power_limit": setup.ap_limits}
            arrays = {name: x.numpy(force=True) for name, x in found.items() if x is not None}
            yield (
                job.setups[rows.start or 0],
                arrays if setup.batch_shape else {name: x[None] for name, x in arrays.items()},
            )


@torch.no_grad()
def _run(options: LabelOptions, verbose: bool = True) -> Path:
    out = options.out
    if out is None or out.suffix.lower() not in (".npz", ".mat") or out.is_dir():
        raise InputError(f"--out must name a file that ends in .npz or .mat, not {out}")
    plan = _plan(options)
    point = plan.networks.points[0]
    file = plan.networks.file
    matlab = out.suffix.lower() == ".mat"
    table = 8.0 * plan.setups * point.arrays[0] * point.ues
    if matlab and table > _MAT_BYTES:
        raise InputError(
            f"the gains take {table / 2**30:.1f} GiB, and a .mat variable at most 2; write .npz or several files"
        )
    check_disk(out, 5 * table, f"{plan.setups:,} setups' labels")
    scalars: dict[str, Any] = {
        "cfbeam_labels_format": FORMAT,
        "noise_power": (file and file.noise_power) or point.noise_power,
    }
    scalars |= {"tau_p": point.pilots, "tau_c": point.tau_c, "antennas": point.arrays[1]}
    out.parent.mkdir(parents=True, exist_ok=True)
    arrays: dict[str, Any] = {}
    jobs = list_jobs(plan, np.zeros((len(plan.study.curves), plan.setups), bool), 1)
    with tempfile.TemporaryDirectory(dir=out.parent) as scratch, collected_warnings() as warnings:
        # The batches gather on disk, so memory does not grow with their number.
        for first, batch in _batches(plan, tqdm(jobs, unit="batch", disable=not verbose, leave=False)):
            for name, x in batch.items():
                if name not in arrays:
                    arrays[name] = np.lib.format.open_memmap(
                        Path(scratch, name), "w+", x.dtype, (plan.setups, *x.shape[1:])
                    )
                arrays[name][first : first + len(x)] = x
        with atomic_file(out) as written:
            if matlab:
                _save_mat(written, arrays, scalars)
            else:
                np.savez(written, **arrays | scalars)
        arrays.clear()
    if verbose:
        notes = [
            *plan.study.notes,
            *dict.fromkeys(f"warning: {x}" for x in warnings if not isinstance(x, PrecisionWarning)),
        ]
        print(*(f"Note: {note}" for note in notes), f"Wrote {plan.setups:,} setups to {out}", sep="\n")
    return out


def _save_mat(file: Any, arrays: dict[str, Any], scalars: dict[str, Any]) -> None:
    """In MATLAB's habits: setups on the last axis, and pilots from 1."""
    import scipy.io

    moved = {name: np.moveaxis(x + 1.0 if name == "pilots" else x, 0, -1) for name, x in arrays.items()}
    scipy.io.savemat(file, moved | {name: float(x) for name, x in scalars.items()})


def main(arguments: Sequence[str] | None = None) -> None:
    """The command, with `arguments` in place of `sys.argv[1:]`."""
    run_command(LabelOptions, _run, "python -m cfbeam.labels", _DESCRIPTION, arguments)


if __name__ == "__main__":
    main()
