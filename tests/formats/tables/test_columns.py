import math

import pytest

from tests.formats.tables.paths import each_path, warned
from tests.formats.tables.reading import HEADER, column, read, rejections, stored, table, values
from trackbeam.errors import TrackbeamError
from trackbeam.schema.detections import DETECTIONS


@each_path()
def test_sac_and_sic_name_the_radar(path):
    reading = path(table(SAC=[7, 7, None], SIC=[9, 10, None]))
    assert column(reading, "sensor_id") == ["7/9", "7/10", None]


@pytest.mark.parametrize(
    ("headers", "cells", "settings", "expected"),
    [
        ("SAC,SIC", "007,009", {}, "7/9"),
        ("sac,sic", "7.0,9.0", {}, "7/9"),
        ("I048/010 SAC,I048/010 SIC", "0x14,0x81", {}, "20/129"),
        ("area,code", "7,9", {"columns": {"sac": "area", "sic": "code"}}, "7/9"),
        ("SAC/SIC", "7/9", {}, "7/9"),
        ("SAC,SIC,sensor_id", "7,9,north", {}, "north"),
        ("SAC,SIC", "7,9", {"columns": {"sensor_id": "SIC"}}, "9"),
        ("SAC,SIC", "7,9", {"columns": {"sensor_id": "none"}}, None),
    ],
)
def test_sac_and_sic_as_exports_spell_them(headers, cells, settings, expected):
    (row,) = read(f"{HEADER},{headers}\na,0,1,2,{cells}\n", **settings).detections.to_pylist()
    assert row.get("sensor_id") == expected


@each_path()
@pytest.mark.parametrize(
    ("columns", "name", "expected"),
    [
        ({"HEIGHT": ["N/A"], "FL": [100]}, "height_m", 3048),
        ({"height_m": [None], "height_ft": [100]}, "height_m", 30.48),
        ({"height_m": [None], "altitude_m": [50]}, "height_m", 50),
        ({"track_id": [None], "track_number": [5]}, "track_id", "5"),
        ({"range_m": [None], "range_km": [2]}, "range_m", 2000),
        ({"range_m": [None], "azimuth_deg": [None], "x_m": [3], "y_m": [4]}, "range_m", 5),
        ({"sensor_id": [""], "SAC": [1], "SIC": [2]}, "sensor_id", "1/2"),
        ({"range_sigma": [None]}, "range_m", 100),
    ],
)
def test_an_empty_column_never_hides_a_full_one(path, columns, name, expected):
    reading = path(table(**columns))
    assert column(reading, name) == [expected]
    assert warned(reading) == []


def test_a_column_is_empty_only_if_it_is_to_the_end():
    rows = 40_000
    content = table(track_id=[None] * rows + ["a"], track_number=[1] * (rows + 1))
    assert column(read(stored(content)), "track_id") == ["a"]
    with pytest.raises(TrackbeamError, match="unit of column 'HEIGHT'"):
        read(stored(table(HEIGHT=[None] * rows + [5], FL=[1] * (rows + 1))))


def test_a_row_does_not_fall_back_on_what_its_file_has_no_need_of():
    spare = '"time": 0, "x_m": 1, "y_m": 1, "icao24": "4a08e1"'
    polar = '"range_m": 9, "azimuth_deg": 9'
    lines = [f'"track_id": 1, {polar}', polar, '"track_id": 1']
    reading = read("".join(f"{{{spare}, {line}}}\n" for line in lines))
    assert column(reading, "range_m") == [9]
    assert rejections(reading, "reason") == [("no_track_id",), ("invalid",)]


@each_path()
def test_each_row_takes_the_best_height_that_it_has(path):
    content = table(
        elevation_deg=[30.0, 30.0, 30.0, 30.0, None],
        altitude_ft=[100, 100, 100, None, None],
        FL=[1, 2, None, None, None],
        height_m=[7, None, None, None, None],
    )
    reading = path(content, site="41,2,20")
    assert column(reading, "height_m") == pytest.approx([7, 60.96, 30.48, 70, None], abs=1e-3)
    assert (len(reading.notices), warned(reading)) == (3, [])


def test_an_elevation_counts_from_its_own_radar():
    content = table(sensor_id=["a", "b"], elevation_rad=[math.pi / 6] * 2)
    reading = read(stored(content), radars={"b": {"site": (0, 0, 900)}})
    assert column(reading, "height_m") == pytest.approx([50, 950], abs=1e-3)


@pytest.mark.parametrize(
    ("columns", "settings"),
    [
        ({"altitude_ft": [1], "elevation_deg": [1]}, {"columns": {"height": "none"}}),
        ({"elevation_deg": [1]}, {"columns": {"elevation": "none"}}),
        ({"range_m": None, "ground_m": [1], "alt_m": [1]}, {"columns": {"range": "ground_m"}}),
        ({"antenna_height_m": [9], "true_altitude_m": [9], "altitude_rate": [9]}, {}),
        ({"altitude": [None], "z": [0], "alt_name": ["x"]}, {}),
        ({"x_m": [1], "y_m": [1], "lat": [1], "lon": [1], "true_x_m": [1], "mmsi": [1]}, {}),
    ],
)
def test_what_is_no_height_or_position_changes_nothing(columns, settings):
    reading = read(stored(table(**columns)), **settings)
    assert (reading.detections.schema, reading.notices) == (DETECTIONS, ())


@each_path("pandas")
@pytest.mark.parametrize(
    ("header", "advice", "settings"),
    [
        ("altitude", "add --height-unit m|km|ft|fl,", {"height_unit": "m"}),
        ("H (m)", "add --column height='H (m)',", {"columns": {"height": "H (m)"}}),
        ("elevation", "add --azimuth-unit deg|rad,", {"azimuth_unit": "deg"}),
    ],
)
def test_an_unused_height_is_warned_of_with_its_remedy(path, header, advice, settings):
    content = table(**{header: [30]})
    (warning,) = warned(path(content))
    assert repr(header) in warning
    assert advice in warning
    mended = path(content, **settings)
    assert warned(mended) == []
    assert column(mended, "height_m") == pytest.approx(
        [50 if header == "elevation" else 30], abs=1e-3
    )
    assert warned(path(table(height_m=[1], **{header: [30]}))) == []


def test_a_bad_altitude_costs_no_detection_unless_it_was_named():
    text = f"{HEADER},alt_ft\na,0,1,2,ground\na,1,1,2,100\n"
    reading = read(text)
    assert column(reading, "height_m") == [None, 30.48]
    assert "cannot be read as heights" in warned(reading)[0]
    assert rejections(read(text, columns={"height": "alt_ft"}), "place") == [(2,)]


def test_spare_heights_have_the_files_decimal_mark():
    text = "track_id;time;range_m;azimuth_deg;height_m;alt_m\na;0;1,5;2;;1.234\na;1;1;2;;1,234\n"
    assert column(read(text), "height_m") == [1234, 1.234]


@each_path()
def test_a_callsign_needs_no_flag(path):
    reading = path(table(**{"Call Sign": ["IBE12 \0\0", "", "N/A", None]}))
    assert column(reading, "callsign") == ["IBE12", None, None, None]
    both = path(table(track_id=None, callsign=["IBE12"]), columns={"track_id": "callsign"})
    assert column(both, "track_id") == column(both, "callsign") == ["IBE12"]


@each_path("pandas")
def test_own_sigmas_are_warned_of_where_they_override(path):
    content = table(range_sigma_m=[10.0], azimuth_sigma_deg=[0.15])
    (warning,) = warned(path(content, range_sigma=50, azimuth_sigma=0.08))
    assert warning.endswith("add --column range_sigma=none --column azimuth_sigma=none.")
    assert warned(path(content)) == warned(path(content, sensor="ground")) == []
    assert warned(path(table(range_sigma_m=[None]), range_sigma=50)) == []


TSHARK = (
    "asterix.048_140_VALUE\tasterix.048_040_RHO\tasterix.048_040_THETA\tasterix.048_161_TRN\n"
    "300\t49.5\t313.5\t1\n301,302\t4,160\t18,220\t2,3\n303.5,304.5\t4.5,60.5\t18.5,22.5\t2,3\n"
)
ROLES = ("time", "range", "azimuth", "track_id")


def test_a_tshark_export_is_sent_back_to_its_capture():
    with pytest.raises(TrackbeamError, match=r"tshark.* give trackbeam the capture itself"):
        read(TSHARK)
    named = dict(zip(ROLES, TSHARK.split(), strict=False))
    reading = read(TSHARK, columns=named, range_unit="m", azimuth_unit="deg")
    assert column(reading, "range_m") == [49.5]
    assert [("the capture itself" in m) for (m,) in rejections(reading, "message")] == [True] * 2
    assert "the capture itself" in warned(reading)[0]


def test_several_values_are_known_under_any_header():
    reading = read(f'{HEADER}\na,1.5,2.5,3.5\n"1,2","1.5,2.5","4.5,60.5","1.5,2"\n')
    assert "several values" in rejections(reading, "message")[0][0]


def test_a_row_of_units_may_have_dashes():
    reading = read(f"{HEADER},altitude\n-,-,[-],,ft\na,0,1,2,100\n")
    assert (column(reading, "height_m"), len(reading.rejected)) == ([30.48], 0)


def test_folder_names_give_ids_that_the_file_lacks():
    content = stored(table(track_id=None, icao24=["4a08e1"]))
    reading = read({"sac=7/sic=09/track_id=5/plots": content})
    assert (column(reading, "sensor_id"), column(reading, "track_id")) == (["7/9"], ["5"])
    content = stored(table(track_id=None, track_number=[1]))
    assert column(read({"track_id=5/plots": content}), "track_id") == ["1"]


def test_an_address_stands_in_for_a_track_id():
    reading = read("icao24,time,range_m,azimuth_deg\n4a08e1,0,1,2\n")
    assert values(reading)[0][0] == "4a08e1"
    assert "'icao24'" in reading.notices[0]


@each_path()
def test_marks_come_back_from_a_replay(path):
    marks, ranges = [None, 5, 3, 1, 2, 2048, 0.5, 3], [1, 1, None, None, 1, 1, 1, -1]
    reading = path(table(trackbeam_marks=marks, range_m=ranges, azimuth_deg=ranges))
    assert column(reading, "marks") == [0, 5, 3]
    assert math.isnan(column(reading, "range_m")[2])
    assert rejections(reading, "reason") == [("invalid",)] * 5
