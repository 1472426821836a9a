"""Finds the time stamp that a logger wrote at the start of a line.

The patterns here only say where a stamp begins and ends, among port names and whatever else the
logger added. What it means is left to the readers that tables use. They are given all of it, with
its PM or its zone, so a stamp is either read whole or refused.
"""

import datetime as dt
import re
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa

from trackbeam.arrays import Floats
from trackbeam.config import Config
from trackbeam.errors import Warned
from trackbeam.times import spellings
from trackbeam.times.dates import MONTH_WORD, ZONE_WORD, AmbiguousDateError
from trackbeam.times.instants import UNSTATED, Fault, Kind, to_utc, zone_offset
from trackbeam.times.units import DAY_MICROS, EPOCH_DAY, SECOND

_YEAR = r"(?:19|20)\d\d"
_DAY_AND_MONTH = rf"(?:(?:{MONTH_WORD})\.? +\d\d?|\d\d? (?:{MONTH_WORD}))"
_DATE = "|".join(
    [
        rf"{_YEAR}(?:[-/.]\d\d?[-/.]\d\d?|[-:/+]\d{{3}}|\d{{4}})",  # 2024-06-13, 2024:165, 20240613
        r"\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)",  # 13.06.2024
        rf"\d\d?[-/]\w{{3,9}}[-/](?:\d{{4}}|\d\d)|{_YEAR}[-/]\w{{3,9}}[-/]\d\d?",  # 13-Jun-2024
        rf"(?:\d\d?\.? [^\W\d]{{3,9}}\.?|[^\W\d]{{3,9}}\.? +\d\d?),? {_YEAR}",  # June 13, 2024
    ]
)
# In a CSV log a comma may also start the next field, such as a port's number.
_FRACTION = r"(?:\.\d+|,(?:\d{3}){1,3}(?![\w.])|,\d+(?![\w.,])|:\d{1,3}(?![\d:]))?"
_CLOCK = rf"\d\d?:\d\d:\d\d{_FRACTION}"
_OFFSET = r"[+-]\d\d?(?::?\d\d)?"
_AFTER = rf"(?: ?[ap]\.?m\b\.?)?(?: ?(?:utc|(?-i:{ZONE_WORD}))(?![a-z]))?(?: ?{_OFFSET}(?![\w.]))?"
_AFTER += r"(?:\s(?:Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific)/\w+)?"
_AFTER = _AFTER.replace(" ?", r"[ \xa0\u202f]?")  # Java and browsers put a narrow space before PM.
_START, _BETWEEN = r"(?<![\d.])", r"(?:[\W_]{0,3}|T| at )"
_PATTERNS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"{_START}(?P<date>{_DATE}){_BETWEEN}"
        rf"(?P<clock>(?:{_CLOCK}|\d\d[-.]?\d\d[-.]?\d\d{_FRACTION})(?!\d){_AFTER})",
        rf"\b(?P<day>{_DAY_AND_MONTH}) (?P<clock>{_CLOCK}{_AFTER})(?: (?P<year>{_YEAR})\b)?",
        rf"(?<![\d:])(?P<clock>{_CLOCK}{_AFTER})\W{{1,3}}(?P<date>{_DATE})(?![\d.])",
        # From 2001 to 2065, in seconds, milliseconds, microseconds or nanoseconds.
        rf"{_START}(?P<unix>[12]\d{{9}})(?P<fraction>\.\d+|(?:\d{{3}}){{0,3}})(?!\d)",
        rf"(?<![\d:])(?P<clock>{_CLOCK}(?![\d]|:\d){_AFTER})",
        rf"{_START}(?P<coarse>(?:{_DATE}){_BETWEEN}\d\d?:\d\d)",
    )
]
_YEAR_LAST = re.compile(r"(?<![\d./-])\d\d?[-/.]\d\d?[-/.]\d\d")  # Only such dates have an order.
_LONGEST_PREFIX = 300  # Characters that are searched.
_NEEDS_DATE = "does not give its whole date; add --date"


class Stamps:
    """Reads the stamps of one log. Its `day`, if known, supplies a year or an order of dates."""

    def __init__(self, config: Config, day: dt.date | None) -> None:
        self._order, self._zone, self.day = config.date_order, config.time_zone, day
        self._has_warned = False

    def settle_order(self, prefixes: Sequence[str]) -> None:
        """Learn whether the day or the month comes first, or raise AmbiguousDateError."""
        if self._order:
            return
        found = (self._find(each) for each in dict.fromkeys(prefixes) if _YEAR_LAST.search(each))
        text = pa.array([each for each in found if isinstance(each, str)], pa.string())
        shown, unsure = spellings.date_orders(text)
        if len(shown) == 1:
            self._order = shown.pop()
        elif unsure and self.day:
            known = (self.day - EPOCH_DAY).days * DAY_MICROS

            def distance(order: str) -> int:
                return abs(int(spellings.from_text(pa.array([unsure]), order).micros[0]) - known)

            self._order = min(("dmy", "mdy"), key=distance)
        elif unsure:
            raise AmbiguousDateError(unsure)

    def read(self, prefixes: Sequence[str]) -> tuple[Floats, dict[int, str]]:
        """Each line's time in UTC, and by index a sentence for each stamp that is refused.

        A time is in Unix seconds, or seconds of the day if the stamp has no date, or NaN.
        """
        seconds, refused = np.full(len(prefixes), np.nan), {}
        spelt: dict[int, str] = {}
        for row, prefix in enumerate(prefixes):
            found = self._find(prefix) if prefix else None
            if isinstance(found, str):
                spelt[row] = found
            elif isinstance(found, tuple):
                refused[row] = _refusal(*found)
            elif found is not None:
                seconds[row] = found
        if spelt:
            rows, stamps = list(spelt), list(spelt.values())
            seconds[rows], complaints = self._read_spelt(pa.array(stamps))
            refused |= {rows[at]: _refusal(stamps[at], why) for at, why in complaints.items()}
        return seconds, refused

    def first_warning(self, refused: Mapping[int, str]) -> tuple[str, ...]:
        """A log's stamps are all alike, so one warning does for all that are refused."""
        if self._has_warned or not refused:
            return ()
        self._has_warned = True
        return (Warned(f"{refused[min(refused)]} Such stamps were not used."),)

    def _find(self, prefix: str) -> str | float | tuple[str, str] | None:
        """A stamp as text or as Unix seconds; or one that cannot be used, with the complaint."""
        prefix = prefix[:_LONGEST_PREFIX]
        found = next(filter(None, (pattern.search(prefix) for pattern in _PATTERNS)), None)
        if found is None:
            return None
        parts = found.groupdict()
        if "unix" in parts:
            return float(f"{parts['unix']}.{parts['fraction'].lstrip('.')}")
        if "coarse" in parts:
            return parts["coarse"], "has no seconds"
        if "day" in parts:  # As `date` writes it, or syslog with no year.
            year = parts["year"] or (self.day and self.day.year)
            return f"{parts['day']} {year} {parts['clock']}" if year else (found[0], _NEEDS_DATE)
        return f"{parts.get('date', '')} {parts['clock']}".strip()

    def _read_spelt(self, text: pa.Array) -> tuple[Floats, dict[int, str]]:
        times = spellings.from_text(text, self._order, self._zone)
        of_day = times.of_kind(Kind.TIME_OF_DAY)
        undatable = np.zeros(len(text), bool)
        if self.day:
            times.micros[of_day] += (self.day - EPOCH_DAY).days * DAY_MICROS
        elif zone_offset(self._zone) is None:  # A named zone's offset depends on the date.
            undatable = of_day & (times.offsets == UNSTATED)
        to_utc(times, self._zone)
        times.micros[of_day] %= DAY_MICROS
        failed = undatable | (times.faults != 0)
        complaints = {
            row: _NEEDS_DATE if undatable[row] else Fault(times.faults[row]).complaint
            for row in np.flatnonzero(failed).tolist()
        }
        return np.where(failed, np.nan, times.micros / SECOND), complaints


def _refusal(stamp: str, complaint: str) -> str:
    return f"The time stamp {stamp!r} {complaint}."
