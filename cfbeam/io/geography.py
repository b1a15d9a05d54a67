"""Latitudes and longitudes as metres east and north of an origin."""

import torch
from torch import Tensor

# The ellipsoid of WGS 84.
_RADIUS = 6_378_137.0
_ECCENTRICITY_SQUARED = 6.694_379_990_14e-3


def _from_earth_centre(degrees: Tensor) -> Tensor:
    """Cartesian coordinates `[..., 3]` in metres, of points (longitude, latitude) on the ellipsoid."""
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
    ground = torch.stack([distance * bearing.cos(), distance * bearing.sin()], -1)
    return torch.cat([ground, degrees[:, 2:]], -1)


def look_like_degrees(points: Tensor) -> bool:
    """Whether `[count, 2]` values fit the globe and differ only in their decimals, far from zero.

    A tabletop in metres has small differences too, but lies near its own origin.
    """
    smaller, larger = points.abs().amax(0).sort().values.tolist()
    extent = float((points.amax(0) - points.amin(0)).max())
    fits_the_globe = smaller <= 90 and larger <= 360
    huddles_far_from_zero = extent < 2 and larger > max(20 * extent, 2)
    usual_decimals = 2 if len(points) > 1 else 3
    scaled = points * 10**usual_decimals
    has_more_decimals = bool(((scaled - scaled.round()).abs() > 1e-6).any())
    return fits_the_globe and huddles_far_from_zero and has_more_decimals
