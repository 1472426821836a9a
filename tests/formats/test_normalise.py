import json
import math
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.formats.tables.reading import column, rejections, table
from trackbeam.config import Config
from trackbeam.errors import TrackbeamError
from trackbeam.formats.normalise import normalise
from trackbeam.schema.detections import DETECTIONS, REJECTED


def check(content, **settings):
    return normalise(content, Config(**settings), "plots")


def renamed(*names):
    return pa.Table.from_arrays([pa.array([2.0])] * len(names), list(names))


@pytest.mark.parametrize("rows", [0, 2])
def test_results_have_the_checked_schemas(rows):
    reading = check(table(2, other=[1, 2]).slice(0, rows))
    assert (reading.detections.schema, reading.rejected.schema) == (DETECTIONS, REJECTED)
    assert column(reading, "place") == [1, 2][:rows]


@pytest.mark.parametrize(
    ("names", "settings", "metres", "degrees"),
    [
        (["Track ID", " TIME ", "Range (km)", "Azimuth [°]"], {}, 2000, 2),
        (["trackId", "Timestamp", "rangeNM", "azimuth_rad"], {}, 3704, math.degrees(2)),
        (["track-number", "time (s)", "Slant range in feet", "AZIMUTHDEG"], {}, 0.6096, 2),
        (
            ["track_id", "time", "RHO", "THETA"],
            {"range_unit": "nm", "azimuth_unit": "deg"},
            3704,
            2,
        ),
        (["track_id", "time", "d_km", "azimuth_deg"], {"columns": {"range": "D km"}}, 2000, 2),
        (["track_id", "time", "range_m", "azimuth_deg", "rho", "range_rate"], {}, 2, 2),
    ],
)
def test_headers_give_roles_and_units(names, settings, metres, degrees):
    reading = check(renamed(*names), **settings)
    assert column(reading, "range_m") == [metres]
    assert column(reading, "azimuth_deg") == [degrees]


def test_azimuth_from_east_is_turned_to_clockwise_from_north():
    reading = check(table(azimuth_deg=[0.0, 90.0, 180.0, -90.0]), azimuth_from="east")
    assert column(reading, "azimuth_deg") == [90, 0, 270, 180]


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        (table(range_m=None, range=[1]), {}, r"unit of column 'range': add --range-unit m\|km"),
        (table(height=[1]), {}, "--height-unit .* or --column height=none"),
        (table(), {"range_unit": "nm"}, "'range_m' is in m, but --range-unit says nm"),
        (table(range_km=[1]), {}, r"more than one range column \('range_m', 'range_km'\)"),
        (table(track_id=None, TN=[1]), {}, "among 'time', .*'TN': add --column track_id=HEADER"),
        (table(), {"columns": {"time": "when"}}, "no column 'when'"),
        (table(), {"columns": {"time": "time", "track_id": "time"}}, "two roles"),
        (table(), {"keep": ["x"]}, "no column 'x', which --keep names"),
        (table(sensor_x_m=[1]), {}, "--column sensor_y=HEADER"),
        (table(range_m=[[1.0]]), {}, "holds list.* cannot be read as the range"),
        (table(time=[True]), {}, "holds bool"),
        (table(), {"time_zone": "Mars/Olympus"}, "--time-zone takes a name"),
    ],
)
def test_a_bad_schema_names_its_remedy(content, settings, message):
    with pytest.raises(TrackbeamError, match=message):
        check(content, **settings)


def test_flight_levels_are_heights_unless_turned_off():
    reading = check(table(FL=[100.0, None]))
    assert column(reading, "height_m") == [3048, None]
    assert "--column height=none" in reading.notices[0]
    assert check(table(FL=[100.0]), columns={"height": "none"}).detections.schema == DETECTIONS


@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        (pa.array(["007", " 7 ", "NA", "", None]), ["007", "7", "NA"]),
        (pa.array(["007", None], pa.large_string()).dictionary_encode(), ["007"]),
        (pa.array(["007", " "], pa.string_view()), ["007"]),
        (pa.array([2**64 - 1, None], pa.uint64()), [str(2**64 - 1)]),
        (pa.array([7, None]).dictionary_encode(), ["7"]),
        (pa.array([7.0, 1e15, 7.5, math.nan, None]), ["7", "1000000000000000", "7.5"]),
        (pa.chunked_array([[b"7"], [None]], pa.binary()), ["7"]),
        (pa.nulls(2), []),
    ],
)
def test_track_ids_become_text(ids, expected):
    reading = check(table(track_id=ids))
    assert column(reading, "track_id") == expected
    assert rejections(reading, "reason") == [("no_track_id",)] * (len(ids) - len(expected))


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("range_m", math.nan, "range_m is 'nan', which is not a number."),
        ("range_m", None, "range_m is missing."),
        ("range_m", -1.0, "range_m is -1.0, which is negative."),
        ("range_m", 2e9, "range_m is 2000000000.0, which is outside 0 to 1e+09 m."),
        ("range_m", "1,234", "range_m is '1,234', which is not a number with '.' as its --dec"),
        ("range_m", "5 km", "range_m is '5 km', which is not a number"),
        ("azimuth_deg", -math.inf, "azimuth_deg is '-inf', which is not finite."),
        ("height_m", "high", "height_m is 'high', which is not a number"),
        ("range_sigma_m", 0.0, "range_sigma_m is 0.0, which is outside 1e-09 to 1e+07 m."),
        ("azimuth_sigma_deg", 181, "azimuth_sigma_deg is 181, which is outside 1e-12 to 180 deg."),
        ("track_id", 2.0**60, "too large a float"),
    ],
)
def test_a_bad_value_rejects_its_row_alone(name, value, message):
    reading = check(table(**{name: ["1" if isinstance(value, str) else 1, value]}))
    assert column(reading, "place") == [1]
    ((reason, sentence, place, raw),) = rejections(reading, "reason", "message", "place", "raw")
    assert (reason, place) == ("invalid", 2)
    assert message in sentence
    assert str(json.loads(raw, parse_constant=pytest.fail)[name]) == str(value)


def test_optional_values_may_be_missing_but_not_a_sensor_position():
    heights, east = ["N/A", "", "nan", "5"], [1.0, 1.0, 1.0, None]
    reading = check(table(height_m=heights, sensor_x_m=east, sensor_y_m=[0] * 4))
    assert column(reading, "height_m") == [None] * 3
    assert rejections(reading, "message", "height_m") == [("sensor_x_m is missing.", 5)]


@pytest.mark.parametrize(
    ("text", "decimal", "number"),
    [
        (" +1.5e3 ", None, 1500),
        ("1,234.5", None, 1234.5),
        ("1,234", ".", 1234),
        ("1'234.5", None, 1234.5),
        ("1.234,5", ",", 1234.5),
        ("1\N{NO-BREAK SPACE}234,5", ",", 1234.5),
        ("\N{MINUS SIGN},5", ",", -0.5),
        ("-725.5°", None, -725.5),
        (Decimal("0.1"), None, 0.1),
    ],
)
def test_numbers_as_people_write_them(text, decimal, number):
    assert column(check(table(azimuth_deg=[text]), decimal=decimal), "azimuth_deg") == [number]


def test_kept_columns_follow_their_rows():
    content = table(range_m=[-1, 1], Name=pa.array(["x", "y"]).dictionary_encode())
    reading = normalise(content, Config(keep=["name"]), "plots", np.array([10, 20]))
    assert reading.detections.select(["place", "kept:name"]).to_pylist() == [
        {"place": 20, "kept:name": "y"}
    ]
    assert json.loads(reading.rejected["raw"][0].as_py())["Name"] == "x"


NUMBERS = st.none() | st.floats().map(repr) | st.text("0123456789.,+-e nafi", max_size=7)
TIMES = NUMBERS | st.from_regex(
    r"\A20[0-9]{2}-0[1-2]-[0-3][0-9]([T ][0-2][0-9](:[0-6]0(:[0-6]0(\.[0-9]{0,10})?)?)?)?"
    r"(Z|\+0[0-9](:?30)?|\+23:00)?\Z"
)


@given(st.lists(st.tuples(TIMES, NUMBERS), min_size=1, max_size=6), st.sampled_from([None, ","]))
def test_a_row_is_read_as_if_it_were_alone(rows, decimal):
    moments, ranges = (pa.array(each, pa.string()) for each in zip(*rows, strict=True))
    content, config = table(time=moments, range_m=ranges), Config(decimal=decimal)
    whole = normalise(content, config, "plots")
    alone = [
        normalise(content[i : i + 1], config, "plots", np.array([i + 1])) for i in range(len(rows))
    ]
    assert len(whole.detections) + len(whole.rejected) == len(rows)
    for part in ("detections", "rejected"):
        expected = [row for each in alone for row in getattr(each, part).to_pylist()]
        assert getattr(whole, part).to_pylist() == expected
