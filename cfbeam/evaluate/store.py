"""Finished work in a run's folder. Each file names the curves and the setups that it holds, so a run can grow."""

import hashlib
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cfbeam.evaluate.study import Study
from cfbeam.io.files import atomic_file

Array = NDArray[Any]
FOLDER = "setups"
DAMAGED = (OSError, zipfile.BadZipFile, ValueError, KeyError, EOFError)


class Numbers(NamedTuple):
    """A curve's results. Each starts with an axis of setups, and is NaN where it does not apply."""

    se: Array  # [S, K]
    watts: Array  # [S, K]
    ap_power: Array  # [S, M]
    cost: Array  # [S, 3]
    seconds: Array
    gap: Array
    load: Array
    double: Array  # 1 if it ran in complex128
    unserved: Array  # how many UEs
    faint: Array  # how many UEs

    @staticmethod
    def unknown(setups: int, ues: int, aps: int) -> "Numbers":
        tails = [(ues,), (ues,), (aps,), (3,), *[()] * 6]
        return Numbers(*(np.full((setups, *tail), np.nan) for tail in tails))


class Record(NamedTuple):
    """What one job found, for curves of one point."""

    curves: list[str]
    setups: list[int]
    numbers: Numbers  # each with a first axis of curves
    notes: list[str]


class Store:
    """The study's numbers so far, in memory and on disk."""

    def __init__(self, run: Path, study: Study) -> None:
        self.folder = run / FOLDER
        self.notes = dict[str, None]()
        self.places = {study.identity(curve): at for at, curve in enumerate(study.curves)}
        points = (study.points[curve.point] for curve in study.curves)
        self.numbers = [Numbers.unknown(study.setups, point.sizes[1], point.arrays) for point in points]
        self.done = np.zeros((len(study.curves), study.setups), bool)
        for record in self._records():
            self.add(record)

    def _records(self) -> Iterator[Record]:
        for path in sorted(self.folder.glob("part-*.npz")):
            try:
                with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                    curves, setups, notes = (arrays[name].tolist() for name in ("cells", "setups", "notes"))
                    record = Record(curves, setups, Numbers(*(arrays[name] for name in Numbers._fields)), notes)
            except PermissionError:
                raise
            except DAMAGED:  # it counts as missing, since its job gives the same numbers again
                continue
            yield record

    def add(self, record: Record) -> None:
        setups = np.array(record.setups)
        wanted = setups < self.done.shape[1]
        for row, curve in enumerate(record.curves):
            if (at := self.places.get(curve)) is not None:
                for whole, found in zip(self.numbers[at], record.numbers, strict=True):
                    whole[setups[wanted]] = found[row][wanted]
                self.done[at, setups[wanted]] = True
        self.notes |= dict.fromkeys(record.notes)

    def save(self, record: Record) -> None:
        self.folder.mkdir(exist_ok=True)
        name = hashlib.sha256("".join(record.curves).encode()).hexdigest()[:12]
        with atomic_file(self.folder / f"part-{name}-{record.setups[0]}-{record.setups[-1]}.npz") as file:
            np.savez(
                file,
                cells=record.curves,
                setups=record.setups,
                notes=np.array(record.notes, str),
                **record.numbers._asdict(),
            )
        self.add(record)
