"""Tracks as they really come."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.filters.comparison.tracks import (
    assert_sound,
    covariances,
    means,
    misses,
    plots_of,
    straight,
)
from tests.filters.default.running import FILTER, SMOOTH, every_mode, rms, rows, turning
from trackbeam.config import AZIMUTH_SIGMA_LIMITS, RANGE_SIGMA_LIMITS
from trackbeam.filters.blocks import Plots

RAW_RMSE = np.hypot(20, 0.003 * 9000)  # Of the default plots of the default path.


def assert_follows(estimates, positions, rmse):
    assert_sound(estimates)
    assert rows(estimates, "init") == [0]
    assert rows(estimates, "outlier") == []
    assert rms(misses(estimates, positions)) < rmse


@every_mode
def test_uneven_intervals(run):
    times = np.random.default_rng(1).lognormal(0, 1.2, 150).cumsum()
    positions = (-600, 9000) + times[:, None] * (15, -4)
    assert_follows(run(plots_of(times, positions)), positions, 0.7 * RAW_RMSE)


@every_mode
def test_azimuths_may_come_from_any_turn_of_the_circle(run):
    times, positions = straight(60)
    plots = plots_of(times, positions)
    assert np.ptp(plots.azimuth_rad) > 6
    laps = np.random.default_rng(0).integers(-5, 6, 60)
    wrapped = run(plots._replace(azimuth_rad=plots.azimuth_rad + 2 * np.pi * laps))
    assert_follows(wrapped, positions, 0.8 * RAW_RMSE)
    np.testing.assert_allclose(means(wrapped), means(run(plots)), atol=1e-6)


@every_mode
@pytest.mark.parametrize("aside", [0.0, 3.0, 100.0])
@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_passing_over_the_radar(run, aside, noise):
    times, positions = straight(61, start=(-1200, aside), velocity=(10, 0))
    assert_follows(run(plots_of(times, positions, noise=noise)), positions, 18)


@every_mode
def test_sitting_on_the_radar(run):
    times, positions = straight(30, start=(0, 0), velocity=(0, 0))
    plots = plots_of(times, positions, noise=0)._replace(azimuth_rad=np.arange(30.0))
    assert_follows(run(plots), positions, 1e-6)


@every_mode
def test_a_single_plot_is_its_own_estimate(run):
    estimates = run(plots_of(np.zeros(1), np.array([[1100.0, 50]]), noise=0, sensor=(100, 50)))
    assert rows(estimates, "init") == [0]
    np.testing.assert_allclose(means(estimates)[0], [1100, 50, 0, 0], atol=1e-9)
    expected = np.diag([20.0, 3, 300, 300]) ** 2
    np.testing.assert_allclose(covariances(estimates)[0], expected, rtol=1e-3, atol=1e-9)


@every_mode
def test_two_plots_give_a_velocity(run):
    times, positions = straight(2)
    estimates = run(plots_of(times, positions, noise=0))
    assert_follows(estimates, positions, 1)
    np.testing.assert_allclose(means(estimates)[1, 2:], [40, -10], rtol=0.02)


@every_mode
@pytest.mark.parametrize("apart", [0.0, 1e-6])
def test_pairs_of_plots_at_one_time_count_twice(run, apart):
    times, positions = straight(80)
    single = run(*(plots_of(times, positions, seed=seed) for seed in range(20)))
    times, positions = np.repeat(times, 2) + np.tile([0, apart], 80), positions.repeat(2, axis=0)
    paired = run(plots_of(times, positions))
    assert_follows(paired, positions, 0.7 * RAW_RMSE)
    assert np.abs(means(paired)[:, 2:]).max() < 80
    paired = run(*(plots_of(times, positions, seed=seed) for seed in range(20)))
    assert np.median(covariances(paired)[1::2, 1, 1]) < 0.75 * np.median(
        covariances(single)[:, 1, 1]
    )


@every_mode
@pytest.mark.parametrize("sigmas", [(20, 0.003), (1e-3, 1e-8), (1e-9, 1e-13)])
def test_noise_free_motion_over_a_long_track(run, sigmas):
    times, positions = straight(20_000, period=1)
    estimates = run(plots_of(times, positions, sigmas, noise=0))
    assert_follows(estimates, positions, max(sigmas[0] / 100, 1e-7))
    np.testing.assert_allclose(means(estimates)[-1, 2:], [40, -10], atol=1e-4)


@every_mode
def test_very_small_sigmas_on_a_long_winding_track(run):
    times, positions = turning(np.tile([0] * 30 + [3] * 20, 200), period=1)
    assert_follows(run(plots_of(times, positions, (1e-4, 1e-9))), positions, 3e-4)


@every_mode
def test_a_precise_range_with_a_poor_azimuth(run):
    times, positions = straight(200, start=(6e4, 8e4))
    assert_follows(run(plots_of(times, positions, (1, 0.02))), positions, 0.6 * 2000)


@every_mode
def test_a_stationary_target_is_averaged(run):
    times, positions = straight(300, velocity=(0, 0))
    assert_follows(run(plots_of(times, positions)), positions, 0.5 * RAW_RMSE)


@every_mode
@pytest.mark.parametrize(("speed", "lost"), [(700, []), (1800, [1]), (3000, [1]), (8000, [1])])
@pytest.mark.parametrize("period", [1, 4, 10])
def test_a_very_fast_target_costs_at_most_its_second_plot(run, speed, lost, period):
    times, positions = straight(40, (-speed * 20 * period, 5e4), (speed, 0), period)
    estimates = run(plots_of(times, positions, (20, 1e-5)))
    assert (rows(estimates, "init"), rows(estimates, "outlier")) == ([0], lost)
    np.testing.assert_allclose(means(estimates)[-1, 2:], [speed, 0], atol=15)


@every_mode
@pytest.mark.parametrize("row", [2, 3, 30, 59])
@pytest.mark.parametrize("size", [2e3, 3e4, 1e8])
def test_one_wild_plot_is_an_outlier_and_does_not_drag_the_track(run, row, size):
    times, positions = straight(60)
    plots = plots_of(times, positions)
    plots.range_m[row] += size
    estimates = run(plots)
    assert (rows(estimates, "init"), rows(estimates, "outlier")) == ([0], [row])
    assert misses(estimates, positions).max() < 150
    assert estimates.values[-1, row] > 40


@every_mode
def test_wild_plots_that_disagree_are_each_an_outlier(run):
    times, positions = straight(60)
    plots = plots_of(times, positions)
    plots.range_m[[20, 21, 23, 40, 41]] += [3000, -5000, 4000, 3000, 3000]
    estimates = run(plots)
    assert (rows(estimates, "init"), rows(estimates, "outlier")) == ([0], [20, 21, 23, 40, 41])


@every_mode
@pytest.mark.parametrize(
    ("row", "size", "starts", "outliers"),
    [(0, 3e4, [0, 2], [1]), (0, 3e3, [0, 2], []), (1, 3e4, [0], [1]), (1, 3e3, [0], [])],
)
def test_a_wild_first_or_second_plot_is_shed_by_the_third(run, row, size, starts, outliers):
    times, positions = straight(30)
    plots = plots_of(times, positions)
    plots.range_m[row] += size
    estimates = run(plots)
    assert (rows(estimates, "init"), rows(estimates, "outlier")) == (starts, outliers)
    assert misses(estimates, positions)[2:].max() < 100


@every_mode
@pytest.mark.parametrize("jump", [2e3, 5e4])
def test_a_reused_track_number_starts_afresh(run, jump):
    times, positions = straight(60)
    positions[30:, 1] += jump
    estimates = run(plots_of(times, positions, (20, 3e-4)))
    assert (rows(estimates, "init"), rows(estimates, "outlier")) == ([0, 32], [30, 31])
    assert np.delete(misses(estimates, positions), [30, 31]).max() < 100


@every_mode
def test_a_sudden_hard_turn_costs_at_most_one_plot(run):
    times, positions = turning([0] * 40 + [15] * 4 + [0] * 20, period=3, speed=300)  # 8 g
    estimates = run(plots_of(times, positions, (10, 3e-4)))
    assert rows(estimates, "init") == [0]
    assert rows(estimates, "outlier") in ([], [40])
    assert np.delete(misses(estimates, positions), 40).max() < (200 if run.turns else 100)


@every_mode
def test_a_spell_of_wild_azimuths_costs_two_plots_and_then_gives_its_ranges(run):
    times, positions = straight(80, start=(2e4, 3e4))
    plots = plots_of(times, positions, (3, 1e-4))
    plots.azimuth_rad[40:55] += np.tile([0.02, -0.015, 0.01], 5)
    estimates = run(plots)
    assert (rows(estimates, "init"), rows(estimates, "outlier")) == ([0], [40, 41])
    np.testing.assert_allclose(means(estimates)[5:, 2:], np.tile([40, -10], (75, 1)), atol=5)


@pytest.mark.parametrize("run", [FILTER, SMOOTH])  # With turns, it passes for a swerve.
def test_an_echo_that_moves_along_a_ship_is_not_motion(run):
    times, positions = straight(80, velocity=(5, 0), period=2.5)
    positions[40:, 1] += 35
    estimates = run(plots_of(times, positions, (3, 3e-4)), noise_ceiling=0.3, top_speed=12)
    assert_follows(estimates, positions, 4)
    assert np.abs(means(estimates)[10:, 3]).max() < 1


@every_mode
def test_a_track_that_can_use_no_plot_starts_again_at_the_ninth(run):
    plots = plots_of(*straight(60))
    plots.range_m[30:39] += 1e4 * np.array([3, 9, 1, 12, 5, 20, 2, 14, 7])
    estimates = run(plots)
    assert rows(estimates, "init")[:2] == [0, 38]


@every_mode
def test_a_new_segment_owes_nothing_to_the_last(run):
    first, second = plots_of(*straight(30)), plots_of(*straight(30, velocity=(-90, 5)), seed=1)
    whole = run(Plots(*map(np.concatenate, zip(first, second, strict=True))))
    np.testing.assert_array_equal(whole.values, run(first, second).values)


@every_mode
def test_a_range_shift_is_not_motion(run):
    times, positions = straight(40, velocity=(0, -20), start=(0, 9000))
    positions[20:, 1] -= 2000
    plots = plots_of(times, positions)
    plots.range_shift_m[20] = -2000
    estimates = run(plots)
    assert_follows(estimates, positions, 0.8 * RAW_RMSE)
    assert np.abs(means(estimates)[10:, 3] + 20).max() < 8


def test_a_moving_sensor():
    times, positions = straight(80)
    sensor = 3000 * np.column_stack([np.sin(times / 30), np.cos(times / 30)])
    assert_follows(FILTER(plots_of(times, positions, sensor=sensor)), positions, 0.8 * RAW_RMSE)


@every_mode
@given(
    seed=st.integers(0, 2**32),
    noise_level=st.sampled_from([None, 1e-12, 1e12]),
    forgetting=st.sampled_from([None, 0.5, 1.0]),
)
def test_anything_within_the_limits_stays_finite_and_positive_definite(
    run, seed, noise_level, forgetting
):
    random, shape = np.random.default_rng(seed), (100, 40)

    def spread(low, high, zeros=0.0):
        centre = random.uniform(np.log(low) - 4, np.log(high) + 4, (shape[0], 1))
        logs = centre + random.choice([0, 2, 18], centre.shape) * random.standard_normal(shape)
        return np.exp(logs).clip(low, high) * (random.random(shape) >= zeros)

    interval, ranges = spread(1e-6, 1e9, 0.1), spread(1e-3, 1e9, 0.1)
    azimuth = 1 + spread(1e-12, 10) * random.standard_normal(shape)
    # Half the tracks fly straight, so that their plots pass the gate.
    east = ranges[::2, :1] - spread(1e-3, 1e4)[::2, :1] * interval[::2].cumsum(axis=1)
    north = ranges[1::2, :1]
    ranges[::2], azimuth[::2] = np.hypot(east, north).clip(0, 1e9), np.arctan2(east, north)
    interval[:, 0] = np.inf
    sigmas = spread(*RANGE_SIGMA_LIMITS), np.radians(spread(*AZIMUTH_SIGMA_LIMITS))
    sensor = spread(1, 1e9, 0.9)
    shift = -ranges * (random.random(shape) < 0.01)
    columns = interval, ranges, azimuth, *sigmas, sensor, -sensor, shift, np.zeros(shape, np.uint64)
    plots = Plots(*(column.ravel() for column in columns))
    assert_sound(run(plots, noise_level=noise_level, forgetting=forgetting))
