"""What SLURM's environment says about the tasks that were really started."""

import os
import re
from pathlib import Path

from cfbeam.errors import InputError

_SHELLS = ("bash", "sh", "zsh", "csh", "tcsh", "fish")
_INTERACTIVE_STEP = str(2**32 - 6)  # the step id of the shell that salloc opens
_PORTS = range(15000, 29000)  # below torchrun's 29500, and below those that Linux hands out by itself
_PORTS_PER_JOB = 101  # so that the steps of jobs with neighbouring ids, as in an array, keep apart


def tasks_and_nodes(asked_nodes: int | None) -> tuple[int, int] | None:
    """The tasks that run this command and their nodes, or None if it runs alone."""
    tasks = _announced_tasks(asked_nodes)
    if tasks == 1:
        return None
    if _in_interactive_shell():
        if os.environ.get("SLURM_PROCID", "0") == "0":
            return None
        raise InputError(
            "this task cannot join task 0, which sees an interactive shell. Start python directly under srun"
        )
    nodes = _number("SLURM_STEP_NUM_NODES") or asked_nodes or _number("SLURM_NNODES") or 1
    layout = os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")  # as in "4(x2),3"
    tasks_per_node = set(re.findall(r"(?:^|,)(\d+)", layout))
    if tasks % nodes or len(tasks_per_node) > 1:
        raise InputError(f"SLURM spread {tasks} tasks unevenly over {nodes} nodes; give srun --ntasks-per-node")
    return tasks, nodes


def job_and_step() -> tuple[int, int]:
    """The ids of the job, and of the step in it. Each call of srun is a step."""
    job = _number("SLURM_JOB_ID") or 0
    step = _number("SLURM_STEP_ID") or _number("SLURM_STEPID") or 0
    return job, step


def step_address() -> str:
    """The step's first node, which runs task 0, unless the user has named one."""
    if os.environ.get("MASTER_ADDR"):
        return os.environ["MASTER_ADDR"]
    nodes = os.environ.get("SLURM_STEP_NODELIST") or os.environ.get("SLURM_NODELIST") or "127.0.0.1"
    first_of_each_range = re.sub(r"\[(\d+)[^\]]*\]", r"\1", nodes)  # "a[07-09,12],b[1-2]" becomes "a07,b1"
    return re.split("[, ]", first_of_each_range)[0]


def step_port() -> int:
    """A port that differs between the steps of a job, unless the user has named one."""
    job, step = job_and_step()
    return _number("MASTER_PORT") or _PORTS[(job * _PORTS_PER_JOB + step) % len(_PORTS)]


def own_cores(tasks_on_node: int) -> int:
    """The cores of this task. Where SLURM has bound it to some, they are its alone."""
    in_machine = os.cpu_count() or 1
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else in_machine
    per_task = _number("SLURM_CPUS_PER_TASK")
    if per_task:
        return min(per_task, visible)
    on_node = _number("SLURM_CPUS_ON_NODE") or in_machine
    if visible < on_node:
        return visible
    return max(on_node // tasks_on_node, 1)


def _number(variable: str) -> int | None:
    text = os.environ.get(variable)
    return int(text) if text else None


def _announced_tasks(asked_nodes: int | None) -> int:
    in_step = _number("SLURM_STEP_NUM_TASKS")
    if in_step:
        return in_step
    # A batch script sees SLURM_NTASKS too, but only srun starts several tasks, and only srun reaches other nodes.
    if asked_nodes and asked_nodes > 1:
        return _number("SLURM_NTASKS") or 1
    return 1


def _in_interactive_shell() -> bool:
    """Under `srun --pty bash` the variables describe all the step's tasks, but only one runs what is typed."""
    has_terminal = any(name.startswith("SLURM_PTY_") for name in os.environ)
    is_interactive_step = os.environ.get("SLURM_STEP_ID") == _INTERACTIVE_STEP
    is_named_after_a_shell = os.environ.get("SLURM_JOB_NAME") in _SHELLS
    return (has_terminal or is_interactive_step or is_named_after_a_shell) and not _started_by_srun()


def _started_by_srun() -> bool:
    try:
        parent = Path(f"/proc/{os.getppid()}/comm").read_text()
    except OSError:
        return False
    return parent.startswith("slurmstepd")
