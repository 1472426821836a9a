"""The time stamps that loggers write before each line."""

import datetime as dt
import re
import zoneinfo

from trackbeam.config import Config
from trackbeam.formats.tables.times import zone_offset
from trackbeam.times.units import EPOCH

_TIME = r"(?P<hour>\d\d?):?(?P<minute>\d\d):?(?P<second>\d\d(?:\.\d+)?)(?!\d)"
_ZONE = r"(?: ?(?P<zone>Z|UTC|[+-]\d\d:?\d\d)(?!\d))?"
_YEAR = r"(?P<year>(?:19|20)\d\d)"
_DATED = re.compile(
    rf"(?<!\d){_YEAR}[-/.]?(?P<month>\d\d)[-/.]?(?P<day>\d\d)\D{{0,3}}{_TIME}{_ZONE}"
)
_YEAR_LAST = re.compile(
    rf"(?<!\d)(?P<day>\d\d?)(?P<mark>[-/.])(?P<month>\d\d?)[-/.]{_YEAR}\D{{1,3}}{_TIME}{_ZONE}"
)
_UNIX = re.compile(r"(?<![\d.])([12]\d{9})(?:(\.\d+)|(\d{3})(?:\d{3}){0,2})?(?!\d)")
_TIME_OF_DAY = re.compile(r"(?<![\d:])([01]?\d|2[0-3]):([0-5]\d):([0-5]\d(?:\.\d+)?)(?![\d])")


def stamp_seconds(text: str, config: Config) -> float | None:
    """Unix seconds of the first stamp in some text; seconds of the day if its date is unclear."""
    if found := _DATED.search(text):
        return _seconds(found, int(found["month"]), int(found["day"]), config)
    if found := _YEAR_LAST.search(text):
        day, month = int(found["day"]), int(found["month"])
        if month > 12 or config.date_order == "mdy":
            return _seconds(found, day, month, config)
        if day > 12 or day == month or found["mark"] == "." or config.date_order:
            return _seconds(found, month, day, config)
    if found := _UNIX.search(text):
        return float(found[1] + (found[2] or f".{found[3] or 0}"))
    if found := _TIME_OF_DAY.search(text):
        seconds = int(found[1]) * 3600 + int(found[2]) * 60 + float(found[3])
        offset = zone_offset(config.time_zone)  # A named zone's depends on the date.
        return None if offset is None else (seconds - offset) % 86_400
    return None


def _seconds(found: re.Match[str], month: int, day: int, config: Config) -> float | None:
    stated = found["zone"] and found["zone"].replace("Z", "UTC")
    name = stated or config.time_zone
    try:
        offset = zone_offset(name) if name else 0
        zone = zoneinfo.ZoneInfo(name or "") if offset is None else dt.UTC
        start = dt.datetime(
            int(found["year"]), month, day, int(found["hour"]), int(found["minute"]), tzinfo=zone
        )
    except ValueError:
        return None
    return (start - EPOCH).total_seconds() + float(found["second"]) - (offset or 0)
