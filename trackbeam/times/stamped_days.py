"""Gives a day to a live feed's times of day, by the stamps of their messages.

A stamp is the time at which a relay or a broker received a message. It cannot simply be believed,
because the broker's time says nothing about an old recording that is sent today. So each time of
day is placed by the first of these rules that applies:

1. It agrees with its stamp, and takes the stamp's day.
2. The feed is live, as rule 1 has shown, so this plot is resent or its clock is at fault. No plot
   comes from the future, so it is placed in the past, unless it is only a little ahead.
3. It agrees with its stamp plus the lead that its sensor's clock has had over the stamps. This
   carries a clock that never agrees with them through a silence, or through a spell of bad times.
4. It runs on from its sensor's last time, as in a file.

A time is placed by those before it alone, so it does not matter how the feed is cut into batches.
"""

import copy
import datetime as dt
import math
from typing import Any

import numpy as np
import pyarrow as pa

from trackbeam.arrays import Floats, Indices, Mask
from trackbeam.compiled import compiled
from trackbeam.times.times_of_day import (
    DayClock,
    follow,
    last_time,
    nearest,
    run_from,
    without_nan,
)
from trackbeam.times.units import DAY_SECONDS, EPOCH_DAY

AGREEMENT = 600.0  # Seconds by which a time of day may differ from a stamp, and take its day.
# How far ahead of its stamp rule 2 may put a time. It allows for a clock that is set to a nearby
# zone, and is no zone's own offset, or such a clock's plots would fall on either side of it.
_FURTHEST_AHEAD = 3 * 3600.0 + 1200.0
_LONGEST_FAULT = 6 * 3600.0  # A clock that has run for longer at a new lead keeps that one.

# One row for each sensor, in seconds, and NaN where unknown. A lead is a time minus its stamp.
_USUAL_LEAD, _LAST_LEAD, _FAULT_BEGAN = range(3)
# What the sensors share: 1 if the feed is live, and the lead of the last time of any of them.
_IS_LIVE, _FEED_LEAD = range(2)


class StampedDays(DayClock):
    """The days of one partition. `date` is that of its first time, unless a stamp gives another.

    Without `trusts_stamps`, rule 1 holds only once the stamps have proved to be on the same day as
    the times that run on from `date`.
    """

    def __init__(self, date: dt.date | None = None, trusts_stamps: bool = True) -> None:
        super().__init__(date)
        self.trusts_stamps = trusts_stamps
        self._leads = np.empty((0, 3))
        self._feed = np.array([0.0, np.nan])
        self._stamps, self._are_old = np.empty(0), np.empty(0, bool)

    def stamped(
        self, seconds: Floats, sensors: pa.Array | None, stamps: Floats, are_old: Mask, source: str
    ) -> Indices:
        """`timestamps`, given each time's stamp in Unix seconds, or NaN.

        `are_old` marks a recording that is sent in among the live messages. If such a time agrees
        with its stamp it takes that day, and has no effect on the others.
        """
        self._stamps, self._are_old = stamps - self._origin, are_old
        micros = self.timestamps(seconds, sensors, source, in_order=True)
        self._stamps, self._are_old = np.empty(0), np.empty(0, bool)
        return micros

    def copy(self) -> "StampedDays":
        """A stream makes one for each fetch, and this is far quicker than a deep copy."""
        other = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray | dict):
                setattr(other, name, value.copy())
        return other

    def lead(self) -> float:
        """The last time minus its stamp, in seconds; NaN if there was none."""
        return float(self._feed[_FEED_LEAD])

    def expect(self, lead: float, is_live: bool = False) -> None:
        """Takes a lead that was learnt elsewhere, for each sensor's first time to be tried with."""
        self._feed[:] = is_live, lead

    def to_dict(self) -> dict[str, Any]:
        leads = [without_nan(row) for row in self._leads]
        return {**super().to_dict(), "leads": leads, "feed": without_nan(self._feed)}

    @classmethod
    def from_dict(cls, state: dict[str, Any]) -> "StampedDays":
        """The state may also be that of a plain `DayClock`."""
        days = super().from_dict(state)
        days._leads = np.array(state.get("leads", ()), np.float64).reshape(-1, 3)
        days._feed = np.array(state.get("feed", days._feed), np.float64)
        return days

    @property
    def _origin(self) -> float:
        """The Unix time from which `DayClock` counts."""
        return ((self.date or EPOCH_DAY) - EPOCH_DAY).days * float(DAY_SECONDS)

    def _days(self, seconds: Floats, rows: Indices, in_order: bool) -> Indices:
        if added := len(self._states) - len(self._leads):
            self._leads = np.vstack([self._leads, np.full((added, 3), np.nan)])
        days = np.zeros(len(seconds), np.int64)
        running, learnt = (self._states, self._shared), (self._leads, self._feed)
        stamps = self._stamps, self._are_old, self.trusts_stamps
        _follow_stamps(seconds, rows, *stamps, *running, *learnt, days)
        return days


@compiled
def _follow_stamps(
    seconds: Floats,
    rows: Indices,
    stamps: Floats,
    are_old: Mask,
    trusts_stamps: bool,
    states: Floats,
    shared: Floats,
    leads: Floats,
    feed: Floats,
    days: Indices,
) -> None:
    """As `follow`, which is rule 4, with the other rules before it."""
    for i in range(len(seconds)):
        second, stamp, row = seconds[i], stamps[i], rows[i]
        if second < 0:
            continue
        time = _agreeing(second, stamp)
        if are_old[i] and not math.isnan(time):
            days[i] = np.rint((time - second) / DAY_SECONDS)
            continue
        if math.isnan(time) and feed[_IS_LIVE]:
            time, last = _resent_or_faulty(second, stamp, last_time(states, row))
            # Times that run on past their stamps are a recording's, which agreed only by chance.
            if last <= stamp + AGREEMENT < time:
                feed[_IS_LIVE] = 0.0
        elif math.isnan(time) or not (trusts_stamps or feed[_IS_LIVE]):
            last_lead = leads[row, _LAST_LEAD]
            time = _agreeing(second, stamp + leads[row, _USUAL_LEAD])
            if math.isnan(time):
                lead = feed[_FEED_LEAD] if math.isnan(last_lead) else last_lead
                time = _agreeing(second, stamp + lead)
        if math.isnan(time):
            follow(seconds[i : i + 1], rows[i : i + 1], states, shared, True, days[i : i + 1])
            time = second + DAY_SECONDS * days[i]
        else:
            days[i] = np.rint((time - second) / DAY_SECONDS)
            run_from(time, states, row, shared)
        if not math.isnan(stamp):
            _learn_lead(time, time - stamp, leads, row)
            feed[_FEED_LEAD] = time - stamp
            if abs(time - stamp) <= AGREEMENT:
                feed[_IS_LIVE] = 1.0


@compiled
def _agreeing(second: float, expected: float) -> float:
    """A time of day on the day on which it agrees with an expected time; NaN if it does not."""
    time = nearest(second, expected)
    return time if abs(time - expected) <= AGREEMENT else np.nan


@compiled
def _resent_or_faulty(second: float, stamp: float, last: float) -> tuple[float, float]:
    """Rule 2. Also gives the sensor's last time if this one runs on from it, or else NaN."""
    time = _agreeing(second, last)
    if abs(time - stamp) <= DAY_SECONDS / 2:
        return time, last
    return nearest(second, stamp + _FURTHEST_AHEAD - DAY_SECONDS / 2), np.nan


@compiled
def _learn_lead(time: float, lead: float, leads: Floats, row: int) -> None:
    """The usual lead follows small changes. A jump is a fault, until it has lasted for long."""
    is_fault = abs(lead - leads[row, _USUAL_LEAD]) > AGREEMENT
    if is_fault and not abs(lead - leads[row, _LAST_LEAD]) <= _LONGEST_FAULT:
        leads[row, _FAULT_BEGAN] = np.nan  # One wild time does not make a fault a long one.
    if not is_fault or time - leads[row, _FAULT_BEGAN] > _LONGEST_FAULT:
        leads[row, _USUAL_LEAD], leads[row, _FAULT_BEGAN] = lead, np.nan
    elif math.isnan(leads[row, _FAULT_BEGAN]):
        leads[row, _FAULT_BEGAN] = time
    leads[row, _LAST_LEAD] = lead
