"""The EKF and the IMM against FilterPy, and VBACIF against its equations in information form."""

import numpy as np
import pyarrow.parquet as pq
import pytest
from filterpy.common import Q_continuous_white_noise
from filterpy.kalman import ExtendedKalmanFilter, IMMEstimator

from tests.filters.comparison.tracks import covariances, means, plots_of, run
from trackbeam import Config, filter_table
from trackbeam.evaluation.metrics import score
from trackbeam.evaluation.scenarios import TRUE_POSITION

R = np.diag([20.0**2, 0.003**2])


@pytest.fixture(scope="module")
def plots():
    """A turning target at uneven intervals, which crosses both north and south."""
    times = np.cumsum(np.random.default_rng(1).uniform(1, 9, 70))
    angles = times / 70 - 0.5
    return plots_of(times, np.column_stack([6e3 * np.sin(angles), 9e3 * np.cos(angles)]))


def h(x):
    return np.array([np.hypot(x[0], x[1]), np.arctan2(x[0], x[1])])


def jacobian(x):
    r = np.hypot(x[0], x[1])
    return np.array([[x[0] / r, x[1] / r, 0, 0], [x[1] / r**2, -x[0] / r**2, 0, 0]])


def residual(a, b):
    return np.array([a[0] - b[0], np.angle(np.exp(1j * (a[1] - b[1])))])


def motion(dt, level):
    noise = Q_continuous_white_noise(2, dt, level, block_size=2, order_by_dim=False)
    return np.eye(4) + dt * np.eye(4, k=2), noise


def steps(plots):
    for row in range(2, len(plots.seed)):
        yield row, plots.interval_s[row], np.array([plots.range_m[row], plots.azimuth_rad[row]])


class RadarEKF(ExtendedKalmanFilter):
    def __init__(self, estimates):
        super().__init__(4, 2)
        self.x, self.P, self.R = means(estimates)[1].copy(), covariances(estimates)[1], R

    def update(self, z):
        super().update(z, jacobian, h, residual=residual)


def assert_row(estimates, row, mean, cov):
    np.testing.assert_allclose(means(estimates)[row], mean, atol=1e-5, rtol=0)
    np.testing.assert_allclose(covariances(estimates)[row], cov, atol=1e-5, rtol=1e-7)


def test_ekf_agrees_with_filterpy(plots):
    estimates = run("ekf", plots, 3.0)
    reference = RadarEKF(estimates)
    for row, dt, y in steps(plots):
        reference.F, reference.Q = motion(dt, 3.0)
        reference.predict()
        reference.update(y)
        assert_row(estimates, row, reference.x, reference.P)
        assert estimates.values[15, row] == pytest.approx(reference.mahalanobis**2, rel=1e-5)


def test_imm_agrees_with_filterpy(plots):
    estimates = run("imm", plots, 3.0)
    levels = 3.0 * np.array([0.1, 0.5, 1, 5, 10])
    modes = [RadarEKF(estimates) for _ in levels]
    reference = IMMEstimator(modes, np.full(5, 0.2), 0.05 + 0.75 * np.eye(5))
    for row, dt, y in steps(plots):
        for mode, level in zip(modes, levels, strict=True):
            mode.F, mode.Q = motion(dt, level)
        reference.predict(0)
        reference.update(y)
        assert_row(estimates, row, reference.x, reference.P)
        assert estimates.values[14, row] == pytest.approx(reference.mu @ levels)


def test_vbacif_agrees_with_the_information_form(plots):
    def cubature(mean, cov, y):
        offsets = 2 * np.linalg.cholesky(cov).T
        offsets = np.vstack([offsets, -offsets])
        return offsets, np.array([residual(y, h(mean + offset)) for offset in offsets])

    inv, beta = np.linalg.inv, 1 - np.exp(-4)
    estimates = run("vbacif", plots)
    mean, cov, v, V = means(estimates)[1], covariances(estimates)[1], 1.0, 2 * inv(R)
    for row, dt, y in steps(plots):
        F, Q = motion(dt, 20.0)
        predicted, cov = F @ mean, F @ cov @ F.T + Q
        information, prior_V, v = inv(cov), V / beta, beta * v + 1
        offsets, misses = cubature(predicted, cov, y)
        H = -(misses - misses.mean(axis=0)).T @ offsets / 8 @ information
        for _ in range(60):
            cov = inv(information + H.T @ (v * V) @ H)
            mean = predicted + cov @ H.T @ (v * V) @ misses.mean(axis=0)
            _, left = cubature(mean, cov, y)
            V = inv(inv(prior_V) + left.T @ left / 8)
        assert_row(estimates, row, mean, cov)


@pytest.mark.parametrize(
    ("name", "range_sigma", "azimuth_sigma", "level", "rmse"),
    [
        ("aircraft_turning", 100, 0.2, 10, 213.08),
        ("airliners", 100, 0.2, 10, 235.53),
        ("ships", 5, 0.06, 1, 7.95),
        ("drone", 10, 0.15, 2.5, 10.26),
    ],
)
def test_imm_has_filterpys_rmse_on_real_paths(data, name, range_sigma, azimuth_sigma, level, rmse):
    config = Config(
        filter="imm",
        range_sigma=range_sigma,
        azimuth_sigma=azimuth_sigma,
        noise_level=level,
        keep=TRUE_POSITION,
    )
    estimates, _ = filter_table(pq.read_table(data / "truth" / f"{name}.parquet"), config)
    assert "outlier" not in estimates["status"].to_pylist()
    assert score(estimates).position_rmse_m == pytest.approx(rmse, abs=0.01)
