"""Which of a reference's positions cannot be believed.

The positions are those of all its targets, sorted by target and then by time.
"""

import numpy as np

from trackbeam.arrays import Floats, Indices, Mask
from trackbeam.calibration.planes import Points
from trackbeam.tracking.shared_ids import is_shared

_POOR_SIGMA_M, _POOR_RATIO = 50.0, 4.0  # A poor fix passes both: the second times the usual sigma.
# A slower target may really have stopped, and a shorter way may be lost in rounding.
_MOVING_MPS, _MISSED_M = 3.0, 10.0
_STEPS_BEFORE = 3
_NEIGHBOURS = 4  # The steps on each side of a step that say how fast its target goes.
_LEAP_RATIO, _LEAP_SLACK_M, _STAMP_SLACK_S = 3.0, 50.0, 1.0
_MOST_STRAYS = 3  # So few positions between leaps are wild. More are another target's.
_CHUNK = 1 << 18


def are_vague(sigma_m: Floats) -> Mask:
    """Fixes whose stated accuracy is far worse than that of the others. NaN states none."""
    stated = sigma_m[~np.isnan(sigma_m)]
    return sigma_m > max(_POOR_SIGMA_M, _POOR_RATIO * np.median(stated) if len(stated) else 0.0)


def are_frozen(targets: Indices, seconds: Floats, points: Points, reported_speed: Floats) -> Mask:
    """Exact repeats of the last position of a target that was under way."""
    rows = np.arange(len(points))
    is_first = np.diff(targets, prepend=-1) != 0
    is_new = is_first | (np.diff(points, prepend=np.nan) != 0)
    new = np.flatnonzero(is_new)
    latest, earliest = is_new.cumsum() - 1, np.searchsorted(new, _held(rows, is_first))

    def speed_over(steps: int) -> Floats:
        start, end = new[np.maximum(latest - steps, earliest)], new[latest]
        return np.abs(points[end] - points[start]) / np.maximum(seconds[end] - seconds[start], 1e-3)

    # The first shows a target that slowed to a halt, and the second evens out rounding.
    speed = np.minimum(speed_over(1), speed_over(_STEPS_BEFORE))
    speed = np.where(np.isnan(reported_speed), speed, reported_speed)
    return (speed > _MOVING_MPS) & (speed * (seconds - seconds[new[latest]]) > _MISSED_M)


def are_wild(targets: Indices, seconds: Floats, points: Points) -> Mask:
    """Short excursions from a target's path, and all of an id that two targets use at once."""
    is_first, leaps = np.diff(targets, prepend=-1) != 0, are_leaps(targets, seconds, points)
    pieces = (is_first | leaps).cumsum() - 1
    by_leap = np.zeros(len(points), bool)
    by_leap[pieces[leaps]] = by_leap[pieces[leaps] - 1] = True
    is_stray = by_leap[pieces] & (np.bincount(pieces)[pieces] <= _MOST_STRAYS)
    return np.asarray(is_stray | is_shared(points.real, points.imag, is_first))


def are_leaps(targets: Indices, seconds: Floats, points: Points) -> Mask:
    """Positions too far from the one before, for the speed of the steps around them."""
    is_first = np.diff(targets, prepend=-1) != 0
    rows, elapsed = np.arange(len(points)), np.diff(seconds, prepend=0.0).clip(1e-3)
    steps = np.abs(np.diff(points, prepend=0.0))
    firsts, lasts = _held(rows, is_first), np.searchsorted(targets, targets, "right") - 1
    speeds, usual = steps / elapsed, np.zeros(len(points))
    later = np.flatnonzero(~is_first)
    for chunk in np.array_split(later, len(later) // _CHUNK + 1):
        # The window slides inwards at a target's ends, so that no step is its own only witness.
        low, high = firsts[chunk] + 1, lasts[chunk]
        start = np.maximum(np.minimum(chunk - _NEIGHBOURS, high - 2 * _NEIGHBOURS), low)
        window = np.arange(2 * _NEIGHBOURS + 1) % (high - low + 1)[:, None]
        usual[chunk] = np.median(speeds[start[:, None] + window], axis=1)
    return ~is_first & (steps > _LEAP_RATIO * usual * (elapsed + _STAMP_SLACK_S) + _LEAP_SLACK_M)


def _held(rows: Indices, is_first: Mask) -> Indices:
    return np.maximum.accumulate(np.where(is_first, rows, 0))
