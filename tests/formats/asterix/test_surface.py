"""CAT010 reports that have a position but no beam, as multilateration sends them."""

import numpy as np
import pyarrow as pa
import pyproj
import pytest
from asterix.generated import Cat_010_1_1

from tests.formats.asterix.samples import NOON, SENSOR, block, record, rejections, ticks
from tests.formats.recorded import read_files
from trackbeam import Config, filter_table
from trackbeam.schema.detections import Mark, marked
from trackbeam.schema.geometry import horizontal_range, on_earth

SITE = (47.46, 8.55, 450.0)


def report(**items):
    usual = {"010": SENSOR, "000": 1, "140": ticks(NOON), "161": (0, 7), "220": 0x4A08EB}
    return block(10, record(Cat_010_1_1.cv_record, usual | {k[1:]: v for k, v in items.items()}))


def wgs84(latitude, longitude):
    return tuple(round(angle * 2**31 / 180) % 2**32 for angle in (latitude, longitude))


def in_plane(reading, site_height=0.0):
    slant, azimuth, height = (
        reading.detections[name].to_numpy() for name in ("range_m", "azimuth_deg", "height_m")
    )
    level = horizontal_range(slant, np.nan_to_num(height - site_height))
    return level * np.sin(np.radians(azimuth)), level * np.cos(np.radians(azimuth)), height


@pytest.mark.parametrize("site", [None, SITE])
@pytest.mark.parametrize("spell", [bytes, lambda data: data.hex() + "\n"], ids=["binary", "hex"])
def test_x_and_y_come_back_exactly_even_aloft_and_at_the_origin(site, spell):
    points = [(1004, -2004), (-1, -1), (0, 0), (-32_768, 32_767)]
    data = b"".join(report(i042=(x % 2**16, y % 2**16), i091=160) for x, y in points)
    reading = read_files(spell(data), site=site)
    x, y, height = in_plane(reading, site[2] if site else 0)
    assert np.column_stack([x, y]) == pytest.approx(np.array(points), abs=1e-4)
    assert height == pytest.approx(304.8 + (site[2] if site else 0))
    assert marked(reading.detections, Mark.PLACED).all()
    assert reading.detections["aircraft_address"].to_pylist() == ["4A08EB"] * 4


@pytest.mark.parametrize("site", [SITE, (-33.95, -70.79, 0.0)])
def test_wgs84_needs_a_site(site):
    longitude, latitude, _ = pyproj.Geod(ellps="WGS84").fwd(site[1], site[0], 200, 3000)
    data = report(i041=wgs84(latitude, longitude)) + report(i041=wgs84(100, 0))
    reading = read_files(data, site=site)
    x, y, height = in_plane(reading)
    assert np.hypot(x, y) == pytest.approx(3000, abs=0.3)
    found = np.concatenate(on_earth(site, x, y, height)[:2])
    assert found == pytest.approx([latitude, longitude], abs=1e-7)
    assert rejections(reading) == [("invalid", len(data) // 2 + 3)]
    assert "--site" in read_files(data).rejected["message"][0].as_py()


def test_a_measured_range_comes_before_x_and_y_and_those_before_wgs84():
    others = {"i042": (30, 40), "i041": wgs84(1, 1)}
    reading = read_files(report(i040=(700, 0), **others) + report(**others), site=SITE)
    assert reading.detections["range_m"].to_pylist() == [700, 50]
    assert marked(reading.detections, Mark.PLACED).tolist() == [False, True]


def test_calibration_serves_positions_that_have_no_beam_even_at_the_origin():
    """Errors of 4 m in x and y. Every vehicle drives through the origin, and one parks on it."""
    random, seconds = np.random.default_rng(0), np.arange(-60.0, 60)
    velocities = random.normal(0, 5, (40, 1, 2)) * (np.arange(40) > 0)[:, None, None]
    truth = (velocities * seconds[:, None]).reshape(-1, 2)
    x, y = np.round(truth + random.normal(0, 4, truth.shape)).T
    plots = {"track_id": np.repeat(np.arange(40), 120), "time": np.tile(seconds, 40)}
    estimates, rejected = filter_table(pa.table(plots | {"x_m": x, "y_m": y}))
    rows = estimates.to_pandas().astype({"track_id": int}).sort_values(["track_id", "time"])
    squares = ((rows[["x_m", "y_m"]].to_numpy() - truth) ** 2).sum(axis=1)
    assert (len(rejected), rows.groupby(["track_id", "segment_start"]).ngroups) == (0, 40)
    for wanted in (np.hypot(*truth.T) < 20, np.hypot(*truth.T) >= 20):
        assert squares[wanted].mean() < 0.4 * 32
        assert 0.4 < (squares / (rows.cov_x_x + rows.cov_y_y))[wanted].mean() < 1.5


def test_a_given_position_is_not_moved_by_the_filtering_of_its_height():
    heights = np.random.default_rng(0).integers(100, 200, 30).tolist()
    data = b"".join(
        report(i140=ticks(NOON + n), i042=(50 + n, 80), i091=height)
        for n, height in enumerate(heights)
    )
    config = Config(site=SITE, sensor="ground")
    rows = (
        filter_table(read_files(data, site=SITE).detections, config)[0].sort_by("time").to_pandas()
    )
    assert rows.plot_x_m.to_numpy() == pytest.approx(50 + np.arange(30), abs=1e-3)
    assert rows.plot_y_m.to_numpy() == pytest.approx(80, abs=1e-3)
