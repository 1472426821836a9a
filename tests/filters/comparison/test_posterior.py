"""q(m) and E[Q], in the state and in the columns."""

import numpy as np
import pytest

from tests.filters.comparison.tracks import covariances, factors, means, plots_of, run, straight
from trackbeam.filters import RADAR_MODEL, Gaussian, PaperSSVBAKF, registry
from trackbeam.filters.blocks import INIT, OUTLIER, FilterSettings, Plots
from trackbeam.filters.paper import radar as paper_radar

both_filters = pytest.mark.parametrize("name", ["ssvbakf-paper", "ssvbakf-joint"])


def part(plots, rows):
    return Plots(*(column[rows] for column in plots))


def test_the_papers_columns_are_those_of_its_numpy_form():
    sensor = np.array([700.0, -300.0, 0.0, 0.0])
    plots = plots_of(*straight(5), sensor=sensor[:2])
    estimates = run("ssvbakf-paper", plots, posterior=True)
    algorithm, root = PaperSSVBAKF(RADAR_MODEL), np.linalg.cholesky(RADAR_MODEL.unit_noise(4.0))
    belief = algorithm.start(Gaussian(means(estimates)[1] - sensor, covariances(estimates)[1]))
    for row in (2, 3, 4):
        y = [plots.range_m[row], plots.azimuth_rad[row]]
        belief = algorithm.step(belief, y, np.diag([20, 0.003]) ** 2, 4.0, row)
        noise = root @ belief.scale @ root.T / (belief.degrees - 5)
        expected = belief.m.mean + sensor, belief.m.cov, noise
        for found, wanted in zip(factors(estimates), expected, strict=True):
            np.testing.assert_allclose(found[row], wanted, rtol=1e-6, atol=1e-6)


@both_filters
def test_starts_ties_and_outliers(name):
    times, positions = straight(9)
    times[4], positions[4] = times[3], positions[3]
    plots = plots_of(times, positions)
    plots.range_m[[6, 7]] += 9000
    plots.interval_s[8] = np.inf
    estimates = run(name, plots, posterior=True)
    assert list(estimates.status[6:]) == [OUTLIER, OUTLIER, INIT]
    m, m_cov, noise = factors(estimates)
    x, x_cov = means(estimates), covariances(estimates)

    no_noise = [0, 1, 4, 8]
    assert not noise[no_noise].any()
    np.testing.assert_allclose(m[no_noise], x[no_noise])
    np.testing.assert_allclose(m_cov[no_noise], x_cov[no_noise], rtol=1e-6)
    for row, dt in ((6, 4.0), (7, 8.0)):
        np.testing.assert_array_equal(m[row], x[row])
        np.testing.assert_allclose(m_cov[row] + noise[row], x_cov[row])
        level = estimates.values[14, row]
        np.testing.assert_allclose(noise[row], level * RADAR_MODEL.unit_noise(dt))


@both_filters
@pytest.mark.parametrize("count", [1, 2, 4])
def test_the_state_ends_with_q_of_m_whether_or_not_it_is_written(name, count):
    plots = plots_of(*straight(count))
    states = np.zeros((2, 1, registry.state_size(FilterSettings(name))))
    plain = run(name, plots, states=states[0])
    full = run(name, plots, states=states[1], posterior=True)
    assert plain.posterior.size == 0
    np.testing.assert_array_equal(plain.values, full.values)
    np.testing.assert_array_equal(*states)
    m, m_cov, _ = factors(full)
    np.testing.assert_allclose(states[0, 0, -20:], [*m[-1], *m_cov[-1].ravel()], rtol=1e-12)


def test_a_state_of_version_1_carries_on_as_if_it_had_kept_q_of_m():
    plots, states = plots_of(*straight(6)), np.zeros((1, paper_radar.STATE_SIZE))
    run("ssvbakf-paper", part(plots, slice(4)), states=states)
    assert paper_radar.VERSION_1_STATE_SIZE == 52
    migrated = paper_radar.from_version_1(states[:, :52])
    for each in (states, migrated):
        run("ssvbakf-paper", part(plots, slice(4, 6)), states=each)
    np.testing.assert_array_equal(migrated, states)
