"""The filter for tracks that have bearings or several sensors, compiled. `run` is its loop.

It is the default filter's idea: a mixture over noise levels whose weights are learnt, q(R) learnt,
and wild reports set aside. It adds slow errors to the state (see `sensors`), and a search for the
range where only bearings have come (see `ranges`). docs/bearings.md describes it for users.
"""

import math
from typing import NamedTuple

import numpy as np

from trackbeam.arrays import Floats, Indices
from trackbeam.compiled import compiled
from trackbeam.filters.algebra import earth
from trackbeam.filters.algebra.inlined import inlined, out_of_line
from trackbeam.filters.algebra.lanes import WIDTH, every, load, store_all, total
from trackbeam.filters.algebra.plane import Position, locate
from trackbeam.filters.algebra.sight_lines import line_of_sight
from trackbeam.filters.blocks import INIT, OUTLIER, PLANE_SIZE, UPDATED, Estimates
from trackbeam.filters.default.bank import Traffic
from trackbeam.filters.default.kernel.estimate import LEVEL, NIS, write
from trackbeam.filters.default.kernel.rivals import coasted
from trackbeam.filters.default.kernel.sighting import linearise
from trackbeam.filters.several import (
    mixture,
    parallax,
    ranges,
    record,
    retrodiction,
    sensors,
    trace,
)
from trackbeam.filters.several.levels import STEADY, Levels, traffic_of
from trackbeam.filters.several.measurements import (
    NO_SLOW_ERROR,
    Line,
    use_bearing,
    use_position,
    use_range_rate,
)
from trackbeam.filters.several.mixture import MOTION, WEIGHT, Fit, Odds, X, Y, get, mean_at, size_of
from trackbeam.filters.several.record import (
    GUESTS,
    IS_SEARCHING,
    SHARES,
    cell_count,
    cell_of,
    entry_count,
    slot_of,
)
from trackbeam.filters.several.reports import BEARING, FIX, Reports

_MOST_MISSES = 8.0  # As in the default filter, the ninth outlier in a row starts a segment.
_WILD_TOGETHER = 0.5  # If one coordinate of a report is wild, this is the chance that the next is.
_TAILS_IN_ONE, _LEAST_POOR = 0.7, 0.02  # A radar's poor plots are not all poor in each coordinate.
_CROSSING_SIGMAS = 5.0  # Two sensors' bearings cross if they differ by this much,
_LEAST_BASELINE_M = 1.0  # and come from places this far apart.
_PATIENCE = 5.0  # A range is not lost until a sensor has reported so often since it was given.
_SIGMA_TO_USUAL_SPEED = 0.7
_ANY_SPEED = Traffic().speed_sigma
_STRANGERS = np.array([0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0, 1.0])  # Lanes that may have any speed.
_ROLL_AFTER_M = 5e3
_FURTHEST_M, _FASTEST_MPS = 1e13, 3e8


class Room(NamedTuple):
    """Working memory, as compiled code here may not allocate."""

    work: Floats
    log_densities: Floats
    before: Floats
    matrices: Floats
    traces: Floats  # A ring, with row i at i modulo its length.


class Verdict(NamedTuple):
    """What a report's coordinates showed, together."""

    wild: float  # The chance of it.
    nis: float


def room(traces: int) -> Room:
    return Room(
        np.empty(2 * record.MOST_ENTRIES * WIDTH),
        np.empty(record.CELLS),
        np.empty(size_of(MOTION)),
        retrodiction.room(),
        np.empty((traces, trace.TRACE_SIZE)),
    )


@compiled
def run(
    levels: Levels,
    reports: Reports,
    first: int,
    end: int,
    row: Floats,
    out: Estimates,
    room: Room,
) -> None:
    """Filter reports first:end of one track, from the state in `row` and back into it."""
    wants_posterior, wants_traces = out.posterior.shape[1] > 0, len(room.traces) > 1
    for i in range(first, end):
        dt, step = reports.plots.interval_s[i], room.traces[i % len(room.traces)]
        verdict, is_new = Verdict(0.0, 0.0), dt == math.inf
        if is_new:
            row[:] = 0.0
        else:
            if wants_posterior:
                ranges.collapse(row, MOTION, room.before)
            _predict(levels, reports, i, row, step, room.work)
        index = _admit(reports, i, row, step)
        if not is_new:
            verdict = _use(reports, i, row, index, step, room)
            row[record.MISSES] = row[record.MISSES] + 1.0 if verdict.wild > 0.5 else 0.0
        entries, moments = entry_count(row) if wants_traces else MOTION, step[trace.MOMENTS :]
        weight = ranges.collapse(row, entries, moments)
        if is_new or row[record.MISSES] > _MOST_MISSES or not _is_sound(moments):
            _begin(levels, reports, i, row, index)
            entries, is_new = entry_count(row) if wants_traces else MOTION, True
            weight = ranges.collapse(row, entries, moments)

        step[trace.ENTRIES] = entries
        store_all(step, trace.WEIGHTS, (weight,))
        write(out.values, i, mixture.as_estimate(moments))
        out.values[LEVEL, i] = math.exp(total(weight * load(levels.log_level, 0)))
        out.values[NIS, i] = 0.0 if is_new else verdict.nis
        out.status[i] = INIT if is_new else OUTLIER if verdict.wild > 0.5 else UPDATED
        for coordinate in range(2):
            out.factors[coordinate, i] = sensors.factor(slot_of(row, index), coordinate)
        for at in range(PLANE_SIZE if reports.is_on_earth else 0):
            out.planes[i, at] = row[record.PLANE + at]
        if wants_posterior:
            level = total(weight * load(levels.level, 0))
            _write_posterior(out.posterior, i, step, level, dt, is_new, room)


@inlined
def _is_sound(moments: Floats) -> bool:
    """False where absurd reports have made the arithmetic give out."""
    e = mixture.as_estimate(moments)
    is_near = abs(e.x) + abs(e.y) < _FURTHEST_M and abs(e.u) + abs(e.v) < _FASTEST_MPS
    has_doubt = 0.0 < e.xx < math.inf and 0.0 < e.yy < math.inf
    return is_near and has_doubt and 0.0 < e.uu < math.inf and 0.0 < e.vv < math.inf


@out_of_line
def _predict(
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
    sensors.pass_time(row, dt, step[trace.KEPT :], step[trace.NOISE :])
    parallax.pass_time(row, dt)
    row[record.SINCE_RANGE] += dt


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
    if shift == 0.0 or slot_of(row, 0)[record.NAME] != _name(reports, i):
        return 0.0, 0.0
    east, north = line_of_sight(reports.plots.azimuth_rad[i])
    return shift * east, shift * north


@inlined
def _name(reports: Reports, i: int) -> float:
    return reports.sensors.name[reports.sensor[i]] + reports.kind[i]


@out_of_line
def _admit(reports: Reports, i: int, row: Floats, step: Floats) -> int:
    """Find the slot of report i's sensor, and note there what the report says of it."""
    plots, given, sensor, kind = reports.plots, reports.sensors, reports.sensor[i], reports.kind[i]
    index, is_new = sensors.slot_for(row, _name(reports, i))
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
            sensors.set_slow(row, index, coordinate, slow[coordinate], noise)
        if row[record.SLOTS] > 1.0 and not row[IS_SEARCHING]:
            x, y = _fix_in_plane(reports, i, row)
            x, y = (
                x + plots.range_m[i] * slot[record.EAST],
                y + plots.range_m[i] * slot[record.NORTH],
            )
            sensors.share_blame(row, index, noise)
            sensors.greet(row, index, x, y, noise)
        for other in range(int(row[record.SLOTS])):  # Until now, one may have had no rival.
            if other != index:
                sensors.share_blame(row, other, noise)
    for axis in range(2 if reports.stated_sigma_m[i] > 0.0 else 0):
        unseen = reports.stated_sigma_m[i] ** 2 * (1.0 - sensors.factor(slot, axis))
        sensors.set_slow(row, index, axis, max(slot[record.SLOW + axis], unseen), noise)
    sensors.share_blame(row, index, noise)
    return index


@inlined
def _fix_in_plane(reports: Reports, i: int, row: Floats) -> tuple[float, float]:
    x, y = reports.plots.sensor_x_m[i], reports.plots.sensor_y_m[i]
    if reports.is_on_earth:
        return earth.projected(earth.load_plane(row, record.PLANE), earth.plane_at(x, y).up)
    return x, y


@inlined
def _note_bearing(reports: Reports, i: int, row: Floats, index: int) -> None:
    slot = slot_of(row, index)
    row[record.LAST_SLOT], row[record.LAST_VARIANCE] = index, sensors.white(slot, 1)
    row[record.LAST_X], row[record.LAST_Y] = (
        reports.plots.sensor_x_m[i],
        reports.plots.sensor_y_m[i],
    )
    row[record.LAST_EAST], row[record.LAST_NORTH] = slot[record.EAST], slot[record.NORTH]


@out_of_line
def _begin(levels: Levels, reports: Reports, i: int, row: Floats, index: int) -> None:
    """Start a segment from report i alone. What has been learnt of the sensors is kept."""
    slot, kind = slot_of(row, index), reports.kind[i]
    row[record.MISSES] = row[record.SINCE_RANGE] = 0.0
    ceiling = reports.sensors.noise_ceiling[reports.sensor[i]]
    row[record.TRAFFIC] = STEADY if kind == BEARING else traffic_of(ceiling)
    weight = load(levels.starts, int(row[record.TRAFFIC]) * WIDTH)
    if kind == BEARING:
        _note_bearing(reports, i, row, index)
        ranges.begin(row, weight)
        return
    if kind == FIX:
        if reports.is_on_earth:
            plane = earth.plane_at(reports.plots.sensor_x_m[i], reports.plots.sensor_y_m[i])
            earth.store_plane(row, record.PLANE, plane)
        x, y = _fix_in_plane(reports, i, row)
        place = Position(x, y, sensors.white(slot, 1), 0.0, sensors.white(slot, 0))
    else:
        place = locate(reports.plots, i, _factors(reports, i, slot))[0]
    usual = _SIGMA_TO_USUAL_SPEED * reports.sensors.usual_speed_mps[reports.sensor[i]]
    speed_sigma = max(load(_STRANGERS, 0) * _ANY_SPEED, usual if usual > 0.0 else _ANY_SPEED)
    row[IS_SEARCHING], row[SHARES] = 0.0, 1.0
    mixture.start_at(cell_of(row, 0), weight, place, speed_sigma)
    sensors.renew_slow_errors(row)
    if index != GUESTS:
        sensors.rest_on(row, index)


@inlined
def _factors(reports: Reports, i: int, slot: Floats) -> tuple[float, float]:
    return (
        sensors.white(slot, 0) / reports.plots.range_sigma_m[i] ** 2,
        sensors.white(slot, 1) / reports.plots.azimuth_sigma_rad[i] ** 2,
    )


@inlined
def _lines(reports: Reports, i: int, row: Floats, index: int, state: Floats) -> tuple[Line, Line]:
    """A report's two coordinates. A bearing has only the second."""
    plots, slot, sensor = reports.plots, slot_of(row, index), reports.sensor[i]
    east, north, reach = slot[record.EAST], slot[record.NORTH], slot[record.REACH]
    along, across = sensors.white(slot, 0), sensors.white(slot, 1)
    x, y = _fix_in_plane(reports, i, row)
    if reports.kind[i] != FIX and reports.kind[i] != BEARING:
        factors = _factors(reports, i, slot)
        plot = locate(plots, i, factors)[0]
        seen = linearise(plots, i, plot, east, north, mixture.position(state), factors)
        x, y, east, north = seen.x, seen.y, seen.east, seen.north
        along, across = seen.along + seen.bend, seen.across
    first = second = NO_SLOW_ERROR
    if index != GUESTS and not row[IS_SEARCHING]:
        first, second = MOTION + 2 * index, MOTION + 2 * index + 1
    late, jitter = reports.sensors.time_offset_s[sensor], reports.sensors.time_sigma_s[sensor]
    if reports.kind[i] != BEARING:
        return (
            Line(x, y, east, north, along, first, 1.0, late, jitter),
            Line(x, y, north, -east, across, second, reach, late, jitter),
        )
    bearing = Line(x, y, east, north, across, second, 1.0, late, jitter)
    return bearing, bearing


@inlined
def _odds(reports: Reports, i: int, wild_chance: float, moves_weight: bool) -> Odds:
    given, sensor = reports.sensors, reports.sensor[i]
    poor = max(_TAILS_IN_ONE * given.tail_share[sensor], _LEAST_POOR)
    return Odds(every(wild_chance), poor, given.tail_scale[sensor] ** 2, moves_weight)


@inlined
def _crosses(reports: Reports, i: int, row: Floats, index: int) -> bool:
    """Whether bearing i and the last one between them give a range."""
    slot = slot_of(row, index)
    east = reports.plots.sensor_x_m[i] - row[record.LAST_X]
    north = reports.plots.sensor_y_m[i] - row[record.LAST_Y]
    is_apart = east * east + north * north > _LEAST_BASELINE_M**2
    sine = slot[record.EAST] * row[record.LAST_NORTH] - slot[record.NORTH] * row[record.LAST_EAST]
    blur = _CROSSING_SIGMAS**2 * (sensors.white(slot, 1) + row[record.LAST_VARIANCE])
    is_other = index != row[record.LAST_SLOT] or index == GUESTS
    return row[record.LAST_VARIANCE] > 0.0 and is_other and is_apart and sine * sine > blur


@out_of_line
def _use(reports: Reports, i: int, row: Floats, index: int, step: Floats, room: Room) -> Verdict:
    """Update every cell by report i, learn from it, and begin or end a search if it is time."""
    slot, is_bearing = slot_of(row, index), reports.kind[i] == BEARING
    gives_range = not is_bearing or _crosses(reports, i, row, index)
    if is_bearing:
        _note_bearing(reports, i, row, index)
        parallax.note(row, row[record.LAST_X], row[record.LAST_Y])
    # A camera's bearing jumps when it finds another part of the target. Taken for a manoeuvre, that
    # would be followed by twenty bearings before a radar could say otherwise.
    is_led = is_bearing and not row[IS_SEARCHING] and sensors.expects_range(row)
    entries, chance = entry_count(row), _odds(reports, i, slot[record.WILD_CHANCE], not is_led)
    nothing = Fit(1.0, every(0.0), 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    best, fits, wilds = -math.inf, (nothing, nothing), (0.0, 0.0)
    for cell in range(cell_count(row)):
        state = cell_of(row, cell)
        along, across = _lines(reports, i, row, index, state)
        if is_bearing:
            first, second = nothing, use_bearing(state, entries, across, chance, room.work)
        else:
            first = use_position(state, entries, along, chance, room.work)
            then = Odds(max(chance.wild, _WILD_TOGETHER * first.wild), chance[1], chance[2], True)
            second = use_position(state, entries, across, then, room.work)
        log_density = math.log(first.density * second.density)
        room.log_densities[cell] = log_density
        likelihood = log_density + math.log(row[SHARES + cell] + 1e-300)
        if likelihood > best:  # The likeliest cell speaks for all.
            weight = get(state, WEIGHT)
            best, fits = likelihood, (first, second)
            wilds = total(weight * first.wild), total(weight * second.wild)
    for coordinate in range(1 if is_bearing else 0, 2):
        sensors.learn_white(slot, coordinate, fits[coordinate], chance, wilds[coordinate])
    wild = max(wilds[0], wilds[1])
    sensors.learn_slow(row, index, fits, wild, step[trace.NOISE :])

    if gives_range and wild < 0.5:
        row[record.SINCE_RANGE] = 0.0
        if not is_bearing or row[record.TRAFFIC] == STEADY:
            row[record.TRAFFIC] = traffic_of(reports.sensors.noise_ceiling[reports.sensor[i]])
    if row[IS_SEARCHING]:
        if is_bearing:
            ranges.tether(row, room.work)
        trust = ranges.reweigh(row, room.log_densities, gives_range)
        if trust > 0.0 and ranges.is_found(row, not is_bearing and wild < 0.5):
            ranges.merge(row, room.work)
    elif is_bearing:
        is_overdue = row[record.SINCE_RANGE] > _PATIENCE * slot[record.INTERVAL]
        if is_overdue and not is_led and ranges.is_lost(row):
            ranges.split(row)
    elif not math.isnan(reports.range_rate_mps[i]) and wild < 0.5:
        _use_range_rate(reports, i, row, index, room.work)
    return Verdict(wild, fits[0].nis + fits[1].nis)


@inlined
def _use_range_rate(reports: Reports, i: int, row: Floats, index: int, work: Floats) -> None:
    slot, state = slot_of(row, index), cell_of(row, 0)
    variance = reports.range_rate_sigma_mps[i] ** 2 * sensors.factor(slot, sensors.RATE)
    blur = math.sqrt(sensors.white(slot, 1) + slot[record.SLOW + 1])
    line = Line(0.0, 0.0, slot[record.EAST], slot[record.NORTH], variance, X, blur, 0.0, 0.0)
    chance = _odds(reports, i, slot[record.RATE_WILD_CHANCE], True)
    fit = use_range_rate(state, entry_count(row), line, reports.range_rate_mps[i], chance, work)
    wild = total(get(state, WEIGHT) * fit.wild)
    sensors.learn_white(slot, sensors.RATE, fit, chance, wild)


@out_of_line
def _write_posterior(
    posterior: Floats, i: int, step: Floats, level: float, dt: float, is_new: bool, room: Room
) -> None:
    """q(m) is where the last state would have coasted to, as report i has revised that state."""
    moments, span = step[trace.MOMENTS :], 0.0 if is_new else dt
    if is_new:
        write(posterior, i, mixture.as_estimate(moments))
    else:
        retrodiction.step_back(room.before, MOTION, moments, MOTION, step, level, dt, room.matrices)
        shift = step[trace.SHIFT_X], step[trace.SHIFT_Y]
        write(posterior, i, coasted(mixture.as_estimate(room.before), dt, shift))
    line, square, cube = level * span, level * span**2 / 2, level * span**3 / 3
    noise = cube, 0.0, cube, square, 0.0, 0.0, square, line, 0.0, line
    for field in range(len(noise)):
        posterior[LEVEL + field, i] = noise[field]


@compiled
def run_tracks(
    levels: Levels,
    reports: Reports,
    starts: Indices,
    states: Floats,
    out: Estimates,
    room: Room,
) -> None:
    for track in range(len(states)):
        run(levels, reports, starts[track], starts[track + 1], states[track], out, room)
