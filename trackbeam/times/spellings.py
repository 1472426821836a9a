"""Times that are written as text, in ISO 8601 or in any of the ways that people write them.

A column in plain ISO 8601 is left to Arrow. Any other text is split round its clock reading:

    Tue 2 May 2023 10:15:00.5 PM CEST
    |--- before ---|- clock --|- after -|

The clock readings are converted in bulk. What stands before and after them has few distinct
values, and `dates` reads those one by one. Text is read whole, or its row gets a Fault.
"""

import contextlib

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trackbeam.times.dates import AmbiguousDateError, DateError, ZoneError, read_date_and_zone
from trackbeam.times.instants import UNSTATED, Fault, Kind, Times
from trackbeam.times.numbers import from_counts, nearest_micros
from trackbeam.times.units import DAY_MICROS, SECOND

_CLOCK = (
    r"^(?P<before>|.*?[^\d:]|.*\d{4}:|\d{4}:\d{3}:)(?P<hour>\d{1,2}):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-5]\d|60)(?:[.,:](?P<fraction>\d{1,18}))?)?(?P<after>|[^\d:.,|][^|]*)$"
)
# 20240502T101500 and 02.05.2024 10.15.00, to be given their colons.
_NO_COLONS = r"^([^:]{8,10}[T _])(\d\d)[.-]?(\d\d)[.-]?(\d\d)(\D|$)"
_YEAR_LAST = r"(^|\s)\d\d?[-/. ]\d\d?[-/. ]\d\d"
_LONGEST_DATE_AND_ZONE = 100  # Characters. Longer text is not worth trying.
_NO_HALF = -1  # In place of 0 for AM or 1 for PM.


def from_iso(text: pa.Array) -> Times | None:
    """The quick way, for a column that is all ISO 8601 with a zone, or all without."""
    if not _matches(text[:1], r"^\d{4}-").any():
        return None
    if not _matches(text, r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d").all():
        return None
    for unit, zone in (("us", "UTC"), ("us", None), ("ns", "UTC"), ("ns", None)):
        with contextlib.suppress(pa.ArrowInvalid):
            kind = pa.timestamp(unit, zone)
            text[:64].cast(kind)  # A cast is slow to fail on a long column.
            return from_counts(text.cast(kind), unit, Kind.MOMENT, 0 if zone else UNSTATED)
    return None


def from_text(text: pa.Array, order: str | None, zone: str | None = None) -> Times:
    """Trimmed text, null where missing. `order` and `zone` are --date-order and --time-zone."""
    if not _matches(text, r"\d:\d\d:\d").all():
        text = pc.replace_substring_regex(text, _NO_COLONS, r"\1\2:\3:\4\5")
        text = pc.replace_substring_regex(text, r"^([^:]*\d[^:]*)$", r"\1 00:00")  # A bare date.
    parts = pc.extract_regex(text, _CLOCK)
    before, hour, minute, second, fraction, after = (part.fill_null("") for part in parts.flatten())
    around = pc.binary_join_element_wise(before, after, "|").dictionary_encode()
    distinct = [_around_clock(each, order, zone) for each in around.dictionary.to_pylist()]
    table = np.array(distinct, np.int64).reshape(-1, 5)
    day, faults, kinds, offsets, half = table[around.indices.to_numpy()].T
    times = Times(
        day * DAY_MICROS, faults.astype(np.int8), kinds.astype(np.int8), offsets.astype(np.int32)
    )
    times.fail(text.is_null().to_numpy(zero_copy_only=False), Fault.MISSING)
    hours, seconds = _digits(hour), _digits(minute) * 60 + _digits(second)
    ends_day = (hours == 24) & (seconds == 0)
    impossible = np.where(half == _NO_HALF, (hours > 23) & ~ends_day, hours > 12)
    times.fail(parts.is_null().to_numpy(zero_copy_only=False) | impossible, Fault.UNREADABLE)
    hours = np.where(half == _NO_HALF, hours, hours % 12 + 12 * half)
    nanos = _digits(pc.utf8_slice_codeunits(pc.ascii_rpad(fraction, 9, "0"), 0, 9))
    # After a colon come milliseconds, which some programs do not pad: 10:15:00:5 is 5 ms.
    if (short := np.isin(pc.binary_length(fraction).to_numpy(), (1, 2))).any():
        short &= _matches(text, r"(^|[^\d:]|\d{3}:)\d?\d:\d\d:\d\d:\d")
        nanos = np.where(short, _digits(fraction) * 1_000_000, nanos)
    times.micros += (hours * 3600 + seconds) * SECOND + nearest_micros(*np.divmod(nanos, 1000))
    return times


def date_orders(text: pa.Array) -> tuple[set[str], str | None]:
    """The orders that some dates prove, as 13/02/2024 proves dmy; and a date that needs one."""
    text = pc.unique(text.filter(_matches(text, _YEAR_LAST)))
    if not len(text):
        return set(), None
    free, dmy, mdy = (from_text(text, order).faults for order in (None, "dmy", "mdy"))
    failures = {"dmy": mdy, "mdy": dmy}
    shown = {order for order, other in failures.items() if ((free == 0) & (other != 0)).any()}
    unsure = text.filter(free == Fault.DATE_ORDER)
    return shown, unsure[0].as_py() if len(unsure) else None


def _around_clock(
    around: str, order: str | None, zone: str | None
) -> tuple[int, Fault, Kind, int, int]:
    """The day, fault, kind, offset and half of the day that `before|after` gives."""
    before, _, after = around.rpartition("|")
    try:
        if len(around) > _LONGEST_DATE_AND_ZONE:
            raise DateError
        day, offset, afternoon = read_date_and_zone(before, after, order, zone)
    except DateError as error:
        faults = {AmbiguousDateError: Fault.DATE_ORDER, ZoneError: Fault.UNKNOWN_ZONE}
        return 0, faults.get(type(error), Fault.UNREADABLE), Kind.MOMENT, 0, _NO_HALF
    return (
        day or 0,
        Fault.NONE,
        Kind.TIME_OF_DAY if day is None else Kind.MOMENT,
        UNSTATED if offset is None else offset,
        _NO_HALF if afternoon is None else afternoon,
    )


def _digits(text: pa.Array) -> np.ndarray:
    return pc.ascii_lpad(text, 1, "0").cast(pa.int64()).to_numpy()


def _matches(text: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(text, pattern).fill_null(False).to_numpy(zero_copy_only=False)
