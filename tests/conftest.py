import os

import pytest
import torch

from cfbeam.evaluate import evaluate, report

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers have a core each
    torch.set_num_threads(1)
    os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture
def run(tmp_path, monkeypatch):
    """`evaluate` in a new folder, without the figures, which take most of a small run's time."""
    monkeypatch.setattr(report, "_save", lambda *_: None)
    monkeypatch.setattr(report, "se_drawings", lambda *_: [])
    monkeypatch.chdir(tmp_path)
    return evaluate
