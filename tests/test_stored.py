"""Files that a release wrote must open in every later one. Add to tests/stored; never regenerate it."""

import shutil

import pytest
import torch
from helpers import ROOT, close, random_setup, rows

import cfbeam
from cfbeam.evaluate import evaluate

STORED = ROOT / "tests" / "stored"


@pytest.mark.parametrize("name", ["setup-1.npz", "setup-1.mat"])
def test_setups(name):
    (loaded,), expected = cfbeam.load_setups(STORED / name), random_setup(2, 3, clusters=True)
    for field in ("R", "los", "power"):
        close(getattr(loaded, field), getattr(expected, field), 1e-6)
    assert torch.equal(loaded.served, expected.served)


def test_a_run_and_its_config(tmp_path):
    out = shutil.copytree(STORED / "evaluate-1", tmp_path / "run")
    evaluate(out / "config.yaml", out=out, accelerator="cpu")
    assert rows(out / "results.csv") == rows(STORED / "evaluate-1" / "results.csv")


def test_a_checkpoint():
    path = STORED / "checkpoint-1.pt"
    torch.testing.assert_close(cfbeam.load_model(path).state_dict(), torch.load(path, weights_only=True)["weights"])
