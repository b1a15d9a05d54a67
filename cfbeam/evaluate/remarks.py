"""What a finished run's numbers oblige it to say. A number that is unknown gives no remark."""

import numpy as np

from cfbeam.evaluate.store import Array, Numbers, Store
from cfbeam.evaluate.study import Curve, Study
from cfbeam.network.gains import MOSTLY
from cfbeam.simulation.scoring import FAINT
from cfbeam.simulation.simulation import OVER_LIMIT

_CurveNumbers = list[tuple[Curve, Numbers]]


def remarks(study: Study, store: Store) -> list[str]:
    """The notes of the plan and of the jobs, and then those that follow from the numbers."""
    found = list(zip(study.curves, store.numbers, strict=True))
    notes = [*study.notes, *store.notes]
    notes += _unserved_ues(study, found)
    notes += _faint_ues(study, found)
    for scheme, own in _by_scheme(found).items():
        notes += _gap(scheme, own)
        notes += _broken_limits(scheme, own)
    if study.single_precision:
        notes += _switches_to_double(study, found)
    return notes


def _by_scheme(found: _CurveNumbers) -> dict[str, _CurveNumbers]:
    by_scheme: dict[str, _CurveNumbers] = {}
    for curve, numbers in found:
        by_scheme.setdefault(curve.scheme, []).append((curve, numbers))
    return by_scheme


def _unserved_ues(study: Study, found: _CurveNumbers) -> list[str]:
    most = np.zeros((len(study.points), study.setups))  # over the curves that share a setup
    for curve, numbers in found:
        most[curve.point] = np.fmax(most[curve.point], numbers.unserved)
    if not most.any():
        return []
    return [f"warning: {most.sum():.0f} UE(s) are served by no AP, so their SE is 0"]


def _faint_ues(study: Study, found: _CurveNumbers) -> list[str]:
    faint_curves = []
    for curve, numbers in found:
        ues = numbers.se.shape[1]
        if numbers.faint.mean() >= MOSTLY * ues:
            faint_curves.append(curve)
    if not faint_curves:
        return []
    where = ", ".join(dict.fromkeys(f"{curve.channel} {curve.link}" for curve in faint_curves))
    if len(study.points) > 1:
        points = {curve.point for curve in faint_curves}
        where += f" at {len(points)} of {len(study.points)} points"
    return [f"warning ({where}): {FAINT}"]


def _gap(scheme: str, own: _CurveNumbers) -> list[str]:
    gaps = np.concatenate([numbers.gap for _, numbers in own])
    if np.isnan(gaps).all():
        return []
    return [f"{scheme}: the largest gap between its worst SINR and the upper bound is {np.nanmax(gaps):.2e}"]


def _broken_limits(scheme: str, own: _CurveNumbers) -> list[str]:
    loads = np.concatenate([numbers.load for _, numbers in own])
    too_high = loads[loads > OVER_LIMIT]
    if len(too_high) == 0:
        return []
    factor = too_high.max()
    return [
        f"warning: {scheme} broke an AP's limit in {len(too_high)} of {len(loads)} setups, by a factor of up to "
        f"{factor:.3g} ({10 * np.log10(factor):.1f} dB), and was scaled back by as much"
    ]


def _switches_to_double(study: Study, found: _CurveNumbers) -> list[str]:
    """Schemes that switched equally often share a note."""
    schemes_by_count: dict[tuple[int, int], list[str]] = {}
    for scheme, own in _by_scheme(found).items():
        switched: dict[tuple[int, str], Array] = {}  # by point and channel: 1 for a setup where any curve did
        for curve, numbers in own:
            key = (curve.point, curve.channel)
            switched[key] = np.fmax(switched.get(key, 0), numbers.double)
        count = int(sum(per_setup.sum() for per_setup in switched.values()))
        total = len(switched) * study.setups
        if count:
            schemes_by_count.setdefault((count, total), []).append(scheme)
    return [
        f"{', '.join(schemes)}: switched to double precision (complex128) in {count} of {total} setup-channel "
        "pairs, whose dynamic range is too wide for complex64"
        for (count, total), schemes in schemes_by_count.items()
    ]
