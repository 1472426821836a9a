"""How far the places from which bearings were taken lie from one straight, steady path.

Only that gives bearings a range. The path is fitted by least squares, with old places forgotten.
"""

from trackbeam.arrays import Floats
from trackbeam.filters.algebra.inlined import inlined
from trackbeam.filters.several.record import PATH, PATH_SIZE

# The number of places, their mean age and position, and their sums of squares about those means.
_COUNT, _AGE, _X, _Y, _AGE_AGE, _AGE_X, _AGE_Y, _X_X, _Y_Y = range(PATH, PATH + PATH_SIZE)
_KEPT = 0.998
_ROUNDING = 1e-10


@inlined
def forget(row: Floats) -> None:
    for at in range(PATH, PATH + PATH_SIZE):
        row[at] = 0.0


@inlined
def pass_time(row: Floats, dt: float) -> None:
    row[_AGE] += dt


@inlined
def note(row: Floats, x: float, y: float) -> None:
    """Welford's update."""
    row[_COUNT] = _KEPT * row[_COUNT] + 1.0
    age, dx, dy, share = -row[_AGE], x - row[_X], y - row[_Y], 1.0 / row[_COUNT]
    row[_AGE] += share * age
    row[_X] += share * dx
    row[_Y] += share * dy
    products = age * age, age * dx, age * dy, dx * dx, dy * dy
    for at in range(len(products)):
        row[_AGE_AGE + at] = _KEPT * row[_AGE_AGE + at] + (1.0 - share) * products[at]


@inlined
def squared_departure(row: Floats) -> float:
    """The sum of the places' squared distances from the path."""
    explained = (row[_AGE_X] ** 2 + row[_AGE_Y] ** 2) / (row[_AGE_AGE] + 1e-300)
    return max((row[_X_X] + row[_Y_Y]) * (1.0 - _ROUNDING) - explained, 0.0)
