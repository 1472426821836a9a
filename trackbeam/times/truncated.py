"""Completes times of which only the last 16 bits were sent, as in ASTERIX CAT001.

Such a time wraps every 512 s. The radar also sends its whole time of day now and then, in CAT002,
and a truncated time is the one nearest to that which ends in the same bits. Times are in ticks.
"""

import numpy as np
import numpy.typing as npt

from trackbeam.arrays import Mask
from trackbeam.compiled import compiled
from trackbeam.times.times_of_day import nearest
from trackbeam.times.units import DAY_TICKS, TICKS_A_SECOND

Ticks = npt.NDArray[np.int32]

_UNKNOWN = -1
_WRAP = 1 << 16
# A time further than this from the one before may follow a silence of unknown length.
_FRESH_SECONDS = 60


@compiled
def complete(
    times: Ticks,
    is_whole: Mask,
    short: Ticks,
    sensors: Ticks,
    clock: Ticks,
    earlier: Ticks,
    later: Ticks,
    wait: bool,
) -> int:
    """Fill in `times` where they are not whole, and give how many leading rows are done.

    A row goes by its sensor's time before it, if that is recent; else by the next whole time; else
    by an old one, or by the recorder's `clock`. With `wait`, it stops rather than take those last
    two. `earlier` has each sensor's latest time, and is kept up to date. `later` is working space.
    """
    for i in range(len(times) - 1, -1, -1):
        sensor = sensors[i]
        if is_whole[i]:
            if 0 <= times[i] < DAY_TICKS:
                later[sensor] = times[i]
        elif later[sensor] != _UNKNOWN:
            times[i] = _ending_in(short[i], later[sensor])
            if _seconds_apart(times[i], later[sensor]) <= _FRESH_SECONDS:
                later[sensor] = times[i]

    for i in range(len(times)):
        sensor = sensors[i]
        reference = earlier[sensor]
        if is_whole[i]:
            if 0 <= times[i] < DAY_TICKS:
                earlier[sensor] = times[i]
            continue
        if reference != _UNKNOWN:
            time = _ending_in(short[i], reference)
            if _seconds_apart(time, reference) <= _FRESH_SECONDS:
                times[i] = earlier[sensor] = time
                continue
        if times[i] == _UNKNOWN:
            if wait:
                return i
            reference = clock[i] if reference == _UNKNOWN else reference
            if reference == _UNKNOWN:
                continue
            times[i] = _ending_in(short[i], reference)
        if short[i] != _UNKNOWN:
            earlier[sensor] = times[i]
    return len(times)


@compiled
def _ending_in(short: int, reference: int) -> int:
    """The time of day nearest to the reference that ends in `short`, if that was sent.

    A day is not a whole number of wraps, so both sides of midnight are tried.
    """
    if short == _UNKNOWN:
        return reference
    best = short
    for wraps in (reference // _WRAP, (DAY_TICKS - 1) // _WRAP):
        for time in range(short + (wraps - 1) * _WRAP, short + (wraps + 2) * _WRAP, _WRAP):
            is_nearer = _seconds_apart(time, reference) < _seconds_apart(best, reference)
            if 0 <= time < DAY_TICKS and is_nearer:
                best = time
    return best


@compiled
def _seconds_apart(time: int, other: int) -> float:
    reference = other / TICKS_A_SECOND
    return abs(nearest(time / TICKS_A_SECOND, reference) - reference)
