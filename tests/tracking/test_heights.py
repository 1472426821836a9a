import dataclasses

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from filterpy.kalman import IMMEstimator, KalmanFilter
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.heights import HEIGHT_RADARS, TRUE_HEIGHT, height_errors, simulate_heights
from tests.plots import CONFIG, START, replaced, straight
from trackbeam import Config, filter_table
from trackbeam.filters.default.bank import pace
from trackbeam.filters.height import climb
from trackbeam.filters.windows import NO_LAG, plan_windows

pytestmark = pytest.mark.filterwarnings("ignore:.*(sigma looks|Slant ranges)")
with_and_without_smoothing = pytest.mark.parametrize("smooth", [False, True])


def climbing(heights, period=4):
    """A noise-free aircraft whose reported heights are these, round a true climb of 8 m/s."""
    seconds = period * np.arange(len(heights))
    table = straight(times=seconds, start=(5e3, 8e3))
    table = replaced(table, "range_m", np.hypot(table["range_m"], 3000 + 8 * seconds))
    return table.append_column("height_m", pa.array(heights, pa.float64(), from_pandas=True))


def estimated(table, **settings):
    return filter_table(table, dataclasses.replace(CONFIG, **settings)).estimates.to_pandas()


def filtered(interval_s, height_m, unit_m):
    heights, starts = climb.Heights(interval_s, height_m, unit_m), np.array([0, len(height_m)])
    out = climb.filter_heights(heights, starts, np.zeros((1, climb.STATE_SIZE)), starts[1:])
    times = np.zeros(len(height_m), np.int64)
    windows = plan_windows(times, interval_s, starts, np.ones(1, bool), 0, NO_LAG)
    return out, climb.smooth_heights(heights, out, windows)


def test_the_filter_is_filterpys_imm_and_the_smoother_its_rts():
    # Mode C with a tiny unit, so that the variance is the step's throughout.
    intervals = np.r_[np.inf, np.random.default_rng(0).uniform(3, 6, 39)]
    seconds = np.r_[0, intervals[1:].cumsum()]
    heights = 30.48 * np.rint((3000 + 150 * np.sin(seconds / 25)) / 30.48)
    ours, smoothed = filtered(intervals, heights, np.full(40, 1e-9))

    variance, modes = 30.48**2 / 12, []
    for sigma in climb._START_SIGMAS:
        modes.append(KalmanFilter(2, 1))
        modes[-1].x, modes[-1].P = np.array([heights[0], 0]), np.diag([variance, sigma**2])
        modes[-1].H, modes[-1].R = np.eye(1, 2), np.array([[variance]])
    imm = IMMEstimator(modes, climb._START_WEIGHTS.copy(), np.eye(8))
    xs, ps, moves, kicks = [imm.x.copy()], [imm.P.copy()], [np.eye(2)], [np.eye(2)]
    for dt, height in zip(intervals[1:], heights[1:], strict=True):
        unit = np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
        levels = climb._LEVELS.clip(max=40**2 / dt)
        for mode, level in zip(modes, levels, strict=True):
            mode.F, mode.Q = np.array([[1, dt], [0, 1]]), level * unit
        imm.M = pace(dt) * climb._TRANSITIONS + (1 - pace(dt)) * np.eye(8)
        imm._compute_mixing_probabilities()
        imm.predict()
        imm.update(np.array([height]))
        for values, value in zip(
            (xs, ps, moves, kicks),
            (imm.x, imm.P, modes[0].F, imm.mu @ levels * unit),
            strict=True,
        ):
            values.append(value.copy())

    def columns(means, covariances):
        return np.vstack([np.transpose(means), np.array(covariances)[:, [0, 0, 1], [0, 1, 1]].T])

    np.testing.assert_allclose(ours[:5], columns(xs, ps), rtol=1e-6, atol=1e-8)
    xs, ps, *_ = modes[0].rts_smoother(np.array(xs), np.array(ps), moves, kicks)
    np.testing.assert_allclose(smoothed, columns(xs, ps), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", HEIGHT_RADARS)
def test_it_beats_the_plots_and_smoothing_beats_it(name):
    table = simulate_heights(name, 40, seed=1)
    plain, smoothed = (
        height_errors(filter_table(table, Config(keep=TRUE_HEIGHT, smooth=smooth)).estimates)
        for smooth in (False, True)
    )
    assert plain["height"] < 0.5 * plain["height, plots"]
    assert smoothed["climb"] < 0.8 * plain["climb"] < 0.4 * plain["climb, differenced"]
    # A column of heights does not say how poor they are, so its first rows are overconfident.
    assert name == "3D, heights" or 0.5 < plain["NEES"] < 2.5


def test_the_rate_of_climb_at_barcelona(data):
    table = pq.read_table(data / "truth/bcn_climb.parquet")
    assert (
        height_errors(filter_table(table, Config(keep=["true_vz_mps"])).estimates)["climb"] <= 0.56
    )


@with_and_without_smoothing
@pytest.mark.parametrize("garbled", [[0], [1], [2], [30], [30, 31]], ids=str)
def test_garbled_heights_move_neither_the_height_nor_the_track(smooth, garbled):
    true = 3000 + 32.0 * np.arange(60)
    heights = 7.62 * np.rint(true / 7.62)
    heights[garbled] += 7.62 * 400
    found = estimated(climbing(heights), smooth=smooth)
    np.testing.assert_array_equal(found["height_m"], heights)
    np.testing.assert_allclose(found["z_m"][20:], true[20:], atol=6)
    np.testing.assert_allclose(found["vz_mps"][20:], 8, atol=0.7)
    np.testing.assert_allclose(found["speed_mps"][12:], np.hypot(100, 50), atol=2)
    assert set(found["status"][1:]) == {"updated"}


@with_and_without_smoothing
def test_missing_heights_are_predicted_with_growing_doubt(smooth):
    heights = 3000 + 32.0 * np.arange(60)
    heights[[0, 1, 2, 30, 31, 32]] = np.nan
    found = estimated(climbing(heights), smooth=smooth)
    assert found[["z_m", "vz_mps", "cov_z_z", "cov_z_vz", "cov_vz_vz"]][:3].isna().all(axis=None)
    np.testing.assert_allclose(found["z_m"][3:], 3000 + 32 * np.arange(3, 60), atol=25)
    assert found["cov_z_z"][31] > 1.2 * found["cov_z_z"][29]


def test_a_level_flight_that_flickers_by_one_step_does_not_climb():
    heights = 30.48 * (100 + np.isin(np.arange(80), [20, 35, 36, 50, 61, 62, 63]))
    assert estimated(climbing(heights))["vz_mps"][10:].abs().max() < 3  # Differencing gives 7.6.


def test_a_garbled_second_height_after_a_long_gap_is_no_climb():
    found = estimated(climbing(np.array([10363.2, 20147.3]), period=61))
    assert (found["z_m"][1], found["vz_mps"][1]) == pytest.approx((10363.2, 0))


def test_a_height_that_is_some_way_out_does_not_speed_up_a_pass_overhead():
    seconds = 5.0 * np.arange(120)
    table = straight(times=seconds, start=(2500, -7e4), velocity=(0, 250), height_m=11_000.0)
    table = replaced(table, "range_m", np.hypot(table["range_m"], 10_500))
    assert estimated(table)["speed_mps"].max() < 310


def test_a_height_that_is_revised_moves_the_track_and_not_its_velocity():
    heights = np.r_[np.full(20, 3000.0), np.full(20, 4000.0)]
    table = straight(times=range(0, 160, 4), start=(0, 5000), velocity=(0, 0), height_m=heights)
    found = estimated(table)
    assert (found["y_m"][0], found["y_m"][22]) == pytest.approx((4000, 3000), abs=1)
    assert found["speed_mps"].max() < 0.01
    assert set(found["status"][1:]) == {"updated"}


def test_a_rocket_is_followed():
    found = estimated(climbing(3000 + 4 * 600.0 * np.arange(30)))
    np.testing.assert_allclose(found["vz_mps"][12:], 600, atol=5)


@with_and_without_smoothing
@pytest.mark.parametrize("sigma_deg", [0.2, 2.0])
def test_a_drones_poor_elevations_are_not_motion_but_are_doubt(smooth, sigma_deg):
    random, seconds = np.random.default_rng(0), np.tile(0.1 * np.arange(200), 10)
    east, north, up = 5 * seconds - 50, 280.0, 140.0
    slant = np.sqrt(east**2 + north**2 + up**2)
    columns = {
        "track_id": np.repeat(np.arange(10), 200),
        "time": START + seconds,
        "range_m": random.normal(slant, 0.2),
        "azimuth_deg": random.normal(np.degrees(np.arctan2(east, north)), 0.1) % 360,
        "elevation_deg": random.normal(np.degrees(np.arcsin(up / slant)), sigma_deg),
    }
    found = filter_table(pa.table(columns), Config(smooth=smooth)).estimates.to_pandas()
    found = found[seconds >= 1]
    assert np.sqrt(np.mean((found["vx_mps"] - 5) ** 2 + found["vy_mps"] ** 2)) < 1.5
    assert 0.3 < np.mean((found["y_m"] - north) ** 2 / found["cov_y_y"]) < 2


@given(seed=st.integers(0, 2**32))
def test_any_heights_give_a_finite_positive_definite_estimate(seed):
    random = np.random.default_rng(seed)
    intervals = 10 ** random.uniform(*np.sort(random.uniform(-6, 4, 2)), 200)
    intervals[random.random(200) < 0.1], intervals[::50] = 0, np.inf
    heights = random.normal(0, 10 ** random.uniform(-3, 7), 200).cumsum() * (
        random.random(200) < 0.9
    )
    heights[1:][random.random(199) < 0.2] = np.nan
    for z, v, zz, zv, vv in (each[:5] for each in filtered(intervals, heights, np.full(200, 3.0))):
        known = ~np.isnan(z)
        assert known[~np.isnan(heights)].all()
        assert np.isfinite([z, v, zz, zv, vv])[:, known].all()
        assert ((zz > 0) & (zv**2 < zz * vv))[known].all()
