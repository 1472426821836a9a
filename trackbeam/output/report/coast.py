"""The land and sea round a site, in metres east and north of it, or those of the whole world."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import pyproj
import shapely
from numpy.typing import NDArray

from trackbeam.arrays import Floats
from trackbeam.config import Site
from trackbeam.output.report.planes import MERCATOR_LIMIT_DEG, mercator_y
from trackbeam.output.report.world_shores import Shores
from trackbeam.schema.geometry import EARTH_RADIUS_M

_METRES_PER_DEGREE = 111_000.0
_FINEST_SHARE = 1 / 8000  # Of the reach. Smaller details of a coast are smoothed away.
_WORLD_CELL_DEG = 0.1
Box = tuple[float, float, float, float]  # West, south, east and north, in degrees.


class Coast(NamedTuple):
    """Closed rings as (n, 2) points, with a row of NaN after each."""

    sea: Floats  # The edge of what is known.
    land: Floats


def coast_round(site: Site, reach_m: float, most_points: int, shores: Shores) -> Coast:
    """Out to at least `reach_m`, in as much detail as so many points allow."""
    box = _box(site, reach_m)
    # The data ends at the antimeridian, so a box that passes it is also tried a turn away.
    pieces = [_land_in(box, turn, most_points // 5, shores) for turn in (-360.0, 0.0, 360.0)]
    land = _simplified(_projected(np.concatenate(pieces), site, box), reach_m, most_points)
    return Coast(_rings(_projected(np.array([shapely.box(*box)]), site, box)), _rings(land))


def world_coast(centre: Site, most_points: int, shores: Shores) -> Coast:
    """The whole world on Mercator's plane, with this meridian in the middle."""
    box = centre[1] - 180, -MERCATOR_LIMIT_DEG, centre[1] + 180, MERCATOR_LIMIT_DEG

    def projected(polygons: NDArray, turn: float) -> NDArray:
        def place(points: Floats) -> Floats:
            east = EARTH_RADIUS_M * np.radians(points[:, 0] - turn - centre[1])
            return np.column_stack([east, mercator_y(points[:, 1])])

        return np.asarray(shapely.transform(polygons, place))

    coarse = _thinned(shores, most_points // 20)
    pieces = [projected(_land_in(box, it, most_points, coarse), it) for it in (-360.0, 0.0, 360.0)]
    land = _simplified(np.concatenate(pieces), math.pi * EARTH_RADIUS_M, most_points)
    return Coast(_rings(projected(np.array([shapely.box(*box)]), 0.0)), _rings(land))


def _thinned(shores: Shores, most_rings: int) -> Shores:
    """The largest rings, each with one point for each cell of a coarse grid that it enters."""
    rings = shores.rings
    rings = rings[np.argsort((rings["low"] - rings["high"]).sum(axis=1))[:most_rings]]
    outlines = []
    for first, count in zip(rings["first"], rings["count"], strict=True):
        points = shores.points[first : first + count]
        is_new = np.diff(np.floor(points / _WORLD_CELL_DEG), axis=0).any(axis=1)
        outlines.append(points[np.append(is_new, True)])
    is_left = [len(points) > 3 for points in outlines]
    rings, outlines = rings[is_left], list(itertools.compress(outlines, is_left))
    rings["count"] = list(map(len, outlines))
    rings["first"] = rings["count"].cumsum() - rings["count"]
    return Shores(np.concatenate(outlines), rings)


def _simplified(land: NDArray, reach_m: float, most_points: int) -> NDArray:
    tolerance = reach_m * _FINEST_SHARE
    while True:
        land = shapely.simplify(land, tolerance, preserve_topology=False)
        land = shapely.get_parts(land[~shapely.is_empty(land)])
        excess = (shapely.get_num_coordinates(land).sum() + len(land)) / most_points
        if excess <= 1:
            return land
        tolerance *= max(excess, 1.3)


def _box(site: Site, reach_m: float) -> Box:
    latitude, longitude, _ = site
    tall = reach_m / _METRES_PER_DEGREE
    wide = 180.0
    if abs(latitude) + tall < 90:
        sine = math.sin(math.radians(tall)) / math.cos(math.radians(latitude))
        wide = math.degrees(math.asin(sine))
    return longitude - wide, max(latitude - tall, -90), longitude + wide, min(latitude + tall, 90)


def _land_in(box: Box, turn: float, most_rings: int, shores: Shores) -> NDArray:
    low, high = np.reshape(box, (2, 2)) + np.array([turn, 0])
    rings = shores.rings
    rings = rings[((rings["high"] > low) & (rings["low"] < high)).all(axis=1)]
    rings = rings[np.argsort((rings["low"] - rings["high"]).sum(axis=1))[:most_rings]]
    if not len(rings):
        return np.empty(0, object)
    owner = np.repeat(np.arange(len(rings)), rings["count"])
    shift = rings["first"] - (rings["count"].cumsum() - rings["count"])
    points = shores.points[np.arange(len(owner)) + shift[owner]]
    polygons = shapely.polygons(shapely.linearrings(points, indices=owner))
    return np.asarray(shapely.get_parts(shapely.clip_by_rect(polygons, *low, *high)))


def _projected(polygons: NDArray, site: Site, box: Box) -> NDArray:
    """True distance and bearing from the site, which is how the radar's x and y lie."""
    plane = pyproj.Proj(proj="aeqd", lat_0=site[0], lon_0=site[1], ellps="WGS84")
    curved = shapely.segmentize(polygons, (box[2] - box[0]) / 100)
    return np.asarray(shapely.transform(curved, lambda points: np.column_stack(plane(*points.T))))


def _rings(polygons: NDArray) -> Floats:
    points, owner = shapely.get_coordinates(shapely.get_rings(polygons), return_index=True)
    return np.insert(points, np.flatnonzero(np.diff(owner, append=-1)) + 1, np.nan, axis=0)
