"""Measurements of the kinds that are no radar's, along known paths."""

import numpy as np
import pyarrow as pa
import pyproj

from tests.plots import START

GEOD = pyproj.Geod(ellps="WGS84")


def voyage(name, start, course, speed=8.0, count=40, seed=0, **more):
    """Fixes good to 3 m, ten seconds apart, along a geodesic from a latitude and longitude."""
    seconds, random = 10.0 * np.arange(count), np.random.default_rng(seed)
    origin = (np.full(count, float(it)) for it in (*start[::-1], course))
    truth = GEOD.fwd(*origin, speed * seconds)[:2]
    errors = random.uniform(0, 360, count), random.rayleigh(3, count)
    longitude, latitude, _ = GEOD.fwd(*truth, *errors)
    fixes = {"time": START + seconds, "lat": latitude, "lon": longitude}
    return pa.table(fixes | {key: [it] * count for key, it in {"track_id": name, **more}.items()})


def radar_and_camera(name="boat", count=40):
    """A boat that sails north at 5 m/s, which a radar and a camera see by turns."""
    seconds, random = np.arange(float(count)), np.random.default_rng(1)
    is_camera = seconds % 2 == 1
    sight = 300 - 600 * is_camera + 1j * (400 + 5 * seconds)
    return pa.table(
        {
            "track_id": [name] * count,
            "sensor_id": np.where(is_camera, "<b>camera", "radar"),
            "time": START + seconds,
            "range_m": pa.array(np.abs(sight) + random.normal(0, 2, count), mask=is_camera),
            "azimuth_deg": 90 - np.angle(sight, deg=True) + random.normal(0, 0.1, count),
            "sensor_x_m": 600.0 * is_camera,
            "sensor_y_m": np.zeros(count),
            "callsign": np.where(is_camera, None, "BOAT").tolist(),
        }
    )
