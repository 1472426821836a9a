"""What the filter is given. A report is one row of one sensor: a plot, a fix or a bearing."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from trackbeam.arrays import Floats
from trackbeam.filters.algebra.inlined import inlined
from trackbeam.filters.blocks import Plots

PLOT, FIX, BEARING = range(3)


class Sensors(NamedTuple):
    """What the settings say of each sensor in a block, or 0 where they are silent."""

    name: Floats  # A hash of its id: a whole number that is not 0, and is a multiple of 4.
    sigmas: Floats  # (n, 4): of range, azimuth and a fix's two axes.
    slow_range_sigma_m: Floats
    slow_azimuth_sigma_rad: Floats
    slow_cross_sigma_m: Floats
    time_offset_s: Floats
    time_sigma_s: Floats
    usual_speed_mps: Floats
    noise_ceiling: Floats
    tail_share: Floats
    tail_scale: Floats


class Reports(NamedTuple):
    """Arrays (n,), ordered as `Plots` are.

    A bearing's range is ignored. A fix is a plot at a range of zero from a sensor that stands at
    the fix, and its range sigma holds on both axes. On the Earth, that sensor's x and y are a
    longitude and a latitude in radians.
    """

    plots: Plots
    kind: NDArray[np.int8]
    sensor: NDArray[np.int64]  # An index into `sensors`.
    # The target's own speed along the level line of sight, or NaN. Then its sensor's sigma of that,
    # and the variance from other causes.
    radial_speed: Floats
    radial_sigma: Floats
    radial_variance: Floats
    # Of a fix: what its sigma stays above, and the stated accuracy that its whole error reaches.
    least_sigma_m: Floats
    stated_sigma_m: Floats
    sensors: Sensors
    is_on_earth: bool = False  # Then all are fixes.


@inlined
def name_of(reports: Reports, i: int) -> float:
    """A sensor has a slot for each kind of report that it makes."""
    return reports.sensors.name[reports.sensor[i]] + reports.kind[i]
