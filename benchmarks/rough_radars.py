"""Simulated radars with the faults of real ones, on which the filter's constants were chosen.

Errors have heavy tails, differ from target to target and partly persist. Values are quantised.
With `faults`, the radar's own tracker goes wrong too: it repeats old positions, hands an id to
another target, and follows clutter for a spell.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pyarrow as pa

FAULTS = ("stale", "id_change", "wild_spell")


class Traffic(NamedTuple):
    speed_mps: tuple[float, float]
    distance_m: tuple[float, float]
    turn_deg_s: tuple[float, float]
    leg_s: float
    acceleration_mps2: float
    wander_m2_s3: float


class RoughRadar(NamedTuple):
    traffic: Traffic
    period_s: float
    range_sigma_m: float
    azimuth_sigma_deg: float
    glint_m: float  # The point that reflects moves about on the target.
    poor_targets: float  # The share whose azimuths are 4 to 40 times worse for a spell.
    stamp_sigma_s: float = 0.0  # A plot is of where its target was a little before or after.


AIRCRAFT = Traffic((60, 230), (8e3, 150e3), (0.7, 3.0), 150, 0.5, 0.02)
SHIPS = Traffic((1, 12), (600, 7e3), (0.3, 3.0), 120, 0.03, 0.001)
TAXIING = Traffic((3, 14), (500, 2500), (3.0, 10.0), 30, 0.3, 0.02)
CARS = Traffic((1, 20), (30, 150), (2.0, 8.0), 8, 1.5, 0.05)
RADARS = {
    "monopulse": RoughRadar(AIRCRAFT, 4.0, 6.0, 0.01, 2.0, 0.1),
    "primary": RoughRadar(AIRCRAFT, 5.0, 50.0, 0.12, 5.0, 0.0),
    "marine": RoughRadar(SHIPS, 2.5, 10.0, 0.6, 10.0, 0.0),
    "coastal": RoughRadar(SHIPS, 3.0, 4.0, 0.1, 4.0, 0.05),
    "surface": RoughRadar(TAXIING, 1.0, 1.0, 0.05, 2.0, 0.0),
    "fine": RoughRadar(AIRCRAFT, 5.0, 3.0, 0.005, 1.0, 0.0, stamp_sigma_s=0.15),
    "coarse": RoughRadar(AIRCRAFT, 12.0, 200.0, 0.4, 5.0, 0.0),
    "automotive": RoughRadar(CARS, 0.05, 0.05, 0.05, 0.1, 0.0),
}
_SPELL_SIGMAS = (10, 100)  # How far off the plots of a wild spell lie, in range sigmas.


def simulate_rough(
    name: str, tracks: int = 100, plots: int = 100, seed: int = 0, faults: Collection[str] = ()
) -> pa.Table:
    """Detections with their true positions and velocities. `faults` are some of FAULTS."""
    radar, random = RADARS[name], np.random.default_rng([seed, *name.encode()])
    position, velocity = _paths(radar, tracks, plots, random)
    shape = (2, tracks, plots)
    # Faults draw from a generator of their own, so that the rest is the same with and without.
    fate = np.random.default_rng([seed, 1])
    position = position + velocity * radar.stamp_sigma_s * _rough_stamps(fate, tracks, plots)
    if "id_change" in faults:  # Each tenth id passes to a target that has been out of sight.
        taken = _spells(fate, tracks, plots, 0.1, plots)
        others = _paths(radar, tracks, plots, fate)
        position, velocity = np.where(taken, others, (position, velocity))

    glint = random.standard_normal(shape)
    for step in range(1, plots):
        glint[..., step] = 0.8 * glint[..., step - 1] + 0.6 * glint[..., step]
    seen = position + radar.glint_m * (glint[0] + 1j * glint[1])
    if "wild_spell" in faults:
        size = radar.range_sigma_m * np.exp(fate.uniform(*np.log(_SPELL_SIGMAS), (tracks, 1)))
        scatter = fate.standard_normal(shape) * size * _spells(fate, tracks, plots, 0.3, 6)
        scatter[0] *= fate.random((tracks, 1)) < 0.5  # In half of the spells the range stays true.
        seen = seen + (scatter[0] + 1j * scatter[1]) * seen / np.abs(seen)
    errors = random.standard_t([[[10]], [[4]]], shape) * random.lognormal(0, 0.35, (2, tracks, 1))
    spell = np.abs(np.arange(plots) - random.uniform(0, plots, (tracks, 1)))
    is_poor = spell < random.exponential(plots / 3, (tracks, 1))
    is_poor &= random.random((tracks, 1)) < radar.poor_targets
    errors[1] *= np.where(is_poor, 4 * 10 ** random.random((tracks, 1)), 1)
    errors[1] *= np.where(random.random((tracks, plots)) < 0.003, 20, 1)
    ranges = np.abs(np.abs(seen) + radar.range_sigma_m * errors[0])
    azimuths = np.degrees(np.arctan2(seen.real, seen.imag)) + radar.azimuth_sigma_deg * errors[1]
    if "stale" in faults:  # For a scan or three, the radar repeats a plot from just before.
        is_stale = _spells(fate, tracks, plots, 0.3, 3)
        source = is_stale.argmax(axis=1)[:, None] - fate.integers(1, 3, (tracks, 1))
        ranges, azimuths = (
            np.where(is_stale, np.take_along_axis(values, source, 1), values)
            for values in (ranges, azimuths)
        )
    range_step, azimuth_step = radar.range_sigma_m, radar.azimuth_sigma_deg / 2
    columns = {
        "track_id": np.repeat(np.arange(tracks), plots),
        "time": 1.7e9 + np.tile(np.arange(plots) * radar.period_s, tracks),
        "range_m": np.rint(ranges / range_step) * range_step,
        "azimuth_deg": np.rint(azimuths / azimuth_step) * azimuth_step % 360,
        "true_x_m": position.real,
        "true_y_m": position.imag,
        "true_vx_mps": velocity.real,
        "true_vy_mps": velocity.imag,
    }
    return pa.table({name: values.ravel() for name, values in columns.items()})


def seen_by(truth: pa.Table, range_sigma_m: float, azimuth_sigma_deg: float) -> pa.Table:
    """The true paths of a table, as a radar with these Gaussian errors would see them."""
    random = np.random.default_rng(0)
    east, north = truth["true_x_m"].to_numpy(), truth["true_y_m"].to_numpy()
    ranges = random.normal(np.hypot(east, north), range_sigma_m)
    azimuths = random.normal(np.degrees(np.arctan2(east, north)), azimuth_sigma_deg) % 360
    others = truth.drop_columns(["range_m", "azimuth_deg"])
    return others.append_column("range_m", [ranges]).append_column("azimuth_deg", [azimuths])


def _rough_stamps(random: np.random.Generator, tracks: int, plots: int) -> np.ndarray:
    """Errors of time with a sigma of about 1: mostly small, but large for stretches of a track."""
    is_rough = np.repeat(random.random((tracks, plots // 10 + 1)) < 0.2, 10, axis=1)[:, :plots]
    return random.standard_normal((tracks, plots)) * np.where(is_rough, 2.2, 0.2)


def _spells(
    random: np.random.Generator, tracks: int, plots: int, share: float, longest: int
) -> np.ndarray:
    """Which plots lie in a spell. That share of tracks has one; the longest run to the end."""
    since = np.arange(plots) - random.integers(3, plots, (tracks, 1))
    length = plots if longest == plots else random.integers(1, longest + 1, (tracks, 1))
    return (since >= 0) & (since < length) & (random.random((tracks, 1)) < share)


def _paths(
    radar: RoughRadar, tracks: int, plots: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Complex positions and velocities: straight legs, with turns and changes of speed eased in."""
    traffic, ticks = radar.traffic, 8
    tick_s = radar.period_s / ticks
    speed, heading = random.uniform(*traffic.speed_mps, tracks), random.uniform(0, 7, tracks)
    start = np.exp(random.uniform(*np.log(traffic.distance_m), tracks))
    wanted, rates = np.zeros((2, tracks)), np.zeros((2, tracks))
    largest = np.array([[np.radians(traffic.turn_deg_s[1])], [traffic.acceleration_mps2]])
    velocity = np.empty((tracks, plots * ticks), complex)
    for tick in range(plots * ticks):
        begins = random.random((2, tracks)) < tick_s / traffic.leg_s
        ends = random.random((2, tracks)) < 4 * tick_s / traffic.leg_s
        size = random.uniform(np.divide(*traffic.turn_deg_s), 1, (2, tracks)) * largest
        wanted = np.where(begins, size * random.choice([-1, 1], (2, tracks)), wanted * ~ends)
        rates += (wanted - rates) * tick_s / (tick_s + traffic.leg_s / 40)
        wander = np.sqrt(traffic.wander_m2_s3 * tick_s) * random.standard_normal((2, tracks))
        heading += rates[0] * tick_s + wander[0] / speed
        speed = np.clip(speed + rates[1] * tick_s + wander[1], *traffic.speed_mps)
        velocity[:, tick] = speed * np.exp(1j * heading)
    position = (start * np.exp(1j * random.uniform(0, 7, tracks)))[:, None]
    position = position + (velocity.cumsum(axis=1) - velocity / 2) * tick_s
    return position[:, ::ticks], velocity[:, ::ticks]
