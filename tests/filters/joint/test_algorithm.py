"""The joint form in NumPy, against closed forms, finite differences and quadrature."""

import dataclasses

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from scipy import optimize, stats

from tests.filters.comparison.test_algorithm import BASIS, LINEAR, PRIOR_M, START, UNIT, F, H, R, Y
from trackbeam.errors import TrackbeamError
from trackbeam.filters import Gaussian, JointSSVBAKF, Model
from trackbeam.filters.joint import settings

inv, normal = np.linalg.inv, stats.multivariate_normal
LEVEL, STILL = 0.7, {"forgetting": 1.0, "tau": 1e12}  # So sure of Q that equation 44 leaves it.


@pytest.fixture
def no_scale_step(monkeypatch):
    monkeypatch.setattr(settings, "LOWEST_STEP", 0.0)
    monkeypatch.setattr(settings, "HIGHEST_STEP", 0.0)


def kalman(level, measurements):
    peer = KalmanFilter(3, 2)
    peer.x, peer.P, peer.F, peer.H, peer.Q, peer.R = *START, F, H, level * UNIT, R
    for y in measurements:
        peer.predict()
        peer.update(y)
    return peer


def follow(algorithm, measurements):
    belief = algorithm.start(START)
    for y in measurements:
        belief = algorithm.step(belief, y, R, 1.0, 0)
    return belief


def exact_joint(noise):
    """The posterior of (x, m), stacked, by conditioning one large Gaussian."""
    mean = np.tile(PRIOR_M.mean, 2)
    cov = np.tile(PRIOR_M.cov, (2, 2)) + np.kron(np.diag([1, 0]), noise)
    sees = np.hstack([H, 0 * H])
    gain = cov @ sees.T @ inv(sees @ cov @ sees.T + R)
    return mean + gain @ (Y - sees @ mean), cov - gain @ sees @ cov


PRIOR_DEGREES, PRIOR_SCALE = 0.9 * 3 + 4, 0.9 * 3 * LEVEL * UNIT


def converged():
    return follow(JointSSVBAKF(LINEAR, LEVEL, 0.9, iterations=40, tolerance=0), [Y])


def test_a_linear_model_reaches_the_closed_form_fixed_point(no_scale_step):
    degrees, scale, gap = PRIOR_DEGREES + 1, PRIOR_SCALE, np.hstack([np.eye(3), -np.eye(3)])
    for _ in range(100):
        mean, cov = exact_joint(scale / degrees)
        scale = PRIOR_SCALE + gap @ (np.outer(mean, mean) + cov) @ gap.T

    belief = converged()
    found = (*belief.x, *belief.m, belief.degrees, BASIS @ belief.scale @ BASIS.T)
    expected = (mean[:3], cov[:3, :3], mean[3:], cov[3:, 3:], degrees, scale)
    for actual, wanted in zip(found, expected, strict=True):
        np.testing.assert_allclose(actual, wanted, atol=1e-8)
    np.testing.assert_allclose(belief.process_noise, stats.invwishart(degrees, scale).mean())


def test_the_elbo_rises_and_matches_its_definition(no_scale_step):
    belief, rng, count = converged(), np.random.default_rng(0), 10_000
    assert np.diff(belief.elbo).min() > -1e-9
    assert belief.elbo[-1] > belief.elbo[0] + 1e-4
    scale = BASIS @ belief.scale @ BASIS.T
    q_both = normal(*exact_joint(scale / belief.degrees))
    q_noise = stats.invwishart(belief.degrees, scale)
    both, noise = (q.rvs(count, random_state=rng) for q in (q_both, q_noise))
    x, m = np.hsplit(both, 2)
    distance = np.einsum("ki,kij,kj->k", x - m, inv(noise), x - m)
    joint = normal(Y, R).logpdf(x @ H.T) + normal(*PRIOR_M).logpdf(m)
    joint -= (distance + np.linalg.slogdet(2 * np.pi * noise)[1]) / 2
    joint += stats.invwishart(PRIOR_DEGREES, PRIOR_SCALE).logpdf(noise.T)
    terms = joint - q_both.logpdf(both) - q_noise.logpdf(noise.T)
    assert belief.elbo[-1] == pytest.approx(terms.mean(), abs=4 * stats.sem(terms))
    assert stats.sem(terms) < 0.02


MEASUREMENTS = np.random.default_rng(0).normal(0, 2, (6, 2))


def test_with_q_held_it_is_a_kalman_filter_that_knows_its_sensitivity(no_scale_step):
    belief = follow(JointSSVBAKF(LINEAR, LEVEL, **STILL), MEASUREMENTS)
    peer = kalman(LEVEL, MEASUREMENTS)
    np.testing.assert_allclose(belief.x.mean, peer.x, atol=1e-8)
    np.testing.assert_allclose(belief.x.cov, peer.P, atol=1e-8)
    assert belief.nis == pytest.approx(peer.mahalanobis**2)
    above, below = (kalman(LEVEL * np.exp(nudge), MEASUREMENTS).P for nudge in (1e-5, -1e-5))
    np.testing.assert_allclose(belief.sensitivity, (above - below) / 2e-5, atol=1e-7)


def test_the_scale_steps_by_the_gradient_of_the_evidence_over_its_information(monkeypatch):
    algorithm = JointSSVBAKF(LINEAR, LEVEL, **STILL)
    with monkeypatch.context() as held:
        held.setattr(settings, "LOWEST_STEP", 0.0)
        held.setattr(settings, "HIGHEST_STEP", 0.0)
        before = follow(algorithm, MEASUREMENTS)
    after = algorithm.step(before, Y, R, 1.0, 0)

    spreads = [kalman(LEVEL * np.exp(d), [*MEASUREMENTS, Y]).S for d in (1e-4, -1e-4)]
    above, below = (normal(H @ F @ before.x.mean, spread).logpdf(Y) for spread in spreads)
    ratio = inv(spreads[1]) @ spreads[0]
    divergence = (ratio.trace() - 2 - np.log(np.linalg.det(ratio))) / 2
    information = 1 + 0.8 * (before.information - 1) + 2 * divergence / 2e-4**2
    assert after.information == pytest.approx(information, rel=1e-4)
    step = np.log(after.noise_level / before.noise_level)
    assert step == pytest.approx((above - below) / 2e-4 / information, rel=1e-4)
    assert abs(step) > 0.1


def scalar(f=lambda x, dt: x, h=lambda x: x, **more):
    return Model(f=f, h=h, unit_noise=lambda dt: dt * np.eye(1), **more)


def test_the_sampled_gradients_find_the_gaussian_that_quadrature_finds():
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)

    def loss(q):
        x = q[0] + q[1] * nodes
        return np.average((2 - np.exp(x)) ** 2 + x**2, weights=weights) / 2 - np.log(q[1])

    best = optimize.minimize(loss, [0.3, 0.5], method="Nelder-Mead").x
    mode = optimize.minimize_scalar(lambda x: (2 - np.exp(x)) ** 2 + x**2).x
    assert mode - best[0] > 0.2  # Linearising ends at the mode.
    model = scalar(h=np.exp, h_jacobian=lambda x: np.exp(x)[None])
    algorithm = JointSSVBAKF(model, samples=20_000, iterations=100, tolerance=0)
    x = algorithm.step(algorithm.start(Gaussian([0.0], [[1.0]])), 2.0, 1.0, 0.0, 0).x
    np.testing.assert_allclose([x.mean[0], np.sqrt(x.cov[0, 0])], best, atol=0.02)


def test_the_prediction_samples_a_curved_f():
    algorithm = JointSSVBAKF(scalar(f=lambda x, dt: x**2), samples=40_000)
    m = algorithm.step(algorithm.start(Gaussian([1.0], [[0.25]])), 0.0, 1e12, 1.0, 0).m
    np.testing.assert_allclose([m.mean[0], m.cov[0, 0]], [1 + 0.25, 1 + 2 * 0.25**2], rtol=0.01)


@pytest.mark.parametrize("start_level", [1e-3, 20.0])
def test_it_finds_the_noise_level_through_a_curved_h_without_a_jacobian(start_level):
    model, rng = scalar(f=lambda x, dt: 0.9 * x, h=np.sinh), np.random.default_rng(0)
    algorithm = JointSSVBAKF(model, start_level, iterations=4)
    truth, belief, found = 0.0, algorithm.start(Gaussian([0.0], [[1.0]])), []
    for _ in range(120):
        truth = rng.normal(0.9 * truth, np.sqrt(0.2))
        belief = algorithm.step(belief, rng.normal(np.sinh(truth), 0.2), 0.04, 1.0, rng)
        found.append([belief.noise_level, (belief.x.mean[0] - truth) ** 2 / belief.x.cov[0, 0]])
    levels, nees = np.transpose(found[30:])
    assert 0.1 < np.median(levels) < 0.4
    assert 0.6 < nees.mean() < 1.6


def test_no_time_passing_adds_no_noise():
    algorithm = JointSSVBAKF(LINEAR)
    belief = algorithm.step(algorithm.start(START), Y, R, 0.0, 0)
    expected = inv(inv(START.cov) + H.T @ inv(R) @ H)
    for q in (belief.x, belief.m):
        np.testing.assert_allclose(q.cov, expected, atol=1e-9)
    assert not belief.process_noise.any()


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize(
    ("changes", "y", "noise", "dt", "cause"),
    [
        ({}, Y, -R, 1, "positive definite"),
        ({}, Y * np.nan, R, 1, "finite"),
        ({}, Y, R, -1, "negative"),
        ({}, Y[:1], R[:1, :1], 1, r"h gives the shape \(2,\)"),
        ({"f": lambda x, dt: np.sqrt(x)}, Y, R, 1, "f is not finite"),
        ({"h": lambda x: np.sqrt(x[..., :2])}, Y, R, 1, "h is not finite"),
        ({"unit_noise": lambda dt: -UNIT}, Y, R, 1, "unit_noise"),
    ],
)
def test_a_bad_step_is_named(changes, y, noise, dt, cause):
    algorithm = JointSSVBAKF(dataclasses.replace(LINEAR, **changes))
    with pytest.raises(TrackbeamError, match=cause):
        algorithm.step(algorithm.start(START), y, noise, dt, 0)


def test_a_bad_start_is_named():
    with pytest.raises(TrackbeamError, match="samples=12"):
        JointSSVBAKF(LINEAR, samples=6).start(START)
    with pytest.raises(TrackbeamError, match="3 finite numbers"):
        JointSSVBAKF(LINEAR).start(START._replace(mean=[0.0, 0.0]))
