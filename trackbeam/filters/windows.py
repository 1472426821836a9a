"""Which later plots each smoothed estimate may use.

A segment is smoothed in windows. The first rows of a window become final, and the rest only serve
as their look-ahead; the next window begins at the first of those. For an archive a window is as
long as memory allows. With a lag, it ends that many seconds after its first plot.

Windows are counted from the start of their segment and depend on the plots' times alone, so a
stream that is offered plots a few at a time makes the same windows as one call on a whole archive.
"""

import math
from typing import NamedTuple

import numpy as np

from trackbeam.arrays import Floats, Indices, Mask
from trackbeam.compiled import compiled

# Plots further ahead than this add nothing that can be measured, even at 20 plots a second.
LOOK_AHEAD = 128
LONGEST_WINDOW = 512 + LOOK_AHEAD
# Most of the gain comes from the next few plots. So with a lag, a window of up to about this many
# finishes one row, which uses all of its lag. A longer one finishes half of the rest as well, which
# keeps the cost of a plot bounded however many plots the lag holds.
_LEAST_AHEAD = 8
NO_LAG = 2**61  # Microseconds: longer than any track.


class Windows(NamedTuple):
    """Window k holds rows first[k]:end[k], and finishes rows first[k]:finished[k]."""

    first: Indices
    finished: Indices
    end: Indices
    done: Indices  # For each track, how many of its leading rows the windows finish.


def plan_windows(
    times: Indices, interval_s: Floats, starts: Indices, has_ended: Mask, watermark: int, lag: int
) -> Windows:
    """The windows that no plot from the watermark on could change. Times are in microseconds.

    `has_ended` says of each track whether its last plot here is the last of its segment.
    """
    bounds, done = np.empty((3, len(times)), np.int64), np.empty(len(has_ended), np.int64)
    times = np.require(times, requirements="W")  # numba would compile again for a read-only array.
    count = _plan(times, interval_s, starts, has_ended, watermark, lag, bounds, done)
    first, finished, end = bounds[:, :count].copy()
    return Windows(first, finished, end, done)


@compiled
def _plan(
    times: Indices,
    interval_s: Floats,
    starts: Indices,
    has_ended: Mask,
    watermark: int,
    lag: int,
    bounds: Indices,
    done: Indices,
) -> int:
    count = 0
    for track in range(len(done)):
        first, track_end = starts[track], starts[track + 1]
        end = first
        while first < track_end:
            latest, end = times[first] + lag, max(end, first + 1)
            limit = min(track_end, first + LONGEST_WINDOW)
            while end < limit and interval_s[end] < math.inf and times[end] <= latest:
                end += 1
            size = end - first
            ends_segment = has_ended[track] if end == track_end else interval_s[end] == math.inf
            if size == LONGEST_WINDOW:
                finished = end - LOOK_AHEAD
            elif ends_segment:
                finished = end
            elif latest < watermark:
                finished = first + max((size - _LEAST_AHEAD) // 2, 1)
            else:
                break
            bounds[0, count], bounds[1, count], bounds[2, count] = first, finished, end
            first, count = finished, count + 1
        done[track] = first - starts[track]
    return count
