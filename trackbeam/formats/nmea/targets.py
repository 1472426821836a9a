"""A radar's tracked targets to checked detections: TTM has a range and bearing, TLL a position."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from trackbeam.arrays import Indices
from trackbeam.config import Config
from trackbeam.formats.nmea.datums import NO_OFFSET
from trackbeam.formats.nmea.navigation import METRES
from trackbeam.formats.nmea.own_ship import HEADING_LIFE, MOTION_LIFE, RADAR_CLOCK, OwnShip
from trackbeam.formats.nmea.sentences import Sentence, degrees, number
from trackbeam.formats.positions import east_north, slant_polar
from trackbeam.formats.reports import check_reports
from trackbeam.schema.columns import nan_as_null
from trackbeam.schema.detections import CALLSIGN, SHIP_POSITION, TIMESTAMP, Mark, Reading
from trackbeam.schema.sigmas import sites_of
from trackbeam.times.numbers import read_hhmmss
from trackbeam.times.times_of_day import NO_TIME
from trackbeam.tracking.received import RECEIVED, digests

_KEPT = ("callsign", "target_status")

NUMBER = 1  # The field of the target's number, in both sentences.
_DISTANCE, _BEARING, _REFERENCE, _UNIT = 2, 3, 4, 10  # Those of TTM.
_NAME_TIME_STATUS = {"TTM": (11, 14, 12), "TLL": (6, 7, 8)}
_STATUSES = {"L": "lost", "Q": "acquiring", "T": "tracking"}
_ESCAPED = re.compile(r"\^([0-9A-F]{2})")  # As in A^2CB, for a name with a comma.
_NO_TIME = "The sentence has no time, and nor has its line or any valid sentence before it."
_NO_HEADING = (
    "The bearing is relative, and no HDT, THS, OSD, HDG, HDM or VHW sentence gave the ship's true "
    f"heading in the {HEADING_LIFE:g} s before it. A magnetic one needs a variation, as in RMC."
)
_SHIP_LOST = (
    "The ship is under way, and nothing gave its position or velocity within "
    f"{MOTION_LIFE:g} s, so it is not known where the radar is."
)
_NO_POSITION = "The position is one that stands for no position, such as 0° and 0°."
_NO_SITE = (
    "TLL gives a latitude and longitude, and no RMC, GGA or GLL sentence has given the radar's "
    "own: add --site LAT,LON,HEIGHT_M."
)


class Target(NamedTuple):
    """Numbers are NaN where they are unknown."""

    place: int
    sensor_id: str
    track_id: str | None
    time_of_day: float
    moment: float  # The log's time in Unix seconds, which gives the day.
    range_m: float
    azimuth_deg: float
    latitude: float
    longitude: float
    relative_bearing: float  # As written, if the azimuth has the ship's heading added to it.
    datum_north: float  # Degrees to take off the latitude and longitude, which are as written.
    datum_east: float
    sensor_x_m: float
    sensor_y_m: float
    ship_latitude: float
    ship_longitude: float
    callsign: str | None
    target_status: str | None
    fault: str  # The message to give if the row is rejected.


def read_target(
    sentence: Sentence, sensor_id: str, place: int, ship: OwnShip, bad_stamp: str | None
) -> Target:
    """`bad_stamp` says why the stamp of the sentence's line was refused, if it was."""
    fields, faults = sentence.fields, []
    name, time, status = (fields[at] for at in _NAME_TIME_STATUS[sentence.kind])
    at, seconds = ship.clock.elapsed, math.nan
    if time:
        if math.isnan(seconds := read_hhmmss(time)):
            faults.append(f"The time is {time!r}, which is not hhmmss.")
        elif status != "L":  # A lost target may have the time at which it was last seen.
            at = ship.tell_time(seconds, sensor_id + RADAR_CLOCK)
    elif bad_stamp or ship.clock.time_of_day is None:
        faults.append(bad_stamp or _NO_TIME)
    else:
        seconds = ship.clock.time_of_day
    polar, position = [math.nan] * 2, None
    if ship.is_lost:
        faults.append(_SHIP_LOST)
    elif sentence.kind == "TTM":
        polar = _range_and_azimuth(fields, ship, faults)
    else:
        position = degrees(fields[2:6])
        spelt = ",".join(fields[2:6])
        faults += [] if position else [f"{spelt!r} is not a latitude and a longitude."]
    has_position = position is not None and any(position)
    if position and fields[NUMBER]:  # This is shown only if the row cannot be placed later.
        faults.append(_NO_SITE if has_position and not ship.fix else _NO_POSITION)
    return Target._make(
        [
            *(place, sensor_id, fields[NUMBER] or None, seconds, ship.clock.moment or math.nan),
            *polar,
            *(position or [math.nan] * 2),
            number(fields[_BEARING]) if fields[_REFERENCE] == "R" else math.nan,
            *(ship.datum_of_radar(sensor_id) if has_position else NO_OFFSET),
            *ship.place(at),
            _ESCAPED.sub(lambda code: chr(int(code[1], 16)), name) or None,
            _STATUSES.get(status),
            faults[0] if faults else "The sentence has no target number.",
        ]
    )


def _range_and_azimuth(fields: list[str], ship: OwnShip, faults: list[str]) -> list[float]:
    distance, bearing = number(fields[_DISTANCE]), number(fields[_BEARING])
    if not (0 <= distance < 1e5 and abs(bearing) <= 360):
        distance = math.nan
        faults.append(
            f"{fields[_DISTANCE]!r} and {fields[_BEARING]!r} are not a distance and a bearing."
        )
    if fields[_UNIT] not in METRES:
        faults.append(f"The distance's unit is {fields[_UNIT]!r}, not K, N or S.")
    if fields[_REFERENCE] == "R":
        bearing = ship.true_bearing(bearing)
        faults += [_NO_HEADING] * math.isnan(bearing)
    elif fields[_REFERENCE] not in ("T", ""):  # OpenCPN's radar plug-in leaves it empty for true.
        bearing = math.nan
        faults.append(f"The bearing is marked {fields[_REFERENCE]!r}, not T (true) or R.")
    return [distance * METRES.get(fields[_UNIT], math.nan), bearing]


def check_targets(
    targets: Sequence[Target], micros: Indices, source: str, config: Config, is_live: bool
) -> Reading:
    """`micros` are their times. Live rows always have the ship's columns, for one schema."""
    columns = dict(zip(Target._fields, zip(*targets, strict=True), strict=True))
    texts = {
        name: pa.array(columns.pop(name), pa.string())
        for name in ("sensor_id", "track_id", "fault", *_KEPT)
    }
    numbers = {name: np.array(values) for name, values in columns.items()}
    relative = numbers["relative_bearing"]
    true = np.where(np.isnan(relative), numbers["azimuth_deg"], np.nan)
    received = digests(
        numbers["range_m"], true, relative, numbers["latitude"], numbers["longitude"]
    )
    is_placed = ~np.isnan(numbers["latitude"])
    if is_placed.any():
        _as_seen_from_radar(numbers, np.flatnonzero(is_placed), texts["sensor_id"], config)
    table = {name: texts[name] for name in ("track_id", "sensor_id")}
    table["time"] = pa.array(micros, TIMESTAMP, mask=micros == NO_TIME)
    table |= {name: numbers[name] for name in ("range_m", "azimuth_deg")}
    has_fix = is_live or not np.isnan(numbers["ship_latitude"]).all()
    if has_fix or numbers["sensor_x_m"].any() or numbers["sensor_y_m"].any():
        table |= {name: numbers[name] for name in ("sensor_x_m", "sensor_y_m")}
    if has_fix:
        for name, own in zip(SHIP_POSITION, ("ship_latitude", "ship_longitude"), strict=True):
            table[name] = nan_as_null(numbers[own])
    is_lost = np.array([target.target_status == "lost" for target in targets])
    return check_reports(
        table | {CALLSIGN: texts["callsign"], RECEIVED: received},
        is_lost * np.uint8(Mark.ENDS_TRACK | Mark.NO_DETECTION) | is_placed * np.uint8(Mark.PLACED),
        {name: texts[name] for name in config.keep if name in _KEPT},
        numbers["place"],
        source,
        config,
        lambda row, _: targets[row].fault,
    )


def _as_seen_from_radar(
    numbers: dict[str, np.ndarray], rows: np.ndarray, sensors: pa.Array, config: Config
) -> None:
    """Give TLL's rows a range and an azimuth: from the ship, or without a fix from the site."""
    sites = np.stack([numbers["ship_latitude"][rows], numbers["ship_longitude"][rows], 0.0 * rows])
    unfixed = np.isnan(sites[0])
    sites[:, unfixed] = sites_of(sensors.take(rows[unfixed]), int(unfixed.sum()), config)
    no_height = np.full(len(rows), np.nan)
    latitude = np.clip(numbers["latitude"] - numbers["datum_north"], -90.0, 90.0)
    longitude = numbers["longitude"] - numbers["datum_east"]
    x, y = east_north(sites, latitude[rows], longitude[rows], no_height)
    x -= np.where(unfixed, numbers["sensor_x_m"][rows], 0.0)  # The site is where the ship began.
    y -= np.where(unfixed, numbers["sensor_y_m"][rows], 0.0)
    numbers["range_m"][rows], numbers["azimuth_deg"][rows] = slant_polar(x, y, no_height)
