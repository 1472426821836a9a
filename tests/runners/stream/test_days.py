"""The day that a stream gives to times of day."""

import dataclasses
import datetime as dt
import io
import json
import math

import numpy as np
import pytest

from benchmarks.asterix_writer import write_cat048
from tests.plots import CONFIG
from tests.runners.stream.simulated import job_in
from trackbeam.output.summary import Tally
from trackbeam.queues.interface import Fetch, Messages
from trackbeam.streaming.source import Source

HOUR, DAY = 3600, 86_400
TODAY = dt.datetime(2024, 5, 2, tzinfo=dt.UTC).timestamp()


def asterix(second):
    file, one = io.BytesIO(), np.ones(1)
    write_cat048(file, 0x1481, one.astype(int), one * second, one * 9e3, one, 350)
    return file.getvalue()


def text(second):
    time = str(dt.timedelta(seconds=second)).zfill(8)
    return json.dumps({"track_id": "7", "time": time, "range_m": 9e3, "azimuth_deg": 1}).encode()


def dates(tmp_path, encode, reads, date=None, stored=lambda state: state):
    """Each read is (second of the day, the broker's time) pairs, and is followed by a restart."""
    job = job_in(tmp_path, config=dataclasses.replace(CONFIG, date=date))
    state, tally, days = {}, Tally(), []
    for read in reads:
        source = Source(job, "job", state, [], tally)
        seconds, stamps = zip(*read, strict=True)
        messages = Messages(list(map(encode, seconds)), list(range(len(read))), list(stamps))
        assert source.take(Fetch({0: messages}, {0: 0}), 1.0) == []
        times = source.release(drain=True).detections.sort_by("place")["time"].to_pylist()
        days += [str(time.date()) for time in times]
        state = stored(json.loads(json.dumps(source.to_dict())))
    return days, " ".join(tally.notices)


def live(start, count=4):
    return [((start + n) % DAY, TODAY + start + n + 0.7) for n in range(count)]


@pytest.mark.parametrize("encode", [asterix, text])
def test_a_live_sensor_takes_the_brokers_day_across_midnight(tmp_path, encode):
    late = [(DAY - 1, TODAY + DAY + 3)]
    days, notices = dates(tmp_path, encode, [late, live(DAY + 3)])
    assert (days, notices) == (["2024-05-02"] + ["2024-05-03"] * 4, "")


@pytest.mark.parametrize("stamp", [math.nan, TODAY + 15 * HOUR, -1.0, 1e300])
def test_a_broker_that_disagrees_gives_no_day_then_or_later(tmp_path, stamp):
    reads = [[(8 * HOUR, stamp)], [(second, stamp) for second in range(9 * HOUR, 16 * HOUR, HOUR)]]
    days, notices = dates(tmp_path, asterix, reads)
    assert set(days) == {"1970-01-01"}
    assert "a new job with --date" in notices


@pytest.mark.parametrize("encode", [asterix, text])
@pytest.mark.parametrize("is_backlog", [False, True])
@pytest.mark.parametrize("silent_days", [0, 3])
@pytest.mark.parametrize("date", [None, "2020-01-01"])
def test_a_radar_that_stops_at_16_and_resumes_at_8_is_on_a_later_day(
    tmp_path, encode, is_backlog, silent_days, date
):
    reads = [live(16 * HOUR), live(32 * HOUR + silent_days * DAY)]
    days, notices = dates(tmp_path, encode, [reads[0] + reads[1]] if is_backlog else reads, date)
    first = dt.date.fromisoformat(date or "2024-05-02")
    assert days == [str(first)] * 4 + [str(first + dt.timedelta(1 + silent_days))] * 4
    assert notices == ""


def test_without_the_brokers_time_that_is_a_step_back_and_no_date_is_advised(tmp_path):
    reads = [[(hour * HOUR + n, math.nan) for n in range(4)] for hour in (16, 8)]
    days, notices = dates(tmp_path, asterix, reads, "2020-01-01")
    assert set(days) == {"2020-01-01"}
    assert "stepped back" in notices
    assert "--date" not in notices


def test_a_job_of_version_1_keeps_its_dates(tmp_path):
    def as_version_1(state):
        del state["dated_by_broker"], state["intake"]["0"]["last"]
        return state

    reads = [[(HOUR, math.nan)], live(HOUR + 1), live(3 * HOUR)]
    assert set(dates(tmp_path, asterix, reads, stored=as_version_1)[0]) == {"1970-01-01"}


@pytest.mark.parametrize("encode", [asterix, text])
@pytest.mark.parametrize("is_one_read", [False, True])
@pytest.mark.parametrize("date", [None, "2020-01-01"])
def test_yesterdays_recording_among_live_plots_keeps_its_own_day(
    tmp_path, encode, is_one_read, date
):
    def mixed(start):
        pairs = zip(live(start, 2), live(start + 100 - DAY, 2), strict=True)
        return [message for pair in pairs for message in pair]

    reads = [live(9 * HOUR), mixed(9 * HOUR + 4), mixed(9 * HOUR + 6)]
    days, _ = dates(
        tmp_path, encode, [[*reads[0], *reads[1], *reads[2]]] if is_one_read else reads, date
    )
    today = date or "2024-05-02"
    assert days == [today] * 4 + [today, "2024-05-01"] * 4
