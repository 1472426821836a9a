"""A plane that touches the Earth near a track, and rolls along under it.

A point of WGS 84 is taken as its direction from the Earth's centre, which is projected
stereographically. Within 10 km of where the plane touches, lengths and angles are then true to
one part in 100,000. Directions are vectors, so neither the date line nor a pole is special.

When the plane rolls to a new point without twisting, everything near that point keeps its shape,
its velocity and its covariance, and is only shifted. The plane's axes start as east and north, and
drift from those as it rolls. `to_degrees` turns finished estimates back.
"""

import math
from typing import NamedTuple

import numpy as np

from trackbeam.arrays import Floats
from trackbeam.compiled import compiled
from trackbeam.filters.algebra.inlined import inlined
from trackbeam.filters.algebra.sight_lines import line_of_sight
from trackbeam.filters.blocks import PLANE_SIZE

_EQUATORIAL_RADIUS_M, _FLATTENING = 6_378_137.0, 1 / 298.257223563
_SQUASH = (1.0 - _FLATTENING) ** 2  # tan(geocentric latitude) / tan(latitude).
# The far side's very middle, 9 km in radius, has no place in the plane. It is put this far off.
_OPPOSITE, _FURTHEST_M = 1e-6, 2e10

Direction = tuple[float, float, float]  # Towards 0° E and 90° E on the equator, and the north pole.


class Plane(NamedTuple):
    up: Direction  # Of the point where it touches, which is its origin.
    x_axis: Direction


@inlined
def load_plane(row: Floats, at: int) -> Plane:
    return Plane((row[at], row[at + 1], row[at + 2]), (row[at + 3], row[at + 4], row[at + 5]))


@inlined
def store_plane(row: Floats, at: int, plane: Plane) -> None:
    for index in range(3):
        row[at + index], row[at + 3 + index] = plane.up[index], plane.x_axis[index]


@inlined
def plane_at(longitude_rad: float, latitude_rad: float) -> Plane:
    """The plane that touches here, with x to the east."""
    sine, cosine = line_of_sight(longitude_rad)
    north, outward = line_of_sight(latitude_rad)
    return Plane(_unit((outward * cosine, outward * sine, _SQUASH * north)), (-sine, cosine, 0.0))


@inlined
def projected(plane: Plane, point: Direction) -> tuple[float, float]:
    """A point's x and y."""
    nearness = 1.0 + dot(point, plane.up)
    if nearness < _OPPOSITE:
        return _FURTHEST_M, 0.0
    scale = _diameter(plane) / nearness
    return scale * dot(point, plane.x_axis), scale * dot(point, _cross(plane.up, plane.x_axis))


@inlined
def rolled(plane: Plane, x: float, y: float) -> Plane:
    """The plane after it has rolled straight to its point (x, y)."""
    by = 1.0 / _diameter(plane)
    a, b = x * by, y * by
    up = _unit(_along_axes(plane, 2.0 * a, 2.0 * b, 1.0 - a * a - b * b))
    x_axis = _along_axes(plane, 1.0 - a * a + b * b, -2.0 * a * b, -2.0 * a)
    # The axis is squared up again, or rounding errors would gather over a long voyage.
    return Plane(up, _unit(_cross(_cross(up, x_axis), up)))


def to_degrees(planes: Floats, x_m: Floats, y_m: Floats) -> tuple[Floats, Floats, Floats]:
    """The latitudes and longitudes of points, and the turns that take x and y to east and north.

    Each point is an x and y in its own row of `planes`. A turn is a cosine and a sine.
    """
    found = np.empty((6, len(planes)))
    _touch(planes, x_m, y_m, found)
    x, y, z, outward = found[:4]
    return np.degrees(np.arctan2(z, _SQUASH * outward)), np.degrees(np.arctan2(y, x)), found[4:]


@compiled
def _touch(planes: Floats, x_m: Floats, y_m: Floats, found: Floats) -> None:
    for i in range(len(planes)):
        up, x_axis = rolled(load_plane(planes[i], 0), x_m[i], y_m[i])
        x, y, z = up
        outward = math.sqrt(x * x + y * y)
        if outward == 0.0:  # At a pole any longitude serves, so long as east is that one's.
            x, y = 1.0, 0.0
        east = _unit((-y, x, 0.0))
        found[0, i], found[1, i], found[2, i], found[3, i] = x, y, z, outward
        found[4, i], found[5, i] = dot(x_axis, east), dot(x_axis, _cross(up, east))


def planes_at(longitude_rad: Floats, latitude_rad: Floats) -> Floats:
    """`plane_at` for each point, as in `Estimates.planes`."""
    planes = np.empty((len(longitude_rad), PLANE_SIZE))
    _planes_at(longitude_rad, latitude_rad, planes)
    return planes


@compiled
def _planes_at(longitude_rad: Floats, latitude_rad: Floats, planes: Floats) -> None:
    for i in range(len(planes)):
        store_plane(planes[i], 0, plane_at(longitude_rad[i], latitude_rad[i]))


@compiled
def turn_vectors(pairs: Floats, turns: Floats) -> None:
    """Turn the x and y in the two rows of `pairs` anticlockwise, in place."""
    for i in range(pairs.shape[1]):
        pairs[0, i], pairs[1, i] = _turned(pairs[0, i], pairs[1, i], turns[0, i], turns[1, i])


@compiled
def turn_covariances(p: Floats, turns: Floats) -> None:
    """The same for the ten covariances of position and velocity, in ESTIMATE_FIELDS' order."""
    for i in range(p.shape[1]):
        turn = turns[0, i], turns[1, i]
        p[0, i], p[1, i], _, p[2, i] = _turned_block(p[0, i], p[1, i], p[1, i], p[2, i], turn)
        p[3, i], p[4, i], p[5, i], p[6, i] = _turned_block(p[3, i], p[4, i], p[5, i], p[6, i], turn)
        p[7, i], p[8, i], _, p[9, i] = _turned_block(p[7, i], p[8, i], p[8, i], p[9, i], turn)


@inlined
def _turned(x: float, y: float, cosine: float, sine: float) -> tuple[float, float]:
    return cosine * x - sine * y, sine * x + cosine * y


@inlined
def _turned_block(
    xx: float, xy: float, yx: float, yy: float, turn: tuple[float, float]
) -> tuple[float, float, float, float]:
    (xx, yx), (xy, yy) = _turned(xx, yx, turn[0], turn[1]), _turned(xy, yy, turn[0], turn[1])
    return _turned(xx, xy, turn[0], turn[1]) + _turned(yx, yy, turn[0], turn[1])


@inlined
def _diameter(plane: Plane) -> float:
    """Twice the distance from the Earth's centre, to four parts in a million."""
    return 2.0 * _EQUATORIAL_RADIUS_M * (1.0 - _FLATTENING * plane.up[2] ** 2)


@inlined
def _along_axes(plane: Plane, x: float, y: float, z: float) -> Direction:
    a, b, c = plane.x_axis, _cross(plane.up, plane.x_axis), plane.up
    return (
        x * a[0] + y * b[0] + z * c[0],
        x * a[1] + y * b[1] + z * c[1],
        x * a[2] + y * b[2] + z * c[2],
    )


@inlined
def dot(a: Direction, b: Direction) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def _cross(a: Direction, b: Direction) -> Direction:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inlined
def _unit(a: Direction) -> Direction:
    by = 1.0 / math.sqrt(dot(a, a))
    return a[0] * by, a[1] * by, a[2] * by
