"""Simulated targets as bearing sensors, radars and receivers see them, and the errors of a run."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from trackbeam import Config, filter_table
from trackbeam.evaluation.truth import TRUTH

START_S = 1_700_000_000
ELLIPSE = 9.21  # The squared Mahalanobis distance within which 99% of a Gaussian lies.


class Path(NamedTuple):
    """Places and velocities are complex: x + iy."""

    name: str
    seconds: np.ndarray
    place: np.ndarray
    velocity: np.ndarray

    def at(self, rows: Any) -> "Path":
        return Path(self.name, self.seconds[rows], self.place[rows], self.velocity[rows])


def direction(random: np.random.Generator) -> complex:
    return complex(np.exp(2j * np.pi * random.random()))


def _noise(random: np.random.Generator, count: int) -> np.ndarray:
    return random.normal(size=count) + 1j * random.normal(size=count)


def wandering(
    random: np.random.Generator,
    seconds: np.ndarray,
    start: complex,
    velocity: complex,
    level: float = 0.0,
    name: str = "a",
) -> Path:
    """White acceleration at this noise level."""
    dt = np.diff(seconds, prepend=seconds[0])
    velocities = velocity + np.cumsum(_noise(random, len(dt)) * np.sqrt(level * dt))
    steps = dt * (velocities + np.roll(velocities, 1)) / 2
    return Path(name, seconds, start + np.cumsum(steps), velocities)


def looping(random: np.random.Generator, seconds: np.ndarray, name: str = "a") -> Path:
    """A drone that loops within 50 m of the origin on each axis, at up to 10 m/s."""
    rate, phase = random.uniform(0.05, 0.2, (2, 1)), random.uniform(0, 6, (2, 1))
    place, velocity = (
        50 * np.sin(rate * seconds + phase),
        50 * rate * np.cos(rate * seconds + phase),
    )
    return Path(name, seconds, place[0] + 1j * place[1], velocity[0] + 1j * velocity[1])


def seen(
    random: np.random.Generator,
    path: Path,
    sensor: str,
    at: Any,
    sigma_deg: float,
    sigma_m: float | None = None,
    slow_deg: float = 0.0,
    offset_deg: float = 0.0,
    wild: float = 0.0,
) -> pa.Table:
    """Bearings from `at`, or with `sigma_m` plots. The slow error lasts about five seconds."""
    count, sight = len(path.seconds), path.place - at
    slow, kept = random.normal(size=count), np.exp(-np.diff(path.seconds) / 5.0)
    for i in range(1, count if slow_deg else 0):
        slow[i] = kept[i - 1] * slow[i - 1] + np.sqrt(1 - kept[i - 1] ** 2) * slow[i]
    azimuth = 90 - np.angle(sight, deg=True) + offset_deg + slow_deg * slow
    azimuth += sigma_deg * random.normal(size=count)
    azimuth = np.where(random.random(count) < wild, random.uniform(0, 360, count), azimuth)
    distance = np.abs(np.abs(sight) + (sigma_m or 0.0) * random.normal(size=count))
    at = at + np.zeros(count, complex)
    return with_truth(
        path,
        sensor,
        range_m=pa.array(distance, mask=np.full(count, sigma_m is None)),
        azimuth_deg=azimuth % 360,
        sensor_x_m=at.real,
        sensor_y_m=at.imag,
    )


def with_truth(path: Path, sensor: str, **measured: Any) -> pa.Table:
    truth = path.place.real, path.place.imag, path.velocity.real, path.velocity.imag
    names = {"track_id": [path.name] * len(path.seconds), "sensor_id": [sensor] * len(path.seconds)}
    times = {"time": START_S + path.seconds}
    return pa.table(names | times | measured | dict(zip(TRUTH, truth, strict=True)))


def two_cameras(
    random: np.random.Generator, name: str = "a", gap_s: float = 0.0, wild: float = 0.0
) -> list[pa.Table]:
    """Five minutes of a drone. The second camera loses it for `gap_s` after the first minute."""
    path = looping(random, np.arange(3000) * 0.1, name)
    second = path.at(np.s_[1::2])
    second = second.at((second.seconds < 60) | (second.seconds >= 60 + gap_s))
    return [
        seen(random, path.at(np.s_[::2]), "west", -90, 0.05, slow_deg=0.1, wild=wild),
        seen(random, second, "south", -90j, 0.05, slow_deg=0.1, wild=wild),
    ]


def radar_and_camera(
    random: np.random.Generator, name: str = "a", slow_deg: float = 2.0
) -> list[pa.Table]:
    """A boat 1 km off, with a plot every two seconds and ten bearings a second."""
    start, velocity = 1000 * direction(random), 4 * direction(random)
    path = wandering(random, np.arange(2000) * 0.1, start, velocity, 0.02, name)
    return [
        seen(random, path.at(np.s_[::20]), "radar", 0, 0.3, 3.0),
        seen(random, path, "camera", 0, 0.1, slow_deg=slow_deg),
    ]


def radars(
    random: np.random.Generator, name: str = "a", count: int = 2, offset_deg: float = 0.0
) -> list[pa.Table]:
    """An aircraft about 100 km from each of them. One, at random, has the offset."""
    start, velocity = 20e3 * direction(random), 150 * direction(random)
    path = wandering(random, np.arange(100 * count) * 4 / count, start, velocity, 1.0, name)
    offsets = offset_deg * (np.arange(count) == random.integers(count))
    return [
        seen(random, path.at(np.s_[k::count]), f"r{k}", 1e5 * 1j ** (0.8 * k), 0.06, 30, 0, offset)
        for k, offset in enumerate(offsets)
    ]


def lone_sensor(
    random: np.random.Generator, name: str = "a", speed: float = 0.0, level: float = 0.0
) -> list[pa.Table]:
    """Ten minutes of bearings that give no range. The target is from 30 m to 50 km away."""
    distance, seconds = 10 ** random.uniform(1.5, 4.7), np.arange(600.0)
    velocity = min(distance / 100, 250) * random.random() * direction(random)
    path = wandering(random, seconds, distance * direction(random), velocity, level, name)
    return [seen(random, path, "sensor", speed * seconds, 0.2)]


def estimates_of(table: pa.Table, **settings: Any) -> pa.Table:
    """In the order of track and time, with the truth."""
    config = Config(**{"bearings": True, "shared_ids": True, "keep": TRUTH} | settings)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = filter_table(table, config)
    if len(result.rejected):
        raise ValueError(result.rejected["message"][0].as_py())
    return result.estimates.sort_by([(name, "ascending") for name in ("track_id", "time")])


class Errors(NamedTuple):
    """One value for each row."""

    position: np.ndarray
    velocity: np.ndarray
    is_inside: np.ndarray  # Whether the truth is in the 99% ellipse.
    sigma: np.ndarray  # The root of the position's variances' sum.
    age_s: np.ndarray  # Since its track's first row.
    is_last: np.ndarray


def errors_of(estimates: pa.Table) -> Errors:
    x, y, u, v = (
        estimates[name.removeprefix("true_")].to_numpy() - estimates[name].to_numpy()
        for name in TRUTH
    )
    xx, xy, yy = (estimates[name].to_numpy() for name in ("cov_x_x", "cov_x_y", "cov_y_y"))
    distance = x * x / xx + (y - xy / xx * x) ** 2 / (yy - xy * xy / xx)
    seconds = estimates["time"].cast(pa.int64()).to_numpy() / 1e6
    _, first, track = np.unique(estimates["track_id"].to_pylist(), True, True)
    return Errors(
        np.hypot(x, y),
        np.hypot(u, v),
        (distance >= 0) & (distance < ELLIPSE),
        np.sqrt(xx + yy),
        seconds - seconds[first][track],
        np.diff(track, append=-1) != 0,
    )


def many(scene: Any, tracks: int, seed: int = 0, **options: Any) -> pa.Table:
    random = np.random.default_rng(seed)
    return pa.concat_tables(
        [each for track in range(tracks) for each in scene(random, f"t{track}", **options)]
    )


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))
