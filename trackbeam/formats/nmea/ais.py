"""AIS position reports to checked fixes, with the names that each ship has broadcast so far."""

import dataclasses
import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from trackbeam.arrays import Indices
from trackbeam.config import Config
from trackbeam.formats.nmea.ais_parts import LENGTHS, POSITION_LENGTHS, Parts, decoded
from trackbeam.formats.nmea.ais_times import (
    BaseStationClock,
    Timed,
    has_stepped_back,
    time_of_report,
)
from trackbeam.formats.nmea.entries import Entry
from trackbeam.formats.nmea.log_clock import LogClock
from trackbeam.formats.reports import (
    RADIUS_OF_95_PERCENT,
    check_reports,
    fix_columns,
    position_qualities,
)
from trackbeam.schema.columns import nan_as_null
from trackbeam.schema.detections import CALLSIGN, TIMESTAMP, Reading
from trackbeam.schema.sigmas import sites_of
from trackbeam.times.times_of_day import NO_TIME
from trackbeam.times.units import DAY_SECONDS

KINDS = ("VDM", "VDO")  # Of sentence: other ships' messages, and the ship's own.
# Each ship measures its own position, so all stations' reports of it are one track.
SENSOR_ID = "AIS"
_OWN_SHIP = "own"  # The id in VDO from a receiver that has no MMSI.
_MOST_SHIPS = 50_000  # Whose names and last reports are remembered.
_BASE_STATION, _AIRCRAFT, _LONG_RANGE = 4, 9, 27  # Types of message.
_NO_SECOND = 60  # The values above it say: entered by hand, dead reckoning, receiver broken.
_KNOT = 1852 / 3600
_ACCURATE_SIGMA_M = 10 / RADIUS_OF_95_PERCENT  # The other value of the flag says only "over 10 m".
_LONG_RANGE_SIGMA_M = 185.2 / math.sqrt(12)  # Its positions are rounded to a tenth of a minute.
_NO_TIME = (
    "AIS gives only the second, and no stamp on the line, RMC or ZDA sentence, or base station has "
    "given the rest of the time lately."
)
_NO_POSITION = "The ship says that it has no position, or gives one that stands for none."
_NO_MMSI = "The message has no MMSI."


class Report(NamedTuple):
    """Numbers are NaN where they are unknown."""

    place: int
    sensor_id: str
    time_of_day: float
    moment: float  # The log's time in Unix seconds, which gives the day.
    track_id: str | None
    mmsi: str | None
    callsign: str | None
    ship_name: str | None
    station: str
    latitude: float
    longitude: float
    height_m: float
    sigma_m: float
    speed_mps: float
    course_deg: float
    is_doubted: bool
    fault: str  # The message to give if it has no time.


@dataclasses.dataclass(slots=True)
class _Ship:
    callsign: str | None = None
    name: str | None = None
    last: Timed | None = None


class Ships:
    """What AIS messages have said so far. `state` is from `to_dict`."""

    def __init__(self, state: dict[str, Any] | None = None) -> None:
        state = state or {}
        self.parts = Parts(state.get("parts"))
        self._base = BaseStationClock(**state.get("base", {}))
        self._stopped_at: float | None = state.get("stopped_at")  # A time of the log that is stale.
        self._ships = {
            mmsi: _Ship(callsign, name, last and Timed(*last))
            for mmsi, callsign, name, last in state.get("ships", ())
        }

    def to_dict(self) -> dict[str, Any]:
        """The state as JSON values; empty if no AIS has been read."""
        ships = [
            [mmsi, ship.callsign, ship.name, ship.last and list(ship.last)]
            for mmsi, ship in self._ships.items()
        ]
        if not (ships or self.parts.to_dict() or self._base.mmsi):
            return {}
        base = dataclasses.asdict(self._base)
        return {
            "parts": self.parts.to_dict(),
            "base": base,
            "stopped_at": self._stopped_at,
            "ships": ships,
        }

    def read(
        self,
        entry: Entry,
        clock: LogClock,
        is_stamped: bool,
        bad_stamp: str | None,
        passed_over: Counter[str],
    ) -> Report | None:
        """The position that a sentence completes, if any. A damaged one goes to `parts.losses`."""
        if (payload := self.parts.add(entry)) is None:
            return None
        if (kind := payload[:1]) not in LENGTHS:
            passed_over["AIS messages of other types"] += 1
            return None
        if len(payload) < LENGTHS[kind] or (message := decoded(payload)) is None:
            self.parts.refuse(entry, "holds a message that is cut short or makes no sense")
            return None
        if message.msg_type == _BASE_STATION:
            self._base.hear(message)
            passed_over["AIS base station reports"] += 1
            return None
        ship = self._ship(message.mmsi)
        ship.callsign = _text(getattr(message, "callsign", None)) or ship.callsign
        ship.name = _text(getattr(message, "shipname", None)) or ship.name
        if kind not in POSITION_LENGTHS:
            passed_over["AIS messages with a ship's name or call sign"] += 1
            return None
        second = getattr(message, "second", _NO_SECOND)
        time, moment = math.nan, math.nan
        if not bad_stamp:
            time, moment = self._time(ship, message, second, clock, is_stamped)
        assert entry.sentence
        mmsi = f"{message.mmsi:09}" if message.mmsi else None
        return Report(
            *(entry.place, SENSOR_ID, time, moment),
            mmsi or (_OWN_SHIP if entry.sentence.kind == "VDO" else None),
            *(mmsi, ship.callsign or ship.name, ship.name, entry.equipment),
            *_measured(message),
            second > _NO_SECOND or message.msg_type == _LONG_RANGE,
            bad_stamp or _NO_TIME,
        )

    def _ship(self, mmsi: int) -> _Ship:
        """Ships stay in the order in which they were last heard, and the oldest is forgotten."""
        ship = self._ships[mmsi] = self._ships.pop(mmsi) if mmsi in self._ships else _Ship()
        if len(self._ships) > _MOST_SHIPS:
            del self._ships[next(iter(self._ships))]
        return ship

    def _time(
        self, ship: _Ship, message: Any, second: int, clock: LogClock, is_stamped: bool
    ) -> tuple[float, float]:
        """A report's time of day, and the log's time in Unix seconds."""
        logged, moment = clock.time_of_day, clock.moment
        if logged is None and (moment := self._base.moment) is not None:
            logged = moment % DAY_SECONDS
        if logged is None:
            return math.nan, math.nan
        timed = time_of_report(second, message.lat, message.lon, logged, is_stamped, ship.last)
        if not is_stamped and (logged == self._stopped_at or has_stepped_back(timed, ship.last)):
            self._stopped_at = logged
            return math.nan, math.nan
        ship.last = timed
        return timed.time, moment or math.nan


def _text(value: str | None) -> str | None:
    return (value or "").partition("@")[0].strip() or None  # @ pads a text to its length.


def _measured(message: Any) -> tuple[float, float, float, float, float, float]:
    """The position, height, sigma, speed and course. A field's largest values mean "unknown"."""
    height, top_speed = math.nan, 102.15
    sigma = _ACCURATE_SIGMA_M if message.accuracy else math.nan
    if message.msg_type == _AIRCRAFT:
        height, top_speed = message.alt if message.alt < 4094 else math.nan, 1022
    elif message.msg_type == _LONG_RANGE:
        sigma, top_speed = _LONG_RANGE_SIGMA_M, 63
    speed = message.speed * _KNOT if message.speed < top_speed else math.nan
    # A ship at rest often has no course, and needs none.
    course = message.course if message.course < 360 else math.nan if speed else 0.0
    longitude = message.lon if abs(message.lon) <= 180 else math.nan
    return message.lat, longitude, height, sigma, speed, course


def check_ais(reports: Sequence[Report], micros: Indices, source: str, config: Config) -> Reading:
    """`micros` are the reports' times, or NO_TIME."""
    values = dict(zip(Report._fields, zip(*reports, strict=True), strict=True))
    texts = {
        name: pa.array(values[name], pa.string())
        for name in ("track_id", "sensor_id", "mmsi", "callsign", "ship_name", "station")
    }
    latitude, longitude, heights, sigmas, speeds, courses = (
        np.array(values[name], float)
        for name in ("latitude", "longitude", "height_m", "sigma_m", "speed_mps", "course_deg")
    )
    sites, always = sites_of(texts["sensor_id"], len(reports), config), np.ones(len(reports), bool)
    columns, marks = fix_columns((latitude, longitude), always, heights, sigmas, sites)
    columns |= {name: texts[name] for name in ("track_id", "sensor_id", CALLSIGN)}
    columns["time"] = pa.array(micros, TIMESTAMP, mask=micros == NO_TIME)
    kept = texts | {
        "reported_vx_mps": nan_as_null(speeds * np.sin(np.radians(courses))),
        "reported_vy_mps": nan_as_null(speeds * np.cos(np.radians(courses))),
        "position_quality": position_qualities(sigmas, ~always, np.array(values["is_doubted"])),
    }

    def explain(row: int, reason: str) -> str:
        if reason == "no_track_id":
            return _NO_MMSI
        return reports[row].fault if micros[row] == NO_TIME else _NO_POSITION

    return check_reports(columns, marks, kept, np.array(values["place"]), source, config, explain)
