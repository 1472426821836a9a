import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.bearings import drone_errors, sonar_errors
from benchmarks.sensor_scenes import (
    errors_of,
    estimates_of,
    lone_sensor,
    many,
    rms,
    seen,
    two_cameras,
    wandering,
)
from tests.plots import replaced
from trackbeam.estimate_fields import ESTIMATE_FIELDS
from trackbeam.evaluation.sonar import simulate_sonar


def assert_sound(estimates, furthest_m=1e6):
    values = np.array([estimates[name].to_numpy() for name in ESTIMATE_FIELDS])
    assert np.isfinite(values).all()
    assert np.hypot(*values[:2]).max() < furthest_m
    cov = values[[[4, 5, 7, 8], [5, 6, 9, 10], [7, 9, 11, 12], [8, 10, 12, 13]]].T
    scale = np.sqrt(np.einsum("nii->ni", cov))
    assert np.linalg.eigvalsh(cov / scale[:, None] / scale[..., None]).min() > -1e-6


def test_a_zigzag_finds_the_range_and_smoothing_carries_it_back():
    errors, distance = sonar_errors(60)
    assert np.median((errors.position / distance)[errors.is_last]) < 0.08
    assert errors.is_inside[errors.is_last].mean() > 0.85
    first_leg = errors.age_s < 360
    assert (errors.sigma > distance)[first_leg].all()
    smoothed = sonar_errors(60, smooth=True)[0]
    assert np.median((smoothed.position / distance)[first_leg]) < 0.15
    assert smoothed.is_inside.mean() > 0.9


def test_wild_bearings_are_set_aside():
    table, random = simulate_sonar(40), np.random.default_rng(0)
    is_wild = random.random(len(table)) < 0.03
    azimuths = table["azimuth_deg"].to_numpy() + is_wild * random.uniform(20, 340, len(table))
    estimates = estimates_of(replaced(table, "azimuth_deg", azimuths % 360))
    is_outlier, errors = np.equal(estimates["status"].to_pylist(), "outlier"), errors_of(estimates)
    assert is_outlier[is_wild].mean() > 0.6
    assert is_outlier[~is_wild].mean() < 0.01
    assert np.median(errors.position[errors.is_last]) < 1000
    assert errors.is_inside[errors.is_last].mean() > 0.85


@pytest.mark.parametrize(("speed", "level"), [(0, 0), (0, 0.1), (6, 0)])
def test_a_sensor_that_keeps_its_velocity_never_claims_a_range(speed, level):
    table = many(lone_sensor, 12, speed=speed, level=level)
    estimates = estimates_of(table)
    assert_sound(estimates)
    errors = errors_of(estimates)
    assert errors.is_inside.mean() > 0.97
    assert errors.sigma.min() > 3000


def test_a_track_outlasts_minutes_with_one_camera_and_recovers():
    estimates = estimates_of(many(two_cameras, 4, gap_s=180))
    assert_sound(estimates)
    errors = errors_of(estimates)
    assert errors.is_inside[(errors.age_s > 60) & (errors.age_s < 240)].mean() > 0.85
    assert errors.position[(errors.age_s > 3) & (errors.age_s < 60)].max() < 3
    assert errors.position[errors.age_s > 243].max() < 6
    assert estimates["status"].to_pylist().count("init") == 4


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize(
    ("start", "velocity", "cameras"),
    [
        (-300, 5, [0]),  # Over the sensor.
        (-300 + 0.5j, 5, [0, 150j]),  # Over one of two.
        (-300, 5, [-50, 50]),  # Along the baseline, and over both.
        (30_000j, 5, [-1, 1]),  # So far off that the bearings are parallel.
        (-200 + 500j, 4, [-30, 30]),  # Across north.
    ],
)
def test_awkward_geometry_is_covered(start, velocity, cameras, smooth):
    random = np.random.default_rng(1)
    path = wandering(random, np.arange(600) * 0.2, start, velocity)
    views = [seen(random, path, str(k), at, 0.1) for k, at in enumerate(cameras)]
    estimates = estimates_of(pa.concat_tables(views), smooth=smooth)
    assert_sound(estimates)
    assert errors_of(estimates).is_inside.mean() > 0.8


@given(
    seed=st.integers(0, 2**32),
    size=st.sampled_from([0.5, 100.0, 1e5]),
    interval=st.sampled_from([1e-3, 0.2, 10.0, 100.0]),
    sigma=st.sampled_from([1e-5, 0.1, 20.0]),
    wild=st.sampled_from([0.0, 0.1, 1.0]),
    sensors=st.integers(1, 8),
    smooth=st.booleans(),
)
def test_no_row_diverges(seed, size, interval, sigma, wild, sensors, smooth):
    random = np.random.default_rng(seed)
    seconds = np.cumsum(random.choice([0.1, 0.5, 1.0], 150)) * interval
    pace = min(size / seconds[-1], 100)
    path = wandering(random, seconds, size * 1j, complex(*random.normal(0, pace, 2)))
    views = []
    for k in range(sensors):
        at = complex(*random.normal(0, size, 2)) * random.integers(2)
        sigma_m = size / 100 if random.random() < 0.15 else None
        own = path.at(random.random(150) < random.choice([0.1, 1.0]))
        if len(own.seconds):
            views.append(seen(random, own, str(k), at, sigma, sigma_m, wild=wild))
    if views:
        table = pa.concat_tables(views)
        told = {"azimuth_sigma": random.choice([sigma, 0.1]), "range_sigma": size / 100}
        assert_sound(estimates_of(table, smooth=smooth, max_gap=1e4, **told), furthest_m=2e7)


def test_a_track_of_crossed_bearings_agrees_with_a_particle_filter():
    """The particles are told the noise level and the sigma, which the filter has to learn."""
    random, level, sigma, count = np.random.default_rng(2), 0.1, 1.0, 30_000
    path = wandering(random, np.arange(120.0), 100 + 300j, 2 - 1j, level)
    cameras = np.array([0, 500])
    views = [seen(random, path.at(np.s_[k::2]), str(k), cameras[k], sigma) for k in range(2)]
    estimates = estimates_of(pa.concat_tables(views), azimuth_sigma=sigma)

    def noise(scale):
        return scale * (random.normal(size=count) + 1j * random.normal(size=count))

    place, velocity, means, sigmas = path.place[0] + noise(20), noise(4), [], []
    for i, azimuth in enumerate(estimates["azimuth_deg"].to_numpy()):
        kick = noise(np.sqrt(level))
        place, velocity = place + velocity + kick / 2 + noise(np.sqrt(level / 12)), velocity + kick
        miss = np.angle((place - cameras[i % 2]) * np.exp(1j * np.radians(azimuth - 90)), deg=True)
        weight = np.exp(-0.5 * (miss / sigma) ** 2)
        chosen = np.searchsorted(weight.cumsum() / weight.sum(), (np.arange(count) + 0.5) / count)
        place, velocity = place[chosen], velocity[chosen]
        means.append(place.mean())
        sigmas.append(place.std())
    ours = estimates["x_m"].to_numpy() + 1j * estimates["y_m"].to_numpy()
    assert rms((np.abs(ours - means) / sigmas)[20:]) < 0.7
    # Two cameras cannot check each other's slow errors, so the filter allows for some.
    assert 1.0 < np.median(errors_of(estimates).sigma / sigmas) < 4.0


def test_the_drone(data):
    errors, has_two = drone_errors(pq.read_table(data / "truth" / "drone_bearings.parquet"))
    assert (np.quantile(errors.position[has_two], [0.5, 0.95]) < [0.3, 1.5]).all()
    assert errors.is_inside[~has_two].mean() > 0.8
    assert errors.position.max() < 1000
