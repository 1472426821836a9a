import datetime as dt

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.formats.tables.paths import each_path
from tests.formats.tables.reading import HEADER, read, rejections, table, times
from trackbeam.formats.tables.problems import FlagError
from trackbeam.formats.tables.time_column import hhmmss_advice

DAY = {"date": "2024-02-14"}


def csv(moments, header=HEADER):
    return header + "".join(f"\na,{moment},1,2" for moment in moments)


def digits(seconds):
    return [f"{dt.datetime.min + dt.timedelta(seconds=float(s)):%H%M%S.%f}"[:9] for s in seconds]


@each_path()
@pytest.mark.parametrize("moments", [[235958.5, 2.0], ["235958.50", "000002"]])
def test_hhmmss_runs_on_across_midnight(path, moments):
    reading = path(table(time=moments), time_unit="hhmmss", **DAY)
    assert times(reading) == ["2024-02-14T23:59:58.500000", "2024-02-15T00:00:02"]


@given(st.times())
def test_any_time_of_day_is_read_to_the_microsecond(moment):
    text = csv([f"{moment:%H%M%S.%f}"])
    assert times(read(text, time_unit="hhmmss")) == [f"1970-01-01T{moment.isoformat()}"]


@pytest.mark.parametrize("header", ["time_hhmmss", "Time (HHMMSS.ss)", "time_utc_hhmmss"])
def test_a_header_may_state_it(header):
    text = csv(["20240214,91500"], f"track_id,date,{header},range_m,azimuth_deg")
    assert times(read(text)) == ["2024-02-14T09:15:00"]


@pytest.mark.parametrize("other", ["time", "timestamp"])
def test_a_whole_time_is_preferred(other):
    text = csv(["91500,2024-02-14 09:15"], f"track_id,time_hhmmss,{other},range_m,azimuth_deg")
    assert times(read(text)) == ["2024-02-14T09:15:00"]


def test_digits_that_no_clock_shows_are_rejected():
    reading = read(csv([146000, 145860, 250000, -1]), time_unit="hhmmss")
    assert ["hhmmss" in message for (message,) in rejections(reading, "message")] == [True] * 4


@pytest.mark.parametrize(
    ("moments", "settings"),
    [
        (digits(np.arange(53_880, 54_120, 3)), {}),
        ([int(float(each)) for each in digits(np.arange(25_230, 25_290, 2.5))], {}),
        (digits([53_880, 53_883]), DAY),
        (digits([30_000, 30_003]), {}),
        (digits(40_000 + np.random.default_rng(1).uniform(5, 200, 60).cumsum()), {}),
    ],
)
def test_unstated_hhmmss_stops_the_run(moments, settings):
    with pytest.raises(FlagError, match="add --time-unit hhmmss") as caught:
        read(csv(moments), **settings)
    assert caught.value.likely == "hhmmss"
    assert len(read(csv(moments), time_unit="s", **settings).detections) == len(moments)


@given(st.integers(0, 86_400), st.sampled_from([0.1, 1, 2.5, 4, 10, 12, 50, 60, 100]), st.data())
def test_a_steady_count_of_seconds_is_never_taken_for_it(start, step, data):
    seconds = start + step * np.arange(data.draw(st.integers(1, 200)))
    ids = pa.array(["a"] * len(seconds))
    assert hhmmss_advice(pa.array(seconds), None, ids, is_dated=False) is None


def test_nor_is_a_count_with_gaps():
    moments = [30_000, 30_004, 30_008, 30_200, 30_204, 31_000]
    assert len(read(csv(moments), **DAY).detections) == 6


def test_thirds_of_a_second_are_not_a_spreadsheets_days():
    assert len(read(csv(30_000 + np.arange(20) * 4 / 3)).detections) == 20
