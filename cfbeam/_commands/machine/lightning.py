"""A Lightning `Trainer` that prints nothing and stops like a plain program, and how its ranks agree."""

import logging
import os
import signal
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from typing import Any, NamedTuple, TypeVar

import torch.distributed
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelSummary, ProgressBar
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.pytorch.strategies import DDPStrategy

from cfbeam._commands.machine.hardware import Hardware
from cfbeam._commands.machine.slurm import own_cores
from cfbeam._commands.machine.threads import use_threads
from cfbeam._numerics.memory import is_out_of_memory
from cfbeam.errors import InputError

Result = TypeVar("Result")
_PATIENCE = timedelta(hours=6)  # a rank waits this long for the slowest one's setup
_ROLL_CALL = timedelta(minutes=2)


class _Slurm(SLURMEnvironment):
    """`Hardware` has checked the layout, so Lightning's demand for --ntasks-per-node is dropped."""

    def __init__(self, hardware: Hardware) -> None:
        super().__init__(auto_requeue=False)  # a requeued command resumes from its own folder
        self.tasks = hardware.devices * hardware.nodes
        self.store: torch.distributed.TCPStore | None = None

    def world_size(self) -> int:
        return self.tasks

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        pass

    @staticmethod
    def _validate_srun_variables() -> None:
        pass

    def roll_call(self) -> None:
        """Wait for the other tasks, but not for the hours that a rank may later wait for another."""
        try:
            self.store = torch.distributed.TCPStore(
                self.main_address,
                self.main_port,
                world_size=self.tasks,
                is_master=self.global_rank() == 0,
                timeout=_ROLL_CALL,
                multi_tenant=True,  # the process group then joins this store, which must stay alive for that
            )
        except RuntimeError as error:
            reason = str(error).splitlines()[0]
            raise InputError(
                f"SLURM announced {self.tasks} tasks, but they did not meet ({reason}). Start the "
                "command with srun, or unset SLURM_STEP_NUM_TASKS to run it alone"
            ) from error

    def hang_up(self) -> None:
        self.store = None


def _environment(hardware: Hardware, undo: ExitStack) -> ClusterEnvironment:
    """What tells Lightning about the launcher. It is always given, or Lightning would guess from the variables."""
    if hardware.launcher is None:
        return LightningEnvironment()
    if hardware.launcher == "torchrun":
        return TorchElasticEnvironment()
    if "OMP_NUM_THREADS" not in os.environ:  # or Lightning would divide this task's cores among the tasks again
        cores = own_cores(hardware.devices)
        os.environ["OMP_NUM_THREADS"] = str(cores)
        undo.callback(os.environ.pop, "OMP_NUM_THREADS")
        use_threads(cores)
    environment = _Slurm(hardware)
    environment.roll_call()
    undo.callback(environment.hang_up)
    return environment


class _OwnSignals(Callback):
    """Puts the program's signal handlers back. Lightning's would put off SIGTERM, and every save is atomic anyway."""

    def __init__(self) -> None:
        self.handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def restore(self) -> None:
        if threading.current_thread() is not threading.main_thread():  # no other may set a handler
            return
        for number, handler in self.handlers.items():
            if handler is not None:
                signal.signal(number, handler)

    def on_test_start(self, *_: Any) -> None:
        self.restore()

    def on_train_start(self, *_: Any) -> None:
        self.restore()


def _silence_lightning(undo: ExitStack) -> None:
    undo.enter_context(warnings.catch_warnings())
    warnings.filterwarnings("ignore", module=r"lightning|torch\.distributed")
    for name in ("lightning.pytorch", "lightning.fabric"):
        logger = logging.getLogger(name)
        undo.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.ERROR)


def _strategy(hardware: Hardware) -> DDPStrategy | str:
    if hardware.devices * hardware.nodes == 1:
        return "auto"
    return DDPStrategy(find_unused_parameters=True, timeout=_PATIENCE)


@contextmanager
def quiet_trainer(
    hardware: Hardware, callbacks: Sequence[Callback] | Callback | None = None, logger: Any = False, **settings: Any
) -> Iterator[Trainer]:
    """A `Trainer` on `hardware`, with a user's `callbacks` and `logger`. What it changes globally is undone on exit."""
    signals = _OwnSignals()
    callbacks = [callbacks] if isinstance(callbacks, Callback) else list(callbacks or ())
    with ExitStack() as undo:
        _silence_lightning(undo)
        undo.callback(signals.restore)
        try:
            yield Trainer(
                accelerator=hardware.accelerator,
                devices=hardware.devices,
                num_nodes=hardware.nodes,
                strategy=_strategy(hardware),
                plugins=[_environment(hardware, undo)],
                callbacks=[signals, *callbacks],
                logger=logger or False,
                # Lightning adds these three unless told not to, and refuses a user's own if told so.
                enable_checkpointing=any(isinstance(x, Checkpoint) for x in callbacks),
                enable_progress_bar=any(isinstance(x, ProgressBar) for x in callbacks),
                enable_model_summary=any(isinstance(x, ModelSummary) for x in callbacks),
                use_distributed_sampler=False,  # it would pad the last rank with repeated setups
                inference_mode=False,  # its tensors could not enter autograd later
                **settings,
            )
        except SystemExit as stop:
            if isinstance(stop.__context__, KeyboardInterrupt):  # Lightning turns Ctrl-C into exit status 1
                raise stop.__context__ from None
            raise


class _Report(NamedTuple):
    """What a rank tells the others about its work."""

    result: Any = None
    failure: Exception | None = None


def on_every_rank(trainer: Trainer, work: Callable[[], Result]) -> list[Result]:
    """Each rank's result of `work`. If it fails on one rank it fails on all, so that none is left waiting."""
    if trainer.world_size == 1:
        return [work()]
    reports = [_Report()] * trainer.world_size
    torch.distributed.all_gather_object(reports, _attempt(work, trainer.global_rank))
    failures = [report.failure for report in reports if report.failure is not None]
    if not failures:
        return [report.result for report in reports]
    if trainer.is_global_zero:
        raise failures[0]
    raise SystemExit(0)  # rank 0 reports it, and a launcher that saw a failure here would kill it first


def _attempt(work: Callable[[], Any], rank: int) -> _Report:
    try:
        return _Report(result=work())
    except (InputError, OSError) as error:
        return _Report(failure=error)
    except Exception as error:  # it may not survive pickling, and its traceback never does
        if is_out_of_memory(error):
            return _Report(failure=MemoryError())
        return _Report(failure=RuntimeError(f"rank {rank} failed:\n{traceback.format_exc()}"))
