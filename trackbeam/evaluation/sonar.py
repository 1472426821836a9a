"""A simulated passive sonar: bearings alone, from a ship that zigzags to find their range."""

import numpy as np
import pyarrow as pa

from trackbeam.evaluation.scenarios import START_US, TRUE_POSITION, TRUE_VELOCITY, normal_draws
from trackbeam.schema.detections import TIMESTAMP

NAME, TARGETS = "SONAR", 100
_PERIOD_S, _BEARINGS, _SIGMA_DEG = 10, 180, 0.5
_SHIP_MPS, _LEG_S, _ZIGZAG_DEG = 6.0, 360, 45.0
_FIRST_RANGES_M, _SPEEDS_MPS = (3e3, 12e3), (2.0, 7.0)


def simulate_sonar(runs: int = TARGETS, seed: int = 0) -> pa.Table:
    """Half an hour of bearings of each target, which holds its course and speed."""
    errors = normal_draws(NAME, runs, seed, (_BEARINGS,))
    seconds = np.arange(_BEARINGS) * _PERIOD_S
    # Directions are complex numbers here: north is 1, and east is 1j.
    legs = np.exp(1j * np.radians(_ZIGZAG_DEG) * (-1.0) ** (seconds // _LEG_S))
    ship = np.tile(_SHIP_MPS * _PERIOD_S * (legs.cumsum() - legs), runs)
    distance, speed, azimuth, course = np.random.default_rng([seed, 1]).random((runs, 4)).T
    start = np.interp(distance, (0, 1), _FIRST_RANGES_M) * np.exp(2j * np.pi * azimuth)
    velocity = np.interp(speed, (0, 1), _SPEEDS_MPS) * np.exp(2j * np.pi * course)
    target = (start[:, None] + velocity[:, None] * seconds).ravel()
    velocity = velocity.repeat(_BEARINGS)
    return pa.table(
        {
            "track_id": np.repeat([f"{NAME}-{run:06d}" for run in range(runs)], _BEARINGS),
            "time": pa.array(np.tile(START_US + seconds * 1_000_000, runs), TIMESTAMP),
            "azimuth_deg": (np.angle(target - ship, deg=True) + _SIGMA_DEG * errors.ravel()) % 360,
            "sensor_x_m": ship.imag,
            "sensor_y_m": ship.real,
            **dict(zip(TRUE_POSITION, (target.imag, target.real), strict=True)),
            **dict(zip(TRUE_VELOCITY, (velocity.imag, velocity.real), strict=True)),
        }
    )
