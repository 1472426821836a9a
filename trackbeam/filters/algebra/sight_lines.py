"""Azimuths as directions in the plane, without a call to the maths library.

Such a call would spill every register of a kernel, and keep a loop from being vectorised.
"""

import math

import numpy as np

from trackbeam.arrays import Floats
from trackbeam.compiled import compiled
from trackbeam.filters.algebra.inlined import inlined
from trackbeam.filters.blocks import Plots

_ROUNDER = 1.5 * 2.0**52  # Adding this, and taking it away again, rounds to a whole number.
# A right angle in two parts. The first has so few bits that its multiples are exact.
_COARSE = round(math.pi / 2 * 2**30) / 2**30
_FINE = (math.pi / 2 - _COARSE) + math.cos(math.pi / 2)
_SINE = tuple((-1) ** (n // 2) / math.factorial(n) for n in range(3, 19, 2))
_COSINE = tuple((-1) ** (n // 2) / math.factorial(n) for n in range(2, 18, 2))


@inlined
def line_of_sight(azimuth: float) -> tuple[float, float]:
    """Its east and north parts: the sine and cosine, to 3e-16 within a million turns."""
    quarters = (azimuth * (2 / math.pi) + _ROUNDER) - _ROUNDER
    rest = (azimuth - quarters * _COARSE) - quarters * _FINE
    square = rest * rest
    sine = rest + rest * square * _series(_SINE, square)
    cosine = 1.0 + square * _series(_COSINE, square)
    quarters -= 4.0 * ((quarters * 0.25 + _ROUNDER) - _ROUNDER)  # From -2 to 2.
    east, north = quarters * (2.0 - abs(quarters)), 1.0 - abs(quarters)
    return sine * north + cosine * east, cosine * north - sine * east


@inlined
def _series(c: tuple[float, ...], x: float) -> float:
    x2 = x * x
    low, high = (
        (c[0] + c[1] * x) + (c[2] + c[3] * x) * x2,
        (c[4] + c[5] * x) + (c[6] + c[7] * x) * x2,
    )
    return low + high * (x2 * x2)


def plot_positions(plots: Plots) -> tuple[Floats, Floats]:
    """Each plot's x and y."""
    x, y = np.empty_like(plots.range_m), np.empty_like(plots.range_m)
    _from_sensor(plots.range_m, plots.azimuth_rad, x, y)
    return np.add(x, plots.sensor_x_m, x), np.add(y, plots.sensor_y_m, y)


@compiled
def _from_sensor(range_m: Floats, azimuth: Floats, x: Floats, y: Floats) -> None:
    for i in range(len(range_m)):
        east, north = line_of_sight(azimuth[i])
        x[i], y[i] = range_m[i] * east, range_m[i] * north
