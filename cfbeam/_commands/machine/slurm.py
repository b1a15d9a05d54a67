"""What SLURM's environment says about the tasks that were really started."""

import os
import re
from contextlib import suppress
from pathlib import Path

from cfbeam.errors import InputError

_SHELLS = ("bash", "sh", "zsh", "csh", "tcsh", "fish")
_INTERACTIVE_STEP = str(2**32 - 6)


def _started_by_srun() -> bool:
    with suppress(OSError):
        return Path(f"/proc/{os.getppid()}/comm").read_text().startswith("slurmstepd")
    return False


def in_interactive_shell() -> bool:
    """Under `srun --pty bash` the variables describe all the step's tasks, but only one runs what is typed."""
    variables = os.environ
    marked = (
        any(name.startswith("SLURM_PTY_") for name in variables) or variables.get("SLURM_STEP_ID") == _INTERACTIVE_STEP
    )
    return (marked or variables.get("SLURM_JOB_NAME") in _SHELLS) and not _started_by_srun()


def tasks_and_nodes(asked_nodes: int | None) -> tuple[int, int] | None:
    """The tasks that run this command and their nodes, or None if it runs alone."""
    variables = os.environ
    # A batch script sees SLURM_NTASKS too, but only srun starts several tasks, and only srun reaches other nodes.
    allocated = variables.get("SLURM_NTASKS", 1) if (asked_nodes or 1) > 1 else 1
    tasks = int(variables.get("SLURM_STEP_NUM_TASKS", allocated))
    if tasks > 1 and in_interactive_shell():
        if variables.get("SLURM_PROCID", "0") == "0":
            return None
        raise InputError(
            "this task cannot join task 0, which sees an interactive shell. Start python directly under srun"
        )
    if tasks == 1:
        return None
    nodes = int(variables.get("SLURM_STEP_NUM_NODES", asked_nodes or variables.get("SLURM_NNODES", 1)))
    layout = re.findall(r"(?:^|,)(\d+)", variables.get("SLURM_STEP_TASKS_PER_NODE", ""))
    if tasks % nodes or len(set(layout)) > 1:
        raise InputError(f"SLURM spread {tasks} tasks unevenly over {nodes} nodes; give srun --ntasks-per-node")
    return tasks, nodes


def own_cores(tasks_on_node: int) -> int:
    """The cores of this task. Where SLURM has bound it to some, they are its alone."""
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if "SLURM_CPUS_PER_TASK" in os.environ:
        return min(int(os.environ["SLURM_CPUS_PER_TASK"]), visible)
    on_node = int(os.environ.get("SLURM_CPUS_ON_NODE", os.cpu_count() or 1))
    return visible if visible < on_node else max(on_node // tasks_on_node, 1)
