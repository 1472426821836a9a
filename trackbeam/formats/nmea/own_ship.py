"""What a log's other sentences say of the radar's ship: its time, date, heading and speed."""

import datetime as dt
import math

from trackbeam.config import Config
from trackbeam.formats.log_stamps import stamp_seconds
from trackbeam.formats.nmea.sentences import Sentence, number, time_of_day
from trackbeam.times.times_of_day import DATED
from trackbeam.times.units import DAY_SECONDS

HEADING_LIFE = 10.0  # Seconds.
_TIME_FIELDS = {"RMC": 1, "ZDA": 1, "GGA": 1, "GNS": 1, "GLL": 5}
_SPEED_FIELDS = {"RMC": 7, "VTG": 5}  # Knots over the ground.
_UNDER_WAY = 2.0
_SIGNS = {"E": 1.0, "W": -1.0}


class OwnShip:
    """Follows a log's sentences in order, from one file to the next."""

    def __init__(self) -> None:
        self.time_of_day = math.nan  # The latest that anything told.
        self.moment = math.nan  # Unix seconds within half a day of now, once a date is known.
        self.is_under_way = False
        self.heading = math.nan  # Degrees true, or NaN if none is fresh.
        self._is_from_gyro = False
        # A heading has no time, and the log's clocks may disagree: each ages it on its own.
        self._heading_times: dict[str, float] = {}

    def follow(self, sentence: Sentence, config: Config) -> None:
        kind, fields = sentence.kind, sentence.fields
        self.tell_time(told_time(sentence, config), kind if kind in _TIME_FIELDS else "logger")
        if kind in _SPEED_FIELDS and number(fields[_SPEED_FIELDS[kind]]) > _UNDER_WAY:
            self.is_under_way = True
        heading = _true_heading(kind, fields)
        if kind == "HDG" and (math.isnan(self.heading) or not self._is_from_gyro):
            deviation = number(fields[2] or "0") * _SIGNS.get(fields[3], 0.0)
            variation = number(fields[4]) * _SIGNS.get(fields[5], math.nan)
            heading = number(fields[1]) + deviation + variation
        if not math.isnan(heading):
            self.heading, self._is_from_gyro, self._heading_times = heading, kind != "HDG", {}

    def tell_time(self, seconds: float, clock: str) -> None:
        """Unix seconds, or seconds of the day; NaN tells nothing."""
        if math.isnan(seconds):
            return
        self.time_of_day = seconds % DAY_SECONDS
        self.moment = seconds if seconds >= DATED else self.moment + _step(self.moment, seconds)
        if _step(self._heading_times.setdefault(clock, seconds), seconds) > HEADING_LIFE:
            self.heading = math.nan


def told_time(sentence: Sentence, config: Config) -> float:
    """By a navigation sentence, else by a logger's stamp: Unix seconds, of the day, or NaN."""
    kind, fields = sentence.kind, sentence.fields
    # A receiver without a fix may not know the date either.
    if kind in _TIME_FIELDS and not (kind == "RMC" and fields[2] == "V"):
        seconds = time_of_day(fields[_TIME_FIELDS[kind]])
        if not math.isnan(seconds):
            return seconds + _midnight(kind, fields)
    stamp = stamp_seconds(sentence.before, config) if sentence.before else None
    return math.nan if stamp is None else stamp


def _midnight(kind: str, fields: list[str]) -> float:
    try:
        if kind == "ZDA":
            day, month, year = map(int, fields[2:5])
        elif kind == "RMC" and len(fields[9]) == 6:
            day, month, year = (int(fields[9][at : at + 2]) for at in (0, 2, 4))
        else:
            return 0.0
        year += 0 if year >= 100 else 1900 if year >= 80 else 2000
        return max(dt.datetime(year, month, day, tzinfo=dt.UTC).timestamp(), 0.0)
    except (ValueError, OverflowError):
        return 0.0


def _true_heading(kind: str, fields: list[str]) -> float:
    is_valid = (
        kind in ("HDT", "VHW")
        or (kind == "OSD" and fields[2] == "A")
        or (kind == "THS" and fields[2] != "V")
    )
    return number(fields[1]) if is_valid else math.nan


def _step(start: float, time_of_day: float) -> float:
    """The shortest way from one time to a time of day."""
    return (time_of_day - start + DAY_SECONDS / 2) % DAY_SECONDS - DAY_SECONDS / 2
