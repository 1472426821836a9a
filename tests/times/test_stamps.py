"""Loggers' stamps, which must mean what they do in a table."""

import datetime as dt
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.formats.tables.reading import column, read, stored, table
from trackbeam.config import Config
from trackbeam.times.stamps import Stamps

NIGHT = dt.datetime(2024, 6, 13, 22, 15, 0, 250_000, dt.UTC)


def stamp(prefix, **given):
    config = Config(**given)
    seconds, refused = Stamps(config, config.date).read([prefix])
    return refused.get(0) or seconds[0]


@pytest.mark.parametrize(
    ("spelt", "zone"),
    [
        ("6/13/2024 10:15:00.25 PM", None),
        ("6/13/2024, 10:15:00.25\u202fp.m.", None),
        ("2024-06-14 00:15:00,250 CEST", None),
        ("2024-06-14T00:15:00.25+02", None),
        ("20240614T001500.25+02:00", None),
        ("2024-06-13 17:15:00.25 -0500", None),
        ("2024-06-13 17:15:00.25 CDT", "America/Chicago"),
        ("14.06.2024 00.15.00.25", "Europe/Berlin"),
        ("2024:165:22:15:00.2500", None),
        ("2024-165T22:15:00.25Z", None),
        ("Thu Jun 13 22:15:00.25 UTC 2024", None),
        ("14/Jun/2024:00:15:00.25 +0200", None),
        ("13 June 2024 22:15:00:250", None),
        ("1718316900.25", None),
    ],
)
def test_a_stamp_reads_as_it_does_in_a_table(spelt, zone):
    assert column(read(stored(table(time=[spelt])), time_zone=zone), "time") == [NIGHT]
    for prefix in ("{} ", "[{}] HOST 10.0.0.1:8600: ", "arpa\t{}\t", "{},2,COM3,", "{} west "):
        assert stamp(prefix.format(spelt), time_zone=zone) == NIGHT.timestamp()


@pytest.mark.parametrize(
    ("spelt", "words"),
    [
        ("2024-06-13 17:15:00 CDT", "--time-zone"),
        ("2024-06-13 17:15:00 Europe/Oslo", "not a time"),
        ("2024-13-13 10:15:00", "not a time"),
        ("2023-366 10:15:00", "not a time"),
        ("13 Juni 2024 10:15:00", "not a time"),
        ("6/13/2024 22:15:00 PM", "not a time"),
        ("06/03/2024 10:15:00", "--date-order"),
        ("Jun 13 10:15:00", "--date"),
        ("13/06/2024 10:15", "no seconds"),
    ],
)
def test_a_stamp_is_never_read_in_part(spelt, words):
    refusal = stamp(f"{spelt} COM3 ")
    assert repr(spelt) in refusal
    assert words in refusal


def test_what_a_stamp_leaves_out():
    assert stamp("10:15:00 PM ") == 80_100
    assert stamp("Jun 13 22:15:00.25 bridge: ", date="2024-06-01") == NIGHT.timestamp()
    assert stamp("01:00:00 ", time_zone="Europe/Oslo", date="2024-06-13") == 82_800
    assert "--date" in stamp("01:00:00 ", time_zone="Europe/Oslo")
    assert math.isnan(stamp("00:11:22:33:44:55 192.168.1.10:10110 "))


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.datetimes(dt.datetime(1990, 1, 1), dt.datetime(2060, 1, 1)),
    st.integers(-48, 56),
    st.sampled_from(["%Y-%m-%dT%H:%M:%S.%f%z", "%m/%d/%Y %I:%M:%S,%f %p %z", "%Y:%j:%X.%f %z"]),
)
def test_stamps_agree_with_strftime(time, quarters, pattern):
    time = time.replace(tzinfo=dt.timezone(dt.timedelta(minutes=15 * quarters)))
    seconds = stamp(f"rx {time.strftime(pattern)} ", date_order="mdy")
    assert seconds == pytest.approx(time.timestamp(), abs=1e-6, rel=0)
