"""What people write around a clock time: the date, AM or PM, and the zone."""

import contextlib
import datetime as dt
import functools
import re
import zoneinfo
from typing import NamedTuple

from trackbeam.times.units import EPOCH_DAY

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
MONTH_WORD = "|".join(_MONTHS)
# Hours east of UTC. Abbreviations that several zones share (CST, IST, BST) need --time-zone.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "ut": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2}
_ZONES |= {"eest": 3, "jst": 9, "est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_ZONES |= {"mez": 1, "mesz": 2, "msk": 3, "hkt": 8, "sgt": 8, "kst": 9, "awst": 8, "aest": 10}
_ZONES |= {"aedt": 11, "nzst": 12, "nzdt": 13, "sast": 2, "hst": -10, "akst": -9, "akdt": -8}
# The other abbreviations of the tz database, less CAT and HDT, which mean other things in our logs.
_OTHER_ZONES = "acdt acst adt ast bst cdt cst eat idt ist ndt nst pkt sst wat wib wit wita"
ZONE_WORD = "|".join([*_ZONES, *_OTHER_ZONES.split()]).upper()
_OFFSET = r"(?P<sign>[+-])(?P<hours>\d{1,2})(:?(?P<minutes>[0-5]\d))?"
# After the clock: PM, a zone, an offset, the zone's name again, and the year as `date` puts it.
_AFTER_CLOCK = re.compile(
    rf"\s*((?P<half>[ap])\.?\s?m\b\.?)?\s*(?P<zone>[a-z]{{1,4}})?\s*({_OFFSET})?"
    r"(?(sign)\s*(\[[^]]*\]|\([^)]*\)|[a-z]{3,5})?|(\[[^]]*\])?)((^|\s+)(?P<year>\d{4}))?\s*",
    re.ASCII,
)
_WEEKDAY = re.compile(r"^(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\b\.?,?")
_BEFORE_CLOCK = re.compile(r"((?<=[\d\s])t|\bat|[\s,_:-])+$")
_ORDINAL = re.compile(r"(?<=\d)(st|nd|rd|th)\b")
_DAY_OF_YEAR = re.compile(r"(\d{4})[-:/+](\d{3})", re.ASCII)  # 2024-165, or 2024:165.
_SEPARATORS = re.compile(r"[-/.,\s年月日]+|(?<=\d)(?=[a-z])|(?<=[a-z])(?=\d)")


class DateError(Exception):
    """Text that is not a date or a zone."""


class AmbiguousDateError(DateError):
    """A date such as 01/02/2024, with no order given."""


class ZoneError(DateError):
    """An abbreviation such as CST, which stands for several zones."""


class DateAndZone(NamedTuple):
    """What is written round a clock reading. Each field is None where the text does not say."""

    day: int | None  # Since 1970-01-01.
    offset: int | None  # Seconds east of UTC.
    afternoon: bool | None  # On a 12-hour clock.


@functools.lru_cache(maxsize=4096)
def read_date_and_zone(before: str, after: str, order: str | None, zone: str | None) -> DateAndZone:
    """Read the text on both sides of a clock reading, given --date-order and --time-zone."""
    found = _AFTER_CLOCK.fullmatch(" ".join(after.lower().replace("\N{MINUS SIGN}", "-").split()))
    if not found:
        raise DateError
    offset = _zone_abbreviation(found["zone"], zone) if found["zone"] else None
    if found["sign"]:
        if found["zone"] and offset != 0:  # UTC+2 is clear, but CET+2 is not.
            raise DateError
        offset = _seconds_east(found)
    before = _BEFORE_CLOCK.sub("", _WEEKDAY.sub("", before.strip().lower()))
    date = f"{before} {found['year'] or ''}".strip()
    afternoon = found["half"] == "p" if found["half"] else None
    return DateAndZone(day_number(date, order) if date else None, offset, afternoon)


def fixed_offset(zone: str) -> int | None:
    """Seconds east for UTC, +02:00 or UTC+2; None for any other zone."""
    found = re.fullmatch(rf"(utc|gmt|z)?({_OFFSET})?", zone.strip().lower(), re.ASCII)
    if not found or not found[0]:
        return None
    return _seconds_east(found) if found["sign"] else 0


def _seconds_east(found: re.Match[str]) -> int:
    if int(found["hours"]) > 18:
        raise DateError
    seconds = int(found["hours"]) * 3600 + int(found["minutes"] or 0) * 60
    return -seconds if found["sign"] == "-" else seconds


def _zone_abbreviation(word: str, zone: str | None) -> int | None:
    """Its offset; or None if only --time-zone can tell, as with CST and America/Chicago."""
    if word in _ZONES:
        return _ZONES[word] * 3600
    if word not in _OTHER_ZONES.split():
        raise DateError
    if zone is not None and fixed_offset(zone) is None:
        with contextlib.suppress(zoneinfo.ZoneInfoNotFoundError, ValueError):
            named = zoneinfo.ZoneInfo(zone)
            # A winter and a summer day show both of a zone's abbreviations.
            if word.upper() in {named.tzname(dt.datetime(2024, month, 1)) for month in (1, 7)}:
                return None
    elif zone is not None and fixed_offset(zone):
        return None
    raise ZoneError


@functools.lru_cache(maxsize=256)
def day_number(text: str, order: str | None) -> int:
    """Days since 1970-01-01."""
    try:
        if found := _DAY_OF_YEAR.fullmatch(text):
            date = dt.date(int(found[1]), 1, 1) + dt.timedelta(int(found[2]) - 1)
            if date.year != int(found[1]):
                raise DateError
            return (date - EPOCH_DAY).days
        year, month, day = _date_parts(text, order)
        # As in POSIX, a year of two digits is from 1969 to 2068.
        century = {4: 0, 2: 1900 if int(year) > 68 else 2000}[len(year)]
        date = dt.date(century + int(year), _MONTHS.get(month) or int(month), int(day))
    except (ValueError, KeyError, OverflowError):
        raise DateError from None
    return (date - EPOCH_DAY).days


def _date_parts(text: str, order: str | None) -> tuple[str, str, str]:
    """The year, the month and the day."""
    if len(text) == 8 and text.isdigit():
        return text[:4], text[4:6], text[6:]
    first, second, third = filter(None, _SEPARATORS.split(_ORDINAL.sub("", text)))
    if first in _MONTHS:
        return third, first, second
    if len(first) == 4:
        return first, second, third
    if second in _MONTHS:
        return third, second, first
    if order is None:
        # Nobody writes the month first with points; 24-05-02 may even have the year first.
        if len(third) == 2 and "-" in text:
            raise AmbiguousDateError
        if "." in text or int(first) > 12 or int(first) == int(second):
            order = "dmy"
        elif int(second) <= 12:
            raise AmbiguousDateError
    return (third, second, first) if order == "dmy" else (third, first, second)
