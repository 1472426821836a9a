"""The map of where a sensor's clutter lies, learnt from the plots that joined no track.

A second layer has where tracks begin, such as at a runway or the edge of the sensor's cover.

It counts plots in square cells of several sizes, placed from the sensor. A small cell's density
leans on that of the cell round it until it has plots enough of its own. The cells are hashed into
one table, so the map's size is fixed however far the plots range.
"""

import math
from typing import cast

import numpy as np

from trackbeam.arrays import Floats
from trackbeam.association.records import Record, Records
from trackbeam.compiled import compiled
from trackbeam.filters.algebra.inlined import out_of_line

MAP_SIZE = 1 << 15
_SIZES = 5  # Of cells, each four times as wide as the last.
# The layers of the map. For plain integers numba would compile each function once for each.
FALSE_PLOTS, BIRTHS = cast(tuple[int, int], np.array([0, _SIZES]))
_LEAN = 2.0  # How many plots the larger cell's density is worth.
# The smallest cells are used only if they have this many times the area of a plot's error.
# Otherwise a target that stands still, or a queue of slow ones, would pass for a spot of clutter.
_SMALL_SIZES, _LEAST_AREA = 2, 50.0
_MEMORY_SCANS = 200.0
_FORGOTTEN = 0.05  # A smaller count is set to zero, so that the stored map stays small.


@out_of_line
def density(counts: Floats, sensor: Record, plot: Record, layer: int) -> float:
    """How many there are of a layer where this plot is, in a scan and a square metre."""
    across = math.hypot(sensor.azimuth_sigma * plot.range, sensor.cross_sigma)
    least_area, scans = _LEAST_AREA * sensor.range_sigma * across, max(sensor.scans, 1.0)
    side = sensor.cell * 4.0 ** (_SIZES - 1)
    found = (counts[_slot(plot, side, layer + _SIZES - 1)] + 1.0) / (side * side * scans)
    for size in range(_SIZES - 2, -1, -1):
        side /= 4
        if size < _SMALL_SIZES and side * side < least_area:
            break
        found = (counts[_slot(plot, side, layer + size)] + _LEAN) / (
            side * side * scans + _LEAN / found
        )
    return found


@out_of_line
def add(counts: Floats, sensor: Record, plot: Record, layer: int) -> None:
    for size in range(_SIZES):
        counts[_slot(plot, sensor.cell * 4.0**size, layer + size)] += 1.0
    if layer == FALSE_PLOTS:
        sensor.clutter_plots += 1.0
    else:
        sensor.births += 1.0


@compiled
def add_all(counts: Floats, sensors: Records, plots: Records) -> None:
    for row in range(len(plots)):
        add(counts, sensors[0], plots[row], FALSE_PLOTS)


@out_of_line
def pass_scans(counts: Floats, sensor: Record, scans: float) -> None:
    """Count some time in which the sensor looked, and let the old counts fade."""
    sensor.scans += scans
    if sensor.scans > _MEMORY_SCANS:
        sensor.scans /= 2
        sensor.clutter_plots /= 2
        sensor.births /= 2
        for slot in range(len(counts)):
            counts[slot] = counts[slot] / 2 if counts[slot] > _FORGOTTEN else 0.0


@out_of_line
def _slot(plot: Record, side: float, size: int) -> int:
    column = np.uint64(np.int64(math.floor(plot.range * plot.east / side + 0.5)))
    row = np.uint64(np.int64(math.floor(plot.range * plot.north / side + 0.5)))
    mixed = (column * np.uint64(0x9E3779B97F4A7C15) + row) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(31))) + np.uint64(size)
    return int(np.int64((mixed * np.uint64(0x94D049BB133111EB)) >> np.uint64(40))) % MAP_SIZE
