import pytest
import torch
from helpers import within

import cfbeam
from cfbeam._numerics import memory

MIB = 2**20


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/job/step", {"job/memory.max": MIB, "job/step/memory.max": "max"}),
        ("0::/", {"memory.max": MIB}),
        ("3:cpu:/other\n2:memory:/job/a:b\n0::/", {"memory/job/a:b/memory.limit_in_bytes": MIB}),
        ("2:memory:/job/step", {"memory/job/memory.limit_in_bytes": MIB, "memory/memory.limit_in_bytes": 2**63}),
        ("2:memory:/docker/unseen", {"memory/memory.limit_in_bytes": MIB}),
        ("2:cpu,memory:/job", {"cpu,memory/job/memory.limit_in_bytes": MIB}),
    ],
    ids=["2", "2 in a container", "both", "1", "1 in a container", "1 with a shared tree"],
)
def test_a_control_group_limits_the_memory(tmp_path, monkeypatch, groups, files):
    for name, content in (files | {"own": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUP_TREES", tmp_path)
    assert memory.free_bytes(torch.device("cpu")) == MIB


def test_only_the_point_that_ran_out_of_memory_slows_down(cards, run, monkeypatch):
    study = {"aps": [6, 3], "ues": 2, "setups": 4, "realizations": 64, "channel": "rayleigh", "schemes": "mr"}
    expected = run(**study)
    compare = cfbeam.Simulation.compare
    done = []

    def small_card(simulation, setup, *others):
        if setup.aps == 6 and len(setup) * (simulation.chunk or simulation.blocks) > 32:
            raise torch.OutOfMemoryError("CUDA out of memory")
        done.append((setup.aps, len(setup), simulation.chunk))
        return compare(simulation, setup, *others)

    monkeypatch.setattr(cfbeam.Simulation, "compare", small_card)
    results = run(**study)
    assert done == [(6, 1, 32)] * 4 + [(3, 4, None)]
    (note,) = (note for note in results.notes if "memory" in note)
    assert "M=6" in note
    assert "--batch 1 --chunk 32" in note
    for found, whole in zip(results.series, expected.series, strict=True):
        within(found.se, whole.se, 1e-4)
