"""Which coasts a page needs, within what it has room for."""

from collections.abc import Collection
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from trackbeam.config import Site
from trackbeam.output.report.sample import Sample
from trackbeam.output.report.world_shores import CREDIT, world_shores
from trackbeam.output.sites import Sites

if TYPE_CHECKING:
    from trackbeam.output.report.coast import Coast

# These keep the coasts to about a megabyte of the page.
MOST_COASTS = 32
_POINTS_OF_ONE, _POINTS_OF_ALL = 25_000, 75_000
_REACH_LIMITS_M = (20e3, 1500e3)  # The least and the greatest radius of a map.
_BEYOND_TRACKS = 2.5  # A map reaches this much farther than its tracks, to fill a wide window.


class Maps(NamedTuple):
    coasts: "dict[Site, Coast]"
    note: str  # The credit, or why there is no coast.


def draw_maps(sample: Sample, sites: Sites, worlds: Collection[str] = ()) -> Maps:
    farthest = np.zeros(len(sample.tracks))
    distances = np.hypot(sample.shown["x_m"], sample.shown["y_m"])
    np.maximum.at(farthest, sample.shown["track"].to_numpy(), distances)
    reaches: dict[Site, float] = {}
    for sensor_id, metres in zip(sample.tracks["sensor_id"].to_pylist(), farthest, strict=True):
        if site := sites.of(sensor_id):
            reaches[site] = max(reaches.get(site, 0.0), _BEYOND_TRACKS * metres)
    if not reaches:
        return Maps({}, "")
    try:
        from trackbeam.output.report.coast import coast_round, world_coast

        shores = world_shores()
    except ImportError:
        return Maps({}, "For a coastline, run pip install roaring-landmask shapely.")
    drawn = list(reaches)[:MOST_COASTS]
    points = min(_POINTS_OF_ONE, _POINTS_OF_ALL // len(drawn))
    world_centres = {sites.of(layer) for layer in worlds}
    coasts = {
        site: world_coast(site, points, shores)
        if site in world_centres
        else coast_round(site, float(np.clip(reaches[site], *_REACH_LIMITS_M)), points, shores)
        for site in drawn
    }
    more = f". Only the first {MOST_COASTS} sites have one." * (len(reaches) > len(drawn))
    return Maps(coasts, CREDIT + more)
