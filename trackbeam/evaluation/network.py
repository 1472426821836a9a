"""Simulated aircraft that cross the cover of three radars, each with offsets of its own."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from trackbeam.arrays import Floats
from trackbeam.config import Config, Radar, Site
from trackbeam.errors import TrackbeamError
from trackbeam.evaluation.traffic import turn_rates
from trackbeam.schema.detections import TIMESTAMP
from trackbeam.schema.geometry import EARTH_RADIUS_M
from trackbeam.times.units import SECOND

NAME = "NETWORK"
FLIGHTS, MOST_FLIGHTS = 40, 5_000  # The most give three million plots, and take about 2 GB.
TRUTH = ("true_latitude_deg", "true_longitude_deg", "true_vx_mps", "true_vy_mps")
_START_US = 1_717_228_800 * SECOND  # 2024-06-01T08:00Z
_SPACING_S, _SECONDS = 30, 1_200
_CODES = 0o7000 - 0o1000  # Squawks are octal. These are given out in turn.


class NetworkRadar(NamedTuple):
    """The offsets are those of `trackbeam.Radar`."""

    site: Site
    period_s: float
    cover_m: float
    range_sigma: float
    azimuth_sigma: float
    range_offset: float = 0.0
    range_gain: float = 1.0
    azimuth_offset: float = 0.0
    time_offset: float = 0.0


RADARS = {
    "ibiza": NetworkRadar((38.91, 1.28, 470.0), 5.0, 200e3, 40.0, 0.08, -180.0, 1.0, 0.25, 0.0),
    "mallorca": NetworkRadar((39.55, 2.73, 10.0), 4.0, 200e3, 30.0, 0.07, 120.0, 1.0, -0.15, 0.6),
    "valencia": NetworkRadar((39.9, 0.9, 60.0), 8.0, 220e3, 50.0, 0.1, 250.0, 1.001, 0.1, -0.4),
}


def sites_config(radars: Mapping[str, NetworkRadar] = RADARS) -> Config:
    """All that a user would know of the radars."""
    return Config(radars={name: Radar(site=radar.site) for name, radar in radars.items()})


def simulate_network(
    flights: int = FLIGHTS, seed: int = 0, radars: Mapping[str, NetworkRadar] = RADARS
) -> pa.Table:
    """Detections in time order, with their TRUTH. Every tenth aircraft squawks 7000."""
    if not 1 <= flights <= MOST_FLIGHTS:
        raise TrackbeamError(f"--runs must be from 1 to {MOST_FLIGHTS:,}, not {flights}.")
    if seed < 0:
        raise TrackbeamError(f"--seed must not be negative, as {seed} is.")
    random = np.random.default_rng([seed, *NAME.encode()])
    paths = _paths(flights, random, [radar.site for radar in radars.values()])
    squawks = [f"{0o1000 + n % _CODES:o}" if n % 10 != 9 else "7000" for n in range(flights)]
    tables = []
    for number, (name, radar) in enumerate(radars.items()):
        flight, columns = _observe(paths, radar, random)
        names = {"sensor_id": pa.repeat(name, len(flight)), "track_id": 100 * (number + 1) + flight}
        labels = {
            "squawk": pa.array(squawks).take(flight),
            "callsign": pa.array([f"SIM{101 + n}" for n in range(flights)]).take(flight),
        }
        tables.append(pa.table(names | labels | columns))
    return pa.concat_tables(tables).sort_by("time")


def _paths(flights: int, random: np.random.Generator, sites: list[Site]) -> Floats:
    """TRUTH and then the height, (5, flights, seconds). Each flight heads for the middle first."""
    import pyproj

    geod, (first, *others) = pyproj.Geod(ellps="WGS84"), sites
    latitude, longitude = first[:2]
    for count, site in enumerate(others, 2):
        bearing, _, metres = geod.inv(longitude, latitude, site[1], site[0])
        longitude, latitude, _ = geod.fwd(longitude, latitude, bearing, metres / count)
    middle = np.full(flights, longitude), np.full(flights, latitude)
    away = random.uniform(0, 360, flights), random.uniform(80e3, 170e3, flights)
    longitude, latitude, heading = geod.fwd(*middle, *away)
    speed, height = random.uniform(140, 250, flights), random.uniform(4e3, 9e3, flights)
    climb = random.choice([0.0, 0.0, 2.5, -2.5], flights)
    # Half of the demo's turn rates, as airliners turn gently when they are high and fast.
    turns = np.degrees([turn_rates(random, _SECONDS // 2, 1.0) for _ in range(flights)]) / 2
    paths = np.empty((5, flights, _SECONDS))
    for second in range(_SECONDS):
        course, turn = np.radians(heading), turns[:, second // 2] / 2
        paths[:, :, second] = (
            latitude,
            longitude,
            speed * np.sin(course),
            speed * np.cos(course),
            height,
        )
        over_ground = speed * EARTH_RADIUS_M / (EARTH_RADIUS_M + height)
        longitude, latitude, back = geod.fwd(longitude, latitude, heading + turn, over_ground)
        heading, height = back + 180 + turn, height + climb
    paths[1] = np.unwrap(paths[1], period=360)
    return paths


def _observe(
    paths: Floats, radar: NetworkRadar, random: np.random.Generator
) -> tuple[np.ndarray, dict[str, np.ndarray | pa.Array]]:
    """Each plot's flight, and its columns. The geometry is PROJ's, and not trackbeam's own."""
    import pyproj

    flights = paths.shape[1]
    scans = np.arange(2.0, _SECONDS - 2 * radar.period_s - 2, radar.period_s)
    seconds = (scans + random.uniform(0, radar.period_s, (flights, 1))).round(3).ravel()
    flight = np.repeat(np.arange(flights), len(scans))

    def at(times: Floats) -> Floats:
        whole = times.astype(int).clip(0, _SECONDS - 2)
        before, after = paths[:, flight, whole], paths[:, flight, whole + 1]
        return np.asarray(before + (times - whole) * (after - before))

    latitude, longitude, _, _, height = at(seconds - radar.time_offset)
    seen_from = pyproj.Transformer.from_pipeline(
        "+proj=pipeline +step +proj=cart +ellps=WGS84 +step +proj=topocentric +ellps=WGS84 "
        "+lat_0={} +lon_0={} +h_0={}".format(*radar.site)
    )
    east, north, up = seen_from.transform(longitude, latitude, height)
    slant = np.sqrt(east**2 + north**2 + up**2)
    errors = random.standard_normal((2, len(slant)))
    ranges = radar.range_gain * slant + radar.range_offset + radar.range_sigma * errors[0]
    azimuths = np.degrees(np.arctan2(east, north)) + radar.azimuth_offset
    truth = at(seconds)
    truth[1] = (truth[1] + 180) % 360 - 180
    columns = {
        "time": _START_US + ((flight * _SPACING_S + seconds) * SECOND).round().astype(np.int64),
        "range_m": ranges.round(1),
        "azimuth_deg": (azimuths + radar.azimuth_sigma * errors[1]).round(4) % 360,
        "height_m": height.round(),
        **dict(zip(TRUTH, truth, strict=False)),
    }
    is_seen = slant < radar.cover_m
    columns = {name: column[is_seen] for name, column in columns.items()}
    return flight[is_seen], columns | {"time": pa.array(columns["time"], TIMESTAMP)}
