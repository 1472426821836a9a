import datetime as dt
import json

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from trackbeam.times.times_of_day import NO_TIME, DayClock
from trackbeam.times.units import DAY_SECONDS

DATE = dt.date(2024, 2, 28)
START = dt.datetime(2024, 2, 28, tzinfo=dt.UTC).timestamp()
HOUR = 3600.0
either_kind = pytest.mark.parametrize("in_order", [False, True])


def placed(clock, times, sensors=None, **options):
    """Seconds from the start of DATE, as the clock restores them from times of day."""
    sensors = None if sensors is None else pa.array(sensors)
    return (
        clock.timestamps(np.asarray(times, float) % DAY_SECONDS, sensors, **options) / 1e6 - START
    )


def assert_restored(times, sensors=None, **options):
    clock = DayClock(DATE)
    np.testing.assert_allclose(placed(clock, times, sensors, **options), times, rtol=0, atol=1e-5)
    return clock.take_notices()


@either_kind
@pytest.mark.parametrize(
    "times",
    [
        [DAY_SECONDS - 1, DAY_SECONDS + 0.5, DAY_SECONDS - 0.5, DAY_SECONDS + 1],
        [0.25, -0.25, 0.5, -0.125, 4],
        np.arange(5 * HOUR, 4 * DAY_SECONDS, 60),
        [HOUR, HOUR + 1, HOUR + 2, 22 * HOUR, 22 * HOUR + 1],
    ],
    ids=["disorder at midnight", "starts just after midnight", "days", "long silence"],
)
def test_runs_on_without_a_notice(times, in_order):
    assert assert_restored(times, in_order=in_order) == ()


@either_kind
def test_sparse_times_run_on_with_a_notice(in_order):
    (notice,) = assert_restored(np.arange(0.5 * HOUR, 3 * DAY_SECONDS, HOUR), in_order=in_order)
    assert "next day" in notice


def test_a_recording_runs_on_over_a_night_without_traffic():
    assert_restored(np.r_[21 * HOUR + np.arange(9), 30 * HOUR + np.arange(9)], in_order=True)


@either_kind
@given(
    st.floats(0, DAY_SECONDS - 1),
    st.floats(0, DAY_SECONDS - 1),
    st.integers(1, 190),
    st.integers(1, 8),
)
def test_corrupt_times_do_not_move_the_rest(in_order, start, corrupt, where, count):
    times = start + 4.0 * np.arange(200)
    spoilt = times.copy()
    spoilt[where : where + count] = corrupt
    sound = spoilt == times
    restored = placed(DayClock(DATE), spoilt, in_order=in_order)
    np.testing.assert_allclose(restored[sound], times[sound], rtol=0, atol=1e-5)


@either_kind
@pytest.mark.parametrize(("corrupt", "start"), [(0, 23), (23, 8), (1, 15), (12, 23.99)])
def test_a_corrupt_first_time_does_not_move_the_rest(corrupt, start, in_order):
    assert_restored(np.r_[corrupt * HOUR, start * HOUR + np.arange(99)], in_order=in_order)


@either_kind
@given(st.integers(0, 999), st.lists(st.integers(0, 3000), max_size=12))
def test_pieces_and_checkpoints_change_nothing(in_order, seed, cuts):
    random = np.random.default_rng(seed)
    times = 23 * HOUR + 60.0 * np.arange(3000) + random.uniform(-90, 90, 3000)
    times[random.integers(5, 3000, 5)] = random.uniform(0, DAY_SECONDS, 5)
    sensors = random.choice(["a", "b", None], 3000)
    whole = placed(DayClock(DATE), times, sensors, in_order=in_order)
    clock, pieces = DayClock(DATE), []
    for rows in np.split(np.arange(3000), sorted(cuts)):
        pieces.append(placed(clock, times[rows], sensors[rows], in_order=in_order))
        clock = DayClock.from_dict(json.loads(json.dumps(clock.to_dict(), allow_nan=False)))
    np.testing.assert_array_equal(np.concatenate(pieces), whole)
    assert (np.abs(whole - times) < 1e-5).sum() >= 2995


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.parametrize("plots_in_order", [1, 50], ids=["shuffled", "by track"])
def test_an_unordered_day_gains_no_days(seed, plots_in_order):
    starts = np.random.default_rng(seed).uniform(0, DAY_SECONDS - 200, 300)
    times = (starts[:, None] + 4.0 * np.arange(plots_in_order)).ravel()
    (notice,) = assert_restored(times, source="day.csv")
    assert "day.csv" in notice
    assert "ambiguous" in notice


@pytest.mark.parametrize("hours", [0.1, 1, 5])
@pytest.mark.parametrize("seed", range(10))
def test_a_shuffled_night_starts_on_the_date(seed, hours):
    times = DAY_SECONDS + np.random.default_rng(seed).uniform(-hours * HOUR, hours * HOUR, 2000)
    assert_restored(times.round())


def test_a_sensor_that_joins_or_returns_takes_the_day_of_the_others():
    times = np.arange(10 * HOUR, 3 * DAY_SECONDS, 60)
    sensors = np.full(len(times), "steady")
    sensors[[3, 4, 5, 2500, 2501]] = "rare"
    sensors[2000::2] = "late"
    assert assert_restored(times, sensors) == ()


@either_kind
def test_files_of_whole_days_run_on_for_each_sensor(in_order):
    clock = DayClock(DATE)
    for sensor, day in [("a", 0), ("a", 1), ("b", 0), ("b", 1)]:
        times = day * DAY_SECONDS + np.arange(1, DAY_SECONDS, 60)
        restored = placed(
            clock, times, [sensor] * len(times), source=f"{sensor}{day}", in_order=in_order
        )
        np.testing.assert_array_equal(restored, times)


def test_what_is_no_time_of_day_is_marked_and_ignored():
    clock = DayClock()
    micros = clock.timestamps(np.array([np.nan, 5.5, -1, 131071, np.inf, 6]))
    assert micros.tolist() == [NO_TIME, 5_500_000, NO_TIME, NO_TIME, NO_TIME, 6_000_000]
    (notice,) = clock.take_notices()
    assert "--date" in notice
    clock.timestamps(np.array([7.0]))
    assert clock.take_notices() == ()
