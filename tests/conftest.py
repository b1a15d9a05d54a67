import pytest

from cfbeam.evaluate import evaluate
from cfbeam.evaluation import report


@pytest.fixture
def run(tmp_path, monkeypatch):
    """`evaluate` in a new folder, without the figures, which take most of a small run's time."""
    monkeypatch.setattr(report, "_save", lambda *_: None)
    monkeypatch.setattr(report, "se_figures", lambda *_: [])
    monkeypatch.chdir(tmp_path)
    return evaluate
