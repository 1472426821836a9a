"""Clock resets, the second step of event time: telling a clock that was set back from old plots.

A time that is more than --max-gap behind its sensor's clock has three possible causes.

- One time is wrong or very late. The detection is `late`, unless its track is new.
- The radar's clock was reset. If the clock were not followed, every plot from then on would be
  late. So the tracks that now lie in the future are set aside, and their ids start afresh.
- A resend, or a redundant feed, has brought a plot that was lost the first time. It is no repeat,
  but it comes among repeats, and it must not move the clock any more than they do.

The first two look alike until three more messages have come. Until then the detection is in doubt,
and `ordering.py` holds it.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from trackbeam.arrays import Indices, Mask
from trackbeam.streaming.event_time import MAJORITY, WINDOW, Clock, Clocks
from trackbeam.times.units import SECOND

# Old plots belong to one resend if their times are no further apart than a slow radar's scans.
_RESEND_STEP = 15 * SECOND
_NO_TIMES = np.empty(0, np.int64)


def steps_back(clock: Clock, times: Indices, step: int) -> bool:
    """Whether messages with these times take a clock's median back by over `step`, at any point."""
    times = np.concatenate([np.array([time for time, _ in clock.recent], np.int64), times])
    if len(times) < WINDOW or np.ptp(times) <= step:
        return False
    medians = np.sort(sliding_window_view(times, WINDOW))[:, -MAJORITY]
    return bool((medians < np.maximum.accumulate(medians) - step).any())


class ClockResets:
    """Judges a sensor's times from one read. Ask before the clocks have heard that read."""

    def __init__(self, clocks: Clocks, state: Mapping[str, Any]) -> None:
        self._clocks = clocks
        # For each sensor with a resend under way: the time that it has reached, and the busy
        # seconds at its last repeat.
        self._resends: dict[str, list[Any]] = dict(state.get("resends", {}))

    def to_dict(self) -> dict[str, Any]:
        return {"resends": dict(self._resends)}

    def is_reset(self, sensor: str, partition: int, message_times: Indices) -> bool:
        clock = self._clocks.of(sensor)[partition]
        return steps_back(clock, message_times, self._clocks.reset_step)

    def in_doubt(self, sensor: str, partition: int, times: Indices) -> Mask:
        """Which times may be the first of a reset."""
        return times < self._clocks.of(sensor)[partition].median - self._clocks.reset_step

    @property
    def has_resends(self) -> bool:
        return bool(self._resends)

    def in_resend(self, sensor: str, times: Indices, is_repeat: Mask, doubted: Indices) -> Mask:
        """Which rows are new but belong to a resend: far behind, and next in time to its repeats.

        For example, the clock reads 300 and the times 117, 118 and 122 come as repeats. Then a new
        plot at 120 is one that was lost the first time. `doubted` are the times in doubt so far.
        """
        clocks = self._clocks
        reached = np.maximum.accumulate(np.where(is_repeat, -math.inf, times))
        is_old = times < np.maximum(reached, clocks.newest(sensor)) - clocks.reset_step
        is_gap = is_old & ~is_repeat
        # After a real reset, a redundant feed repeats the very plots that are in doubt.
        resent = np.setdiff1d(times[is_old & is_repeat], np.concatenate([times[is_gap], doubted]))
        position, last_repeat = self._resends.get(sensor, (None, -math.inf))
        if len(resent):
            last_repeat = clocks.busy_seconds
        if clocks.busy_seconds - last_repeat > clocks.max_gap:
            self._resends.pop(sensor, None)
            return np.zeros(len(times), bool)
        known = np.append(resent, _NO_TIMES if position is None else position)
        is_gap[is_gap] = _chained_to(known, times[is_gap])
        if len(in_this_read := np.concatenate([resent, times[is_gap]])):
            self._resends[sensor] = [int(in_this_read.max()), last_repeat]
        return is_gap

    def forget_old_resends(self) -> None:
        oldest = self._clocks.busy_seconds - self._clocks.max_gap
        self._resends = {name: each for name, each in self._resends.items() if each[1] >= oldest}


def _chained_to(known: Indices, times: Indices) -> Mask:
    """Which `times` can be reached from a `known` one by short steps over the others."""
    ordered = np.sort(np.concatenate([known, times]))
    chain_starts = ordered[1:][np.diff(ordered) > _RESEND_STEP]
    own, of_known = (chain_starts.searchsorted(each, "right") for each in (times, known))
    return np.isin(own, of_known)
