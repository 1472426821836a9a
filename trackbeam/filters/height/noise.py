"""How a track learns the error of its heights, from the heights alone.

A parabola through the last three heights predicts the next one however the target climbs, so what
it misses by is noise. A level flight shows no noise at all until its height takes a step, so the
step of the encoding is recognised as well, and sets the least variance.

Variances are multiples of each plot's `unit` squared. For a height that comes from an elevation,
the unit grows with range, and so does the error. The constants were chosen on
benchmarks/heights.py.
"""

from trackbeam.arrays import Floats
from trackbeam.filters.algebra.inlined import inlined

# The numbers that are kept: the variance, how many misses it rests on, the mean of the last few
# squared misses, a bit for each step that the heights may still have, and the last three heights
# with their ages in seconds.
_VARIANCE, _SAMPLES, _RECENT, _STEPS, _COUNT, _HEIGHTS = range(6)
_AGES = _HEIGHTS + 3
NOISE_SIZE = _AGES + 3

_STEPS_M = (30.48, 10.0, 7.62, 1.0)  # 100 ft (Mode C), 25 ft (Mode S), and rounded metres.
_SLACK_M = (0.51, 1e-6, 0.51, 1e-6)  # Feet that were turned into metres are often rounded again.
_MEMORY = 40.0  # Plots.
_LEAST_VARIANCE = 1e-4
# One miss counts as at most this many times the variance. Heights in feet are usually barometric,
# so even at first a large miss is more likely a garble than their noise. Others may be anything.
_MOST, _MOST_AT_FIRST_IN_FEET, _MOST_AT_FIRST, _FIRST_SAMPLES = 9.0, 100.0, 1e6, 3.0
_IN_FEET = 1 << _STEPS_M.index(7.62)
_STEADY = 0.25  # Two rates of climb agree if they differ by less than this share.
_MOST_ABOVE_RECENT = 50.0  # A variance this far above the last few misses was raised by a garble.


@inlined
def begin(row: Floats) -> None:
    for index in range(NOISE_SIZE):
        row[index] = 0.0
    row[_VARIANCE] = row[_RECENT] = 1.0
    row[_STEPS] = 2 ** len(_STEPS_M) - 1


@inlined
def wait(row: Floats, dt: float) -> None:
    for index in range(_AGES, _AGES + 3):
        row[index] += dt


@inlined
def variance(row: Floats, unit: float) -> float:
    """Of a height, in m²."""
    least, steps = 0.0, int(row[_STEPS])
    for index in range(len(_STEPS_M)):
        if steps >> index & 1:
            least = max(least, _STEPS_M[index] ** 2 / 12.0)
    caution = 1.0 + 2.0 / (row[_SAMPLES] + 2.0)  # A variance from few misses is often too small.
    return max(row[_VARIANCE] * unit * unit * caution, least)


@inlined
def steady_rate(row: Floats, height: float) -> float:
    """The rate of climb, if this height and the last two agree on one, and otherwise 0."""
    if row[_COUNT] < 2.0 or not 0.0 < row[_AGES] < row[_AGES + 1]:
        return 0.0
    latest = (height - row[_HEIGHTS]) / row[_AGES]
    before = (row[_HEIGHTS] - row[_HEIGHTS + 1]) / (row[_AGES + 1] - row[_AGES])
    return latest if abs(latest - before) < _STEADY * abs(latest) else 0.0


@inlined
def learn(row: Floats, height: float, unit: float) -> None:
    steps = int(row[_STEPS])
    for index in range(len(_STEPS_M) if steps else 0):
        step = _STEPS_M[index]
        if abs(height - step * round(height * (1.0 / step))) > _SLACK_M[index]:
            steps &= ~(1 << index)
    row[_STEPS] = steps

    a, b, c = row[_AGES], row[_AGES + 1], row[_AGES + 2]
    if row[_COUNT] and not a > 0.0:  # Two heights of one instant make no parabola.
        return
    if row[_COUNT] >= 3.0 and a < b < c:
        # Lagrange's weights, which carry the three heights forward to now.
        wa, wb = b * c / ((b - a) * (c - a)), a * c / ((a - b) * (c - b))
        wc = 1.0 - wa - wb
        miss = height - (wa * row[_HEIGHTS] + wb * row[_HEIGHTS + 1] + wc * row[_HEIGHTS + 2])
        _average(row, miss * miss / ((1.0 + wa * wa + wb * wb + wc * wc) * unit * unit))
    row[_HEIGHTS + 2], row[_HEIGHTS + 1], row[_HEIGHTS] = row[_HEIGHTS + 1], row[_HEIGHTS], height
    row[_AGES + 2], row[_AGES + 1], row[_AGES] = b, a, 0.0
    row[_COUNT] += 1.0


@inlined
def _average(row: Floats, squared_miss: float) -> None:
    known = row[_VARIANCE]
    most = _MOST
    if row[_SAMPLES] < _FIRST_SAMPLES:
        most = _MOST_AT_FIRST_IN_FEET if int(row[_STEPS]) & _IN_FEET else _MOST_AT_FIRST
    # The step's own variance is always in reach, or a level flight would learn nothing later.
    seen = min(squared_miss, most * max(known, 0.1))
    row[_SAMPLES] = min(row[_SAMPLES] + 1.0, _MEMORY)
    row[_RECENT] = 0.5 * (row[_RECENT] + seen)
    known += (seen - known) / (row[_SAMPLES] + 1.0)
    row[_VARIANCE] = max(min(known, _MOST_ABOVE_RECENT * row[_RECENT]), _LEAST_VARIANCE)
