"""Where a run's processes are, and whether its work fits their memory."""

import math
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import torch
from torch import nn

from cfbeam.combiners.base import as_combiner
from cfbeam.errors import InputError
from cfbeam.network.scenario import Scenario
from cfbeam.runs.options import Options


class Hardware(NamedTuple):
    accelerator: str  # cpu or cuda
    devices: int  # processes per node
    nodes: int
    launcher: str | None  # torchrun or SLURM, if one of them started the processes

    @staticmethod
    def of(options: Options) -> "Hardware":
        # Lightning's own "auto" would pick Apple's MPS, which has no complex128.
        has_cuda = options.accelerator != "cpu" and torch.cuda.is_available()
        if options.accelerator in ("cuda", "gpu") and not has_cuda:
            raise InputError(f"--accelerator {options.accelerator} needs a CUDA device, and PyTorch finds none")
        launcher, processes, nodes = _launch(options)
        devices = options.devices or max(processes // nodes, 1)
        if launcher and (devices * nodes != processes or options.num_nodes not in (None, nodes)):
            raise InputError(
                f"{launcher} started {processes} process(es) on {nodes} node(s); --devices and --num-nodes must agree"
            )
        if not launcher and nodes > 1 and "NODE_RANK" not in os.environ:
            raise InputError(f"--num-nodes {nodes} needs a launcher: start the command with torchrun or srun")
        present = torch.cuda.device_count() if has_cuda else max(os.cpu_count() or 1, 2)
        if devices > present and (has_cuda or not launcher):
            raise InputError(f"--devices {devices} is more than the {present} {'GPU' if has_cuda else 'core'}(s) here")
        return Hardware("cuda" if has_cuda else "cpu", devices, nodes, launcher)

    def free_bytes(self) -> float:
        """The memory that one process may use."""
        if self.accelerator == "cuda":
            return torch.cuda.get_device_properties(0).total_memory
        return _free_host_bytes() / self.devices

    def require(self, needed: float, what: str) -> None:
        if needed > (free := self.free_bytes()):
            raise InputError(f"{what} needs about {needed / 2**30:,.1f} GiB, and {free / 2**30:,.1f} GiB are free")


def _launch(options: Options) -> tuple[str | None, int, int]:
    """The launcher, and the numbers of processes and nodes that it started."""
    variables = os.environ
    if "TORCHELASTIC_RUN_ID" in variables:
        processes = int(variables["WORLD_SIZE"])
        return "torchrun", processes, processes // int(variables["LOCAL_WORLD_SIZE"])
    # A batch script sees SLURM_NTASKS too, but only srun starts several tasks, and only srun reaches other nodes.
    allocated = variables.get("SLURM_NTASKS", 1) if (options.num_nodes or 1) > 1 else 1
    if (tasks := int(variables.get("SLURM_STEP_NUM_TASKS", allocated))) > 1:
        return "SLURM", tasks, int(variables.get("SLURM_STEP_NUM_NODES", options.num_nodes or 1))
    return None, 1, options.num_nodes or 1


def _free_host_bytes() -> float:
    limits = [math.inf]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError):
        limits += [1024 * int(kib) for kib in re.findall(r"MemAvailable: +(\d+)", Path("/proc/meminfo").read_text())]
        for own in re.findall(r"^0::/(.*)$", Path("/proc/self/cgroup").read_text(), re.MULTILINE):
            for group in (Path(own), *Path(own).parents):  # containers and SLURM limit memory here
                with suppress(OSError, ValueError):
                    limits.append(int(Path("/sys/fs/cgroup", group, "memory.max").read_text()))
    return min(limits)


def describe_size(point: Scenario) -> str:
    return f"M={point.aps}, K={point.ues}, N={point.antennas}, tau_p={point.pilots}"


def setup_bytes(point: Scenario, schemes: Iterable[nn.Module], dependent_aps: bool, kept_blocks: int = 0) -> float:
    """Roughly the peak memory of one setup. `kept_blocks` are those that stay in memory for a backward pass."""
    M, K, N, combiners = point.aps, point.ues, point.antennas, [as_combiner(scheme) for scheme in schemes]
    local = sum(combiner.local for combiner in combiners)
    shadowing = 2 * (M * M + K * K)
    statistics = M * N * N * (10 * K + 4 * point.pilots)
    moments = M * K * K * (5 + 2 * local + point.clusters * min(point.pilots, K))
    across_aps = dependent_aps * K * M * M * (4 + 2 * local)
    chunk = 128 * (M * N * (5 * K + N) + 2 * K * K)
    kept = kept_blocks * M * K * (6 * N + K)
    own = max((combiner.workspace(M, K, N) for combiner in combiners), default=0)
    return 16.0 * (shadowing + statistics + moments + across_aps + chunk + kept + own)
