"""Where a run's processes are, and whether its work fits their memory."""

import os
from typing import NamedTuple

import torch

from cfbeam._commands.machine import slurm
from cfbeam._commands.options.common import Options
from cfbeam._numerics.memory import free_bytes
from cfbeam.errors import InputError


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
            advice = "; let every task see its node's GPUs, as with --gpus-per-node" * (launcher == "SLURM")
            raise InputError(
                f"--devices {devices} is more than the {present} {'GPU' if has_cuda else 'core'}(s) here{advice}"
            )
        return Hardware("cuda" if has_cuda else "cpu", devices, nodes, launcher)

    def free_bytes(self) -> float:
        """The memory that one process may use."""
        return free_bytes(self.device) / (1 if self.accelerator == "cuda" else self.devices)

    @property
    def device(self) -> torch.device:
        """This process's own, as Lightning will choose it."""
        rank = os.environ.get("SLURM_LOCALID" if self.launcher == "SLURM" else "LOCAL_RANK", 0)
        return torch.device("cuda", int(rank) % self.devices) if self.accelerator == "cuda" else torch.device("cpu")

    def require(self, needed: float, what: str) -> None:
        if needed > (free := self.free_bytes()):
            raise InputError(f"{what} needs about {needed / 2**30:,.1f} GiB, and {free / 2**30:,.1f} GiB are free")


def _launch(options: Options) -> tuple[str | None, int, int]:
    """The launcher, and the numbers of processes and nodes that it started."""
    variables = os.environ
    if "TORCHELASTIC_RUN_ID" in variables:
        processes = int(variables["WORLD_SIZE"])
        return "torchrun", processes, processes // int(variables["LOCAL_WORLD_SIZE"])
    started = slurm.tasks_and_nodes(options.num_nodes)
    return ("SLURM", *started) if started else (None, 1, options.num_nodes or 1)
