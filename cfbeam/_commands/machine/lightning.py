"""A Lightning `Trainer` that prints nothing and stops like a plain program, and how its ranks agree."""

import logging
import os
import signal
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from typing import Any, TypeVar

import torch.distributed
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment, TorchElasticEnvironment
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

    def world_size(self) -> int:
        return self.tasks

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        pass

    @staticmethod
    def _validate_srun_variables() -> None:
        pass

    def roll_call(self) -> torch.distributed.TCPStore:
        """Wait for the other tasks, but not for the hours that a rank may later wait for another."""
        try:
            host = self.global_rank() == 0
            return torch.distributed.TCPStore(
                self.main_address, self.main_port, self.tasks, host, _ROLL_CALL, multi_tenant=True
            )
        except RuntimeError as error:
            raise InputError(
                f"SLURM announced {self.tasks} tasks, but they did not meet ({str(error).splitlines()[0]}). Start the "
                "command with srun, or unset SLURM_STEP_NUM_TASKS to run it alone"
            ) from error


def _environment(hardware: Hardware, undo: ExitStack) -> Any:
    if hardware.launcher != "SLURM":
        return TorchElasticEnvironment() if hardware.launcher else LightningEnvironment()
    if "OMP_NUM_THREADS" not in os.environ:  # or Lightning would divide this task's cores among the tasks again
        os.environ["OMP_NUM_THREADS"] = str(cores := own_cores(hardware.devices))
        undo.callback(os.environ.pop, "OMP_NUM_THREADS")
        use_threads(cores)
    environment = _Slurm(hardware)
    undo.callback(id, environment.roll_call())  # keeps the store alive
    return environment


class _OwnSignals(Callback):
    """Puts the program's signal handlers back. Lightning's would put off SIGTERM, and every save is atomic anyway."""

    def __init__(self) -> None:
        self.handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def restore(self, *_: Any) -> None:
        for number, handler in self.handlers.items():
            if handler is not None and threading.current_thread() is threading.main_thread():
                signal.signal(number, handler)

    def on_test_start(self, *_: Any) -> None:
        self.restore()

    def on_train_start(self, *_: Any) -> None:
        self.restore()


@contextmanager
def quiet_trainer(hardware: Hardware, **settings: Any) -> Iterator[Trainer]:
    signals = _OwnSignals()
    several = hardware.devices * hardware.nodes > 1
    with ExitStack() as undo:
        undo.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", module=r"lightning|torch\.distributed")
        for logger in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric")):
            undo.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        undo.callback(signals.restore)
        try:
            yield Trainer(
                accelerator=hardware.accelerator,
                devices=hardware.devices,
                num_nodes=hardware.nodes,
                strategy=DDPStrategy(find_unused_parameters=True, timeout=_PATIENCE) if several else "auto",
                plugins=[_environment(hardware, undo)],
                callbacks=[signals],
                logger=False,
                enable_checkpointing=False,
                enable_progress_bar=False,
                enable_model_summary=False,
                use_distributed_sampler=False,  # it would pad the last rank with repeated setups
                inference_mode=False,  # its tensors could not enter autograd later
                **settings,
            )
        except SystemExit as stop:
            if isinstance(stop.__context__, KeyboardInterrupt):  # Lightning turns Ctrl-C into exit status 1
                raise stop.__context__ from None
            raise


def on_every_rank(trainer: Trainer, work: Callable[[], Result]) -> list[Result]:
    """Each rank's result of `work`. If it fails on one rank it fails on all, so that none is left waiting."""
    if trainer.world_size == 1:
        return [work()]
    report: tuple[Any, Exception | None]
    try:
        report = work(), None
    except (InputError, OSError) as error:
        report = None, error
    except Exception as error:  # it may not survive pickling, and its traceback never does
        failure = RuntimeError(f"rank {trainer.global_rank} failed:\n{traceback.format_exc()}")
        report = None, MemoryError() if is_out_of_memory(error) else failure
    reports: list[Any] = [None] * trainer.world_size
    torch.distributed.all_gather_object(reports, report)
    for cause in (cause for _, cause in reports if cause):
        if not trainer.is_global_zero:
            raise SystemExit(0)  # rank 0 reports it, and a launcher that saw a failure here would kill it first
        raise cause
    return [result for result, _ in reports]
