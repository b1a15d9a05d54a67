"""The command runs on `Evaluation`, where a user's callbacks and logger see its work."""

import csv

import lightning
import numpy as np
import pytest
from lightning.pytorch.loggers import CSVLogger

import cfbeam
from cfbeam.evaluate import evaluate
from cfbeam.lightning import Evaluation

OPTIONS = {"aps": 3, "ues": 2, "realizations": 8, "channel": "rayleigh", "link": "uplink", "schemes": "mr", "batch": 2}


class Watching(lightning.Callback):
    def __init__(self):
        self.events = []
        self.se = []

    def on_test_batch_start(self, trainer, module, batch, batch_idx, dataloader_idx=0):
        assert isinstance(module, Evaluation)
        self.events.append(len(batch))

    def on_test_batch_end(self, trainer, module, outputs, batch, batch_idx, dataloader_idx=0):
        self.events.append("end")
        self.se.append(outputs["mine/rayleigh"]["uplink"])


def test_each_step_scores_its_own_batch_and_the_means_are_logged(tmp_path):
    watching = Watching()

    class Mine(cfbeam.Combiner):
        def combine(self, csi, prepared):
            watching.events.append("work")
            return csi.h_hat

    given = {"models": {"mine": Mine()}, "callbacks": [watching], "logger": CSVLogger(tmp_path / "logs")}
    results = evaluate(setups=5, out=tmp_path / "run", **given, **OPTIONS)
    steps = watching.events[watching.events.index(2) :]  # a trial comes first
    assert steps == [2, "work", "end", 2, "work", "end", 1, "work", "end"]
    se = results.series[1].se
    np.testing.assert_array_equal(np.concatenate(watching.se), se)
    with next(tmp_path.rglob("metrics.csv")).open() as file:
        (logged,) = csv.DictReader(file)
    assert float(logged["uplink_se/mine/rayleigh"]) == pytest.approx(se.mean())
