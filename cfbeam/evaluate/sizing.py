"""Whether a study fits the memory and the disk, and how many setups to take at once."""

import math
import shutil
from pathlib import Path

import torch

from cfbeam._commands.assembly.footprint import describe_size, setup_bytes
from cfbeam._commands.assembly.modules import Modules
from cfbeam._commands.assembly.networks import Networks
from cfbeam._commands.machine.hardware import Hardware
from cfbeam._numerics.memory import LEAST_CHUNK, default_chunk, entry_budget, free_bytes
from cfbeam.errors import InputError
from cfbeam.evaluate.options import EvaluationOptions
from cfbeam.evaluate.study import Study
from cfbeam.network.scenario import Scenario
from cfbeam.simulation.selector import EXACT, PLAIN

_MOST_SETUPS = 512
_JOB_WORK = 3e8  # multiplications; on a CPU, a fraction of a second
_LEAST_JOB_WORK = 3e5  # below this, a job's time is all overhead
_JOBS_PER_WORKER = 4  # at least, so that none idles at the end and a stop loses little
_GPU_BLOCKS = 256
_ROW_BYTES = 150
_FIGURE_BYTES = 300_000
_CURVE_BYTES = 20_000
_MAT_BYTES = 2**31


class Sizing:
    def __init__(self, hardware: Hardware, networks: Networks, modules: Modules, blocks: int) -> None:
        self.hardware = hardware
        self.networks = networks
        self.modules = modules
        self.blocks = blocks
        self.exact = True  # until the study is known: the trials must not start on a size that can never fit
        self.plain = networks.has_samples  # likewise
        self._check_setups()

    def _factored(self, point: Scenario) -> bool:
        file = self.networks.file
        uncorrelated = file.kind == "gain" if file else not point.spatial_correlation
        if not (self.exact and uncorrelated):
            return False
        return not any(self.networks.channel(name).line_of_sight for name in self.networks.channels)

    def _bytes(self, point: Scenario, blocks: int) -> float:
        schemes = [x for (slot, _), x in self.modules.loaded.items() if slot == "schemes"]
        file = self.networks.file
        held = 0 if self.exact else min(blocks, self.blocks)
        return setup_bytes(
            point,
            schemes,
            held,
            drawn=not file,
            factored=self._factored(point),
            dependent_aps=self.plain,
        )

    def _cpu_blocks(self, point: Scenario) -> int:
        return self.modules.options.chunk or default_chunk(point.aps * point.ues * point.antennas, torch.device("cpu"))

    def _check_setups(self) -> None:
        point = max(self.networks.points, key=lambda point: self._bytes(point, self._cpu_blocks(point)))
        self.hardware.require(self._bytes(point, self._cpu_blocks(point)), f"one setup with {describe_size(point)}")

    def check_study(self, study: Study, options: EvaluationOptions) -> None:
        self.exact = set(study.routes) == {EXACT}
        self.plain = PLAIN in study.routes
        self._check_setups()
        sizes = [study.points[curve.point] for curve in study.curves]
        rows, aps = (study.setups * sum(counts) for counts in ((x.sizes[1] for x in sizes), (x.arrays for x in sizes)))
        numbers = 8.0 * (2 * rows + aps + 10 * study.setups * len(sizes))
        what = f"a study of {study.setups:,} setups on {len(sizes):,} curves"
        if 3 * numbers > (free := free_bytes(torch.device("cpu"))):
            raise InputError(
                f"{what} needs about {3 * numbers / 2**30:,.1f} GiB of memory, and {free / 2**30:,.1f} GiB are free"
            )
        exported = (
            options.export_mat
            * study.setups
            * len(self.networks.channels)
            * sum(16 * M * K * N * (N + 1) for M, K, N, _ in (x.sizes for x in study.points))
        )
        needed = (
            2 * numbers
            + _ROW_BYTES * rows
            + _CURVE_BYTES * len(sizes)
            + _FIGURE_BYTES * (2 * len(study.points) + 4)
            + exported
        )
        check_disk(options.out or Path("runs"), needed, what)
        if numbers > _MAT_BYTES:
            raise InputError(
                f"{what} needs about {numbers / 2**30:,.1f} GiB in results.mat, whose limit is 2; split the run"
            )

    def workers(self, cores: int) -> int:
        """On a CPU, one job per core beats threads inside these small kernels. A GPU gets one job ahead."""
        if self.hardware.accelerator == "cuda":
            return 2
        largest = max(self._bytes(point, self._cpu_blocks(point)) for point in self.networks.points)
        return max(int(min(cores, self.hardware.free_bytes() / 2 / largest)), 1)

    def batch(self, point: Scenario, setups: int, workers: int, asked: int | None) -> int:
        """How many of a point's `setups` one job takes."""
        if self.networks.has_samples:
            return 1
        on_gpu = self.hardware.accelerator == "cuda"
        chunk = self.modules.options.chunk
        each = self._bytes(point, chunk or (_GPU_BLOCKS if on_gpu and not asked else LEAST_CHUNK))
        fitting = self.hardware.free_bytes() / 2 / workers / each
        if asked:  # a CPU that runs out of memory is killed, and gets no chance to halve the batch
            return max(int(asked if on_gpu else min(asked, fitting)), 1)
        limits = [fitting, _MOST_SETUPS]
        if not on_gpu:
            work = (
                (1 if self.exact else self.blocks)
                * point.aps
                * point.ues
                * point.antennas
                * (point.ues + point.antennas)
            )
            share = math.ceil(setups / (_JOBS_PER_WORKER * workers * self.hardware.devices * self.hardware.nodes))
            limits += [
                max(share, _LEAST_JOB_WORK / work),
                _JOB_WORK / work,
                100 * entry_budget(self.hardware.device) / each,
            ]
        return max(int(min(limits)), 1)


def check_disk(out: Path, needed: float, what: str) -> None:
    present = next(path for path in (out.absolute(), *out.absolute().parents) if path.exists())
    written = sum(file.stat().st_size for file in out.glob("setups/*.npz")) if out.is_dir() else 0
    if needed - written > (free := shutil.disk_usage(present).free):
        raise InputError(
            f"{what} needs about {needed / 2**20:,.0f} MiB on the disk of {out}, and {free / 2**20:,.0f} MiB are free"
        )
