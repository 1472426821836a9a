"""What a table says of a plot besides its position."""

import json

import numpy as np
import pyarrow as pa
import pyproj
import pytest

from tests.formats.tables.paths import each_path, warned
from tests.formats.tables.reading import column, read, rejections, stored, table
from trackbeam.config import Config
from trackbeam.formats.messages import json_messages
from trackbeam.formats.rows import read_json, read_rows
from trackbeam.queues.replay import _as_input
from trackbeam.schema.detections import Mark, marked
from trackbeam.tracking.step import END_OF_TIME, advance
from trackbeam.tracking.tracks import Tracks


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


SITE = (52.0, 4.0, 0.0)
POSITIONS = {
    "polar": {"range_m": 100.0, "azimuth_deg": 45.0},
    "plane": {"x_m": 100.0, "y_m": 45.0, "sensor_x_m": 1.0, "sensor_y_m": 1.0},
    "globe": {"latitude": 52.01, "longitude": 4.01},
}


def ending(position):
    """Track `a` ends with its second plot, and again with a bare end after its fourth."""
    rows = [{"track_id": "a", "time": float(second), **position} for second in range(6)]
    rows[1]["end_of_track"], rows[2]["end_of_track"] = True, False
    rows[4] = {"track_id": "a", "time": 4.0, "end_of_track": True}
    return rows


def segments(reading, **settings):
    assert rejections(reading, "message") == []
    step = advance(Tracks(), reading.detections, END_OF_TIME, Config(**settings))
    starts = [start.timestamp() for start in step.estimates["segment_start"].to_pylist()]
    return starts, step.rejected["reason"].to_pylist()


@each_path()
@pytest.mark.parametrize("position", POSITIONS.values(), ids=POSITIONS)
def test_end_of_track_ends_it_after_the_row_with_or_without_a_position(path, position):
    rows = [dict.fromkeys([*position, "end_of_track"]) | row for row in ending(position)]
    reading = path(pa.Table.from_pylist(rows), site=SITE)
    assert segments(reading) == ([0, 0, 2, 2, 5], ["no_detection"])


@pytest.mark.parametrize("position", POSITIONS.values(), ids=POSITIONS)
def test_a_bare_end_may_leave_its_keys_out_and_survives_a_replay(position):
    config, lines = Config(site=SITE), [json.dumps(row) for row in ending(position)]
    in_a_file = read("\n".join(lines), site=SITE)
    replayed = read_json(json_messages(_as_input(in_a_file.detections)), config, "queue", range(6))
    for reading in (read_json(lines, config, "queue", range(6)), in_a_file, replayed):
        assert segments(reading) == ([0, 0, 2, 2, 5], ["no_detection"])


@each_path("csv", "parquet", "jsonl")
@pytest.mark.parametrize("columns", [{}, {"range": "rho", "azimuth": "theta"}])
def test_a_table_of_nothing_but_ends_needs_no_position_columns(path, columns):
    content = table(range_m=None, azimuth_deg=None, end_of_track=[True])
    reading = path(content, range_unit="nm", azimuth_unit="deg", columns=columns)
    assert segments(reading) == ([], ["no_detection"])


def test_a_row_that_ends_nothing_is_still_told_which_columns_it_lacks():
    rows = [{"track_id": "a", "time": 0, "dist": 1, "end_of_track": False}]
    assert "--column range=HEADER" in rejections(read_rows(rows, Config(), "rows"), "message")[0][0]


@each_path()
def test_half_a_position_or_a_garbled_one_is_no_bare_end(path):
    content = table(range_m=["5", "far"], azimuth_deg=[None, "?"], end_of_track=[True, True])
    assert rejections(path(content), "reason") == [("invalid",)] * 2


def test_a_bare_end_that_comes_twice_is_a_duplicate():
    rows = ending(POSITIONS["polar"])
    reading = read_rows([*rows, rows[4]], Config(), "rows")
    assert segments(reading) == ([0, 0, 2, 2, 5], ["no_detection", "duplicate"])
