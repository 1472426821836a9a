import numpy as np
import pyproj
import pytest
import shapely

from trackbeam.output.report import world_shores
from trackbeam.output.report.coast import coast_round

# A site, its reach, and places that are on land and in the water.
PLACES = {
    "the Solent": (
        (50.78, -1.09),
        40e3,
        [(50.72, -1.2), (50.80, -1.07)],
        [(50.76, -1.2), (50.815, -1.12)],
    ),
    "Barcelona": (
        (41.30, 2.10),
        280e3,
        [(41.29, 2.09), (39.6, 3.0)],
        [(41.27, 2.11), (41.32, 2.16)],
    ),
    "the antimeridian": (
        (-16.8, 179.9),
        90e3,
        [(-16.6, 179.4), (-16.8, -179.95)],
        [(-17.1, -179.8)],
    ),
    "the Caspian": ((40.4, 49.85), 150e3, [(40.5, 49.5)], [(40.0, 50.8)]),
    "the far north": ((87.0, -40.0), 600e3, [(82.5, -35.0)], [(88.0, 100.0)]),
    "inland": ((47.0, 19.0), 20e3, [(47.1, 19.1)], []),
    "mid-ocean": ((30.0, -40.0), 20e3, [], [(30.1, -40.1)]),
}


def is_inside(rings, x, y):
    lots = np.split(rings, np.flatnonzero(np.isnan(rings[:, 0])) + 1)[:-1]
    return sum(shapely.contains_xy(shapely.Polygon(ring[:-1]), x, y) for ring in lots) % 2


@pytest.mark.parametrize("name", PLACES)
def test_known_places_are_on_land_or_in_the_water(name):
    site, reach_m, ashore, afloat = PLACES[name]
    coast = coast_round((*site, 0), reach_m, 20_000, world_shores.world_shores())
    assert len(coast.land) <= 20_000
    for latitude, longitude in ashore + afloat:
        bearing, _, metres = pyproj.Geod(ellps="WGS84").inv(site[1], site[0], longitude, latitude)
        x, y = metres * np.sin(np.radians(bearing)), metres * np.cos(np.radians(bearing))
        assert is_inside(coast.sea, x, y)
        assert is_inside(coast.land, x, y) == ((latitude, longitude) in ashore), (
            latitude,
            longitude,
        )


def test_shores_are_read_as_shapely_reads_them_and_kept(tmp_path, monkeypatch):
    lake = shapely.box(0, 0, 9, 8).difference(shapely.box(1, 2, 3, 4))
    world = shapely.MultiPolygon([lake, shapely.Polygon([(20, 0), (21, 0), (20, -5)])])
    calls = []

    def unpacked():
        calls.append(None)
        return world_shores.read_multipolygon(world.wkb)

    monkeypatch.setattr(world_shores, "_unpacked", unpacked)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for _ in range(2):
        points, rings = world_shores.world_shores()
        assert np.array_equal(points, shapely.get_coordinates(world))
        assert rings["high"].tolist() == [[9, 8], [3, 4], [21, 0]]
    assert len(calls) == 1

    (file,) = tmp_path.rglob("rings.npy")
    for cache in (tmp_path, file):  # Damaged, then where no folder can be made.
        file.write_bytes(file.read_bytes()[:-9])
        monkeypatch.setenv("XDG_CACHE_HOME", str(cache))
        assert len(world_shores.world_shores().rings) == 3
    assert len(calls) == 3
