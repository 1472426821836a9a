"""Each detection's measurement errors: its own, else its radar's, else wide ones."""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trackbeam.arrays import Floats, Indices
from trackbeam.config import Config, Radar, unlisted_radar
from trackbeam.schema.detections import POSITION_SIGMA, optional_numbers

SIGMA_COLUMNS = ("range_sigma_m", "azimuth_sigma_deg")
# Where nothing is known. Tracks learn downwards from here faster than they would upwards.
WIDE_SIGMAS = (30.0, 0.5)
WIDE_POSITION_SIGMA = 30.0
WIDE_RATE_SIGMA = 3.0

Sensors: TypeAlias = pa.Array | pa.ChunkedArray | None  # The ids of some rows, if they have any.


def sigmas(detections: pa.Table, radar: Radar) -> tuple[Floats, Floats]:
    """The range (m) and azimuth (degrees) sigmas of one radar's detections."""
    given = radar.range_sigma or WIDE_SIGMAS[0], radar.azimuth_sigma or WIDE_SIGMAS[1]
    in_range, in_azimuth = (
        np.require(optional_numbers(detections, name, sigma), requirements="W")
        for name, sigma in zip(SIGMA_COLUMNS, given, strict=True)
    )
    return in_range, in_azimuth


def position_sigmas(detections: pa.Table, radar: Radar) -> Floats:
    """The sigmas (m, on each axis) of one sensor's fixes."""
    given = radar.position_sigma or WIDE_POSITION_SIGMA
    return np.require(optional_numbers(detections, POSITION_SIGMA, given), requirements="W")


def given_sigmas(setting: str, sensors: Sensors, rows: int, config: Config) -> Floats:
    """What the settings say of one sigma, such as range_sigma, for each row; NaN where nothing."""
    given = np.empty(rows)
    for radar, own in radars_of(sensors, config):
        given[own] = getattr(radar, setting) or np.nan
    return given


def sites_of(sensors: Sensors, rows: int, config: Config) -> Floats:
    """Each row's site, shape (3, n). Without one, a radar is at sea level, at NaN degrees."""
    sites = np.empty((rows, 3))
    for radar, own in radars_of(sensors, config):
        sites[own] = radar.site or (np.nan, np.nan, 0.0)
    return sites.T


def radars_of(sensors: Sensors, config: Config) -> Iterator[tuple[Radar, slice | Indices]]:
    """The job's settings for all rows, then those of each radar that has its own, for its rows."""
    if sensors is None or not config.radars:
        yield config.radar(None), slice(None)
        return
    yield unlisted_radar(config), slice(None)
    sensors = sensors.fill_null("")
    for sensor_id in config.radars:
        yield config.radar(sensor_id), np.flatnonzero(pc.equal(sensors, sensor_id))
