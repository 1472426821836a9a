"""Tracks for the comparison filters, and ways to run them."""

import numpy as np

from trackbeam.filters import registry
from trackbeam.filters.blocks import FilterSettings, Plots

COV_INDEX = np.array([[4, 5, 7, 8], [5, 6, 9, 10], [7, 9, 11, 12], [8, 10, 12, 13]])


def straight(count, start=(-600.0, 9000.0), velocity=(40.0, -10.0), period=4.0):
    """Times and true positions. The default path crosses north."""
    times = np.arange(count) * period
    return times, np.array(start) + times[:, None] * np.array(velocity)


def plots_of(times, positions, sigmas=(20.0, 0.003), noise=1.0, sensor=(0.0, 0.0), seed=0):
    count = len(times)
    errors = noise * np.random.default_rng(seed).standard_normal((2, count))
    sensor = np.broadcast_to(sensor, (count, 2)).astype(float)
    east, north = (positions - sensor).T
    return Plots(
        interval_s=np.diff(times, prepend=-np.inf),
        range_m=np.abs(np.hypot(east, north) + sigmas[0] * errors[0]),
        azimuth_rad=(np.arctan2(east, north) + sigmas[1] * errors[1]) % (2 * np.pi),
        range_sigma_m=np.full(count, float(sigmas[0])),
        azimuth_sigma_rad=np.full(count, float(sigmas[1])),
        sensor_x_m=sensor[:, 0].copy(),
        sensor_y_m=sensor[:, 1].copy(),
        range_shift_m=np.zeros(count),
        seed=np.arange(count, dtype=np.uint64),
    )


def run(name, plots, level=None, states=None, **options):
    settings = FilterSettings(name, level, **options)
    if states is None:
        states = np.full((1, registry.state_size(settings)), np.nan)
    return registry.filter_tracks(settings, plots, np.array([0, len(plots.seed)]), states)


def means(estimates):
    return estimates.values[:4].T


def covariances(estimates):
    return estimates.values.T[:, COV_INDEX]


def factors(estimates):
    """The means and covariances of q(m), and E[Q]."""
    rows = estimates.posterior.T
    return rows[:, :4], rows[:, COV_INDEX], rows[:, COV_INDEX + 10]


def misses(estimates, positions):
    return np.linalg.norm(means(estimates)[:, :2] - positions, axis=1)


def assert_sound(estimates):
    assert np.isfinite(estimates.values).all()
    assert (estimates.values[-2:] >= 0).all()
    np.linalg.cholesky(covariances(estimates))
