import dataclasses
import runpy
from pathlib import Path

import numpy as np
import pytest
from filterpy.kalman import IMMEstimator, KalmanFilter, MerweScaledSigmaPoints
from filterpy.kalman import UnscentedKalmanFilter as Unscented
from scipy.linalg import block_diag, sqrtm
from scipy.stats import multivariate_normal, norm

from trackbeam import TrackbeamError
from trackbeam.filters import RADAR_MODEL, SSVBAKF, Gaussian, Model
from trackbeam.filters.default.bank import SHAPE_PULL, make_bank, pace

MOVE = np.array([[1, 2, 0.5], [0, 0.9, 1], [0, -0.1, 0.8]])
SEE = np.array([[1.0, 0, 0], [0.3, 1, 0]])
UNIT = np.array([[1, 0.5, 0.1], [0.5, 1, 0.3], [0.1, 0.3, 1]])
NOISE = np.array([[4.0, 1], [1, 2]])
LINEAR = Model(f=lambda x, dt: x @ MOVE.T, h=lambda x: x @ SEE.T, unit_noise=lambda dt: UNIT)
START = Gaussian(np.array([1.0, -1, 0]), np.diag([9.0, 4, 1]))
R_AS_GIVEN = {"learn_r": False, "tail_share": 0}
EXAMPLE = Path(__file__).parents[3] / "examples" / "own_model.py"


def test_on_a_linear_model_with_a_fixed_shape_it_is_filterpys_imm():
    bank, modes = make_bank(None, None), []
    for level in bank.level:
        mode = KalmanFilter(3, 2)
        mode.x, mode.P = START.mean.copy(), START.cov.copy()
        mode.F, mode.H, mode.Q, mode.R = MOVE, SEE, level * UNIT, NOISE
        modes.append(mode)
    moves = pace(2) * bank.transitions + (1 - pace(2)) * np.eye(8)
    reference = IMMEstimator(modes, bank.start.copy(), moves)

    ours = SSVBAKF(LINEAR, axes=1, **R_AS_GIVEN)  # A shape of one number has nothing to learn.
    belief = ours.start(START)
    for y in np.random.default_rng(0).normal(0, 3, (40, 2)).cumsum(axis=0):
        belief = ours.step(belief, y, NOISE, 2)
        reference.predict()
        reference.update(y)
        np.testing.assert_allclose(belief.weights, reference.mu, rtol=1e-7)
        np.testing.assert_allclose(belief.x.mean, reference.x, rtol=1e-8)
        np.testing.assert_allclose(belief.x.cov, reference.P, rtol=1e-8)


def test_q_of_m_and_of_the_noise_follow_from_the_joint_posterior_of_x_and_m():
    y, bank = np.array([9.0, -6]), make_bank(None, None)
    shape = np.array([[1.4, 0.2, 0], [0.2, 1, -0.3], [0, -0.3, 0.6]])
    ours = SSVBAKF(LINEAR, forgetting=0.9, **R_AS_GIVEN)
    belief = ours.step(ours.start(START)._replace(shape=shape), y, NOISE, 2)

    root, both = sqrtm(UNIT), np.block([[np.eye(3), np.eye(3)], [np.eye(3), np.zeros((3, 3))]])
    slope, whitened_kick = SEE @ np.eye(3, 6), np.linalg.inv(root) @ np.c_[np.eye(3), -np.eye(3)]
    moves = pace(2) * bank.transitions + (1 - pace(2)) * np.eye(8)
    evidence, first, second, statistic = 0, 0, 0, 0
    for level, weight in zip(bank.level, bank.start @ moves, strict=True):
        mean = np.tile(MOVE @ START.mean, 2)
        cov = both @ block_diag(MOVE @ START.cov @ MOVE.T, level * root @ shape @ root) @ both.T
        spread = slope @ cov @ slope.T + NOISE
        weight *= multivariate_normal.pdf(y, slope @ mean, spread)
        gain = cov @ slope.T @ np.linalg.inv(spread)
        mean = mean + gain @ (y - slope @ mean)
        moments = cov - gain @ slope @ cov + np.outer(mean, mean)
        evidence, first, second = (
            evidence + weight,
            first + weight * mean,
            second + weight * moments,
        )
        statistic += weight * whitened_kick @ moments @ whitened_kick.T / level

    m = first[3:] / evidence
    np.testing.assert_allclose(belief.m.mean, m)
    np.testing.assert_allclose(belief.m.cov, second[3:, 3:] / evidence - np.outer(m, m))
    scale = 0.9 * 3 * shape + statistic / evidence  # The paper's U, with tau = 3.
    expected = (1 - SHAPE_PULL) * scale / scale.diagonal().mean() + SHAPE_PULL * np.eye(3)
    np.testing.assert_allclose(belief.shape, expected, atol=1e-9)
    assert belief.evidence == pytest.approx(3.7)


def test_the_tails_give_the_moments_of_the_exact_posterior():
    walk = Model(f=lambda x, dt: x, h=lambda x: x, unit_noise=lambda dt: np.eye(1) * dt)
    ours = SSVBAKF(walk, learn_r=False, tail_share=0.1, tail_scale=2)
    grid, y = np.linspace(-60, 60, 200_001), 9.0
    tails = np.array([0.1 + 0.125, 0.02 + 0.025])  # A new track's are raised.
    noise = zip([1 - tails.sum(), *tails], [1, 2, 8], strict=True)
    density = norm.pdf(grid, 0, 2) * sum(p * norm.pdf(y, grid, sigma) for p, sigma in noise)
    mean = np.average(grid, weights=density)
    found = ours.step(ours.start(Gaussian(0.0, 4.0)), y, 1, 0).x
    assert found.mean[0] == pytest.approx(mean)
    assert found.cov[0, 0] == pytest.approx(np.average((grid - mean) ** 2, weights=density))


@pytest.mark.parametrize("factors", [(1, 1), (25, 0.04)])
def test_it_learns_each_coordinates_variance_and_leaves_a_right_one(factors):
    ours, random = SSVBAKF(LINEAR, noise_level=0.01), np.random.default_rng(0)
    belief, state, noise = ours.start(START), START.mean, np.diag([4.0, 50])
    for _ in range(250):
        state = MOVE @ state + random.multivariate_normal(np.zeros(3), 0.01 * UNIT)
        y = random.normal(SEE @ state, np.sqrt(noise.diagonal() * factors))
        belief = ours.step(belief, y, noise, 1)
    found = [scale.factor for scale in belief.r.scales]
    np.testing.assert_allclose(found, factors, rtol=0.2 if factors == (1, 1) else 0.4)


def test_a_belief_still_unpacks_into_eight_and_keeps_the_rest_when_changed():
    belief = SSVBAKF(LINEAR).step(SSVBAKF(LINEAR).start(START), [1, 2], NOISE, 1)
    assert len(belief) == 8
    assert belief._replace(x=START).r is belief.r is not None


def test_with_a_nonlinear_f_it_comes_close_to_an_unscented_filter_that_knows_the_noise():
    example = runpy.run_path(str(EXAMPLE))
    model, dt, noise = example["PENDULUM"], example["DT"], example["NOISE"]
    levels = np.repeat([0.01, 3.0, 0.01], 150)
    truth, seen = example["simulate"](levels)
    start = Gaussian(np.array([1.0, 0]), np.eye(2) / 10)

    def unscented(assumed):
        reference = Unscented(2, 2, dt, model.h, model.f, MerweScaledSigmaPoints(2, 1, 0, 1))
        reference.x, reference.P, reference.R = *start, noise
        for level, y in zip(assumed, seen, strict=True):
            reference.Q = level * model.unit_noise(dt)
            reference.predict()
            reference.update(y)
            yield reference.x[0]

    ours = SSVBAKF(model)
    beliefs = [ours.start(start)]
    for y in seen:
        beliefs.append(ours.step(beliefs[-1], y, noise, dt))

    def rmse(angles):
        return np.sqrt(np.mean((np.fromiter(angles, float) - truth[:, 0]) ** 2))

    found = rmse(belief.x.mean[0] for belief in beliefs[1:])
    assert found < 1.2 * rmse(unscented(levels))
    assert found < 0.5 * rmse(unscented(np.full(450, 0.01)))
    learnt = np.array([belief.noise_level for belief in beliefs[1:]]).reshape(3, -1)
    quiet, gusty, _ = np.median(learnt, axis=1)
    assert gusty > 10 * quiet


def test_a_chaotic_f_seen_in_one_coordinate_is_followed_in_all_three():
    def lorenz(state, dt):
        for _ in range(4):
            x, y, z = np.moveaxis(state, -1, 0)
            rates = np.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], axis=-1)
            state = state + rates * dt / 4
        return state

    ours = SSVBAKF(Model(f=lorenz, h=lambda x: x[..., :1], unit_noise=lambda dt: dt * np.eye(3)))
    random, state, errors = np.random.default_rng(0), np.array([1.0, 5, 20]), []
    belief = ours.start(Gaussian(state + 2, 4 * np.eye(3)))
    for _ in range(300):
        state = lorenz(state, 0.04) + random.normal(0, 0.2, 3)
        belief = ours.step(belief, random.normal(state[0]), 1, 0.04)
        errors.append(belief.x.mean - state)
    assert (np.std(errors, axis=0) < [1, 2, 2]).all()  # Each coordinate ranges over about 8.


def test_an_h_with_a_limited_domain():
    ours = SSVBAKF(Model(f=lambda x, dt: x, h=np.sqrt, unit_noise=lambda dt: dt * np.eye(1)))
    belief = ours.step(ours.start(Gaussian(10.0, 4.0)), 4, 1e-4, 1)
    assert belief.x.mean[0] == pytest.approx(16, abs=0.1)
    with pytest.raises(TrackbeamError, match="not finite around"):
        ours.step(ours.start(Gaussian(-5.0, 4.0)), 4, 1e-4, 1)


def test_the_example_runs(capsys):
    runpy.run_path(str(EXAMPLE), run_name="__main__")
    assert "gusts" in capsys.readouterr().out


def test_one_dimension_plain_numbers_and_no_time_between_steps():
    walk = SSVBAKF(
        Model(f=lambda x, dt: x, h=lambda x: x, unit_noise=lambda dt: np.eye(1) * dt), **R_AS_GIVEN
    )
    belief = walk.start(Gaussian(0.0, 1.0))
    for y in (3, 6):
        belief = walk.step(belief, y, 1, 0)
    np.testing.assert_allclose([belief.x.mean[0], belief.x.cov[0, 0]], [3, 1 / 3])


def test_cubature_points_either_side_of_a_wrap_are_neighbours():
    ours = SSVBAKF(
        dataclasses.replace(RADAR_MODEL, h_jacobian=None), noise_level=0.01, **R_AS_GIVEN
    )
    belief = ours.start(Gaussian(np.array([0, -1e4, 0, 0]), np.diag([1e4, 1e4, 1e-6, 1e-6])))
    belief = ours.step(belief, [1e4, np.pi + 0.01], np.diag([1e4, 1e-4]), 1)
    np.testing.assert_allclose(belief.x.mean[:2], [-50, -1e4], atol=1)


@pytest.mark.parametrize(
    ("options", "y", "noise", "dt", "cause"),
    [
        ({"noise_level": 0}, [0, 0], NOISE, 1, "noise_level"),
        ({"forgetting": 1.1}, [0, 0], NOISE, 1, "forgetting"),
        ({"axes": 2}, [0, 0], NOISE, 1, "groups of 2"),
        ({}, [0, np.nan], NOISE, 1, "finite"),
        ({}, [0, 0], [4, 2], 1, "shape"),
        ({}, [0], [[1]], 1, "h gives"),
        ({}, [0, 0], NOISE, -1, "dt"),
    ],
)
def test_bad_arguments_are_named(options, y, noise, dt, cause):
    def step():
        ours = SSVBAKF(LINEAR, **options)
        ours.step(ours.start(START), y, noise, dt)

    with pytest.raises(TrackbeamError, match=cause):
        step()
