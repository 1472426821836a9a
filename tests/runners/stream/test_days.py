"""The day that a stream gives to times of day."""

import dataclasses
import datetime as dt
import io
import itertools
import json
import math

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.asterix_writer import write_cat048
from tests.plots import CONFIG
from tests.runners.stream.simulated import job_in
from trackbeam.formats.messages import join_readings
from trackbeam.output.summary import Tally
from trackbeam.queues.address import parse_url
from trackbeam.queues.interface import Fetch, Messages
from trackbeam.schema.detections import microseconds
from trackbeam.streaming.decoding import Decoder
from trackbeam.streaming.source import Source
from trackbeam.times.times_of_day import DayClock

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
        tables = source.take(Fetch({0: messages}, {0: 0}), 1.0)
        assert all(set(table["reason"].to_pylist()) == {"late"} for table in tables)
        while source.waiting.chunks:
            tables.append(source.release(drain=True).detections)
        rows = pa.concat_tables(table.select(["place", "time"]) for table in tables)
        days += [str(time.date()) for time in rows.sort_by("place")["time"].to_pylist()]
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
def test_a_broker_that_disagrees_gives_no_day(tmp_path, stamp):
    reads = [[(8 * HOUR, stamp)], [(second, stamp) for second in range(9 * HOUR, 15 * HOUR, HOUR)]]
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
        del state["dated_by_broker"], state["intake"]["0"]["newest_stamp"]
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


ADDRESS = parse_url("nats://localhost:4222/plots")
MINUTE = 60


def placed(second):
    """Another layout of JSON, which is read apart from the usual one."""
    row = json.loads(text(second))
    return json.dumps({"track_id": "7", "time": row["time"], "x_m": 9e3, "y_m": 1}).encode()


def sentence(second):
    time = json.loads(text(second))["time"].replace(":", "")
    return f"$RATTM,01,2.0,80.0,T,,,T,,,N,,T,,{time},A".encode()


def decoded(feed, cuts=(), kills=(), state=None, **flags):
    """The Unix times of a feed of (message, stamp) pairs, which is fetched in pieces."""
    config, times = dataclasses.replace(CONFIG, **flags), []
    decoder = Decoder(ADDRESS, config, state or {})
    for start, stop in itertools.pairwise(sorted({0, *cuts, *kills, len(feed)})):
        if start in kills:
            decoder = Decoder(ADDRESS, config, json.loads(json.dumps(decoder.to_dict())))
        values, stamps = map(list, zip(*feed[start:stop], strict=True))
        for reading in decoder.decode(0, Messages(values, list(range(start, stop)), stamps)):
            times += (microseconds(reading.detections) // 10**6).tolist()
    return times


def sent(encode, times, clock=lambda time: time, delay=0.7):
    """A message for each time, in seconds from today's midnight."""
    return [(encode(clock(time) % DAY), TODAY + time + delay) for time in times]


def spell_at_15(encode, offset=0):
    """From 15:00 the clock reads as if it were midnight, for 15 minutes."""
    spell = range(15 * HOUR, 15 * HOUR + 15 * MINUTE)
    times = np.arange(14 * HOUR, 40 * HOUR, 5 * MINUTE).tolist()
    feed = sent(encode, times, lambda time: time - 15 * HOUR if time in spell else time + offset)
    return feed, [at for at, time in enumerate(times) if time not in spell], np.array(times)


@pytest.mark.parametrize("encode", [asterix, text, sentence])
@pytest.mark.parametrize(
    ("date", "offset", "day"),
    [
        (None, 0, TODAY),
        ("2024-05-02", 0, TODAY),
        ("2024-04-02", 0, TODAY - 30 * DAY),
        (None, -HOUR, 0),
    ],
)
def test_a_bad_spell_of_the_clock_misdates_nothing_after_it(encode, date, offset, day):
    feed, good, times = spell_at_15(encode, offset)
    assert np.take(decoded(feed, date=date), good).tolist() == (day + times[good] + offset).tolist()


@pytest.mark.parametrize("encode", [asterix, text, sentence])
@pytest.mark.parametrize("hours", [4, 18])
def test_hours_that_are_resent_after_midnight_keep_their_days(encode, hours):
    times = range((26 - hours) * HOUR, 26 * HOUR, 5 * MINUTE)
    resend = [(encode(time % DAY), TODAY + 26 * HOUR) for time in times]
    feed = sent(encode, times) + resend + sent(encode, [26 * HOUR + 4])
    assert decoded(feed) == [TODAY + time for time in (*times, *times, 26 * HOUR + 4)]


@pytest.mark.parametrize("date", [None, "2024-05-02"])
@pytest.mark.parametrize("ahead", [DAY, 9 * HOUR])
def test_a_checkpoint_that_an_earlier_release_left_ahead_recovers(date, ahead):
    clock = DayClock(dt.date(2024, 5, 2))
    clock.timestamps(np.arange(15 * HOUR, 15 * HOUR + ahead + 1, 300.0) % DAY, in_order=True)
    stored = {"day": clock.to_dict(), "last": [TODAY + 15 * HOUR, TODAY + 15 * HOUR + ahead]}
    state = {"intake": {"0": stored}, "dated_by_broker": date is None}
    feed = sent(text, [15 * HOUR + 4])
    assert decoded(feed, state=state, date=date) == [TODAY + 15 * HOUR + 4]


@pytest.mark.parametrize("date", [None, "2024-05-02"])
def test_a_recording_that_agrees_with_the_broker_by_chance_runs_on_unbroken(date):
    times = [*range(9 * HOUR, 10 * HOUR, MINUTE), *range(20 * HOUR, 30 * HOUR, 5 * MINUTE)]
    feed = [(text(time % DAY), TODAY + 9 * HOUR) for time in times]
    assert decoded(feed, date=date) == [TODAY + time for time in times]


def test_days_of_a_recording_that_is_sent_at_once_are_not_taken_for_a_fault():
    times = [HOUR, *range(3 * HOUR, 3 * DAY, 5 * MINUTE)]
    feed = [(text(time % DAY), TODAY + 400 * DAY) for time in times]
    assert decoded(feed, date="2024-05-02") == [TODAY + time for time in times]


@pytest.mark.parametrize("zone", ["+10:00", "Australia/Brisbane"])
def test_local_times_agree_with_their_stamps_in_their_own_zone(zone):
    times = range(13 * HOUR, 15 * HOUR, 20 * MINUTE)
    feed = sent(text, times, lambda time: time + 10 * HOUR)
    assert decoded(feed, time_zone=zone) == [TODAY + time for time in times]


@pytest.mark.parametrize("date", [None, "2020-01-01"])
def test_a_partition_that_begins_days_later_is_on_the_day_of_the_others(date):
    decoder, times = Decoder(ADDRESS, dataclasses.replace(CONFIG, date=date), {}), []
    for partition, time in enumerate([HOUR, 3 * DAY + 2 * HOUR]):
        (reading,) = decoder.decode(partition, Messages([text(time % DAY)], [0], [TODAY + time]))
        times.append(microseconds(reading.detections)[0] // 10**6)
    assert times[1] - times[0] == 3 * DAY + HOUR


def test_a_batch_that_is_read_twice_moves_the_ship_only_once():
    """The JSON is read first, but the ship's first time is the one that begins the first day."""
    sailing = [sentence(DAY - 40), sentence(DAY - 10)]
    feed = [b"$GPVTG,90.0,T,,M,10.0,N,,K,A", *sailing, text(5), text(9), sentence(20)]
    feed.insert(0, b'{"track_id": "7", "time": 0, "range_m": 9e3, "azimuth_deg": 1}')

    def read(*pieces):
        decoder, found = Decoder(ADDRESS, CONFIG, {}), []
        for rows in pieces:
            found += decoder.decode(0, Messages([feed[n] for n in rows], list(rows)))
        rows = join_readings(found).detections.select(["time", "sensor_x_m"])
        return rows.to_pylist(), decoder.to_dict()["intake"][0]["nmea"]

    assert read(range(7)) == read(*([n] for n in range(7)))


def troubled_feed(random):
    """Messages of mixed kinds with their stamps, and the true time of each whose clock is good."""
    now, feed, truth = int(random.integers(DAY)), [], []
    kinds = random.choice([asterix, text, placed, sentence], random.integers(1, 4))
    for trouble in ["none", *random.choice(6 * ["none"] + TROUBLES, 10)]:
        step, shift = int(random.choice([4, 290, 2 * HOUR])), int(random.integers(DAY))
        for count in range(random.integers(1, 8)):
            now += 1 if trouble == "resend" else step
            time, stamp = {
                "none": (now, now),
                "stuck": (0, now),
                "stepped": (now + shift, now),
                "wild": (int(random.integers(DAY)), now),
                "resend": (now - shift + 290 * count, now),
                "unstamped": (now, math.nan),
                "recording": (now - 5 * DAY, now - 5 * DAY),
            }[trouble]
            feed.append((random.choice(kinds)(time % DAY), TODAY + stamp + random.random()))
            truth.append(TODAY + time if time == stamp else None)
    return feed, truth


TROUBLES = ["stuck", "stepped", "wild", "resend", "unstamped", "recording"]


@settings(max_examples=60)
@given(st.integers(0, 2**32), st.sampled_from([None, "2020-01-01"]))
def test_days_depend_on_the_messages_and_their_stamps_alone(seed, date):
    random = np.random.default_rng(seed)
    feed, truth = troubled_feed(random)
    cuts, kills = (random.integers(len(feed), size=size).tolist() for size in (6, 3))
    whole = decoded(feed, date=date)
    assert decoded(feed, cuts, kills, date=date) == whole
    assert decoded(feed, range(len(feed)), date=date) == whole
    if date is None:
        assert [true and time for time, true in zip(whole, truth, strict=True)] == truth
