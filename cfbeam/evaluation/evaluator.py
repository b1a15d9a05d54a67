"""The LightningModule that shares out the jobs, runs them and saves each as it ends."""

import math
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import torch
from lightning.pytorch import LightningModule
from tqdm import tqdm

from cfbeam.evaluation.plan import Job, Measurement, Plan
from cfbeam.evaluation.store import Store
from cfbeam.runs.folder import RunFolder
from cfbeam.runs.lightning import on_every_rank, quiet_trainer

_AHEAD = 3  # jobs queued per worker, so that one slow setup leaves no core idle


class Evaluator(LightningModule):
    """In step s, rank r runs pending job s × ranks + r. Rank 0 alone writes, so nodes need no shared disk."""

    def __init__(self, plan: Plan, resources: ExitStack, verbose: bool) -> None:
        super().__init__()
        self.plan, self.resources, self.verbose = plan, resources, verbose
        self.folder: Path | None = None

    def setup(self, stage: str) -> None:
        self.pending = on_every_rank(self.trainer, self._open_folder)[0]

    def _open_folder(self) -> list[Job]:
        if not self.trainer.is_global_zero:
            return []
        folder = RunFolder(self.plan.options, self.plan.inputs, "evaluate")
        self.resources.callback(folder.close)
        self.folder, self.store, jobs = folder.path, Store(folder.path), self.plan.jobs
        pending = [job for job in jobs if not self.store.has(job)]
        if self.verbose:
            done = f", where {len(jobs) - len(pending)} of {len(jobs)} setups are done" if pending != jobs else ""
            print(f"Running in {folder.path}{done}", flush=True)
        self.progress = tqdm(
            total=len(jobs), initial=len(jobs) - len(pending), unit="setup", disable=not self.verbose, leave=False
        )
        self.resources.callback(self.progress.close)
        return pending

    def test_dataloader(self) -> range:
        return range(max(math.ceil(len(self.pending) / self.trainer.world_size), 1))

    def on_test_start(self) -> None:
        self.plan.move_to(self.device)
        self.measurements = self._measure(self.pending[self.global_rank :: self.trainer.world_size])

    def _measure(self, jobs: list[Job]) -> Iterator[tuple[Job, Measurement]]:
        """The jobs' results in order. On a CPU one setup per core beats threads inside these small kernels."""
        cores, fitting = torch.get_num_threads(), self.plan.hardware.free_bytes() / 2 / self.plan.job_bytes
        workers = max(int(min(cores, len(jobs), fitting)), 1) if self.device.type == "cpu" else 1
        pool = ThreadPoolExecutor(workers, initializer=torch.set_num_threads, initargs=(cores // workers,))
        self.resources.callback(pool.shutdown, wait=False, cancel_futures=True)
        queued: dict[Job, Future[Measurement]] = {}
        for at, job in enumerate(jobs):
            for coming in jobs[at + len(queued) : at + _AHEAD * workers]:
                queued[coming] = pool.submit(self.plan.run, coming, self.device)
            yield job, queued.pop(job).result()

    def test_step(self, step: int) -> None:
        finished = on_every_rank(self.trainer, lambda: next(self.measurements, None))
        if self.trainer.is_global_zero:
            for job, measurement in filter(None, finished):
                self.store.save(job, measurement)
                self.progress.update()


def run_jobs(plan: Plan, resources: ExitStack, verbose: bool) -> Path | None:
    """Run what is not done yet. Rank 0 gets the run's folder, which stays locked until `resources` closes."""
    evaluator = Evaluator(plan, resources, verbose)
    with quiet_trainer(plan.hardware) as trainer:
        trainer.test(evaluator, verbose=False)
    if evaluator.folder:
        evaluator.progress.close()
    return evaluator.folder
