"""The guarantees about order and time, without brokers."""

import dataclasses
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.plots import CONFIG, START
from tests.runners.stream.simulated import FAR, plot, steady
from trackbeam.live import waiting
from trackbeam.streaming import gate

SEEDS = st.integers(0, 2**32)


def disordered(random, max_delay, count=40, span=40, tracks="abc"):
    """(arrival second, row): each up to max_delay late, often exactly so, with ties and repeats."""
    seconds = random.integers(0, 2 * span, count) / 2
    delays = random.choice([0, max_delay, max_delay / 2], count)
    rows = [plot(str(random.choice(list(tracks))), float(second)) for second in seconds]
    rows = [{**row, "range_m": row["range_m"] + int(random.integers(2))} for row in rows]
    return sorted(zip((seconds + delays).tolist(), rows, strict=True), key=lambda each: each[0])


@settings(max_examples=25)
@given(SEEDS, st.sampled_from([0, 1, 5]), st.integers(1, 4))
def test_an_uneven_backlog_equals_batch_across_restarts(simulation, seed, max_delay, partitions):
    random = np.random.default_rng(seed)
    stream = simulation(partitions, max_delay=max_delay)
    stream.rates = random.choice([2, 5, 1000], partitions).tolist()
    shares = random.dirichlet(np.ones(partitions))
    for _, row in disordered(random, max_delay):
        stream.send(row, partition=random.choice(partitions, p=shares))
    for ticks in random.integers(1, 4, 2):
        stream.run(ticks / 4)
        stream.restart()
    stream.finish()
    stream.assert_equals_batch()


@settings(max_examples=12)
@given(SEEDS, st.sampled_from([0, 3, 8]), st.integers(1, 3), st.sampled_from([15, 100]))
def test_a_real_time_feed_equals_batch_however_sparse(
    simulation, seed, max_delay, partitions, span
):
    random = np.random.default_rng(seed)
    stream = simulation(partitions, max_delay=max_delay)
    for arrival, row in disordered(random, max_delay, 20, span):
        stream.send(row, partition=random.integers(partitions), after=arrival)
    stream.run(span + 2 * max_delay + 6)
    stream.assert_equals_batch()  # With no drain: the quiet at the end releases everything.


@settings(max_examples=20)
@given(SEEDS, st.sampled_from([0, 1, 10, 20]), st.sampled_from([FAR, 500]), st.booleans())
def test_one_future_time_harms_nothing(simulation, seed, place, second, alone):
    random = np.random.default_rng(seed)
    stream, pace = simulation(2, max_delay=3), random.choice([0, 1])
    arrivals = disordered(random, 3, 20, random.choice([10, 60]))
    arrivals.insert(place, (arrivals[place - 1][0] if place else -8, plot("a", second)))
    for index, (arrival, row) in enumerate(arrivals):
        stream.send(row, partition=int(alone and index == place), after=8 + arrival * pace * 1.0)
    stream.run(arrivals[-1][0] * pace + 20)
    stream.assert_equals_batch()


@pytest.mark.parametrize("after", [0, 7.1, 30])
@pytest.mark.parametrize("partition", [0, 1])
def test_one_past_time_harms_nothing(simulation, after, partition):
    stream = simulation(2)
    steady(stream, 14)
    good = list(stream.sent)
    stream.send(plot("a", -1e9), partition=partition, after=after)
    stream.run(65)
    stream.assert_equals_batch(None if after == 0 else good)


def test_a_future_time_is_accounted_for_while_the_feed_runs_on(simulation):
    stream = simulation()
    steady(stream, 40)
    stream.send(plot("a", FAR), plot("a", FAR), after=3)
    stream.run(37)
    assert "2118" in {str(time.year) for time in stream.results()["time"].to_pylist()}
    assert stream.tracks == 2
    stream.finish()
    stream.assert_equals_batch()


def test_a_drained_future_time_does_not_harm_the_next_run(simulation):
    stream = simulation()
    steady(stream, 6)
    for start in (6, 12):
        stream.send(plot("a", FAR), after=6)
        stream.finish()
        stream.restart()
        steady(stream, 6, start=start)
    stream.finish()
    stream.assert_equals_batch()


def test_one_aircraft_with_a_slow_radar_is_one_segment(simulation):
    stream = simulation()
    for scan in range(5):
        stream.send(plot("a", 12 * scan))
        stream.run(6)
        assert stream.estimated == scan + 1
        stream.restart()
        stream.run(6)
    stream.assert_equals_batch()


@pytest.mark.parametrize("jump", [86_400, -86_400])
def test_a_jump_of_the_whole_feed_is_followed(simulation, jump):
    stream = simulation()
    steady(stream, 8)
    stream.run(8)
    steady(stream, 2, start=jump, tracks="cd", swap=False)
    stream.run(2)
    steady(stream, 40, start=jump + 2, tracks="cd")
    stream.run(39)
    assert len(stream.source.waiting) <= 12
    stream.finish()
    stream.assert_equals_batch()


def test_an_idle_partition_holds_the_others_for_seconds_only(simulation):
    stream = simulation(3, max_delay=30)
    for second in range(100):
        stream.send(plot("a", second), after=second / 10)
    stream.run(4)
    assert stream.estimated == 0
    stream.run(2)
    assert 20 < stream.estimated < 32


def test_a_steady_feed_waits_max_delay_and_little_more_to_its_end(simulation):
    stream = simulation(max_delay=1)
    for tick in range(40):
        stream.send(plot("a", tick / 4), after=tick / 4)
    stream.run(8)
    assert 25 <= stream.estimated <= 29
    stream.run(3.5)
    assert stream.estimated == 40


def test_a_slow_partition_pauses_the_fast_one(simulation, monkeypatch):
    monkeypatch.setattr(gate, "PAUSE_BYTES", 1000)
    stream = simulation(2)
    stream.rates = [40, 8]
    for second in range(400):
        stream.send(plot("a", second), partition=second % 2)
    stream.finish()
    stream.assert_equals_batch()
    assert stream.most_waiting < 70


def test_a_slow_producer_is_waited_for(simulation):
    stream = simulation(2)
    for second in range(60):
        stream.send(plot("a", second), partition=second % 2, after=second % 2 * second / 4)
    stream.finish()
    stream.assert_equals_batch()


def test_a_partition_with_a_wrong_clock_is_left_behind_but_keeps_its_order(simulation):
    stream = simulation(2)
    steady(stream, 70, tracks="a")
    steady(stream, 70, tracks="b", partition=1, start=-86_400)
    stream.run(69)
    assert len(stream.source.waiting) < 12
    stream.finish()
    stream.assert_equals_batch()


@pytest.mark.parametrize("wall_clock", [math.nan, START])
def test_an_outage_is_not_idleness(simulation, wall_clock):
    stream = simulation(wall_clock=wall_clock)
    stream.send(*(plot("a", second) for second in (0, 1, 2, 4)))
    stream.run(1)
    stream.source.interrupt()
    stream.send(plot("a", 3), after=9)
    stream.run(20)
    stream.assert_equals_batch()


def test_equal_times_are_released_together_when_a_tick_is_full(simulation, monkeypatch):
    monkeypatch.setattr(waiting, "RELEASE_ROWS", 3)
    stream = simulation()
    stream.send(*({**plot("a", index // 5), "range_m": 9e3 - index} for index in range(30)))
    stream.finish()
    stream.assert_equals_batch()


def test_past_the_memory_limit_the_oldest_go_early_with_a_notice(simulation, monkeypatch):
    monkeypatch.setattr(gate, "LIMIT_BYTES", 2000)
    stream = simulation(max_delay=1e6)
    stream.rates = [20]
    stream.send(*(plot("a", second) for second in range(200)))
    stream.finish()
    stream.assert_equals_batch()
    assert stream.most_waiting < 60
    assert "did not wait" in stream.state.summary()["notices"][0]


def test_only_what_is_older_than_its_own_track_is_late(simulation):
    stream = simulation()
    steady(stream, 10)
    stream.run(20)
    stream.send(plot("a", 4.5), plot("a", 9), plot("new", 1), plot("b", 9.5))
    stream.finish()
    assert stream.reasons == {"late": 1, "duplicate": 1}
    assert stream.estimated == 22


def test_an_ended_track_is_dropped_and_its_old_detections_stay_late(simulation):
    stream = simulation(config=dataclasses.replace(CONFIG, max_gap=2))
    steady(stream, 4, tracks="a")
    steady(stream, 20, tracks="b")
    stream.run(20)
    assert stream.tracks == 1
    good = [*stream.sent, plot("a", 20)]
    stream.send(plot("a", 1.5), plot("a", 20))
    stream.finish()
    stream.assert_equals_batch(good)
    assert stream.reasons == {"late": 1}


def test_tracks_outlive_a_fast_neighbour_and_a_long_pause(simulation):
    stream = simulation(2)
    steady(stream, 6, tracks="a")
    stream.run(300)
    stream.send(*(plot("b", second) for second in range(0, 1000, 10)), partition=1)
    stream.run(10)
    steady(stream, 6, tracks="a", start=6)
    stream.finish()
    stream.assert_equals_batch()
