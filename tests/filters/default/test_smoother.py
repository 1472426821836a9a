import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from hypothesis import given
from hypothesis import strategies as st

from tests.filters.comparison.tracks import covariances, means, misses, plots_of, straight
from tests.filters.default.running import (
    FILTER,
    SMOOTH,
    Mode,
    blank_states,
    cut,
    joined,
    rms,
    turning,
    whole_windows,
    with_and_without_turns,
)
from trackbeam.filters import RADAR_MODEL, registry
from trackbeam.filters.blocks import FilterSettings
from trackbeam.filters.default.bank import make_bank
from trackbeam.filters.default.kernel.smoother import smooth_with
from trackbeam.filters.windows import LONGEST_WINDOW, LOOK_AHEAD


def test_with_one_level_it_is_the_rauch_tung_striebel_smoother_across_chunks():
    count, level, distance = 2 * LONGEST_WINDOW, 3.0, 1e9
    intervals = np.random.default_rng(0).uniform(0.5, 6, count)
    times = intervals.cumsum()
    positions = np.column_stack([900 * np.sin(times / 70), distance + 20 * times])
    plots = plots_of(times, positions, (20, 30 / distance))
    # A huge forgetting factor piles up evidence, which holds the shape still.
    bank = make_bank(None, 1e30)._replace(
        level=np.full(8, level), learns_plot_errors=False, tail_scale=1.0
    )
    block = joined([plots])
    found = smooth_with(bank, *block, blank_states(FilterSettings()), whole_windows(*block))

    seen = plots.range_m * [np.sin(plots.azimuth_rad), np.cos(plots.azimuth_rad)]
    noises = [np.diag([30 * r / distance, 20]) ** 2 for r in plots.range_m]
    moves = [RADAR_MODEL.f_jacobian(None, dt) for dt in intervals]
    kicks = [level * RADAR_MODEL.unit_noise(dt) for dt in intervals]
    reference = KalmanFilter(4, 2)
    reference.x, reference.H = np.r_[seen[:, 0], 0, 0], np.eye(2, 4)
    reference.P = np.diag([30.0, 20, 300, 300]) ** 2
    xs, ps = [reference.x], [reference.P]
    for i in range(1, count):
        reference.predict(F=moves[i], Q=kicks[i])
        reference.update(seen[:, i], noises[i])
        xs.append(reference.x)
        ps.append(reference.P)
    xs, ps, *_ = reference.rts_smoother(np.array(xs), np.array(ps), moves, kicks)
    np.testing.assert_allclose(means(found), xs, rtol=0, atol=2e-3)
    np.testing.assert_allclose(covariances(found), ps, rtol=1e-4, atol=2e-3)


@with_and_without_turns
@given(cuts=st.lists(st.integers(0, 2000), max_size=6), restart=st.sampled_from([1, 512, 640, 700]))
def test_offering_a_track_in_pieces_changes_nothing_and_holds_back_little(turns, cuts, restart):
    plots = plots_of(*turning(np.tile([0] * 30 + [2] * 20, 40)))
    plots.interval_s[restart] = np.inf
    plots.range_m[restart + LONGEST_WINDOW - LOOK_AHEAD - 1 :] += 3e4
    settings = FilterSettings(turns=turns)
    states, pieces, begin = blank_states(settings), [], 0
    for end, finished in [*((end, False) for end in sorted(cuts)), (2000, True)]:
        block = joined([cut(plots, begin, end)])
        windows = whole_windows(*block, has_ended=finished)
        estimates, (done,) = registry.smooth_tracks(settings, *block, states, windows), windows.done
        pieces.append(estimates.values[:, :done])
        begin += done
        assert end - begin < LONGEST_WINDOW
    np.testing.assert_array_equal(np.hstack(pieces), Mode(turns, smooth=True)(plots).values)


@with_and_without_turns
@pytest.mark.parametrize("ahead", [1, 3, 8])
def test_a_lag_gives_what_smoothing_the_track_cut_off_there_would(turns, ahead):
    plots = plots_of(*turning([0] * 12 + [2] * 10 + [0] * 8))
    lagged = Mode(turns, smooth=True, lag=ahead * 4_000_000)(plots)
    for row in range(30):
        cut_off = Mode(turns, smooth=True)(cut(plots, 0, row + ahead + 1))
        np.testing.assert_array_equal(lagged.values[:, row], cut_off.values[:, row])


@given(seed=st.integers(0, 2**32), ahead=st.integers(1, 4))
def test_a_row_is_the_same_whether_its_window_finishes_it_alone_or_with_others(seed, ahead):
    """Plots of every bad kind, so that each verdict falls at each place in some window."""
    random, plots = np.random.default_rng(seed), plots_of(*straight(40), (5, 5e-4))
    sizes = random.choice([0, 40, 80, 400, 5000], (2, 40), p=[0.8, 0.05, 0.05, 0.05, 0.05])
    plots.range_m[:] += sizes[0] + sizes[1].cumsum()
    lagged = Mode(smooth=True, lag=ahead * 4_000_000)(plots, noise_ceiling=0.1)
    for row in range(40):
        cut_off = SMOOTH(cut(plots, 0, row + ahead + 1), noise_ceiling=0.1)
        np.testing.assert_array_equal(lagged.values[:, row], cut_off.values[:, row])


@pytest.mark.parametrize("in_lag", [5, 12, 40, 200, 5000])
def test_the_work_for_a_plot_is_bounded_however_many_plots_the_lag_holds(in_lag):
    plots = plots_of(*straight(4000))
    plots.interval_s[1:] = 0.05
    first, finished, end, done = whole_windows(*joined([plots]), lag=in_lag * 50_000)
    assert done == 4000 == (finished - first).sum()
    assert (end - first).sum() <= 12 * 4000
    assert (end - first).max() <= in_lag + 1
    assert (end - finished)[:-1].min() >= min(in_lag // 2, LOOK_AHEAD)


def test_it_keeps_the_filters_verdicts_and_last_estimate_and_fills_in_an_outlier():
    times, positions = straight(50)
    plots = plots_of(times, positions)
    plots.range_m[20] += 5000
    filtered, smoothed = FILTER(plots), SMOOTH(plots)
    np.testing.assert_array_equal(smoothed.status, filtered.status)
    np.testing.assert_array_equal(smoothed.values[-1], filtered.values[-1])
    np.testing.assert_array_equal(smoothed.values[:, -1], filtered.values[:, -1])
    assert covariances(smoothed)[20, 0, 0] < 0.2 * covariances(filtered)[20, 0, 0]
    assert rms(misses(smoothed, positions)) < 0.75 * rms(misses(filtered, positions))
    np.testing.assert_allclose(means(smoothed)[0, 2:], [40, -10], atol=3)


def test_the_noise_level_is_estimated_from_both_sides():
    times, positions = turning([0] * 40 + [3] * 15 + [0] * 40, period=2)
    tracks = [plots_of(times, positions, (20, 5e-4), seed=seed) for seed in range(20)]

    def raised(run):
        levels = np.median(run(*tracks).values[-2].reshape(20, -1), axis=0)
        return 10 + np.flatnonzero(levels[10:] > 10)

    assert raised(FILTER).mean() > 48.5  # Late on both edges.
    assert raised(SMOOTH).mean() == pytest.approx(46.5, abs=1)
