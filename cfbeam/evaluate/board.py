"""A run's TensorBoard. Each curve is a TensorBoard run, so that curves are overlaid."""

import shutil
import time
from pathlib import Path
from typing import Any, Self

import numpy as np
from torch.utils.tensorboard import SummaryWriter

from cfbeam._commands.machine.board import add_hyperparameters
from cfbeam._commands.options.common import SIZES
from cfbeam.evaluate.intervals import mean_interval
from cfbeam.evaluate.plan import Plan
from cfbeam.evaluate.results import Results, sweeps
from cfbeam.evaluate.store import Store
from cfbeam.evaluate.study import Curve
from cfbeam.io.files import file_name

_STEPS = 50  # of a running mean, at most
_FLUSH_SECONDS = 1.0


class Board:
    """It is written anew from the store when a run starts, so a resumed run's curves go on without a seam."""

    def __init__(self, folder: Path, plan: Plan, store: Store) -> None:
        self.folder = folder
        self.study = plan.study
        self.store = store
        self.config = plan.options.recorded()
        shutil.rmtree(folder / "tensorboard", ignore_errors=True)
        self.writers: dict[str, SummaryWriter] = {}
        self.steps = np.unique(np.linspace(1, plan.setups, _STEPS).round().astype(int))
        self.logged = np.zeros(len(self.study.curves), int)
        self.flushed = 0.0
        columns = zip(SIZES, zip(*(point.sizes for point in self.study.points), strict=True), strict=True)
        self.swept_sizes = [name for name, values in columns if len(set(values)) > 1]
        self.update()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        for writer in self.writers.values():
            writer.close()

    def writer(self, curve: Curve | None = None) -> SummaryWriter:
        """A curve's, or the one for figures and text."""
        variant = (
            () if curve is None else (curve.scheme, *(part.replace(" ", "-") for part in self.study.variant(curve)))
        )
        if (name := "/".join(map(file_name, variant))) not in self.writers:
            self.writers[name] = SummaryWriter(str(self.folder / "tensorboard" / name), max_queue=1000)
            if curve is not None:
                own = {key: value for key in self.study.varying if (value := getattr(curve.choice, key))}
                shared = {key: x for key, x in self.config.items() if key not in ("schemes", *self.study.varying)}
                add_hyperparameters(self.writers[name], shared | own | {"scheme": curve.scheme})
        return self.writers[name]

    def _where(self, curve: Curve) -> str:
        point = self.study.points[curve.point]
        values = {name: size for name, size in zip(SIZES, point.sizes, strict=True) if name in self.swept_sizes}
        return curve.channel + "".join(f"_{name}_{value:.12g}" for name, value in (values | point.values).items())

    def update(self) -> None:
        """Log the means over the first n setups, with n as the step, as far as those setups are done."""
        ready = np.where(self.store.done.all(1), self.study.setups, self.store.done.argmin(1))
        for at in np.flatnonzero(ready > self.logged):
            curve = self.study.curves[at]
            per_setup = self.store.numbers[at].se[: ready[at]].mean(1)
            for count in self.steps[(self.steps > self.logged[at]) & (self.steps <= ready[at])]:
                mean = mean_interval(per_setup[:count])
                writer = self.writer(curve)
                where = self._where(curve)
                writer.add_scalar(f"{curve.link}_running_mean_se/{where}", mean.value, count)
                if count > 1:
                    writer.add_scalar(f"{curve.link}_running_plus_minus/{where}", mean.half_width, count)
        self.logged = ready
        if time.monotonic() - self.flushed > _FLUSH_SECONDS:
            self.flushed = time.monotonic()
            for writer in self.writers.values():
                writer.flush()

    def finish(self, results: Results) -> None:
        """The histograms, and a curve for each swept size. Steps are whole, so other sweeps have figures only."""
        curves = {id(series): curve for series, curve in zip(results.series, self.study.curves, strict=True)}
        for series, curve in zip(results.series, self.study.curves, strict=True):
            self.writer(curve).add_histogram(
                f"{curve.link}_se_per_ue/{self._where(curve)}", series.se, len(series.se), "sqrt", max_bins=100
            )
        for size, suffix, group in (sweep for sweep in sweeps(results) if sweep[0] in SIZES):
            for s in sorted(group, key=lambda s: s.value(size)):
                for statistic in ("mean", "sum", "p5"):
                    tag = f"{s.key.link}_{statistic}_se_vs_{size}{suffix}/{s.key.channel}"
                    self.writer(curves[id(s)]).add_scalar(tag, getattr(s, statistic).value, s.value(size))
