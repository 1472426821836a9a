"""A stream's rows depend on its messages and their stamps, and not on when the job read them."""

import dataclasses
import time

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tests.live import circling
from tests.plots import CONFIG, START, assert_same_estimates
from tests.runners.stream.simulated import plot
from trackbeam import Config, filter_table

GAP, SECONDS = 20, 90
SHORT_GAP = dataclasses.replace(CONFIG, max_gap=GAP)
DAY = 86_400
MIDNIGHT = (START // DAY + 1) * DAY
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # Of the made-up plots' sigmas.


def troubled_feed(seed, as_times_of_day=False):
    """The second at which each message is sent, and its rows. Midnight falls in the middle."""
    random = np.random.default_rng(seed)
    period, is_scan = random.choice([1, 2, 6]), random.random() < 0.5
    steps = dict(
        zip(
            random.integers(0, SECONDS, random.integers(3)) // period * period,
            random.choice([-3600, -60, -35, -8, 8, 45, 3600], 2),
            strict=False,
        )
    )
    lives = {track: sorted(random.integers(-30, SECONDS + 30, 2)) for track in "bcd"}
    feed, error = [], 0
    for second in range(0, SECONDS, period):
        error += int(steps.get(second, 0))
        rows = [
            plot(track, second) | {"time": second + error}
            for track in "abcd"
            # An id that has been silent for long comes back.
            if track == "a" or (second - lives[track][0]) % 70 < 30
        ]
        for row in rows:
            if random.random() < 0.03:
                row["time"] += float(random.choice([-9000.5, -40.5, 9.5, 40.5, 9000.5]))
        for message in [rows] if is_scan else [[row] for row in rows]:
            held_up = random.choice([0, 1.3, 4.6, 11.6], p=[0.75, 0.19, 0.04, 0.02])
            feed.append((second + held_up, message))
    feed.sort(key=lambda each: each[0])
    for _ in range(random.integers(3)):  # A producer starts again from an earlier message.
        first, last = sorted(random.integers(0, len(feed), 2))
        feed[last:last] = [(feed[last][0], rows) for _, rows in feed[first:last]]

    def dated(row):
        instant = MIDNIGHT - SECONDS // 2 + row["time"]
        of_day = time.strftime("%H:%M:%S", time.gmtime(instant)) + f"{instant % 1:.1f}"[1:]
        return row | {"time": of_day if as_times_of_day else instant}

    return [(float(sent), list(map(dated, rows))) for sent, rows in feed]


def read(simulation, feed, way, config, seed=0, partitions=1):
    """The estimates and the rejected rows of a job that reads a feed in this way."""
    random = np.random.default_rng(seed)
    stream = simulation(partitions, MIDNIGHT - SECONDS // 2, config=config)
    for sent, rows in feed:
        stream.send(rows, after=sent, partition=ord(rows[0]["track_id"][0]) % partitions)
    if way == "backlog":
        stream.publish()
        stream.rates = random.choice([3, 17, 10_000], partitions).tolist()
    for seconds in random.integers(1, 25, 3) if way == "killed" else ():
        stream.run(seconds)
        stream.restart()
        stream.now += random.choice([0, 3, 20])  # Meanwhile a backlog builds up.
    stream.finish()
    stream.state.step([], drain=True)
    rejected = stream.results("rejected").sort_by([(n, "ascending") for n in ("place", "track_id")])
    assert len(stream.results()) + len(rejected) == sum(len(rows) for _, rows in feed)
    return stream.results(), rejected.to_pylist()


def assert_read_alike(simulation, feed, config, seed=0, partitions=1):
    estimates, rejected = read(simulation, feed, "live", config, seed, partitions)
    for way in "backlog", "killed":
        other_estimates, other_rejected = read(simulation, feed, way, config, seed, partitions)
        assert other_rejected == rejected, way
        assert_same_estimates(other_estimates, estimates)
    return estimates, rejected


@settings(max_examples=8)
@given(st.integers(0, 2**32), st.booleans())
@example(45, False)  # A stray comes soon after the rows that resume another.
@example(78, False)  # The second message is a straggler.
@example(114, False)  # The clock steps forward a little.
@example(217, False)  # The feed ends with a time in doubt.
@example(119, False)  # A straggler ties with a row that has gone.
def test_any_feed_gives_the_same_rows_live_as_a_backlog_and_with_kills(simulation, seed, of_day):
    assert_read_alike(simulation, troubled_feed(seed, of_day), SHORT_GAP, seed)


@pytest.mark.parametrize(("lag", "partitions"), [(None, 1), (5, 1), (None, 3)])
def test_a_clock_that_is_set_back_starts_new_tracks_however_it_is_read(simulation, lag, partitions):
    """The old and the new times overlap, so sorting them together would mix the two."""
    feed = [
        (second, [plot(track, second) | {"time": START + second - 30 * (second >= 40)}])
        for second in range(0, 70, 2)
        for track in "abc"
    ]
    config = dataclasses.replace(SHORT_GAP, max_gap=10, lag=lag)
    estimates, rejected = assert_read_alike(simulation, feed, config, partitions=partitions)
    assert rejected == []
    assert estimates["status"].to_pylist().count("init") == 6
    assert "outlier" not in estimates["status"].to_pylist()


def test_an_id_from_long_before_a_reset_is_not_continued_after_it(simulation):
    feed = [(second, [plot("a", second - 60 * (second >= 70))]) for second in range(90)]
    feed += [(second, [plot("old", second)]) for second in range(10)]
    feed += [(second, [plot("old", second - 60) | {"range_m": 9e3}]) for second in range(72, 80)]
    feed = [(sent, [row | {"range_m": row["range_m"] + sent}]) for sent, (row,) in feed]
    estimates, _ = assert_read_alike(simulation, sorted(feed, key=lambda e: e[0]), SHORT_GAP)
    assert (
        "outlier"
        not in estimates.filter(estimates["range_m"].to_numpy() < 1e4)["status"].to_pylist()
    )


def test_a_recording_sent_in_among_live_plots_spoils_neither(simulation):
    """Under one sensor id, the two take the clock back and forth."""
    feed = [
        (second, [plot(track, second) | {"time": START + second - DAY * (track == "y")}])
        for second in range(30)
        for track in "ay"
    ]
    estimates, _ = assert_read_alike(simulation, feed, SHORT_GAP)
    batch = filter_table([row for _, (row,) in feed], SHORT_GAP)
    assert_same_estimates(estimates, batch.estimates)


@pytest.mark.parametrize(("step", "at"), [(-50, 60), (300, 18)])  # A fit is under way at 18 s.
def test_what_is_learnt_does_not_depend_on_it_either(simulation, step, at):
    plots = circling(100, period=1).to_pylist()
    feed = []
    for number, row in enumerate(plots):
        second = row["time"] - START
        error = step * (second >= at) + {99: 500, 131: -500}.get(number, 0)
        feed.append((second + 6.6 * (number % 47 == 0), [row | {"time": row["time"] + error}]))
    feed.sort(key=lambda each: each[0])
    estimates, rejected = assert_read_alike(simulation, feed, Config(max_gap=GAP))
    assert len(estimates["range_sigma_m"].unique()) > 3
    assert {row["reason"] for row in rejected} == {"late"}
