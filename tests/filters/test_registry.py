from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.filters.comparison.tracks import plots_of, straight
from tests.filters.default.running import blank_states, cut, every_mode
from trackbeam.filters import registry
from trackbeam.filters.blocks import FilterSettings

SETTINGS = FilterSettings()
PLOTS = plots_of(*straight(10))


@pytest.mark.parametrize(
    ("plots", "starts", "states", "cause"),
    [
        (PLOTS, [0, 10], np.zeros((1, 3)), "states"),
        (PLOTS, [0, 5, 10], blank_states(SETTINGS), "states"),
        (PLOTS, [0, 10], blank_states(SETTINGS).astype(np.float32), "states"),
        (PLOTS, [0, 12, 10], blank_states(SETTINGS, 2), "starts"),
        (PLOTS, [0, 11], blank_states(SETTINGS), "plots"),
        (PLOTS._replace(range_m=np.ones(9)), [0, 10], blank_states(SETTINGS), "plots"),
    ],
)
def test_arrays_that_do_not_fit_never_reach_compiled_code(plots, starts, states, cause):
    with pytest.raises(ValueError, match=cause):
        registry.filter_tracks(SETTINGS, plots, np.array(starts), states)


def test_only_the_default_filter_smooths():
    settings = FilterSettings("ekf")
    with pytest.raises(ValueError, match="not ekf"):
        registry.smooth_tracks(settings, PLOTS, np.array([0, 10]), blank_states(settings), None)


@every_mode
def test_empty_tracks_are_passed_over(run):
    empty = cut(PLOTS, 0, 0)
    assert run(empty).values.shape == (16, 0)
    np.testing.assert_array_equal(run(empty, PLOTS, empty).values, run(PLOTS).values)


@every_mode
def test_threads_do_not_disturb_one_another(run):
    tracks = [plots_of(*straight(5000), seed=seed) for seed in range(8)]
    with ThreadPoolExecutor(4) as pool:
        apart = [estimates.values for estimates in pool.map(run, tracks)]
    np.testing.assert_array_equal(np.hstack(apart), run(*tracks).values)
