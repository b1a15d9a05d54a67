"""Runs of format 1, which kept one file per point and setup, with every curve in the order of its options."""

import csv
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cfbeam._commands.assembly.modules import Choice
from cfbeam._commands.options.common import SIZES
from cfbeam.errors import InputError
from cfbeam.evaluate.curves import point_of, read_reference
from cfbeam.evaluate.options import EvaluationOptions
from cfbeam.evaluate.plan import Plan
from cfbeam.evaluate.store import DAMAGED, FOLDER, Numbers, Record, Store
from cfbeam.evaluate.study import Curve, Point, Study

_MISPLACED = (
    "warning: cfbeam 0.1 drew the missing positions in the scenario's square, away from the given ones. That is "
    "corrected, so this run mixes new setups with its old, wrong ones; start a new run"
)


def _records(
    folder: Path, study: Study, points: list[int], schemes: tuple[str, ...], links: tuple[str, ...]
) -> Iterator[tuple[list[Curve], Record]]:
    """`points` gives each stored point's place in `study`."""
    by_key = {curve[:4]: curve for curve in study.curves}
    channels = list(dict.fromkeys(curve.channel for curve in study.curves))
    for stored, at in enumerate(points):
        found = {}
        for path in (folder / FOLDER).glob(f"{stored}-*.npz"):
            try:
                with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                    found[int(path.stem.partition("-")[2])] = [
                        arrays[name] for name in ("se", "cost", "double", "unserved")
                    ]
            except DAMAGED:
                continue
        if not found:
            continue
        setups = sorted(found)
        curves = []
        rows = []
        se, cost, double, unserved = (
            np.stack(column) for column in zip(*(found[setup] for setup in setups), strict=True)
        )
        for (c, channel), (s, scheme), (l, link) in itertools.product(*map(enumerate, (channels, schemes, links))):
            curves.append(by_key[at, channel, scheme, link])
            unknown = Numbers.unknown(len(setups), se.shape[-1], study.points[at].arrays)
            rows.append(
                unknown._replace(se=se[:, c, s, l], cost=cost[:, c, s], double=double[:, c, s], unserved=unserved[:, c])
            )
        numbers = Numbers(*(np.stack(column).astype(float) for column in zip(*rows, strict=True)))
        yield curves, Record([study.identity(curve) for curve in curves], setups, numbers, [])


def migrate(plan: Plan, store: Store, before: EvaluationOptions) -> list[str]:
    """Add the old files' numbers to `store`, leaving those files as they are. Returns what the user must know."""
    study = plan.study
    notes = dict[str, None]()
    places = {point.identity: at for at, point in enumerate(study.points)}
    points = [places[point_of(point, before).identity] for point in plan.networks.points_of(before)]
    old = 0
    mixed = False
    for curves, record in _records(store.folder.parent, study, points, before.schemes, before.link):
        scenario = plan.networks.points[curves[0].point]
        file = plan.networks.file
        power = file.arrays.get("power") if file else None
        for row, curve in enumerate(curves):
            if curve.link == "uplink" and curve.choice.uplink_power == "full":
                record.numbers.watts[row] = (
                    scenario.ue_power if power is None else power[np.array(record.setups) % len(power)]
                )
            else:
                notes["watts are blank for the setups that cfbeam 0.1 computed, as it did not keep them"] = None
        if not store.done[np.ix_([store.places[curve] for curve in record.curves], record.setups)].all():
            store.save(record)
        old += len(curves) * len(record.setups)
        mixed |= any(_corrected(curve) for curve in curves)
    changed = " and ".join(what for what in dict.fromkeys(map(_corrected, study.curves)) if what)
    if plan.networks.region(plan.networks.points[0]) and old:
        notes[_MISPLACED] = None
    if mixed and old < store.done.size:
        notes[f"warning: {changed} changed after cfbeam 0.1, so this run mixes corrected results with old ones"] = None
    return list(notes)


def _corrected(curve: Curve) -> str | None:
    if curve.choice.downlink_power in ("max-min", "sum-se"):
        return f"the {curve.choice.downlink_power} downlink"
    return "team MMSE" if curve.scheme.lower() in ("team-mmse", "cfbeam:teammmse") else None


def read_finished(folder: Path, config: dict[str, Any]) -> tuple[Study, Store]:
    """Without the run's models and files. Its points and channels are read from results.csv."""
    options = EvaluationOptions.create(**config)
    if not (folder / "results.csv").exists():
        raise InputError(f"{folder} holds a run that is not finished; repeat its command with this folder as --out")
    with (folder / "results.csv").open(encoding="utf-8", newline="") as file:
        rows = dict.fromkeys(
            (tuple(int(row[name]) for name in SIZES), row["channel"], int(row["setup"])) for row in csv.DictReader(file)
        )
    sizes, channels, setups = (list(dict.fromkeys(column)) for column in zip(*rows, strict=True))
    points = [Point(str(size), size, size[0], options.physics.get("bandwidth", 20e6), {}) for size in sizes]
    grid = itertools.product(range(len(points)), options.link, channels, options.schemes)
    study = Study(
        points, [Curve(at, channel, scheme, link, Choice()) for at, link, channel, scheme in grid], len(setups)
    )
    study.reference = read_reference(options)
    study.single_precision = options.dtype == "complex64"
    store = Store(folder, study)
    for _, record in _records(folder, study, list(range(len(points))), options.schemes, options.link):
        store.add(record)
    return study, store
