"""Before any work, the ranks make sure that all are there and that all were given the same run."""

import math
import os
import socket
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch.distributed
from lightning.pytorch.plugins.environments import ClusterEnvironment

from cfbeam._commands.machine import slurm
from cfbeam._commands.options.common import Options
from cfbeam.errors import InputError

_VARIABLE = "CFBEAM_ROLL_CALL_SECONDS"
_DEFAULT_SECONDS = 120.0
_POLL_SECONDS = 0.05
_NOBODY = "nobody"


def roll_call_seconds() -> float:
    """How long a rank waits for the others to start."""
    text = os.environ.get(_VARIABLE) or str(_DEFAULT_SECONDS)
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise InputError(f"{_VARIABLE} must be a positive number of seconds, not {text!r}")


class RollCall:
    """A short wait for every rank, at the address where the process group then forms.

    The group cannot do this itself: it has one timeout for forming and for the collectives, which may take hours.

    Args:
        environment: knows the address, this rank and their number.
        launcher: as in `Hardware`.
        seconds: how long to wait.
    """

    def __init__(self, environment: ClusterEnvironment, launcher: str | None, seconds: float) -> None:
        self._host = environment.main_address
        self._port = environment.main_port
        self._place = f"{self._host}:{self._port}"
        self._rank = environment.global_rank()
        self._ranks = environment.world_size()
        self._launcher = launcher
        self._seconds = seconds
        self._deadline = time.monotonic() + seconds

    @contextmanager
    def held(self) -> Iterator[None]:
        """Enters once all ranks are there. The group must form inside, since it shares the store's server."""
        server = self._open_store()
        attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")  # torchrun's store outlives a restart
        store = torch.distributed.PrefixStore(f"cfbeam/{attempt}", server)
        missing = self._call(store)
        if missing != _NOBODY:
            raise self._absence(missing)
        yield

    def _call(self, store: torch.distributed.Store) -> str:
        """Answer, and wait for the others. Returns those that are missing."""
        missing = _NOBODY
        try:
            self._check_launch(store)
            store.set(f"rank {self._rank}", "here")
            missing = self._missing(store)
            while missing != _NOBODY and not store.check(["verdict"]) and time.monotonic() < self._deadline:
                time.sleep(_POLL_SECONDS)
                missing = self._missing(store)
            # The first verdict holds for all, or a latecomer would wait for a rank that has given up.
            return store.compare_set("verdict", "", missing).decode()
        except torch.distributed.DistError:  # rank 0 has given up, and its store is gone
            return "0" if missing == _NOBODY else missing

    def _open_store(self) -> torch.distributed.TCPStore:
        torchrun_serves = os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True"
        serves = self._rank == 0 and not torchrun_serves
        if not serves:
            self._wait_for_server()
        try:
            return torch.distributed.TCPStore(
                self._host,
                self._port,
                is_master=serves,
                timeout=timedelta(seconds=self._seconds),
                wait_for_workers=False,
                multi_tenant=True,
            )
        except RuntimeError as error:
            reason = str(error).splitlines()[0]
            raise InputError(
                f"the ranks cannot meet at {self._place} ({reason}). Give this run a MASTER_PORT of its own"
            ) from error

    def _wait_for_server(self) -> None:
        """`TCPStore` would wait too, but deaf to Ctrl-C and with pages of warnings."""
        while time.monotonic() < self._deadline:
            with suppress(OSError), socket.create_connection((self._host, self._port), timeout=self._seconds):
                return
            time.sleep(_POLL_SECONDS)
        raise self._absence("0")

    def _check_launch(self, store: torch.distributed.Store) -> None:
        """A rank that has reached another launch's store leaves without a trace, so that the other goes on."""
        own = f"{self._ranks} ranks"
        if self._launcher == "SLURM":
            own += " in SLURM step {}.{}".format(*slurm.job_and_step())
        if self._rank == 0:
            store.set("launch", own)
        while not store.check(["launch"]):
            if time.monotonic() > self._deadline:
                raise self._absence("0")
            time.sleep(_POLL_SECONDS)
        found = store.get("launch").decode()
        if found != own:
            raise InputError(
                f"rank {self._rank} is one of {own}, but {self._place} belongs to {found}. "
                "Give each run a MASTER_PORT of its own"
            )

    def _missing(self, store: torch.distributed.Store) -> str:
        absent = [str(rank) for rank in range(self._ranks) if not store.check([f"rank {rank}"])]
        return ", ".join(absent) or _NOBODY

    def _absence(self, missing: str) -> InputError:
        message = (
            f"the {self._ranks} ranks did not meet at {self._place} within {self._seconds:g} s: no answer from rank "
            f"{missing}. Check that each was started, did not fail and can reach that address, or raise {_VARIABLE}"
        )
        if self._launcher == "SLURM":
            message += ". Start the command with srun, or unset SLURM_STEP_NUM_TASKS to run it alone"
        return InputError(message)


def describe_run(options: Options, inputs: Mapping[str, str]) -> dict[str, Any]:
    """What every rank must agree on. A file counts by its hash, since each node may keep it somewhere else."""
    description = options.recorded()
    for name, value in inputs.items():
        if isinstance(getattr(options, name, None), Path):
            description.pop(name, None)
        label = name if name == "accelerator" else f"the hash of {name}"
        description[label] = value
    return description


def require_same_run(description: Mapping[str, Any]) -> None:
    """Stop every rank if one of them has another `description` than rank 0."""
    descriptions: list[Any] = [None] * torch.distributed.get_world_size()
    torch.distributed.all_gather_object(descriptions, dict(description))
    first = descriptions[0]
    for rank, other in enumerate(descriptions):
        for name in first | other:
            if first.get(name) != other.get(name):
                raise InputError(
                    f"the ranks were started with different options or inputs: {name} is "
                    f"{first.get(name, 'not set')} on rank 0 and {other.get(name, 'not set')} on rank {rank}. "
                    "Give each the same flags, files and weights. Nothing was saved"
                )
