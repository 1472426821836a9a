"""Simulated arrivals and departures as a radar would record them: no sigmas, and slant ranges."""

import numpy as np
import pyarrow as pa

from trackbeam.arrays import Floats
from trackbeam.errors import TrackbeamError
from trackbeam.evaluation.scenarios import TRUE_POSITION, normal_draws
from trackbeam.evaluation.traffic import RADAR, east_north
from trackbeam.schema.detections import TIMESTAMP

NAME = "AIRPORT"
SITE = (39.55, 2.73, 10.0)  # On Mallorca, for a coast to look at.
FLIGHTS, MOST_FLIGHTS = 30, 5_000
_START_US = 1_717_228_800_000_000  # 2024-06-01T08:00Z
_SPACING_S, _SECONDS = 60, 900
_RUNWAY_M, _RUNWAY_DEG = (900.0, -1200.0), 239.0
_ARRIVAL_FIXES_DEG, _DEPARTURE_FIXES_DEG = (345, 40, 150, 290), (315, 5, 100, 215, 260)
_COVER_M, _HEIGHT_STEP_M = 100e3, 7.62  # Heights are reported in steps of 25 ft.


def simulate_airport(flights: int = FLIGHTS, seed: int = 0) -> pa.Table:
    """Detections in time order, with heights, callsigns and their true positions."""
    if not 1 <= flights <= MOST_FLIGHTS:
        raise TrackbeamError(f"--runs must be from 1 to {MOST_FLIGHTS:,}, not {flights}.")
    step = round(RADAR.period_s)
    draws = normal_draws(NAME, flights, seed, (_SECONDS // step + 2, 2))
    arrives = np.arange(flights) % 2 == 0
    paths = _outward_paths(arrives, draws[:, :2].reshape(flights, 4).T)[:, ::step]
    paths[arrives] = paths[arrives, ::-1]
    flight, scan = np.nonzero(np.hypot(paths[..., 0], paths[..., 1]) < _COVER_M)
    east, north, height = paths[flight, scan].T
    range_error, azimuth_error = draws[flight, scan + 2].T
    slant = np.sqrt(east**2 + north**2 + (height - SITE[2]) ** 2)
    azimuth = np.arctan2(east, north) + RADAR.azimuth_sigma_rad * azimuth_error
    seconds = flight * (_SPACING_S + step / flights) + scan * step
    table = pa.table(
        {
            "track_id": 1001 + flight,
            "time": pa.array(_START_US + (seconds * 1e3).round().astype("i8") * 1000, TIMESTAMP),
            "range_m": (slant + RADAR.range_sigma_m * range_error).round(1),
            "azimuth_deg": np.degrees(azimuth).round(4) % 360,
            "height_m": ((height / _HEIGHT_STEP_M).round() * _HEIGHT_STEP_M).round(2),
            "callsign": pa.array([f"SIM{101 + each}" for each in range(flights)]).take(flight),
            **dict(zip(TRUE_POSITION, (east, north), strict=True)),
        }
    )
    return table.sort_by("time")


def _outward_paths(arrives: np.ndarray, draws: Floats) -> Floats:
    """East, north and height, (flights, seconds, 3). An arrival is flown backwards in time."""
    pair = np.arange(len(arrives)) // 2
    fixes = (np.take(it, pair, mode="wrap") for it in (_ARRIVAL_FIXES_DEG, _DEPARTURE_FIXES_DEG))
    fix = 1.5 * _COVER_M * east_north(np.radians(np.where(arrives, *fixes) + 5 * draws[0]))
    straight_m = np.where(arrives, 18e3, 8e3) * np.exp(0.25 * draws[1])
    slope = np.where(arrives, 0.052, 0.09) * np.exp(0.08 * draws[2])
    top_speed = 200 + 12 * draws[3]
    holding_left = np.where(arrives & (pair % 5 == 2), 2 * np.pi, 0.0)  # One orbit, to lose time.

    heading = np.radians(_RUNWAY_DEG + 180.0 * arrives)
    position, flown = np.tile(_RUNWAY_M, (len(arrives), 1)), np.zeros(len(arrives))
    paths = np.empty((len(arrives), _SECONDS, 3))
    for second in range(_SECONDS):
        paths[:, second] = np.column_stack([position, SITE[2] + np.minimum(slope * flown, 10e3)])
        off_course = (np.arctan2(*(fix - position).T) - heading + np.pi) % (2 * np.pi) - np.pi
        turn = np.clip(off_course / 5, -0.035, 0.035) * (flown > straight_m)
        orbit = np.minimum(holding_left, 0.035) * (flown > 55e3)
        holding_left -= orbit
        heading += np.where(orbit > 0, orbit, turn)
        speed = top_speed - (top_speed - 72) * np.exp(-flown * slope / 2500)
        position += speed[:, None] * east_north(heading)
        flown += speed
    return paths
