"""Latitudes and longitudes as metres east and north of an origin."""

import torch
from torch import Tensor

_RADIUS, _ECCENTRICITY_SQUARED = 6_378_137.0, 6.694_379_990_14e-3  # WGS 84


def _from_earth_centre(degrees: Tensor) -> Tensor:
    longitude, latitude = degrees[..., :2].deg2rad().unbind(-1)
    normal = _RADIUS / (1 - _ECCENTRICITY_SQUARED * latitude.sin() ** 2).sqrt()
    across = normal * latitude.cos()
    up = normal * (1 - _ECCENTRICITY_SQUARED) * latitude.sin()
    return torch.stack([across * longitude.cos(), across * longitude.sin(), up], -1)


def project(degrees: Tensor, origin: Tensor) -> Tensor:
    """Points (longitude, latitude[, z]) as (east, north[, z]) about `origin`, a (longitude, latitude).

    Each keeps its bearing and its straight-line distance from the origin, so nothing special happens at the poles
    or the date line, and a point on the far side of the Earth stays far away.
    """
    longitude, latitude = origin.deg2rad()
    offset = _from_earth_centre(degrees) - _from_earth_centre(origin)
    x, y, z = offset.unbind(-1)
    east = y * longitude.cos() - x * longitude.sin()
    north = z * latitude.cos() - latitude.sin() * (x * longitude.cos() + y * longitude.sin())
    bearing = torch.atan2(north, east)
    distance = offset.norm(dim=-1)
    return torch.cat([torch.stack([distance * bearing.cos(), distance * bearing.sin()], -1), degrees[:, 2:]], -1)


def look_like_degrees(points: Tensor) -> bool:
    """Whether `[count, 2]` values fit the globe and differ only in their decimals, far from zero.

    A tabletop in metres has small differences too, but lies near its own origin.
    """
    smaller, larger = points.abs().amax(0).sort().values.tolist()
    extent = float((points.amax(0) - points.amin(0)).max())
    scaled = points * (100 if len(points) > 1 else 1000)
    many_decimals = bool(((scaled - scaled.round()).abs() > 1e-6).any())
    return smaller <= 90 and larger <= 360 and extent < 2 and larger > max(20 * extent, 2) and many_decimals
