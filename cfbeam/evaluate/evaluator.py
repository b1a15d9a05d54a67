"""The LightningModule that shares out the jobs, runs them and saves each as it ends."""

import math
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack

import torch
from lightning.pytorch import LightningModule
from tqdm import tqdm

from cfbeam._commands.machine.board import how_to_open
from cfbeam._commands.machine.folder import RunFolder
from cfbeam._commands.machine.lightning import on_every_rank, quiet_trainer
from cfbeam._commands.machine.threads import use_threads
from cfbeam._numerics.kernels import expecting
from cfbeam.evaluate import format_1
from cfbeam.evaluate.board import Board
from cfbeam.evaluate.jobs import Job, list_jobs
from cfbeam.evaluate.outdated import outdated_results
from cfbeam.evaluate.plan import Plan
from cfbeam.evaluate.store import Record, Store
from cfbeam.evaluate.worker import Worker

_AHEAD = 2  # jobs queued per worker


class Evaluator(LightningModule):
    """Rank r runs every job whose number is r modulo the ranks. Rank 0 alone writes, so nodes need no shared disk."""

    def __init__(self, plan: Plan, resources: ExitStack, verbose: bool) -> None:
        super().__init__()
        self.plan = plan
        self.resources = resources
        self.verbose = verbose
        self.board: Board | None = None

    def setup(self, stage: str) -> None:
        self.workers = self.plan.sizing.workers(torch.get_num_threads())
        self.pending = on_every_rank(self.trainer, self._open_folder)[0]

    def _open_folder(self) -> list[Job]:
        if not self.trainer.is_global_zero:
            return []
        plan = self.plan
        folder = RunFolder(self.plan.options, self.plan.inputs, "evaluate", self.plan.grown)
        self.resources.callback(folder.close)
        self.store = Store(folder.path, plan.study)
        if folder.format_1:
            plan.study.notes += format_1.migrate(plan, self.store, folder.format_1)
        plan.study.notes += outdated_results(plan, self.store)
        plan.study.save(folder.path)
        self.board = self.resources.enter_context(Board(folder.path, plan, self.store))
        pending = list_jobs(plan, self.store.done, self.workers)
        total = len(plan.study.points) * plan.setups
        done = total - sum(len(job.setups) for job in pending)
        if self.verbose:
            kept = f", where {self.store.done.mean():.0%} of the results are done" if self.store.done.any() else ""
            print(f"Running in {folder.path}{kept}. To watch it: {how_to_open(folder.path)}", flush=True)
        self.progress = tqdm(total=total, initial=done, unit="setup", disable=not self.verbose, leave=False)
        self.resources.callback(self.progress.close)
        return pending

    def test_dataloader(self) -> range:
        return range(max(math.ceil(len(self.pending) / self.trainer.world_size), 1))

    def on_test_start(self) -> None:
        self.finished = self._finish(self.pending[self.global_rank :: self.trainer.world_size])

    def _finish(self, jobs: list[Job]) -> Iterator[list[Record]]:
        """The jobs' results as they end."""
        worker = Worker(self.plan, self.device)
        workers = max(min(self.workers, len(jobs)), 1)

        def work(at: int) -> list[Record]:
            with expecting((len(jobs) - at) / max(at, 0.25)):  # the first job decides early in its course
                return worker.run(jobs[at])

        threads = max(torch.get_num_threads() // workers, 1)
        pool = ThreadPoolExecutor(workers, initializer=use_threads, initargs=(threads,))
        self.resources.callback(use_threads, torch.get_num_threads())
        self.resources.callback(pool.shutdown, wait=False, cancel_futures=True)
        queued: list[Future[list[Record]]] = []
        for at in range(len(jobs)):
            queued += [
                pool.submit(work, coming) for coming in range(at + len(queued), min(at + _AHEAD * workers, len(jobs)))
            ]
            ended = wait(queued, return_when=FIRST_COMPLETED).done
            # Results are saved before a failure is raised.
            first = min(ended, key=lambda future: (future.exception() is not None, queued.index(future)))
            queued.remove(first)
            yield first.result()

    def test_step(self, step: int) -> None:
        records = [record for own in on_every_rank(self.trainer, lambda: next(self.finished, [])) for record in own]
        if self.board:
            for record in records:
                self.store.save(record)
                self.progress.update(len(record.setups))
            self.board.update()


def run_jobs(plan: Plan, resources: ExitStack, verbose: bool) -> Board | None:
    """Run what is not done yet. Rank 0 gets the run's board; its folder stays locked until `resources` closes."""
    evaluator = Evaluator(plan, resources, verbose)
    with quiet_trainer(plan.hardware) as trainer:
        trainer.test(evaluator, verbose=False)
    if evaluator.board:
        evaluator.progress.close()
    return evaluator.board
