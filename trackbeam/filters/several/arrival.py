"""What a report says of its sensor, and how it starts a segment."""

import math

import numpy as np

from trackbeam.arrays import Floats
from trackbeam.filters.algebra import earth
from trackbeam.filters.algebra.inlined import inlined, out_of_line
from trackbeam.filters.algebra.lanes import WIDTH, load
from trackbeam.filters.algebra.plane import Position, locate
from trackbeam.filters.algebra.sight_lines import line_of_sight
from trackbeam.filters.default.bank import Traffic
from trackbeam.filters.several import (
    mixture,
    ranges,
    record,
    sensors,
    slow_errors,
    trace,
)
from trackbeam.filters.several.levels import STEADY, Levels, traffic_of
from trackbeam.filters.several.mixture import (
    MOTION,
    X,
    Y,
)
from trackbeam.filters.several.record import (
    GUESTS,
    IS_SEARCHING,
    SHARES,
    cell_of,
    slot_of,
)
from trackbeam.filters.several.reports import BEARING, FIX, Reports, name_of

_SIGMA_TO_USUAL_SPEED = 0.7
_ANY_SPEED = Traffic().speed_sigma
_STRANGERS = np.array([0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0, 1.0])  # Lanes that may have any speed.


@out_of_line
def admit(reports: Reports, i: int, row: Floats, step: Floats) -> int:
    """Find the slot of report i's sensor, and note there what the report says of it."""
    plots, given, sensor, kind = reports.plots, reports.sensors, reports.sensor[i], reports.kind[i]
    index, is_new = sensors.slot_for(row, name_of(reports, i))
    slot = slot_of(row, index)
    sensors.note_report(slot)
    slot[record.EAST], slot[record.NORTH] = line_of_sight(plots.azimuth_rad[i])
    slot[record.GIVEN] = plots.range_sigma_m[i] ** 2
    slot[record.GIVEN + 1] = plots.azimuth_sigma_rad[i] ** 2
    slot[record.REACH] = plots.range_m[i]
    if kind == FIX:
        slot[record.REACH] = 1.0
        for axis in range(2):
            least = reports.least_sigma_m[i] ** 2 / sensors.factor(slot, axis)
            slot[record.GIVEN + axis] = max(plots.range_sigma_m[i] ** 2, least)
    elif kind == BEARING:
        east = mixture.mean_of(cell_of(row, 0), X) - plots.sensor_x_m[i]
        north = mixture.mean_of(cell_of(row, 0), Y) - plots.sensor_y_m[i]
        slot[record.REACH] = math.sqrt(east * east + north * north)
    if index == GUESTS:
        slot[record.GIVEN] *= sensors.GUEST_VARIANCE
        slot[record.GIVEN + 1] *= sensors.GUEST_VARIANCE
        return index

    sensors.follow_calibration(slot, given.sigmas[sensor][2 * (kind == FIX) :])
    noise = step[trace.NOISE :]
    if is_new:
        along, across = given.slow_range_sigma_m[sensor], given.slow_cross_sigma_m[sensor]
        angle = given.slow_azimuth_sigma_rad[sensor]
        across /= max(slot[record.REACH], across, 1.0) if kind != FIX else 1.0
        slow = along**2 * (kind != BEARING), across**2 + angle**2 * (kind != FIX)
        for coordinate in range(2):
            entry = MOTION + 2 * index + coordinate
            step[trace.KEPT + entry] = noise[entry] = 0.0
            slow_errors.set_variance(row, index, coordinate, slow[coordinate], noise)
        if row[record.SLOTS] > 1.0 and not row[IS_SEARCHING]:
            x, y = fix_in_plane(reports, i, row)
            x, y = (
                x + plots.range_m[i] * slot[record.EAST],
                y + plots.range_m[i] * slot[record.NORTH],
            )
            slow_errors.share_blame(row, index, noise)
            slow_errors.greet(row, index, x, y, noise)
        for other in range(int(row[record.SLOTS])):  # Until now, one may have had no rival.
            if other != index:
                slow_errors.share_blame(row, other, noise)
    for axis in range(2 if reports.stated_sigma_m[i] > 0.0 else 0):
        unseen = reports.stated_sigma_m[i] ** 2 * (1.0 - sensors.factor(slot, axis))
        slow_errors.set_variance(row, index, axis, max(slot[record.SLOW + axis], unseen), noise)
    slow_errors.share_blame(row, index, noise)
    return index


@inlined
def fix_in_plane(reports: Reports, i: int, row: Floats) -> tuple[float, float]:
    x, y = reports.plots.sensor_x_m[i], reports.plots.sensor_y_m[i]
    if reports.is_on_earth:
        return earth.projected(earth.load_plane(row, record.PLANE), earth.plane_at(x, y).up)
    return x, y


@inlined
def note_bearing(reports: Reports, i: int, row: Floats, index: int) -> None:
    slot = slot_of(row, index)
    row[record.LAST_SLOT], row[record.LAST_VARIANCE] = index, sensors.white(slot, 1)
    row[record.LAST_X], row[record.LAST_Y] = (
        reports.plots.sensor_x_m[i],
        reports.plots.sensor_y_m[i],
    )
    row[record.LAST_EAST], row[record.LAST_NORTH] = slot[record.EAST], slot[record.NORTH]


@out_of_line
def begin(levels: Levels, reports: Reports, i: int, row: Floats, index: int) -> None:
    """Start a segment from report i alone. What has been learnt of the sensors is kept."""
    slot, kind = slot_of(row, index), reports.kind[i]
    row[record.MISSES] = row[record.SINCE_RANGE] = 0.0
    ceiling = reports.sensors.noise_ceiling[reports.sensor[i]]
    row[record.TRAFFIC] = STEADY if kind == BEARING else traffic_of(ceiling)
    weight = load(levels.starts, int(row[record.TRAFFIC]) * WIDTH)
    if kind == BEARING:
        note_bearing(reports, i, row, index)
        ranges.begin(row, weight)
        return
    if kind == FIX:
        if reports.is_on_earth:
            plane = earth.plane_at(reports.plots.sensor_x_m[i], reports.plots.sensor_y_m[i])
            earth.store_plane(row, record.PLANE, plane)
        x, y = fix_in_plane(reports, i, row)
        place = Position(x, y, sensors.white(slot, 1), 0.0, sensors.white(slot, 0))
    else:
        place = locate(reports.plots, i, factors_of(reports, i, slot))[0]
    usual = _SIGMA_TO_USUAL_SPEED * reports.sensors.usual_speed_mps[reports.sensor[i]]
    speed_sigma = max(load(_STRANGERS, 0) * _ANY_SPEED, usual if usual > 0.0 else _ANY_SPEED)
    row[IS_SEARCHING], row[SHARES] = 0.0, 1.0
    mixture.start_at(cell_of(row, 0), weight, place, speed_sigma)
    slow_errors.renew(row)
    if index != GUESTS:
        slow_errors.rest_on(row, index)


@inlined
def factors_of(reports: Reports, i: int, slot: Floats) -> tuple[float, float]:
    return (
        sensors.white(slot, 0) / reports.plots.range_sigma_m[i] ** 2,
        sensors.white(slot, 1) / reports.plots.azimuth_sigma_rad[i] ** 2,
    )
