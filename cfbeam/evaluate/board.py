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
from cfbeam.evaluate.study import Cell
from cfbeam.io.files import file_name

_STEPS = 50  # of a running mean, at most
_FLUSH_SECONDS = 1.0


class Board:
    """It is written anew from the store when a run starts, so a resumed run's curves go on without a seam."""

    def __init__(self, folder: Path, plan: Plan, store: Store) -> None:
        self.folder, self.study, self.store, self.config = folder, plan.study, store, plan.options.recorded()
        shutil.rmtree(folder / "tensorboard", ignore_errors=True)
        self.writers: dict[str, SummaryWriter] = {}
        self.steps = np.unique(np.linspace(1, plan.setups, _STEPS).round().astype(int))
        self.logged, self.flushed = np.zeros(len(self.study.cells), int), 0.0
        columns = zip(SIZES, zip(*(point.sizes for point in self.study.points), strict=True), strict=True)
        self.swept_sizes = [name for name, values in columns if len(set(values)) > 1]
        self.update()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        for writer in self.writers.values():
            writer.close()

    def writer(self, cell: Cell | None = None) -> SummaryWriter:
        """A curve's, or the one for figures and text."""
        variant = () if cell is None else (cell.scheme, *(part.replace(" ", "-") for part in self.study.variant(cell)))
        if (name := "/".join(map(file_name, variant))) not in self.writers:
            self.writers[name] = SummaryWriter(str(self.folder / "tensorboard" / name), max_queue=1000)
            if cell is not None:
                own = {key: value for key in self.study.varying if (value := getattr(cell.choice, key))}
                shared = {key: x for key, x in self.config.items() if key not in ("schemes", *self.study.varying)}
                add_hyperparameters(self.writers[name], shared | own | {"scheme": cell.scheme})
        return self.writers[name]

    def _where(self, cell: Cell) -> str:
        point = self.study.points[cell.point]
        values = {name: size for name, size in zip(SIZES, point.sizes, strict=True) if name in self.swept_sizes}
        return cell.channel + "".join(f"_{name}_{value:.12g}" for name, value in (values | point.values).items())

    def update(self) -> None:
        """Log the means over the first n setups, with n as the step, as far as those setups are done."""
        ready = np.where(self.store.done.all(1), self.study.setups, self.store.done.argmin(1))
        for at in np.flatnonzero(ready > self.logged):
            cell, per_setup = self.study.cells[at], self.store.numbers[at].se[: ready[at]].mean(1)
            for count in self.steps[(self.steps > self.logged[at]) & (self.steps <= ready[at])]:
                mean, writer, where = mean_interval(per_setup[:count]), self.writer(cell), self._where(cell)
                writer.add_scalar(f"{cell.link}_running_mean_se/{where}", mean.value, count)
                if count > 1:
                    writer.add_scalar(f"{cell.link}_running_plus_minus/{where}", mean.half_width, count)
        self.logged = ready
        if time.monotonic() - self.flushed > _FLUSH_SECONDS:
            self.flushed = time.monotonic()
            for writer in self.writers.values():
                writer.flush()

    def finish(self, results: Results) -> None:
        """The histograms, and a curve for each swept size. Steps are whole, so other sweeps have figures only."""
        cells = {id(series): cell for series, cell in zip(results.series, self.study.cells, strict=True)}
        for series, cell in zip(results.series, self.study.cells, strict=True):
            self.writer(cell).add_histogram(
                f"{cell.link}_se_per_ue/{self._where(cell)}", series.se, len(series.se), "sqrt", max_bins=100
            )
        for size, suffix, group in (sweep for sweep in sweeps(results) if sweep[0] in SIZES):
            for s in sorted(group, key=lambda s: s.value(size)):
                for statistic in ("mean", "sum", "p5"):
                    tag = f"{s.key.link}_{statistic}_se_vs_{size}{suffix}/{s.key.channel}"
                    self.writer(cells[id(s)]).add_scalar(tag, getattr(s, statistic).value, s.value(size))
