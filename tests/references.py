"""Simulated traffic with known answers: sensors that see it, and logs that record it."""

import json
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from typer.testing import CliRunner

from trackbeam.cli.app import build_app
from trackbeam.schema.geometry import on_earth

SITE = (41.3, 2.1, 0.0)
SITE_FLAG = ("--site", "41.3,2.1,0")
START_S = 1_700_000_000
SECONDS = 600


class Traffic(NamedTuple):
    """Targets on gentle arcs. Positions are x + iy, and any time may be asked for."""

    centres: np.ndarray
    arms: np.ndarray
    rates: np.ndarray

    def at(self, targets, seconds):
        arm = self.arms[targets] * np.exp(1j * self.rates[targets] * seconds)
        return self.centres[targets] + arm, 1j * self.rates[targets] * arm

    def __len__(self):
        return len(self.rates)


def traffic(targets=24, seed=0, reach_m=40e3, speed_mps=120.0):
    random = np.random.default_rng(seed)
    middles = reach_m * np.sqrt(random.random(targets)) * np.exp(7j * random.random(targets))
    rates = random.uniform(0.002, 0.008, targets) * random.choice([-1, 1], targets)
    arms = (
        speed_mps * random.uniform(0.5, 1.5, targets) / rates * np.exp(7j * random.random(targets))
    )
    return Traffic(middles - arms * np.exp(1j * rates * SECONDS / 2), arms, rates)


def _looks(world, period_s, random, detected=1.0):
    """Which target is looked at when, each on a beat of its own."""
    targets, beats = np.divmod(
        np.arange(len(world) * int(SECONDS / period_s)), int(SECONDS / period_s)
    )
    seconds = (beats + random.random(len(world))[targets]) * period_s
    is_seen = random.random(len(targets)) < detected
    return targets[is_seen], seconds[is_seen]


def _rows(targets, seconds, first_id, **columns):
    return pa.table(
        {"track_id": first_id + targets, "time": START_S + seconds, "target": targets, **columns}
    )


def _noise(random, sigma, count):
    return random.normal(0, sigma, count) + 1j * random.normal(0, sigma, count)


def _position_columns(points, in_degrees):
    if not in_degrees:
        return {"x_m": points.real, "y_m": points.imag}
    latitude, longitude, _ = on_earth(SITE, points.real, points.imag, np.zeros(len(points)))
    return {"latitude": latitude, "longitude": longitude}


def radar(
    world,
    seed=1,
    period_s=4.0,
    detected=1.0,
    cover_m=np.inf,
    stands_at=0j,
    sigmas=(20.0, 0.08),
    range_offset=0.0,
    range_gain=1.0,
    azimuth_offset=0.0,
    time_offset=0.0,
):
    """Its track numbers begin at 100. The column `target` has the truth."""
    random = np.random.default_rng(seed)
    targets, seconds = _looks(world, period_s, random, detected)
    sight = world.at(targets, seconds)[0] - stands_at
    ranges = np.abs(sight) * range_gain + range_offset + random.normal(0, sigmas[0], len(sight))
    azimuths = 90 - np.angle(sight, deg=True) + random.normal(azimuth_offset, sigmas[1], len(sight))
    plots = _rows(
        targets, seconds + time_offset, 100, range_m=np.abs(ranges), azimuth_deg=azimuths % 360
    )
    return plots.filter(np.abs(sight) < cover_m)


def fixes(
    world, seed=2, period_s=2.0, detected=1.0, sigma_m=10.0, shift=0j, late_s=0.0, in_degrees=True
):
    random = np.random.default_rng(seed)
    targets, seconds = _looks(world, period_s, random, detected)
    points = world.at(targets, seconds)[0] + shift + _noise(random, sigma_m, len(targets))
    return _rows(targets, seconds + late_s, 100, **_position_columns(points, in_degrees))


def log(world, first_id=500, period_s=2.0, in_degrees=True, has_velocity=False):
    """With a `first_id` of 100, its ids are the sensors'."""
    random = np.random.default_rng(3)
    targets, seconds = _looks(world, period_s, random)
    points, velocity = world.at(targets, seconds)
    columns = _position_columns(points + _noise(random, 0.5, len(points)), in_degrees)
    if has_velocity:
        if in_degrees:
            convergence = on_earth(SITE, points.real, points.imag, np.zeros(len(points)))[2]
            velocity = velocity * np.exp(-1j * np.radians(convergence))
        columns |= {"vx_mps": velocity.real, "vy_mps": velocity.imag}
    return _rows(targets, seconds, first_id, **columns)


def with_column(table, name, values):
    values = np.full(len(table), values) if np.isscalar(values) else values
    return table.select([each for each in table.column_names if each != name]).append_column(
        name, pa.array(values)
    )


def command(folder, name, recording, reference, *flags):
    """Run a command in this process. A recording may be several tables, which become files."""
    paths = []
    for at, table in enumerate(
        [reference, *(recording if isinstance(recording, list) else [recording])]
    ):
        pq.write_table(table, path := folder / f"{at}.parquet")
        paths.append(path)
    words = [name, *paths[1:], "--reference", paths[0], *flags]
    result = CliRunner().invoke(build_app(), list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def evaluated(folder, recording, reference, *flags):
    return json.loads(command(folder, "evaluate", recording, reference, "--json", *flags).stdout)
