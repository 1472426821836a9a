"""What a table says of a plot besides its position."""

import numpy as np
import pyproj
import pytest

from tests.formats.tables.paths import each_path, warned
from tests.formats.tables.reading import column, read, rejections, stored, table
from trackbeam.config import Config
from trackbeam.formats.rows import read_rows
from trackbeam.schema.detections import Mark, marked


def starts(reading):
    return marked(reading.detections, Mark.STARTS_TRACK).tolist()


@each_path()
@pytest.mark.parametrize(
    "spelt",
    [
        [True, False, None],
        [1, 0, None],
        [-1.0, 0.0, None],
        ["TRUE", "False", ""],
        [" yes", "N", "N/A"],
        ["WAHR", "FALSCH", "0"],
        ["1.0", "0.0", None],
    ],
)
def test_new_track_as_people_write_it(path, spelt):
    reading = path(table(**{"New Track": spelt}))
    assert (starts(reading), warned(reading)) == ([True, False, False], [])


def test_rows_may_leave_new_track_out_or_mix_its_types():
    (row,) = table().to_pylist()
    rows = [row | {"new_track": np.True_}, row, row | {"new_track": 0}, row | {"new_track": "y"}]
    assert starts(read_rows(rows, Config(), "rows")) == [True, False, False, True]


@each_path()
def test_a_kept_new_track_loses_no_row_whatever_it_holds(path):
    reading = path(table(new_track=["yes", "track 7"]), keep=["new_track"])
    assert column(reading, "kept:new_track") == ["yes", "track 7"]
    assert starts(reading) == [True, False]
    assert "not true or false" in warned(reading)[0]


def test_a_named_new_track_is_checked_and_none_turns_it_off():
    content = stored(table(first=["1", "2"], new_track=[False, True]))
    reading = read(content, columns={"new_track": "first"})
    assert starts(reading) == [True]
    assert rejections(reading, "message") == [("first is '2', which is not true or false.",)]
    assert starts(read(content, columns={"new_track": "none"})) == [False, False]


@each_path()
def test_only_heights_that_come_from_an_elevation_are_marked(path):
    reading = path(table(height_m=[50.0, None, None], elevation_deg=[1.0, 1.0, None]))
    assert marked(reading.detections, Mark.FROM_ELEVATION).tolist() == [False, True, False]


@pytest.mark.parametrize("site", [(60, 10, 100), (0, -70, 2800), (-78, 166, 0)])
def test_heights_from_elevation_agree_with_proj(site):
    random = np.random.default_rng(1)
    slant, azimuth = random.uniform(0, 450e3, 300), random.uniform(0, 2 * np.pi, 300)
    elevation = np.arcsin(random.uniform(-0.02, np.minimum(1, 15e3 / slant)))
    level = slant * np.cos(elevation)
    topocentric = "+proj=topocentric +ellps=WGS84 +lat_0={} +lon_0={} +h_0={}".format(*site)
    to_globe = pyproj.Transformer.from_pipeline(
        f"+proj=pipeline +step +inv {topocentric} +step +inv +proj=cart +ellps=WGS84"
    )
    heights = to_globe.transform(
        level * np.sin(azimuth), level * np.cos(azimuth), slant * np.sin(elevation)
    )[2]
    content = table(range_m=slant, azimuth_deg=np.degrees(azimuth), elevation_rad=elevation)
    assert column(read(stored(content), site=site), "height_m") == pytest.approx(heights, abs=5)
