"""Gives a day to times that have none, as ASTERIX's and NMEA's do not.

Where another clock is at hand, such as a capture's, a time takes the `nearest` day to it.

Otherwise `DayClock` follows each sensor's times in the order of the input. A small step continues
a run of times, across midnight if need be: 23:59:58 and then 00:00:02 are four seconds apart. A
larger step is a jump. A jump may be a real silence or one corrupt value, so the run that it left
is remembered, and is resumed if the next times go back to it. That way a corrupt time moves no
other plot to another day.

A table, unlike a recording, may not be in time order at all. If its times keep jumping back, they
are kept within one day.
"""

import datetime as dt
import math
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import numpy as np
import pyarrow as pa
from numba.extending import register_jitable

from trackbeam.arrays import Floats, Indices
from trackbeam.compiled import compiled
from trackbeam.times.units import DAY_MICROS, DAY_SECONDS, EPOCH_DAY, SECOND

DATED = 365 * DAY_SECONDS  # A clock that reads less was never set, or tells only the time of day.
NO_TIME = np.iinfo(np.int64).min  # NumPy's NaT.

_STATE_VERSION = 1
# Seconds. A step up to this long, either way, continues a run of times. It is far more than a scan
# or a network's delay, and far less than a corrupt time is usually out by.
_SLIGHT = 600.0
_NEAR = 3 * 3600.0  # A step up to this long may cross midnight in a table.
_SETTLED = 3  # So many times that agree with each other are taken not to be corrupt.

# One row of state for each sensor. Times are seconds from the start of the first day.
(
    _LAST,  # The latest time placed.
    _RUN,  # How many times led up to it by slight steps; 0 for a sensor not yet seen.
    _SETBACKS,  # Jumps back by more than _NEAR.
    _GAPS,  # Midnights crossed by more than a slight step.
    _LEFT,  # The same four for the run that the latest jump left, in case the jump was corrupt.
    _LEFT_RUN,
    _LEFT_SETBACKS,
    _LEFT_GAPS,
    _MIDNIGHTS,  # Midnights crossed by a slight step.
    _WINDOW,  # Where the 24 hours that hold unordered times begin.
) = range(10)
_NEW_SENSOR = [0.0] * _WINDOW + [np.nan]

_NO_DATE = (
    "The input has times of day but no date, so it starts on 1970-01-01; --date sets the day."
)
_UNORDERED = (
    "Times of day in {source} jump back by hours, so their day is ambiguous; they were kept "
    "within one day. If they span more, run each day with its own --date."
)
_GAP = (
    "Times of day in {source} jump between late and early ones, which is ambiguous; the early "
    "ones were taken to be on the next day."
)


Seconds = TypeVar("Seconds", float, Floats)


@register_jitable
def nearest(time_of_day: Seconds, reference: Seconds | float) -> Seconds:
    """A time of day, moved by whole days to within twelve hours of a reference. All in seconds."""
    return time_of_day + DAY_SECONDS * np.rint((reference - time_of_day) / DAY_SECONDS)


def to_micros(seconds: Floats) -> Indices:
    """Microseconds; NO_TIME for NaN. Whole seconds are scaled apart, so no precision is lost."""
    known = np.nan_to_num(seconds)
    whole = np.floor(known)
    micros = whole.astype(np.int64) * SECOND + np.rint((known - whole) * SECOND).astype(np.int64)
    return np.where(np.isnan(seconds), NO_TIME, micros)


class DayClock:
    """Gives each time of day its day. `date` is the day of the first time that it sees.

    A time is placed by those before it alone, so cutting the input into pieces changes nothing.
    Only for a table that proves not to be in time order is the whole piece looked at.
    """

    def __init__(self, date: dt.date | None = None) -> None:
        self.date = date
        self._sensors: dict[str, int] = {}
        self._states = np.empty((0, len(_NEW_SENSOR)))
        self._shared = np.full(2, np.nan)  # The read's first time, and this source's latest.
        self._source = ""
        self._notices: dict[str, str | None] = {}

    def timestamps(
        self,
        seconds: Floats,
        sensors: pa.Array | pa.ChunkedArray | None = None,
        source: str = "the input",
        in_order: bool = False,
        utc_offsets: Callable[[Floats], Floats] | None = None,
    ) -> Indices:
        """Unix microseconds; NO_TIME where `seconds` is NaN or not a time of day.

        `in_order` says that the input is a recording, in which hours never run backwards. For times
        in a zone, `utc_offsets` gives the rows' offsets at some Unix times. Only a stream uses it,
        to compare them with their stamps.
        """
        seconds = np.ascontiguousarray(seconds, np.float64)
        valid = (seconds >= 0) & (seconds < DAY_SECONDS + 1)  # One more for a leap second.
        if not valid.any():
            return np.full(len(seconds), NO_TIME)
        seconds = np.where(valid, seconds, -1.0)
        if source != self._source:
            self._source, self._shared[1] = source, np.nan
        rows = self._state_rows(sensors, len(seconds))
        days_before = self._states[:, _LAST] // DAY_SECONDS
        days = self._days(seconds, rows, in_order)

        setbacks = self._confirmed(_SETBACKS)
        unordered = np.zeros(len(self._states), bool)
        if not in_order:
            self._find_shuffled_nights(seconds, rows, days)
            by_night = np.nan_to_num(self._states[:, _WINDOW]) % DAY_SECONDS > 0
            unordered = by_night | (setbacks > self._states[:, _MIDNIGHTS])
        for row in np.flatnonzero(unordered).tolist():
            own = valid & (rows == row)
            if own.any():
                days[own] = self._within_one_day(row, seconds[own], days_before[row])
        if self.date is None:
            self._notify(_NO_DATE)
        if setbacks.any():
            self._notify(_UNORDERED)
        elif self._confirmed(_GAPS).any():
            self._notify(_GAP)

        days += ((self.date or EPOCH_DAY) - EPOCH_DAY).days
        micros = days * DAY_MICROS + np.rint(seconds * 1e6).astype(np.int64)
        micros[~valid] = NO_TIME
        return micros

    def recorded(
        self, seconds: Floats, arrivals: Floats, sensors: pa.Array, source: str, by_arrival: bool
    ) -> Indices:
        """`timestamps` for a recording, which may have a clock of its own.

        With `by_arrival`, a row whose arrival has a date takes the day nearest to that.
        """
        dated = by_arrival & (arrivals >= DATED) & ~np.isnan(seconds)
        if not dated.any():
            return self.timestamps(seconds, sensors, source, in_order=True)
        micros = self.timestamps(np.where(dated, np.nan, seconds), sensors, source, in_order=True)
        micros[dated] = to_micros(nearest(seconds[dated], arrivals[dated]))
        return micros

    def for_rows(self, rows: Indices, places: Sequence[int] | None = None) -> "DayClock":
        """The clock for the times of some rows, given by their places or by indices into `places`.

        A file's clock has no use for them. A stream's finds the stamps of their messages.
        """
        return self

    def take_notices(self) -> tuple[str, ...]:
        """What the user should be told since the last call. Each kind comes once."""
        fresh = tuple(notice for notice in self._notices.values() if notice)
        self._notices = dict.fromkeys(self._notices)
        return fresh

    def to_dict(self) -> dict[str, Any]:
        """The state as JSON values."""
        return {
            "version": _STATE_VERSION,
            "date": self.date and self.date.isoformat(),
            "source": self._source,
            "shared": without_nan(self._shared),
            "sensors": {
                name: without_nan(self._states[row]) for name, row in self._sensors.items()
            },
        }

    @classmethod
    def from_dict(cls, state: dict[str, Any]) -> Self:
        """The clock that `to_dict` described."""
        clock = cls(state["date"] and dt.date.fromisoformat(state["date"]))
        clock._source = state["source"]
        clock._shared = np.array(state["shared"], np.float64)
        clock._sensors = {name: row for row, name in enumerate(state["sensors"])}
        rows = list(state["sensors"].values())
        clock._states = np.array(rows, np.float64).reshape(-1, len(_NEW_SENSOR))
        return clock

    def _days(self, seconds: Floats, rows: Indices, in_order: bool) -> Indices:
        days = np.zeros(len(seconds), np.int64)
        follow(seconds, rows, self._states, self._shared, in_order, days)
        return days

    def _state_rows(self, sensors: pa.Array | pa.ChunkedArray | None, length: int) -> Indices:
        names, codes = [""], np.zeros(length, np.int64)
        if sensors is not None:
            if isinstance(sensors, pa.ChunkedArray):
                sensors = sensors.combine_chunks()
            encoded = sensors.dictionary_encode()
            names = ["" if name is None else str(name) for name in encoded.dictionary.to_pylist()]
            if len(names) > 1 or encoded.null_count:
                codes = encoded.indices.cast(pa.int64()).fill_null(len(names)).to_numpy()
            names += [""] * bool(encoded.null_count)
        rows = [self._sensors.setdefault(name, len(self._sensors)) for name in names]
        if added := len(self._sensors) - len(self._states):
            self._states = np.vstack([self._states, [_NEW_SENSOR] * added])
        return np.array(rows, np.int64)[codes] if rows[1:] else np.full(length, rows[0])

    def _confirmed(self, count: int) -> Floats:
        """A count of jumps, less those that the next time may yet show to be corrupt."""
        states = self._states
        return np.where(states[:, _RUN] >= _SETTLED, states[:, count], states[:, _LEFT + count])

    def _find_shuffled_nights(self, seconds: Floats, rows: Indices, days: Indices) -> None:
        """Find sensors whose times, out of order, keep crossing one midnight in both directions.

        They are of one night, whose evening is on `date`, so their 24 hours begin at noon.
        """
        for row in np.unique(rows[days < 0]).tolist():
            own = (rows == row) & (seconds >= 0)
            leaps = np.abs(np.diff(seconds[own] + DAY_SECONDS * days[own])) > _SLIGHT / 10
            crossings = (leaps & np.diff(days[own] < 0)).sum()
            if crossings >= max(2 * _SETTLED, own.sum() // 100) and _is_one_night(seconds[own]):
                self._states[row, _WINDOW] = DAY_SECONDS / 2

    def _within_one_day(self, row: int, seconds: Floats, day: float) -> Indices:
        if np.isnan(self._states[row, _WINDOW]):
            self._states[row, _WINDOW] = DAY_SECONDS * (day + _is_one_night(seconds) / 2)
        day, start = divmod(self._states[row, _WINDOW], DAY_SECONDS)
        return int(day) + (seconds < start)

    def _notify(self, wording: str) -> None:
        self._notices.setdefault(wording, wording.format(source=self._source))


def _is_one_night(seconds: Floats) -> bool:
    """Whether there are times close to midnight on both its sides, and none around noon."""
    around_midnight = seconds.min() < _SLIGHT and seconds.max() > DAY_SECONDS - _SLIGHT
    return bool(around_midnight and np.abs(seconds - DAY_SECONDS / 2).min() > _NEAR)


def without_nan(values: Floats) -> list[float | None]:
    return [None if math.isnan(value) else value for value in values.tolist()]


@compiled
def _day_of(time: float) -> float:
    return np.floor(time / DAY_SECONDS)


@compiled
def _step_from(second: float, last: float, reach: float, in_order: bool) -> float:
    """The time after a jump: across midnight if that is within reach, else on the same day."""
    time = nearest(second, last)
    # A time just before a recording's first midnight is a late plot. One well before it is not,
    # and nor is one that follows a time of exactly zero, which a radar sends for none.
    back = _SLIGHT if time < 0 and (in_order or last == 0) else _NEAR
    if -back <= time - last <= reach:
        return time
    return second + DAY_SECONDS * max(_day_of(last), 0)


@compiled
def follow(
    seconds: Floats, rows: Indices, states: Floats, shared: Floats, in_order: bool, days: Indices
) -> None:
    """Fill `days` with each time's day, counted from the first. Negative seconds are skipped.

    `rows` gives each time's row of `states`, which is that of its sensor.
    """
    first, latest = shared[0], shared[1]
    for i in range(len(seconds)):
        second, row = seconds[i], rows[i]
        if second < 0:
            continue
        if np.isnan(first):
            first = second
        last, run = states[row, _LAST], states[row, _RUN]
        time = nearest(second, last)
        if run > 0 and abs(time - last) <= _SLIGHT:
            if run >= _SETTLED:
                states[row, _MIDNIGHTS] += _day_of(time) > _day_of(last)
            states[row, _RUN] = min(run + 1, _SETTLED)
        else:
            # Another sensor of the same source may have just told the time.
            told = nearest(second, latest)
            is_told = abs(told - latest) <= _SLIGHT
            if run == 0:
                time = _step_from(second, first, _NEAR, in_order)
                if is_told and abs(time - first) > _SLIGHT:
                    time = told
                states[row, _RUN] = 1
            else:
                time = _jump(second, states[row], told if is_told else np.nan, in_order)
        states[row, _LAST] = latest = time
        days[i] = np.rint((time - second) / DAY_SECONDS)
    shared[0], shared[1] = first, latest


@compiled
def last_time(states: Floats, row: int) -> float:
    """The latest time that was placed for a sensor, or NaN."""
    return float(states[row, _LAST]) if states[row, _RUN] > 0 else np.nan


@compiled
def run_from(time: float, states: Floats, row: int, shared: Floats) -> None:
    """Takes a time whose day is known from elsewhere, for `follow` to run on from."""
    states[row, _LAST], states[row, _RUN], states[row, _LEFT_RUN] = time, _SETTLED, 0
    shared[0] = shared[1] = time


@compiled
def _jump(second: float, state: Floats, told: float, in_order: bool) -> float:
    """Place a time that is far from its sensor's last. `told` is another sensor's time, or NaN.

    If it is closer to the run that the last jump left, that jump was corrupt and the run resumes.
    Otherwise a new run begins, and the longer of the two earlier runs is remembered.
    """
    last, left = state[_LAST], state[_LEFT]
    resumed = nearest(second, left)
    reach = min(_SLIGHT if state[_RUN] >= _SETTLED else _NEAR, abs(nearest(second, last) - last))
    if state[_LEFT_RUN] > 0 and abs(resumed - left) < reach:
        for column in range(_RUN, _LEFT):
            state[column] = state[_LEFT + column]
        return resumed

    # Hours never run backwards in a recording, so there a long silence may cross midnight.
    trusted = in_order and state[_RUN] + state[_LEFT_RUN] > 1
    stepped = _step_from(second, last, DAY_SECONDS / 2 if trusted else _NEAR, in_order)
    time = told if told > last else stepped
    if state[_RUN] >= state[_LEFT_RUN]:
        for column in range(_LEFT):
            state[_LEFT + column] = state[column]
    else:
        state[_LEFT_RUN] -= 1
    state[_RUN] = 1
    state[_SETBACKS] += time < last - _NEAR
    state[_GAPS] += _day_of(time) != _day_of(last) and time != told
    return time
