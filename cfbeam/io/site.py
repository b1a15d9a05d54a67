"""The AP and UE position files of one network, checked against each other and brought to common metres."""

from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from cfbeam.errors import InputError
from cfbeam.io.geography import project
from cfbeam.io.positions import Points, read_points

MOST_GAP = 10_000.0  # metres between the two files' nearest points
MOST_EXTENT = 300_000.0


class Site(NamedTuple):
    """Positions `[count, 2 or 3]` in metres, or None for a side without a file.

    `origin` is the (latitude, longitude) at (0, 0), if the files are in degrees.
    """

    ap_positions: Tensor | None
    ue_positions: Tensor | None
    origin: tuple[float, float] | None = None


def load_site(ap_file: str | Path | None = None, ue_file: str | Path | None = None, *, area: float = 0.0) -> Site:
    """Both sides' positions from CSV files in metres, or in latitude and longitude about one common origin.

    Files that lie over 10 km apart, or spread over 300 km, are refused unless `area`, in metres, is that large.
    """
    files = [None if file is None else read_points(Path(file)) for file in (ap_file, ue_file)]
    given = [file for file in files if file is not None]
    if len({file.degrees for file in given}) > 1:
        degrees, metres = sorted(given, key=lambda file: not file.degrees)
        raise InputError(
            f"{degrees.path} is in degrees and {metres.path} is in metres, so they share no origin. Give both with "
            "latitude and longitude columns, or both in metres"
        )
    origin = None
    if given and given[0].degrees:
        corner = given[0].values[0, :2]
        files = [file and file._replace(values=project(file.values, corner)) for file in files]
        origin = float(corner[1]), float(corner[0])
    _check_distances([file for file in files if file is not None], area)
    aps, ues = (None if file is None else file.values for file in files)
    return Site(aps, ues, origin)


def _check_distances(files: list[Points], area: float) -> None:
    fix = "If the distance is real, say so with an --area at least that large"
    for file in files:
        ground = file.values[:, :2]
        distance = (ground - ground.median(0).values).norm(dim=-1)
        if distance.max() > max(MOST_EXTENT, 2 * area):
            raise InputError(
                f"{file.path}: position {int(distance.argmax()) + 1} lies {distance.max() / 1000:,.0f} km from the "
                f"others. Correct or remove it. {fix}"
            )
    gap = torch.cdist(files[0].values[:, :2], files[1].values[:, :2]).min() if len(files) == 2 else 0
    if gap > max(MOST_GAP, area):
        raise InputError(
            f"{files[0].path} and {files[1].path} lie {gap / 1000:,.0f} km apart. Give both the same origin, unit and "
            f"order of columns. {fix}"
        )
