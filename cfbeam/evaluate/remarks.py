"""What a finished run's numbers oblige it to say."""

import numpy as np

from cfbeam.evaluate.store import Store
from cfbeam.evaluate.study import Study
from cfbeam.network.gains import MOSTLY
from cfbeam.simulation.scoring import FAINT
from cfbeam.simulation.simulation import OVER_LIMIT


def remarks(study: Study, store: Store) -> list[str]:
    return [
        *study.notes,
        *store.notes,
        *_unserved(study, store),
        *_faint(study, store),
        *_precoders(study, store),
        *_precision(study, store),
    ]


def _unserved(study: Study, store: Store) -> list[str]:
    most = np.zeros((len(study.points), study.setups))
    for curve, numbers in zip(study.curves, store.numbers, strict=True):
        most[curve.point] = np.fmax(most[curve.point], numbers.unserved)
    return [f"warning: {most.sum():.0f} UE(s) are served by no AP, so their SE is 0"] if most.any() else []


def _faint(study: Study, store: Store) -> list[str]:
    cases = [
        (curve.point, f"{curve.channel} {curve.link}", x.faint.mean() >= MOSTLY * x.se.shape[1])
        for curve, x in zip(study.curves, store.numbers, strict=True)
    ]
    points, where = ({case[side]: None for case in cases if case[2]} for side in (0, 1))
    at = f" at {len(points)} of {len(study.points)} points" * (len(study.points) > 1)
    return [f"warning ({', '.join(map(str, where))}{at}): {FAINT}"] if points else []


def _precoders(study: Study, store: Store) -> list[str]:
    notes = []
    for scheme in dict.fromkeys(curve.scheme for curve in study.curves):
        own = [numbers for curve, numbers in zip(study.curves, store.numbers, strict=True) if curve.scheme == scheme]
        gap = np.concatenate([x.gap for x in own])
        load = np.concatenate([x.load for x in own])
        if not np.isnan(gap).all():
            notes.append(
                f"{scheme}: the largest gap between its worst SINR and the upper bound is {np.nanmax(gap):.2e}"
            )
        if (over := load > OVER_LIMIT).any():
            notes.append(
                f"warning: {scheme} broke an AP's limit in {over.sum()} of {len(load)} setups, by a factor of up to "
                f"{load.max():.3g} ({10 * np.log10(load.max()):.1f} dB), and was scaled back by as much"
            )
    return notes


def _precision(study: Study, store: Store) -> list[str]:
    switched: dict[str, dict[tuple[int, str], np.ndarray]] = {}
    for curve, numbers in zip(study.curves, store.numbers, strict=True):
        own = switched.setdefault(curve.scheme, {})
        own[curve.point, curve.channel] = np.maximum(own.get((curve.point, curve.channel), 0), numbers.double)
    by_count: dict[tuple[int, int], list[str]] = {}
    for scheme, own in switched.items():
        by_count.setdefault((int(np.sum(list(own.values()))), len(own) * study.setups), []).append(scheme)
    return [
        f"{', '.join(schemes)}: switched to double precision (complex128) in {count} of {total} setup-channel "
        "pairs, whose dynamic range is too wide for complex64"
        for (count, total), schemes in by_count.items()
        if count and study.single_precision
    ]
