"""The compiled joint form: against the NumPy form, and on tracks that try its search."""

import itertools

import numpy as np
import pytest
from scipy import stats

from tests.filters.comparison.tracks import (
    covariances,
    factors,
    means,
    misses,
    plots_of,
    run,
    straight,
)
from tests.filters.default import test_real_tracks as awkward
from tests.filters.default.running import rms, turning
from trackbeam.filters import RADAR_MODEL, Gaussian, JointSSVBAKF
from trackbeam.filters.joint import radar
from trackbeam.filters.joint.draws import draw_normals

NAME = "ssvbakf-joint"


def normals(seed, batch, count):
    draws = np.empty((4, count))
    with np.errstate(over="ignore"):
        draw_normals(np.uint64(seed), batch, draws)
    return draws


class SameDraws(np.random.Generator):
    """Hands the NumPy form the draws that the compiled form makes from a seed."""

    def __init__(self, seed):
        super().__init__(np.random.PCG64(0))
        self.seed, self.batches = seed, itertools.count()

    def standard_normal(self, shape):
        return normals(self.seed, next(self.batches), shape[1])


def tuned(plots, **tuning):
    starts, states = np.array([0, len(plots.seed)]), np.empty((1, radar.STATE_SIZE))
    return radar.filter_tuned(radar.Tuning(**tuning), plots, starts, states, with_posterior=True)


@pytest.mark.parametrize("curved", [False, True])
def test_it_matches_the_numpy_form_in_every_column(curved):
    times, positions = turning([0] * 12 + [4] * 8 + [0] * 10, period=2, start=(-500, 9e3))
    rows = [0, 1, 2, 3, 3, 4, 7, 8, *range(10, 30)]
    sigmas, sensor = (8, 0.03) if curved else (20, 0.003), np.array([300.0, -200.0, 0.0, 0.0])
    plots = plots_of(times[rows], positions[rows], sigmas, sensor=sensor[:2])
    if curved:
        estimates = tuned(plots, noise_level=3.0, forgetting=0.9, bends=0.0)
        linearised = tuned(plots, noise_level=3.0, forgetting=0.9, bends=0.0, samples=0)
        assert np.abs(means(estimates) - means(linearised)).max() > 10
    else:
        estimates = run(NAME, plots, 3.0, forgetting=0.9, posterior=True)

    algorithm = JointSSVBAKF(RADAR_MODEL, 3.0, 0.9)
    belief = algorithm.start(Gaussian(means(estimates)[1] - sensor, covariances(estimates)[1]))
    columns = means(estimates), covariances(estimates), *factors(estimates), *estimates.values[14:]
    for row in range(2, len(rows)):
        y, dt = [plots.range_m[row], plots.azimuth_rad[row]], plots.interval_s[row]
        belief = algorithm.step(belief, y, np.diag(sigmas) ** 2, dt, SameDraws(plots.seed[row]))
        x, m = belief.x, belief.m
        expected = x.mean + sensor, x.cov, m.mean + sensor, m.cov, belief.process_noise
        for found, wanted in zip(columns, (*expected, belief.noise_level, belief.nis), strict=True):
            np.testing.assert_allclose(found[row], wanted, rtol=1e-6, atol=1e-6)


def test_the_draws_are_normal_and_independent_across_neighbouring_seeds_and_batches():
    streams = np.vstack([normals(seed, batch, 2000) for seed in (0, 1) for batch in (0, 1)])
    assert stats.kstest(streams.ravel(), "norm").pvalue > 0.01
    np.testing.assert_allclose(np.cov(streams), np.eye(16), atol=0.12)
    assert len(np.unique(streams)) == streams.size


def test_the_seed_decides_the_draws_and_they_matter_little():
    plots = plots_of(*straight(30))
    first, other = (means(run(NAME, plots._replace(seed=plots.seed + shift))) for shift in (0, 99))
    assert 0 < np.abs(first - other).max() < 1


def test_a_thin_arc_does_not_make_it_overconfident():
    times, positions = straight(200, start=(6e4, 8e4))
    estimates = run(NAME, plots_of(times, positions, (1, 0.02)))
    errors = misses(estimates, positions)
    assert rms(errors) < 0.6 * 2000
    assert np.mean(errors**2 / (estimates.values[4] + estimates.values[6])) < 3


@pytest.mark.parametrize("level", [0.1, 1e8])
def test_a_start_far_from_the_true_level_is_forgotten(level):
    times, positions = turning(np.tile([0] * 15 + [2] * 10, 12))
    plots = plots_of(times, positions)
    usual, found = (misses(run(NAME, plots, each), positions)[150:] for each in (None, level))
    assert rms(found) < 1.1 * rms(usual)


def test_anything_within_the_limits_stays_finite_and_positive_definite():
    def joint(plots, noise_level, forgetting):
        estimates = run(NAME, plots, noise_level, forgetting=forgetting, posterior=True)
        assert np.isfinite(estimates.posterior).all()
        return estimates

    awkward.test_anything_within_the_limits_stays_finite_and_positive_definite(joint)
