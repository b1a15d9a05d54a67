"""Finished jobs in a run's folder, one file each."""

import zipfile
from pathlib import Path

import numpy as np

from cfbeam.evaluation.plan import Job, Measurement
from cfbeam.io.files import atomic_file


class Store:
    def __init__(self, run: Path) -> None:
        self.folder = run / "setups"
        self.folder.mkdir(exist_ok=True)

    def _path(self, job: Job) -> Path:
        return self.folder / f"{job.point}-{job.setup}.npz"

    def save(self, job: Job, measurement: Measurement) -> None:
        with atomic_file(self._path(job)) as file:
            np.savez(file, **measurement._asdict())

    def load(self, job: Job) -> Measurement:
        with self._path(job).open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            return Measurement(*(arrays[name] for name in Measurement._fields))

    def has(self, job: Job) -> bool:
        """A damaged file counts as missing, since its job gives the same numbers again."""
        try:
            self.load(job)
        except (FileNotFoundError, zipfile.BadZipFile, ValueError, KeyError, EOFError):
            return False
        return True
