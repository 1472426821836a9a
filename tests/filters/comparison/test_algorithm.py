"""Algorithm 1: its gradients, its control variate, its fixed point and its ELBO."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

from trackbeam.errors import TrackbeamError
from trackbeam.filters.algebra.model import Gaussian, Model
from trackbeam.filters.algebra.radar_model import RADAR_MODEL
from trackbeam.filters.paper import search
from trackbeam.filters.paper.algorithm import PaperSSVBAKF
from trackbeam.filters.paper.search import Likelihood, Normal

inv = np.linalg.inv
MEAN, COV = np.array([3.0, 1.0]), np.array([[0.3, 0.1], [0.1, 0.2]])
CENTRE, STIFFNESS = np.array([2.5, 1.4]), np.array([[2.0, -0.3], [-0.3, 1.0]])


def curved(x):
    return np.array([9.5 - x[0] ** 2, 3 * (0.6 - np.sin(x[1]))])


def tangent(q):
    return np.diag([2 * q.mean[0], 3 * np.cos(q.mean[1])])


def total_gradients(slope, draws):
    q = Normal.of(MEAN, inv(COV))
    found = search.gradients(q, Likelihood(curved, slope), CENTRE, STIFFNESS, draws)
    in_cov = (q.precision - found.target) / 2 + found.sampled_cov
    return np.concatenate([found.exact_mean + found.sampled_mean, in_cov.ravel()])


def elbo_by_quadrature(parameters):
    mean, cov = parameters[:2], parameters[2:].reshape(2, 2)
    cov = (cov + cov.T) / 2
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    points = mean[:, None] + np.linalg.cholesky(cov) @ np.reshape(
        np.meshgrid(nodes, nodes), (2, -1)
    )
    fit = np.average((curved(points) ** 2).sum(axis=0), weights=np.outer(weights, weights).ravel())
    prior = (mean - CENTRE) @ STIFFNESS @ (mean - CENTRE) + np.trace(STIFFNESS @ cov)
    return (np.linalg.slogdet(cov)[1] - fit - prior) / 2


def test_gradients_match_finite_differences_of_the_elbo():
    at = np.concatenate([MEAN, COV.ravel()])
    nudges = 1e-5 * np.eye(6)
    expected = [(elbo_by_quadrature(at + d) - elbo_by_quadrature(at - d)) / 2e-5 for d in nudges]
    draws = np.random.default_rng(0).standard_normal((2, 400_000))
    np.testing.assert_allclose(total_gradients(tangent, draws), expected, atol=0.2)


def test_the_control_variate_lowers_the_variance():
    draws = np.random.default_rng(0).standard_normal((200, 2, 1000))
    with_it = np.var([total_gradients(tangent, each) for each in draws], axis=0)
    without = np.var([total_gradients(lambda _: np.zeros((2, 2)), each) for each in draws], axis=0)
    assert (with_it < without / 4).all()


F = np.array([[1.0, 0.5, 0.0], [0.0, 1.0, 0.2], [0.1, 0.0, 0.9]])
H = np.array([[1.0, 0.0, 0.5], [0.0, 2.0, 0.0]])
UNIT = np.array([[1.0, 0.4, 0.0], [0.4, 2.0, 0.1], [0.0, 0.1, 0.5]])
R, Y = np.array([[0.8, 0.2], [0.2, 1.5]]), np.array([4.0, -3.0])
LINEAR = Model(
    f=lambda x, dt: x @ F.T if dt else x, h=lambda x: x @ H.T, unit_noise=lambda dt: dt * UNIT
)
START = Gaussian(np.array([1.0, 0.0, -1.0]), np.diag([1.0, 0.5, 2.0]))


class SymmetricDraws(np.random.Generator):
    """Draws with exactly the normal's mean and covariance, so that a linear f predicts exactly."""

    def __init__(self):
        super().__init__(np.random.PCG64(0))

    def standard_normal(self, shape):
        points = np.sqrt(3) * np.vstack([np.eye(3), -np.eye(3)])
        return points if shape == points.shape else points.T.copy()


def linear_step(dt=1.0):
    algorithm = PaperSSVBAKF(LINEAR, 0.7, forgetting=0.9, samples=6, iterations=500, tolerance=0)
    return algorithm.step(algorithm.start(START), Y, R, dt, SymmetricDraws())


# The step's priors, as the paper's equations 19 and 20 give them.
PRIOR_M = Gaussian(F @ START.mean, F @ START.cov @ F.T)
PRIOR_U, PRIOR_DEGREES = 0.9 * 3 * 0.7 * UNIT, 0.9 * 3 + 4
BASIS = np.linalg.cholesky(UNIT)


def test_a_linear_h_reaches_the_closed_form_fixed_point():
    U, u = PRIOR_U, PRIOR_DEGREES + 1
    for _ in range(300):
        Q = U / u
        spread = PRIOR_M.cov + Q
        x = PRIOR_M.mean + spread @ H.T @ inv(H @ spread @ H.T + R) @ (Y - H @ PRIOR_M.mean)
        P = inv(inv(Q) + H.T @ inv(R) @ H)
        gain = PRIOR_M.cov @ inv(spread)
        m, Sigma = PRIOR_M.mean + gain @ (x - PRIOR_M.mean), PRIOR_M.cov - gain @ PRIOR_M.cov
        U = PRIOR_U + np.outer(x - m, x - m) + P + Sigma

    belief = linear_step()
    found = (*belief.x, *belief.m, belief.degrees, BASIS @ belief.scale @ BASIS.T)
    for actual, expected in zip(found, (x, P, m, Sigma, u, U), strict=True):
        np.testing.assert_allclose(actual, expected, atol=1e-6)
    assert len(belief.elbo) == 500
    assert np.diff(belief.elbo).min() > -1e-9
    assert belief.elbo[-1] > belief.elbo[0] + 0.1


def test_the_elbo_matches_its_definition():
    belief, rng, count = linear_step(), np.random.default_rng(0), 10_000
    normal = stats.multivariate_normal
    q_x, q_m = normal(*belief.x), normal(*belief.m)
    q_Q = stats.invwishart(belief.degrees, BASIS @ belief.scale @ BASIS.T)
    x, m, Q = (q.rvs(count, random_state=rng) for q in (q_x, q_m, q_Q))
    distance = np.einsum("ki,kij,kj->k", x - m, inv(Q), x - m)
    joint = normal(Y, R).logpdf(x @ H.T) + normal(*PRIOR_M).logpdf(m)
    joint -= (distance + np.linalg.slogdet(2 * np.pi * Q)[1]) / 2
    joint += stats.invwishart(PRIOR_DEGREES, PRIOR_U).logpdf(Q.T)
    terms = joint - q_x.logpdf(x) - q_m.logpdf(m) - q_Q.logpdf(Q.T)
    assert belief.elbo[-1] == pytest.approx(terms.mean(), abs=4 * stats.sem(terms))
    assert stats.sem(terms) < 0.03


def test_no_time_passing_is_a_kalman_update_whose_elbo_is_the_evidence():
    belief = linear_step(dt=0.0)
    spread = H @ START.cov @ H.T + R
    gain, miss = START.cov @ H.T @ inv(spread), Y - H @ START.mean
    np.testing.assert_allclose(belief.x.mean, START.mean + gain @ miss)
    np.testing.assert_allclose(belief.x.cov, START.cov - gain @ H @ START.cov, atol=1e-9)
    assert belief.nis == pytest.approx(miss @ inv(spread) @ miss)
    assert belief.elbo[-1] == pytest.approx(stats.multivariate_normal(cov=spread).logpdf(miss))
    assert belief.noise_level == pytest.approx(0.7)


def test_it_tracks_a_pendulum_with_a_nonlinear_f_and_h():
    def swing(x, dt):
        rate = x[..., 1] - 9.8 * np.sin(x[..., 0]) * dt
        return np.stack([x[..., 0] + rate * dt, rate], axis=-1)

    model = Model(f=swing, h=lambda x: np.sin(x[..., :1]), unit_noise=lambda dt: dt * np.eye(2))
    algorithm, rng = PaperSSVBAKF(model, 0.05, tolerance=0.02), np.random.default_rng(0)
    truth, belief = np.array([1.0, 0.0]), algorithm.start(Gaussian([0.5, 0.0], 0.1 * np.eye(2)))
    errors = []
    for _ in range(80):
        truth = swing(truth, 0.05)
        belief = algorithm.step(belief, model.h(truth) + rng.normal(0, 0.1), 0.01, 0.05, rng)
        errors.append(belief.x.mean[0] - truth[0])
    assert np.std(errors[20:]) < 0.09  # Inverting h alone gives 0.1 at the very best.


def test_stopping_early_or_lacking_a_jacobian_changes_little_and_the_seed_decides_the_rest():
    def mean(seed=0, model=RADAR_MODEL, **options):
        algorithm = PaperSSVBAKF(model, **options)
        belief = algorithm.start(Gaussian([4e3, 3e3, 10, 0], np.diag([90.0, 90, 20, 20])))
        return algorithm.step(belief, [5050, 0.935], np.diag([100, 5e-6]), 2, seed).x.mean

    np.testing.assert_allclose(mean(tolerance=0), mean(), atol=0.05)
    secants = dataclasses.replace(RADAR_MODEL, h_jacobian=None)
    np.testing.assert_allclose(mean(model=secants), mean(), atol=0.01)
    np.testing.assert_array_equal(mean(), mean())
    assert (mean(1) != mean()).all()


@pytest.mark.parametrize(
    ("y", "noise", "dt", "cause"),
    [(Y, -R, 1, "positive definite"), (Y * np.nan, R, 1, "finite"), (Y, R, -1, "negative")],
)
def test_bad_input_is_named(y, noise, dt, cause):
    algorithm = PaperSSVBAKF(LINEAR)
    with pytest.raises(TrackbeamError, match=cause):
        algorithm.step(algorithm.start(START), y, noise, dt)
