"""Predictions cover their errors, and are no vaguer than that needs."""

import numpy as np
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.prediction import estimates_of, honesty
from benchmarks.rough_radars import simulate_rough
from tests.plots import CONFIG, START, straight
from trackbeam import Tracker, filter_table
from trackbeam.in_memory.prediction import carried_on


def covariances(columns):
    names = ["x", "y", "vx", "vy"]
    entries = [
        [columns.get(f"cov_{a}_{b}", columns.get(f"cov_{b}_{a}")) for b in names] for a in names
    ]
    return np.moveaxis(np.array(entries, float), -1, 0)


@pytest.mark.parametrize("radar", ["monopulse", "primary", "coastal", "surface"])
def test_simulated_turns_are_covered(radar):
    estimates = estimates_of(simulate_rough(radar, 40, seed=5))
    for horizon_s in (30, 60):
        assert 0.3 < honesty(estimates, horizon_s)[0] < 4


@pytest.mark.parametrize("name", ["aircraft_turning", "airliners", "ships"])
def test_real_turns_are_covered(data, name):
    estimates = estimates_of(pq.read_table(data / f"truth/{name}.parquet"))
    for horizon_s in (10, 30, 120):
        assert 0.7 < honesty(estimates, horizon_s)[0] < 3.5


@pytest.mark.parametrize(("speed", "low", "high"), [(200, 250, 500), (5, 20, 60), (0, 0, 50)])
def test_a_steady_target_is_in_doubt_by_what_a_turn_could_do(speed, low, high):
    tracker = Tracker(CONFIG)
    tracker.update(straight(times=range(0, 401, 4), start=(2e3, 3e3), velocity=(speed, 0)))
    (row,) = tracker.predict(START + 430).to_pylist()
    assert low < np.sqrt(row["cov_y_y"]) < high
    assert row["x_m"] == pytest.approx(2e3 + 430 * speed, abs=1)


def test_the_doubt_lies_across_the_path_whichever_way_that_runs():
    velocity = np.array([120.0, 160.0])
    last = filter_table(straight(velocity=velocity), CONFIG).estimates[-1:]
    position = covariances(carried_on(last, np.array([60.0])))[0, :2, :2]
    longest = np.linalg.eigh(position)[1][:, 1]
    assert abs(longest @ velocity) < 0.1 * np.hypot(*velocity)


@given(seconds=st.floats(-1e4, 1e4), speed=st.sampled_from([0, 1e-9, 3, 250]))
def test_a_covariance_stays_positive_definite_from_the_first_plot_on(seconds, speed):
    plots = straight(times=range(0, 24, 4), velocity=(speed, -speed))
    estimates = filter_table(plots, CONFIG).estimates
    found = covariances(carried_on(estimates, np.full(len(estimates), seconds)))
    scale = np.sqrt(np.einsum("nii->ni", found))
    assert np.linalg.eigvalsh(found / scale[:, None] / scale[..., None]).min() > 0
