"""The comparison filters on tracks as they really come."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.filters.comparison.tracks import assert_sound, means, misses, plots_of, run, straight
from trackbeam.filters import registry
from trackbeam.filters.blocks import INIT, OUTLIER, UPDATED, FilterSettings, Plots

COMPILED = ("ekf", "imm", "vbacif", "ssvbakf-joint")
every_filter = pytest.mark.parametrize("name", [*COMPILED, "ssvbakf-paper"])


@every_filter
def test_one_and_two_plots_give_the_plot_and_the_two_point_start(name):
    times, positions = straight(2)
    estimates = run(name, plots_of(times, positions, noise=0))
    assert_sound(estimates)
    assert list(estimates.status) == [INIT, UPDATED]
    np.testing.assert_allclose(means(estimates), [[-600, 9000, 0, 0], [-440, 8960, 40, -10]], 1e-5)


@every_filter
def test_any_turn_of_the_circle_gives_the_same_track_across_north(name):
    times, positions = straight(10)
    plots = plots_of(times, positions)
    turns = 2 * np.pi * np.array([0, -1, 3, 0, -7, 1, 0, 0, 100, -1])
    plain, turned = (
        run(name, plots),
        run(name, plots._replace(azimuth_rad=plots.azimuth_rad + turns)),
    )
    assert misses(plain, positions).max() < 80
    np.testing.assert_allclose(means(turned), means(plain), atol=1e-4)


@every_filter
@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("velocity", [(50.0, 0.0), (0.0, 0.0)])
def test_a_target_over_the_radar(name, noise, velocity):
    times, positions = straight(11, start=np.multiply(velocity, -20), velocity=velocity)
    plots = plots_of(times, positions, noise=noise)
    plots.range_m[5] = 0.0
    estimates = run(name, plots)
    assert_sound(estimates)
    assert (estimates.status[1:] == UPDATED).all()
    assert misses(estimates, positions).max() < 70


@every_filter
def test_a_moving_sensor(name):
    times, positions = straight(10)
    _, sensor = straight(10, start=(3e3, 4e3), velocity=(-60.0, 30.0))
    estimates = run(name, plots_of(times, positions, noise=0, sensor=sensor))
    assert misses(estimates, positions).max() < 3


@every_filter
@pytest.mark.parametrize("tie", [1, 2, 5])
def test_a_second_plot_at_one_time_sharpens_the_estimate(name, tie):
    times, positions = straight(8)
    times, positions = (np.insert(each, tie, each[tie - 1], axis=0) for each in (times, positions))
    estimates = run(name, plots_of(times, positions, noise=0))
    assert_sound(estimates)
    assert (estimates.status[1:] == UPDATED).all()
    assert estimates.values[4, tie] < 0.9 * estimates.values[4, tie - 1]
    assert misses(estimates, positions).max() < 3


@every_filter
@pytest.mark.parametrize("sigmas", [(1e-9, 1e-14), (1e-9, 1e-3), (1e-3, 1e-9)])
def test_noise_free_motion_with_tiny_sigmas(name, sigmas):
    times, positions = straight(3000 if name in COMPILED else 10)
    estimates = run(name, plots_of(times, positions, sigmas, noise=0))
    assert_sound(estimates)
    assert (estimates.status[1:] == UPDATED).all()
    # The paper predicts by sampling, which errs by a few percent of a sigma at each step.
    limit = 1e-3 if name == "ekf" else 5
    if name == "ssvbakf-joint":  # Its gradients are sampled, and a plot's arc grows to 480 m.
        limit += 0.1 * sigmas[1] * np.hypot(*positions.T)
    assert (misses(estimates, positions) < limit).all()


@every_filter
def test_one_wild_plot_is_as_if_it_were_missing(name):
    plots = plots_of(*straight(10))
    plots.range_m[6] += 3000
    without = Plots(*(np.delete(column, 6) for column in plots))
    without.interval_s[6] = 8.0
    estimates = run(name, plots)
    assert list(np.flatnonzero(estimates.status == OUTLIER)) == [6]
    np.testing.assert_array_equal(np.delete(estimates.values, 6, 1), run(name, without).values)
    x, y, vx, vy = means(estimates)[5]
    np.testing.assert_allclose(means(estimates)[6], [x + 4 * vx, y + 4 * vy, vx, vy])


@every_filter
def test_a_reused_track_number_starts_afresh(name):
    times, positions = straight(12)
    positions[6:] += 50e3
    estimates = run(name, plots_of(times, positions, noise=0))
    assert list(estimates.status[5:10]) == [UPDATED, OUTLIER, OUTLIER, INIT, UPDATED]
    assert misses(estimates, positions)[8:].max() < 100


@every_filter
def test_a_range_shift_moves_the_track_and_not_its_speed(name):
    times, positions = straight(12, start=(6e3, 8e3), velocity=(30.0, 40.0))
    positions[6:] -= (2400, 3200)
    plots = plots_of(times, positions, noise=0)
    plots.range_shift_m[6] = -4000
    estimates = run(name, plots)
    assert (estimates.status[1:] == UPDATED).all()
    assert misses(estimates, positions).max() < 3


def test_a_filter_that_lags_is_not_rescued_by_the_gate():
    angles = np.arange(200) * 0.1
    positions = 5e3 * np.column_stack([np.sin(angles), np.cos(angles)]) + 30e3
    estimates = run("ekf", plots_of(angles * 40, positions), level=1e-9)
    assert (estimates.status[1:] == UPDATED).all()
    assert misses(estimates, positions)[-1] > 3e3


@every_filter
def test_results_do_not_depend_on_cuts_or_on_other_tracks(name):
    plots = plots_of(*straight(12))
    plots.range_m[4] += 9000
    plots.interval_s[8] = np.inf
    whole = run(name, plots)
    assert list(np.flatnonzero(whole.status == INIT)) == [0, 8]

    states = np.zeros((1, registry.state_size(FilterSettings(name))))
    pieces = [run(name, Plots(*(c[[row]] for c in plots)), states=states) for row in range(12)]
    np.testing.assert_array_equal(np.hstack([piece.values for piece in pieces]), whole.values)
    both = Plots(*(np.concatenate([column[:3], column]) for column in plots))
    shared = registry.filter_tracks(
        FilterSettings(name), both, np.array([0, 3, 15]), np.vstack([states, states])
    )
    np.testing.assert_array_equal(shared.values[:, 3:], whole.values)


def powers(low, high):
    return st.integers(low, high).map(lambda exponent: 10.0**exponent)


@st.composite
def hostile_plots(draw, longest):
    """Anything within the limits that the pipeline lets through."""
    count = draw(st.integers(3, longest))
    gaps = draw(st.lists(st.just(0.0) | powers(-6, 9), min_size=count, max_size=count))
    times = np.cumsum(gaps)
    start, speed = draw(st.just(0.0) | powers(-3, 9)), draw(st.just(0.0) | powers(-3, 3))
    positions = np.clip(start + speed * times[:, None] * np.array([-0.6, 0.8]), -1e9, 1e9)
    sigmas = draw(powers(-9, 7)), 3 * draw(powers(-14, 0))
    plots = plots_of(times, positions, sigmas, draw(st.sampled_from([0, 1, 30])))
    plots.range_sigma_m[draw(st.integers(0, count - 1))] = draw(powers(-9, 7))
    return plots


@pytest.mark.parametrize("name", COMPILED)
@settings(max_examples=150)
@given(plots=hostile_plots(30), level=powers(-12, 12))
def test_estimates_are_always_finite_and_positive_definite(name, plots, level):
    assert_sound(run(name, plots, level))


@settings(max_examples=20)
@given(plots=hostile_plots(5), level=powers(-12, 12))
def test_the_papers_estimates_are_always_finite_and_positive_definite(plots, level):
    assert_sound(run("ssvbakf-paper", plots, level))
