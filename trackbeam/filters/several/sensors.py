"""q(R): what a track learns of each of its sensors.

A sensor's error in each coordinate has a white part and a slow part. The white part is learnt as
the default filter learns it. The slow part is an entry of the state, which fades over some tens of
reports, so no number of reports averages it away.

One sensor cannot tell its own slow error from the target's motion. So a slow variance is learnt
only while others see the target too, from how they disagree. Nor can that say who is wrong. So
sensors share the blame as they share the white error, except that a bearing is never believed over
a range and an azimuth: a camera's mounting drifts far more than its pixels jitter.

The constants were chosen on benchmarks/bearings.py.
"""

import math

from trackbeam.arrays import Floats
from trackbeam.filters.algebra.inlined import inlined, out_of_line
from trackbeam.filters.algebra.lanes import every, store_all
from trackbeam.filters.default.kernel import plot_errors  # noqa: F401  # It registers learn_scale.
from trackbeam.filters.default.kernel.hypotheses import WILD
from trackbeam.filters.default.plot_noise import (
    AS_GIVEN,
    TAIL_PUSH,
    Scale,
    learn_scale,
)
from trackbeam.filters.several import mixture, record
from trackbeam.filters.several.mixture import MOTION, Fit, Odds, X, Y, cov_at
from trackbeam.filters.several.record import (
    DISCORD,
    EAST,
    GIVEN,
    GUESTS,
    INTERVAL,
    MISS,
    MISS_DOUBT,
    NAME,
    NORTH,
    REACH,
    SCALE_SIZE,
    SCALES,
    SILENCE,
    SINCE_COMPARED,
    SLOTS,
    SLOW,
    slot_of,
)
from trackbeam.filters.several.reports import BEARING

RATE = 2  # The coordinate after a sensor's two of position.
GUEST_VARIANCE = 4.0  # A guest has no slow errors, so its white ones count this many times.

_WILD_AT_START, _MOST_WILD = 0.01, 0.3
_WILD_LEARNING = 0.02  # The newest report's weight in a sensor's share of wild ones.
_INTERVAL_LEARNING = 0.2
_LEAST_MEMORY_S, _MEMORY_REPORTS = 10.0, 20.0  # A slow error lasts for the longer of these.
_FIRST_SLOW, _LEAST_SLOW = 0.5, 0.1  # Multiples of the white variance.
_BEARING_SLOWER = 8.0  # Both are so many times larger for a bearing.
_FIRST_BEARING_SLOW = 4.0  # Beside a radar, a multiple of the radar's.
_SAME_SIGMA = 1.5  # After a larger change of calibration, a learnt multiple says nothing.
_RECENT = 0.2  # The newest comparison's weight in the running discord.
_WHITE_LEFT = 0.15  # The share of white variance that is left in that mean.
_LARGEST_DISCORD = 3.0  # Sigmas. A larger one counts as this much.
_SLOW_LEARNING = 0.05  # The most that a log variance moves, for each unit of misfit.
_PLAIN_MISFIT, _LEAP = 5.0, 0.4  # A misfit past the first adds the second to the log variance.
_BLIND = 1e-4
_LEAN, _JUMP, _FALLING = 1.0, 1.0, 0.5
_LEAST_FACTOR = 0.05
_NO_MISFIT = 1e-3
_UNCHECKED = 0.1
_FIRST_MISS, _CHANCE_MISS = 0.5, 2.0
_BLAME, _BEARING_BLAME = 0.5, 2.0
_WIDEST_SLOW_ANGLE = 0.2**2  # rad². A sensor that is further out is looking at something else.
_WIDEST_SLOW = 1e6  # Times the white variance.


@out_of_line
def slot_for(row: Floats, name: float) -> tuple[int, bool]:
    """A sensor's slot, and whether it has just been given that.

    When all are taken, it gets that of a sensor which has lost the target, or else is a guest.
    """
    taken, index = int(row[SLOTS]), GUESTS
    for other in range(taken):
        if slot_of(row, other)[NAME] == name:
            return other, False
        if index == GUESTS and not _is_watching(slot_of(row, other)):
            index = other
    if taken < GUESTS:
        index, row[SLOTS] = taken, taken + 1
    slot = slot_of(row, index)
    is_new = index < GUESTS or slot[NAME] == 0.0
    if is_new:
        for at in range(SCALES):
            slot[at] = 0.0
        for coordinate in range(3):
            store_all(slot, SCALES + coordinate * SCALE_SIZE, AS_GIVEN)
        slot[record.WILD_CHANCE] = slot[record.RATE_WILD_CHANCE] = _WILD_AT_START
    slot[NAME] = name
    if index < GUESTS and not row[record.IS_SEARCHING]:
        for entry in range(MOTION + 2 * index, MOTION + 2 * index + 2):
            mixture.clear(record.cell_of(row, 0), entry, record.entry_count(row))
    return index, is_new


@inlined
def note_report(slot: Floats) -> None:
    share = _INTERVAL_LEARNING if slot[INTERVAL] > 0.0 else 1.0
    silence = slot[SILENCE]
    if slot[INTERVAL] > 0.0:  # A gap says little of the usual rate.
        silence = min(silence, 3.0 * slot[INTERVAL])
    if silence > 0.0:
        slot[INTERVAL] += share * (silence - slot[INTERVAL])
    slot[SILENCE] = 0.0


@inlined
def follow_calibration(slot: Floats, sigmas: Floats) -> None:
    """A stream refits its sensors as it goes, and the learnt multiples are of the old sigmas."""
    for coordinate in range(2):
        ratio = slot[record.SETTING + coordinate] / sigmas[coordinate]
        if not 1.0 / _SAME_SIGMA < ratio < _SAME_SIGMA:
            store_all(slot, SCALES + coordinate * SCALE_SIZE, AS_GIVEN)
            if ratio > 1.0:  # So was the first guess of the slow error.
                slot[SLOW + coordinate] /= ratio * ratio
            slot[record.SETTING + coordinate] = sigmas[coordinate]


@inlined
def expects_range(row: Floats) -> bool:
    """Whether a sensor of plots or fixes is soon to report again."""
    for index in range(int(row[SLOTS])):
        slot = slot_of(row, index)
        if not _is_bearing(slot) and slot[SILENCE] < 3.0 * (slot[INTERVAL] or _LEAST_MEMORY_S):
            return True
    return False


@inlined
def _memory(slot: Floats) -> float:
    return max(_LEAST_MEMORY_S, _MEMORY_REPORTS * slot[INTERVAL])


@inlined
def _is_watching(slot: Floats) -> bool:
    # Until its second report, a sensor may be a radar that turns slowly.
    return slot[SILENCE] < _memory(slot) * (1.0 if slot[INTERVAL] > 0.0 else 3.0)


@inlined
def factor(slot: Floats, coordinate: int) -> float:
    """The learnt multiple of a given variance."""
    return max(slot[SCALES + coordinate * SCALE_SIZE], _LEAST_FACTOR)


@inlined
def white(slot: Floats, coordinate: int) -> float:
    return slot[GIVEN + coordinate] * factor(slot, coordinate)


@inlined
def _is_bearing(slot: Floats) -> bool:
    return slot[NAME] % 4.0 == BEARING


@out_of_line
def pass_time(row: Floats, dt: float, kept: Floats, noise: Floats) -> None:
    """Let the slow errors fade and be renewed. For each entry, note by how much."""
    for index in range(int(row[SLOTS])):
        slot = slot_of(row, index)
        slot[SILENCE] += dt
        slot[SINCE_COMPARED] += dt
        if not row[record.IS_SEARCHING]:
            share = math.exp(-dt / _memory(slot))
            for coordinate in range(2):
                entry = MOTION + 2 * index + coordinate
                kept[entry] = share
                noise[entry] = slot[SLOW + coordinate] * (1.0 - share * share)
                mixture.fade(
                    record.cell_of(row, 0), record.entry_count(row), entry, share, noise[entry]
                )


@out_of_line
def renew_slow_errors(row: Floats) -> None:
    """Give a state that has only the motion its entries for the slow errors."""
    state, entries = record.cell_of(row, 0), record.entry_count(row)
    for entry in range(MOTION, entries):
        mixture.clear(state, entry, entries)
        variance = slot_of(row, (entry - MOTION) // 2)[SLOW + entry % 2]
        mixture.put(state, cov_at(entry, entry), every(variance))


@out_of_line
def set_slow(row: Floats, index: int, coordinate: int, variance: float, noise: Floats) -> None:
    """If a slow error may be larger than was thought, the doubt about it grows at once.

    So does that about the position, as far as the track leans on this sensor.
    """
    slot = slot_of(row, index)
    rise = variance - slot[SLOW + coordinate]
    slot[SLOW + coordinate] = variance
    if rise > 0.0 and not row[record.IS_SEARCHING]:
        east, north, unit = _axis(slot, coordinate)
        theirs = _seen_by_others(row, index, east, north)[2]
        lean = _LEAN * theirs / (theirs + variance * unit) if slot[MISS_DOUBT + 1] > 0.0 else 0.0
        _add_doubt(row, index, coordinate, rise, lean)
        noise[MOTION + 2 * index + coordinate] += rise


@inlined
def _add_doubt(row: Floats, index: int, coordinate: int, variance: float, lean: float) -> None:
    """Add an unknown to a slow error, of which the position has taken up the share `lean`."""
    state, entry = record.cell_of(row, 0), MOTION + 2 * index + coordinate
    east, north, unit = _axis(slot_of(row, index), coordinate)
    x, y, doubt = lean * east * math.sqrt(unit), lean * north * math.sqrt(unit), every(variance)
    mixture.add(state, cov_at(X, X), x * x * doubt)
    mixture.add(state, cov_at(X, Y), x * y * doubt)
    mixture.add(state, cov_at(Y, Y), y * y * doubt)
    mixture.add(state, cov_at(X, entry), -x * doubt)
    mixture.add(state, cov_at(Y, entry), -y * doubt)
    mixture.add(state, cov_at(entry, entry), doubt)


@inlined
def watching(row: Floats) -> int:
    count = 0
    for index in range(int(row[SLOTS])):
        count += _is_watching(slot_of(row, index))
    return count


@inlined
def _axis(slot: Floats, coordinate: int) -> tuple[float, float, float]:
    """The direction in which a coordinate measures, and the square metres in its unit."""
    if coordinate == 0:
        return slot[EAST], slot[NORTH], 1.0
    return slot[NORTH], -slot[EAST], slot[REACH] ** 2


@out_of_line
def rest_on(row: Floats, index: int) -> None:
    """A position that was taken from one sensor's report has that sensor's slow errors in it."""
    for coordinate in range(2):
        mixture.clear(
            record.cell_of(row, 0), MOTION + 2 * index + coordinate, record.entry_count(row)
        )
        _add_doubt(row, index, coordinate, slot_of(row, index)[SLOW + coordinate], 1.0)


@out_of_line
def share_blame(row: Floats, index: int, noise: Floats) -> None:
    """Raise a sensor's slow variances to the least that the other sensors' leave it."""
    slot, others = slot_of(row, index), watching(row) - 1
    if others < 1 or row[record.IS_SEARCHING]:
        return
    for coordinate in range(1 if _is_bearing(slot) else 0, 2):
        east, north, unit = _axis(slot, coordinate)
        own, slow = white(slot, coordinate), slot[SLOW + coordinate]
        least = max(own, slot[GIVEN + coordinate]) * (_LEAST_SLOW if slow > 0.0 else _FIRST_SLOW)
        least *= _BEARING_SLOWER if _is_bearing(slot) else 1.0
        for other_index in range(int(row[SLOTS])):
            other = slot_of(row, other_index)
            if other_index == index or not _is_watching(other):
                continue
            if _is_bearing(other) and not _is_bearing(slot):
                continue
            for theirs in range(2):
                other_east, other_north, other_unit = _axis(other, theirs)
                if not unit * other_unit > 0.0:
                    continue
                blame, overlap = _BEARING_BLAME, (east * other_east + north * other_north) ** 2
                if slow == 0.0 and _is_bearing(slot) and not _is_bearing(other):
                    first = _FIRST_BEARING_SLOW * white(other, theirs) * other_unit / unit
                    least = max(least, overlap**2 * first)
                if _is_bearing(slot) == _is_bearing(other):
                    ratio = own * unit / (white(other, theirs) * other_unit)
                    blame = _BLAME * min(ratio, 1.0) / others**2
                least = max(least, blame * overlap**2 * other[SLOW + theirs] * other_unit / unit)
        set_slow(row, index, coordinate, max(slow, _bounded(slot, coordinate, least)), noise)


@out_of_line
def greet(row: Floats, index: int, x: float, y: float, noise: Floats) -> None:
    """A new sensor's first report, through (x, y), shows about how far it is from the others.

    Without this, the track would dash to and fro between them until that had been learnt.
    """
    slot, at = slot_of(row, index), mixture.position(record.cell_of(row, 0))
    for coordinate in range(1 if _is_bearing(slot) else 0, 2):
        east, north, unit = _axis(slot, coordinate)
        miss = (x - at.x) * east + (y - at.y) * north
        doubt = at.xx * east * east + 2.0 * at.xy * east * north + at.yy * north * north
        if unit > 0.0:
            excess = (miss * miss - _CHANCE_MISS * doubt) / unit - _CHANCE_MISS * white(
                slot, coordinate
            )
            slow = max(slot[SLOW + coordinate], _bounded(slot, coordinate, _FIRST_MISS * excess))
            set_slow(row, index, coordinate, slow, noise)
            slot[MISS_DOUBT + coordinate] = doubt


@inlined
def _bounded(slot: Floats, coordinate: int, slow: float) -> float:
    is_angle = coordinate == 1 and slot[REACH] != 1.0
    return min(slow, _WIDEST_SLOW_ANGLE if is_angle else _WIDEST_SLOW * white(slot, coordinate))


@out_of_line
def learn_white(slot: Floats, coordinate: int, fit: Fit, odds: Odds, wild: float) -> None:
    """Learn from one measurement, which was wild with this chance."""
    chance = record.RATE_WILD_CHANCE if coordinate == RATE else record.WILD_CHANCE
    slot[chance] = min(max(slot[chance] + _WILD_LEARNING * (wild - slot[chance]), WILD), _MOST_WILD)
    push = TAIL_PUSH * math.log(odds.poor_variance) * (fit.poor - odds.poor)
    s = slot[SCALES + coordinate * SCALE_SIZE :]
    scale = Scale(s[0], s[1], s[2], s[3], s[4], s[5], s[6], s[7], s[8])
    score = max(fit.score + push, 0.0) if scale.factor < _LEAST_FACTOR else fit.score + push
    store_all(s, 0, learn_scale(scale, score, fit.information, fit.miss))


@out_of_line
def learn_slow(row: Floats, index: int, fits: tuple[Fit, Fit], wild: float, noise: Floats) -> None:
    """Compare a report's misses with those of the other sensors' last reports.

    A manoeuvre makes them all miss alike, so it cancels. Where the others do not see along the same
    direction, as with two cameras at right angles, nothing is learnt.
    """
    slot = slot_of(row, index)
    is_stray = wild > 0.5 and not slot[record.WAS_WILD]
    slot[record.WAS_WILD] = wild > 0.5
    if is_stray or index == GUESTS or row[record.IS_SEARCHING]:
        return
    has_jumped = False
    has_news = False  # Or one white error of a slow sensor would look like many alike.
    for other in range(int(row[SLOTS])):
        has_news |= other != index and slot_of(row, other)[SILENCE] <= slot[SINCE_COMPARED]
        theirs = slot_of(row, other)
        is_on_track = theirs[SILENCE] < 3.0 * theirs[INTERVAL] and not theirs[record.WAS_WILD]
        has_jumped |= wild > 0.5 and is_on_track
    rate = min(slot[SINCE_COMPARED] / _memory(slot), _SLOW_LEARNING)
    for coordinate in range(1 if _is_bearing(slot) else 0, 2):
        east, north, unit = _axis(slot, coordinate)
        to_metres = math.sqrt(unit) if _is_bearing(slot) else 1.0
        miss, doubt = fits[coordinate].raw_miss * to_metres, fits[coordinate].doubt * to_metres**2
        slot[MISS + coordinate], slot[MISS_DOUBT + coordinate] = miss, doubt
        slow = slot[SLOW + coordinate] * unit
        if has_jumped and unit > 0.0:
            jump = _bounded(slot, coordinate, _JUMP * miss * miss / unit)
            _add_doubt(row, index, coordinate, jump, 0.0)
            noise[MOTION + 2 * index + coordinate] += jump
        if not (has_news and slow > 0.0):
            continue
        their_miss, their_doubt, their_slow = _seen_by_others(row, index, east, north)
        variance = slow + doubt + their_doubt
        discord = min(
            max((miss - their_miss) / math.sqrt(variance), -_LARGEST_DISCORD), _LARGEST_DISCORD
        )
        slot[DISCORD + coordinate] += _RECENT * (discord - slot[DISCORD + coordinate])
        lasting = (slow + their_slow) / variance
        misfit = slot[DISCORD + coordinate] ** 2 / (lasting + _WHITE_LEFT * (1.0 - lasting))
        step = rate * (min(misfit, _PLAIN_MISFIT) - 1.0) * (_FALLING if misfit < 1.0 else 1.0)
        step += _LEAP * (misfit > _PLAIN_MISFIT) - _LEAP * (misfit < _NO_MISFIT)
        blame = slow / (slow + their_slow)
        step = blame * step - _UNCHECKED * rate * (1.0 - blame) ** 2
        slow = slot[SLOW + coordinate] * math.exp(step)
        set_slow(row, index, coordinate, _bounded(slot, coordinate, slow), noise)
    if has_news:
        slot[SINCE_COMPARED] = 0.0


@inlined
def _seen_by_others(
    row: Floats, index: int, east: float, north: float
) -> tuple[float, float, float]:
    """The miss along a direction that best fits the others', its variance, and that's slow part."""
    xx, xy, yy, x, y, slow_xx, slow_xy, slow_yy = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for other in range(int(row[SLOTS])):
        slot = slot_of(row, other)
        if other == index or slot[SILENCE] > 3.0 * slot[INTERVAL]:
            continue
        for coordinate in range(2):
            if slot[MISS_DOUBT + coordinate] > 0.0:
                a, b, unit = _axis(slot, coordinate)
                slow = slot[SLOW + coordinate] * unit
                by = 1.0 / (slot[MISS_DOUBT + coordinate] + slow)
                xx, xy, yy = xx + by * a * a, xy + by * a * b, yy + by * b * b
                x, y = x + by * a * slot[MISS + coordinate], y + by * b * slot[MISS + coordinate]
                by *= by * slow
                slow_xx, slow_xy = slow_xx + by * a * a, slow_xy + by * a * b
                slow_yy += by * b * b
    # What they do not see at all counts as a slow error of theirs, far larger than any they see.
    blind = _BLIND * (xx + yy) + 1e-100
    xx, yy, slow_xx, slow_yy = xx + blind, yy + blind, slow_xx + blind, slow_yy + blind
    by = 1.0 / (xx * yy - xy * xy)
    a, b = (yy * east - xy * north) * by, (xx * north - xy * east) * by
    slow = slow_xx * a * a + 2.0 * slow_xy * a * b + slow_yy * b * b
    return a * x + b * y, a * east + b * north, slow
