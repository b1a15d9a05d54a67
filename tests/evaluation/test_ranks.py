"""The roll call, and the ranks' comparison of their runs. All meet on loopback."""

import shutil
import socket
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from helpers import REFERENCE, finish, free_port, launch

from cfbeam import InputError
from cfbeam._commands.machine import roll_call, slurm

# One pair of processes makes all the attempts, since starting them takes longer than the runs.
ATTEMPTS = """
import os, torch, cfbeam
from cfbeam.evaluate import evaluate
from cfbeam.train import train

rank = int(os.environ["SLURM_PROCID"])
folder = os.environ["FOLDER"]
small = {"realizations": 4, "channel": "rayleigh", "link": "uplink", "accelerator": "cpu"}
training = {"steps": 1, "validation_setups": 1, "baselines": "mr"}

def attempt(name, command, **options):
    try:
        command(out=f"{folder}/runs/{name}", **small, **options)
    except cfbeam.InputError as error:
        print(f"{name}: {error}")

torch.manual_seed(rank)
own = cfbeam.LearnedCombiner(width=4, layers=1)
attempt("evaluate", evaluate, aps=2, ues=2, setups=2, seed=rank)
attempt("train", train, aps=2, ues=2, seed=rank, **training)
attempt("weights", evaluate, aps=2, ues=2, setups=2, models={"mine": own})
attempt("changed", evaluate, setup_file=f"{folder}/changed{rank}.npz")
attempt("moved", evaluate, setup_file=f"{folder}/moved{rank}.npz", schemes="mr", figures="none")
attempt("unseeded", train, aps=2, ues=2, model=own, **training)
print("waits", torch.distributed.group.WORLD._get_backend(torch.device("cpu")).options._timeout)
"""


def step_with_a_free_port(monkeypatch):
    """The variables of a step of two tasks, which name no port."""
    monkeypatch.delenv("MASTER_ADDR", raising=False)
    monkeypatch.delenv("MASTER_PORT", raising=False)
    step = {"SLURM_STEP_ID": "3", "SLURM_STEP_NUM_TASKS": "2", "SLURM_STEP_NUM_NODES": "1", "SLURM_NODEID": "0"}
    step |= {"SLURM_NODELIST": "127.0.0.1", "SLURM_STEP_NODELIST": "127.0.0.1"}
    for job in range(int(free_port()), 10**6):
        step["SLURM_JOB_ID"] = str(job)
        with monkeypatch.context() as patch, socket.socket() as probe:
            for name, value in step.items():
                patch.setenv(name, value)
            try:
                probe.bind(("127.0.0.1", slurm.step_port()))
            except OSError:
                continue
        return step
    raise AssertionError("no port is free")


def test_ranks_with_different_runs_stop_and_save_nothing(tmp_path, monkeypatch):
    for name in ("changed0", "moved0", "moved1"):
        shutil.copy(REFERENCE / "rayleigh_shared_pilots.npz", tmp_path / f"{name}.npz")
    shutil.copy(REFERENCE / "random_phase_one_pilot.npz", tmp_path / "changed1.npz")
    variables = step_with_a_free_port(monkeypatch) | {"FOLDER": str(tmp_path)}
    tasks = [launch("-c", ATTEMPTS, SLURM_PROCID=rank, SLURM_LOCALID=rank, **variables) for rank in "01"]
    for output in [finish(task) for task in tasks]:
        refused = dict(line.split(": ", 1) for line in output.splitlines() if "different options" in line)
        assert list(refused) == ["evaluate", "train", "weights", "changed"], output
        assert "seed is 0 on rank 0 and 1 on rank 1" in refused["evaluate"]
        assert "seed is 0 on rank 0 and 1 on rank 1" in refused["train"]
        assert "the hash of mine" in refused["weights"]
        assert "the hash of setup_file" in refused["changed"]
        assert "waits 6:00:00" in output
    assert {path.name for path in (tmp_path / "runs").iterdir()} == {"moved", "unseeded"}


@pytest.mark.parametrize(
    ("command", "flags", "variables"),
    [
        ("evaluate", ["--num-nodes", 2], {"NODE_RANK": "0"}),
        ("train", [], {"TORCHELASTIC_RUN_ID": "x", "WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2", "RANK": "0"}),
    ],
)
def test_a_command_names_its_missing_rank(tmp_path, command, flags, variables):
    meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port(), "CFBEAM_ROLL_CALL_SECONDS": "1"}
    small = ["--aps", 2, "--ues", 2, "--accelerator", "cpu", "--out", tmp_path / "run"]
    process = launch("-m", f"cfbeam.{command}", *small, *flags, LOCAL_RANK="0", GROUP_RANK="0", **meeting, **variables)
    output = finish(process, 2)
    assert "within 1 s: no answer from rank 1" in output
    assert "Traceback" not in output
    assert not (tmp_path / "run").exists()


def answer(port, rank, ranks, seconds):
    """What one rank makes of a roll call."""
    environment = SimpleNamespace(
        main_address="127.0.0.1", main_port=int(port), global_rank=lambda: rank, world_size=lambda: ranks
    )
    try:
        with roll_call.RollCall(environment, None, seconds).held():
            return "met"
    except InputError as error:
        return str(error)


def test_a_rank_does_not_wait_long_for_rank_0():
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        assert "no answer from rank 0" in answer(silent.getsockname()[1], 1, 2, 0.2)


def test_when_one_rank_gives_up_all_do():
    port = free_port()
    with ThreadPoolExecutor() as pool:
        patient = pool.submit(answer, port, 0, 3, 60)
        assert "no answer from rank 2" in answer(port, 1, 3, 2)
        assert "no answer from rank 2" in patient.result(timeout=30)


def test_a_rank_of_another_launch_is_turned_away_and_does_not_count():
    port = free_port()
    with ThreadPoolExecutor() as pool:
        host = pool.submit(answer, port, 0, 2, 2)
        assert "belongs to 2 ranks" in answer(port, 1, 4, 30)
        assert "no answer from rank 1" in host.result()


def test_a_port_that_is_taken_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "MASTER_PORT of its own" in answer(taken.getsockname()[1], 0, 2, 1)


@pytest.mark.parametrize("text", ["soon", "0", "nan", "inf"])
def test_the_wait_is_a_positive_number(monkeypatch, text):
    monkeypatch.setenv("CFBEAM_ROLL_CALL_SECONDS", text)
    with pytest.raises(InputError, match="positive number of seconds"):
        roll_call.roll_call_seconds()
