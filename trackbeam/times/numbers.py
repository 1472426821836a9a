"""Times that are written as numbers: counts of some unit, or a clock's digits such as 145800.00."""

import functools
import math
import re

import numpy as np
import pyarrow as pa

from trackbeam.arrays import Floats, Indices
from trackbeam.errors import TrackbeamError
from trackbeam.times.instants import LAST, UNSTATED, Fault, Kind, Times
from trackbeam.times.units import DAY_SECONDS, SECOND

HHMMSS = "hhmmss"
_NANOSECONDS = {"h": 3600 * 10**9, "min": 60 * 10**9, "s": 10**9, "ms": 10**6, "us": 1000, "ns": 1}
# Unix milliseconds passed this in 1973, and Unix seconds will in the year 5138. So a larger number
# is in some other unit than it was taken for.
_LARGEST_SECONDS = 1e11
_ONE_O_CLOCK = 10_000  # As hhmmss. Below this, round counts of seconds often pass for it by chance.


def from_counts(column: pa.Array, unit: str, kind: Kind, offset: int) -> Times:
    """Integers, or Arrow's own types of time, which are counts too."""
    counts = column.cast(pa.int64())
    values = (counts.fill_null(0) if counts.null_count else counts).to_numpy()
    times = Times.alike(values, np.zeros(len(values), np.int8), kind, offset)
    if counts.null_count:
        times.fail(counts.is_null().to_numpy(zero_copy_only=False), Fault.MISSING)
    if unit == "ns":
        times.micros = nearest_micros(*np.divmod(values, 1000))
        return times
    scale = _NANOSECONDS[unit] // 1000
    is_number = kind == Kind.NUMBER
    limit = (int(_LARGEST_SECONDS) * SECOND if is_number else LAST) // scale
    times.fail(
        (values > limit) | (values < -limit), Fault.TOO_LARGE if is_number else Fault.OUT_OF_RANGE
    )
    times.micros = values * scale
    return times


def from_floats(values: np.ndarray, unit: str | None) -> Times:
    """Seconds, unless `unit` says otherwise. NaN is a missing time."""
    if unit == HHMMSS:
        times = from_floats(seconds_of_hhmmss(values), "s")
        times.faults[(times.faults > 0) & ~np.isnan(values)] = Fault.NOT_HHMMSS
        return Times.alike(times.micros, times.faults, Kind.TIME_OF_DAY, UNSTATED)
    nanoseconds = _NANOSECONDS[unit or "s"]
    faults = np.zeros(len(values), np.int8)
    fine = np.abs(values) <= _LARGEST_SECONDS * 1e9 / nanoseconds
    if not fine.all():
        faults[~fine] = Fault.TOO_LARGE
        faults[np.isinf(values)] = Fault.OUT_OF_RANGE
        faults[np.isnan(values)] = Fault.MISSING
        values = np.where(fine, values, 0.0)
    if unit == "ns":
        return Times.alike(nearest_micros(*np.divmod(values, 1000.0)), faults, Kind.NUMBER, 0)
    # Scaling the whole value would round it twice.
    scale, whole = nanoseconds // 1000, np.floor(values)
    micros = whole.astype(np.int64) * scale + np.rint((values - whole) * scale).astype(np.int64)
    return Times.alike(micros, faults, Kind.NUMBER, 0)


def nearest_micros(micros: np.ndarray, nanos: np.ndarray) -> np.ndarray:
    """Ties go to even, as for floats: radar clocks tick in 1/128 s, so half their times tie."""
    micros = micros.astype(np.int64)
    return micros + (nanos + (micros & 1) * 0.5 > 500)


def refuse_coarse_floats(column: pa.Array, unit: str | None, subject: str) -> None:
    """A float32 holds a time of day well, but a Unix time only to the nearest two minutes."""
    if column.type not in (pa.float32(), pa.float16()):
        return
    values = np.abs(column.to_numpy(zero_copy_only=False))
    values = values[np.isfinite(values)]
    if not len(values):
        return
    typical = np.quantile(values, 0.5, method="lower")
    seconds = float(np.spacing(typical)) * _NANOSECONDS.get(unit or "s", 10**9) / 1e9
    if seconds > 1:
        raise TrackbeamError(
            f"{subject} holds times as {values.dtype}, which has rounded them to {seconds:g} s: "
            "read them again from their source as float64, integers or timestamps."
        )


def seconds_of_hhmmss(values: np.ndarray) -> np.ndarray:
    """Seconds of the day; NaN where the digits are no clock's."""
    with np.errstate(invalid="ignore"):
        hours, minutes, seconds = values // 10_000, values // 100 % 100, values % 100
    is_leap = (values >= 235_960) & (values < 235_961)
    valid = (values >= 0) & (values <= 240_000) & (minutes < 60) & ((seconds < 60) | is_leap)
    return np.where(valid, hours * 3600 + minutes * 60 + seconds, np.nan)


@functools.lru_cache(maxsize=1024)  # A log has each time in several sentences.
def read_hhmmss(text: str) -> float:
    """`seconds_of_hhmmss` for one field of text, which must have all six digits."""
    is_whole = re.fullmatch(r"\d{6}(\.\d*)?", text, re.ASCII)
    return float(seconds_of_hhmmss(np.array(float(text)))) if is_whole else math.nan


def look_like_hhmmss(values: Floats, tracks: Indices, is_dated: bool, is_padded: bool) -> bool:
    """Whether numbers of no stated unit are probably a clock's digits rather than seconds.

    `tracks` has a number for each row's track. `is_padded` says that some had a leading zero.
    """
    as_clock = seconds_of_hhmmss(values)
    valid = ~np.isnan(as_clock)
    # Of counts of seconds, four in ten would be impossible; a few may be a receiver's glitches.
    if not valid.any() or valid.sum() < 0.98 * np.isfinite(values).sum():
        return False
    values, as_clock = values[valid], as_clock[valid]
    if is_dated and values.max() > DAY_SECONDS:  # As seconds, it would be past the given day.
        return True
    if _skips_at_minutes(values, as_clock, tracks[valid]) or (is_padded and values.max() >= 100):
        return True
    # So many different values would not all avoid 60 to 99 by chance.
    minutes, seconds = len(np.unique(values // 100)), len(np.unique(values % 100 // 1))
    return bool(minutes >= 20 and seconds >= 15 and values.max() >= _ONE_O_CLOCK)


def _skips_at_minutes(values: Floats, as_clock: Floats, tracks: Indices) -> bool:
    """Whether tracks that are steady by the clock would, in seconds, pause as minutes turn.

    For example, 145856, 145900 and 145904 are 4 s apart by the clock, but 44 and 4 as counts.
    """
    order = np.lexsort((values, tracks))
    counted, clocked = np.diff(values[order]), np.diff(as_clock[order])
    steps = (np.diff(tracks[order]) == 0) & (clocked > 0)
    if steps.sum() < 2:
        return False
    counted, clocked = counted[steps], clocked[steps]
    usual = [np.quantile(each, 0.5, method="lower") for each in (counted, clocked)]
    steady_count = np.abs(counted - usual[0]) <= max(0.25 * usual[0], 1.0)
    steady_clock = np.abs(clocked - usual[1]) <= max(0.25 * usual[1], 1.0)
    skips = steady_clock & ~steady_count & (counted - clocked > 1)
    turns = len(np.unique(values[order][1:][steps][skips] // 100))
    is_enough = turns >= (1 if values.max() >= _ONE_O_CLOCK else 2)
    return bool(is_enough and skips.sum() > (steady_count & ~steady_clock).sum())
