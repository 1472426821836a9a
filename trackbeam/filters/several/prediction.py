"""Carrying a track on to the time of its next report."""

from trackbeam.arrays import Floats
from trackbeam.filters.algebra import earth
from trackbeam.filters.algebra.inlined import inlined, out_of_line
from trackbeam.filters.algebra.lanes import every, load
from trackbeam.filters.algebra.sight_lines import line_of_sight
from trackbeam.filters.several import (
    mixture,
    parallax,
    record,
    sensors,
    slow_errors,
    trace,
)
from trackbeam.filters.several.levels import STEADY, Levels, typical_level
from trackbeam.filters.several.mixture import WEIGHT, X, Y, get, mean_at
from trackbeam.filters.several.record import (
    IS_SEARCHING,
    cell_count,
    cell_of,
    entry_count,
    slot_of,
)
from trackbeam.filters.several.reports import Reports, name_of

# A lone sensor's line of sight gets this multiple of the track's usual level, as manoeuvres last.
_UNSEEN, _USUAL_MEMORY_S = 2.0, 60.0
_ROLL_AFTER_M = 5e3


@out_of_line
def predict(
    levels: Levels, reports: Reports, i: int, row: Floats, step: Floats, work: Floats
) -> None:
    dt, entries = reports.plots.interval_s[i], entry_count(row)
    step[trace.TRAFFIC] = row[record.TRAFFIC]
    step[trace.SHIFT_X], step[trace.SHIFT_Y] = _shift(reports, i, row)
    transitions = levels.transitions[int(row[record.TRAFFIC])]
    for cell in range(cell_count(row)):
        state = cell_of(row, cell)
        mixture.mix(state, entries, transitions, dt, work)
        mixture.coast(state, entries, load(levels.level, 0), dt)
        mixture.add(state, mean_at(X), every(step[trace.SHIFT_X]))
        mixture.add(state, mean_at(Y), every(step[trace.SHIFT_Y]))
    step[trace.UNSEEN_LEVEL] = _unseen_level(levels, row, dt)
    if step[trace.UNSEEN_LEVEL] > 0.0:
        east, north = row[record.LAST_EAST], row[record.LAST_NORTH]
        mixture.jostle(cell_of(row, 0), east, north, step[trace.UNSEEN_LEVEL], dt)
    slow_errors.pass_time(row, dt, step[trace.KEPT :], step[trace.NOISE :])
    parallax.pass_time(row, dt)
    row[record.SINCE_RANGE] += dt


@inlined
def _unseen_level(levels: Levels, row: Floats, dt: float) -> float:
    """The noise along the line of sight of a lone bearing sensor, beyond that of the lanes.

    A target that is calm across the line may be doing anything along it that it did before.
    """
    if row[IS_SEARCHING] or row[record.TRAFFIC] == STEADY:
        return 0.0
    if sensors.is_range_overdue(row):
        return _UNSEEN * row[record.USUAL_LEVEL]
    level = typical_level(levels, get(cell_of(row, 0), WEIGHT))
    row[record.USUAL_LEVEL] += (level - row[record.USUAL_LEVEL]) * dt / (dt + _USUAL_MEMORY_S)
    return 0.0


@inlined
def _shift(reports: Reports, i: int, row: Floats) -> tuple[float, float]:
    """How far the track must be moved before report i, though its target has not moved."""
    if reports.is_on_earth:
        x, y = mixture.mean_of(cell_of(row, 0), X), mixture.mean_of(cell_of(row, 0), Y)
        if x * x + y * y < _ROLL_AFTER_M**2:
            return 0.0, 0.0
        plane = earth.rolled(earth.load_plane(row, record.PLANE), x, y)
        earth.store_plane(row, record.PLANE, plane)
        return -x, -y
    # A revised height moves only a track that rests on the one radar's ranges.
    shift = reports.plots.range_shift_m[i] if row[record.SLOTS] == 1.0 else 0.0
    if shift == 0.0 or slot_of(row, 0)[record.NAME] != name_of(reports, i):
        return 0.0, 0.0
    east, north = line_of_sight(reports.plots.azimuth_rad[i])
    return shift * east, shift * north
