import datetime as dt
from fractions import Fraction

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.formats.tables.reading import rejections, table, times
from trackbeam.config import Config
from trackbeam.formats.normalise import normalise

TEN = "2023-05-02T10:15:00"
UNIX = 1_683_022_500
MADRID = {"time_zone": "Europe/Madrid"}


def check(time, header="time", date_column=None, **settings):
    time = time if isinstance(time, pa.Array | list) else [time]
    content = table(**{"time": None, header: time, "date": date_column})
    return normalise(content, Config(**settings), "plots")


@pytest.mark.parametrize(
    ("time", "settings"),
    [
        ("2023-05-02T10:15:00Z", MADRID),
        ("2023-05-02 10:15", {}),
        (" 2023-05-02t12:15:00.000+0200 ", {}),
        ("2023-05-02 05:15:00 -05", {}),
        ("2023-05-02 15:45:00 GMT+5:30", {}),
        ("2023-05-02 12:15:00 CEST", {}),
        ("2023-05-02 12:15:00 +0200 CEST", {}),
        ("2023-05-02T12:15+02:00[Europe/Madrid]", {}),
        ("2023-05-02 12:15:00", MADRID),
        ("2023-05-02 12:15:00", {"time_zone": "+02:00"}),
        ("20230502T101500Z", {}),
        ("2023/5/2 10:15:00 AM", {}),
        ("02.05.2023 10.15.00", {}),
        ("02/05/23 10:15", {"date_order": "dmy"}),
        ("5/2/2023, 12:15:00 p.m.", {"date_order": "mdy", **MADRID}),
        ("02-May-2023 10:15:00", {}),
        ("May 2nd, 2023 at 10:15", {}),
        ("Tue, 02 May 2023 10:15:00 GMT", {}),
        ("Tue May  2 10:15:00 UTC 2023", {}),
        ("Tue May  2 10:15:00 2023", {}),
        ("10:15:00:000", {"date": "2023-05-02"}),
        ("12:15", {"date": "2023-05-02", **MADRID}),
        (dt.time(10, 15), {"date": "2023-05-02"}),
        (36_900, {"date": "2023-05-02"}),
        (86_400 + 36_900, {"date": "2023-05-01"}),
        (UNIX, {"date": "2001-01-01", **MADRID}),
        (str(UNIX), {}),
        (UNIX * 1000, {"time_unit": "ms"}),
        (f"{UNIX}000000499", {"time_unit": "ns"}),
        (UNIX * 1e6, {"header": "time_us"}),
        (615, {"header": "Time (min)", "date": "2023-05-02"}),
        ("2023-05-02 10:15", {"header": "time_utc", **MADRID}),
        ("2023-05-02 12:15", {"header": "Time (UTC+2)"}),
        ("10:15:00", {"header": "Time (hh:mm:ss)", "date_column": ["2.5.2023"]}),
        (36_900.0, {"date_column": [dt.date(2023, 5, 2)]}),
        ("10:15", {"date_column": [20230502]}),
        (TEN, {"date_column": ["unknown"]}),
        (pa.array([UNIX], pa.timestamp("s", "Asia/Tokyo")), MADRID),
        (pa.array([(UNIX + 7200) * 10**9], pa.timestamp("ns")), MADRID),
    ],
)
def test_spellings_of_one_moment(time, settings):
    assert times(check(time, **settings)) == [TEN]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("00:01:03:180", "1970-01-01T00:01:03.180000"),
        ("00:01:03:5", "1970-01-01T00:01:03.005000"),
        ("00:01:03,5", "1970-01-01T00:01:03.500000"),
        ("12:05 AM", "1970-01-01T00:05:00"),
        ("13/02/2024 3:04 PM", "2024-02-13T15:04:00"),
        ("2016-12-31T23:59:60Z", "2017-01-01T00:00:00"),
        ("2016-12-31 24:00", "2017-01-01T00:00:00"),
    ],
)
def test_corners_of_the_clock(text, expected):
    assert times(check(text)) == [expected]


def test_a_tie_rounds_alike_in_every_spelling():
    spellings = [
        f"{TEN}.8515625Z",
        "2.5.2023 10:15:00.8515625",
        f"{UNIX}.8515625",
        "10:15:00.8515625",
    ]
    typed = [UNIX + 109 / 128, pa.array([UNIX * 10**9 + 851_562_500], pa.timestamp("ns"))]
    read = {times(check(time, date="2023-05-02"))[0] for time in (*spellings, *typed)}
    assert read == {f"{TEN}.851562"}


def test_times_of_day_run_on_across_midnight():
    reading = check(["23:59:58", "00:00:02"], date="2023-05-02")
    assert times(reading) == ["2023-05-02T23:59:58", "2023-05-03T00:00:02"]


@pytest.mark.parametrize(
    ("time", "settings", "message"),
    [
        (UNIX * 1000, {}, "--time-unit ms"),
        (2**63 - 1, {}, "too large"),
        (float("inf"), {}, "outside the years"),
        (pa.array([2**62], pa.timestamp("s")), {}, "outside the years"),
        (pa.array([None], pa.timestamp("us")), {}, "time is missing"),
        ("01/02/2024 10:00", {}, "--date-order"),
        ("24-05-13 10:00", {}, "--date-order"),
        ("13/02/2024 10:00", {"date_order": "mdy"}, "not a time"),
        ("2023-02-30 10:00", {}, "not a time"),
        ("2023-05-02 10:15 CST", {}, "--time-zone"),
        ("15:30.5", {}, "not a time"),
        ("25:00:00", {}, "not a time"),
        ("13:00 PM", {}, "not a time"),
        ("2023-10-29 02:30", MADRID, "skipped or repeated"),
        ("2023-03-26 02:30", MADRID, "skipped or repeated"),
        ("10:00", {"date_column": ["soon"]}, "date is 'soon', which is not a date"),
        ("10:00", {"date_column": ["1/2/2024"]}, "date is '1/2/2024', which may have the day"),
    ],
)
def test_what_is_not_plainly_a_time_is_rejected(time, settings, message):
    ((reason, sentence),) = rejections(check(time, **settings), "reason", "message")
    assert reason == "invalid"
    assert message in sentence


@given(st.floats(-4e9, 4e9))
def test_unix_seconds_round_to_the_nearest_microsecond(seconds):
    (micros,) = check(seconds).detections["time"].cast(pa.int64()).to_pylist()
    assert abs(micros - Fraction(seconds) * 10**6) <= Fraction(1, 2) + Fraction(1, 10**9)


@given(
    st.lists(
        st.tuples(
            st.datetimes(dt.datetime(1900, 1, 1), dt.datetime(2200, 1, 1)),
            st.integers(-48, 56),
            st.sampled_from(["%Y-%m-%dT%H:%M:%S.%f%z", "%d %b %Y %I:%M:%S.%f %p %z"]),
        ),
        min_size=1,
    )
)
def test_mixed_zones_and_spellings_agree_with_the_standard_library(rows):
    texts = [
        moment.replace(tzinfo=dt.UTC)
        .astimezone(dt.timezone(dt.timedelta(minutes=15 * quarters)))
        .strftime(spelling)
        for moment, quarters, spelling in rows
    ]
    assert times(check(texts)) == [moment.isoformat() for moment, _, _ in rows]
