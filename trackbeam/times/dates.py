"""What people write around a clock time: the date, AM or PM, and the zone."""

import datetime as dt
import functools
import re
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
# Hours east of UTC. Abbreviations that several zones share (CST, IST, BST) are left out.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "ut": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2}
_ZONES |= {"eest": 3, "jst": 9, "est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_OFFSET = r"(?P<sign>[+-])(?P<hours>\d{1,2})(:?(?P<minutes>[0-5]\d))?"
_TAIL = re.compile(
    rf"\s*((?P<half>[ap])\.?\s?m\b\.?)?\s*(?P<zone>[a-z]{{1,4}})?\s*({_OFFSET})?"
    r"(?(sign)\s*(\[[^]]*\]|\([^)]*\)|[a-z]{3,5})?|(\[[^]]*\])?)((^|\s+)(?P<year>\d{4}))?\s*",
    re.ASCII,
)
_WEEKDAY = re.compile(r"^(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\b\.?,?")
_LEAD_END = re.compile(r"((?<=[\d\s])t|\bat|[\s,_:-])+$")
_ORDINAL = re.compile(r"(?<=\d)(st|nd|rd|th)\b")
_SEPARATORS = re.compile(r"[-/.,\s年月日]+|(?<=\d)(?=[a-z])|(?<=[a-z])(?=\d)")


class DateError(Exception):
    """Text that is not a date or a zone."""


class AmbiguousDateError(DateError):
    """A date such as 01/02/2024, with no order given."""


class Setting(NamedTuple):
    """Everything about a time but its clock reading."""

    day: int | None  # Since 1970-01-01.
    offset: int | None  # Seconds east of UTC.
    afternoon: bool | None  # On a 12-hour clock.


@functools.lru_cache(maxsize=4096)
def read_setting(lead: str, tail: str, order: str | None) -> Setting:
    """Read the text before a clock time and the text after it."""
    found = _TAIL.fullmatch(" ".join(tail.lower().replace("\N{MINUS SIGN}", "-").split()))
    if not found or (found["zone"] and found["zone"] not in _ZONES):
        raise DateError
    offset = _ZONES[found["zone"]] * 3600 if found["zone"] else None
    if found["sign"]:
        if offset:
            raise DateError
        offset = _seconds_east(found)
    lead = _LEAD_END.sub("", _WEEKDAY.sub("", lead.strip().lower()))
    date = f"{lead} {found['year'] or ''}".strip()
    afternoon = found["half"] == "p" if found["half"] else None
    return Setting(_day(date, order) if date else None, offset, afternoon)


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


def _day(text: str, order: str | None) -> int:
    try:
        year, month, day = _date_parts(text, order)
        century = {4: 0, 2: 1900 if int(year) > 68 else 2000}[len(year)]
        date = dt.date(century + int(year), _MONTHS.get(month) or int(month), int(day))
    except (ValueError, KeyError, OverflowError):
        raise DateError from None
    return (date - EPOCH_DAY).days


def _date_parts(text: str, order: str | None) -> tuple[str, str, str]:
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
