"""The search for a range that bearings have not yet given.

One Gaussian cannot say "somewhere on this line". So the state is split into cells, each of which
holds that the target is at about its own range, and is a whole mixture over the noise levels.

Bearings from a sensor that keeps its velocity fit every range alike. One cell will still predict
them a little better than the next, because the ladder of noise levels suits it, and over hundreds
of bearings that would add up to a false certainty. So such evidence is discounted and forgotten. It
counts in full only when bearings cross, or when the sensor has changed its velocity (see
`parallax`) and the cells themselves have begun to find the range.

The constants were chosen on benchmarks/bearings.py.
"""

import math

import numpy as np

from trackbeam.arrays import Floats
from trackbeam.filters.algebra.inlined import inlined, out_of_line
from trackbeam.filters.algebra.lanes import Lanes, every, load, total
from trackbeam.filters.algebra.plane import Position, on_map
from trackbeam.filters.several import mixture, parallax, record, slow_errors
from trackbeam.filters.several.mixture import (
    MOTION,
    WEIGHT,
    X,
    Y,
    cov_at,
    get,
    mean_at,
    mean_of,
    put,
    size_of,
    variance_along,
)
from trackbeam.filters.several.record import (
    CELLS,
    EVIDENCE,
    IS_SEARCHING,
    LAST_EAST,
    LAST_NORTH,
    LAST_X,
    LAST_Y,
    NEAREST_M,
    PRIOR_LOG_RANGE,
    PRIOR_VARIANCE,
    SHARES,
    cell_of,
    entry_count,
)

_NEAREST_M, _RATIO = 5.0, 2.5  # So the last cell is at 120 km.
_LOG_RATIO = math.log(_RATIO)
# These are sigmas of the range, as shares of it.
_FIRST_WIDTH = 0.4
_LOST = 0.4  # Past this, one Gaussian no longer serves.
_WIDEST = 0.5  # Of a cell.
_BLIND, _FOUND = 0.3, 0.15  # Between these, the evidence comes to count in full.

# Each level's first sigma of velocity, in m/s: a target that manoeuvres little is likely a ship.
_SPEED_SIGMAS = np.array([6.0, 10.0, 20.0, 50.0, 150.0, 300.0, 300.0, 300.0])
_LEAST_PASSAGE_S = 5.0  # Few targets cover their own range in less.
_DISCOUNT, _KEPT = 0.1, 0.98  # What a bearing's evidence is worth, and what each leaves of the old.
_PARALLAX_DISCOUNT = 0.2  # In place of the discount, once the sensor has changed its velocity.
_LEAST_PARALLAX = 30.0  # Squared sigmas of a bearing, summed.
_SLACK = 3.0  # Evidence that differs by less than this is no reason to prefer a range.
_VAGUEST_PRIOR = 1.0  # The variance to which that of a lost log range soon grows. Then it slows.
_LEAST_LOG_SHARE, _REVIVED_LOG_SHARE = -60.0, -7.0
_ANY_RANGE = 1e4  # A variance of the log range that favours none.


@inlined
def _range_of(row: Floats, cell: int) -> float:
    return row[NEAREST_M] * _RATIO**cell


@inlined
def depth_of(row: Floats, state: Floats) -> Lanes:
    """How far along the last bearing each lane's target is."""
    east, north = get(state, mean_at(X)) - row[LAST_X], get(state, mean_at(Y)) - row[LAST_Y]
    return east * row[LAST_EAST] + north * row[LAST_NORTH]


@inlined
def distance_of(row: Floats, state: Floats) -> float:
    east, north = mean_of(state, X) - row[LAST_X], mean_of(state, Y) - row[LAST_Y]
    return math.sqrt(east * east + north * north) + 1e-3


@inlined
def _doubt(row: Floats, state: Floats) -> float:
    """A mixture's variance along the last bearing."""
    weight, depth = get(state, WEIGHT), depth_of(row, state)
    off = depth - total(weight * depth)
    return total(weight * (variance_along(state, row[LAST_EAST], row[LAST_NORTH]) + off * off))


@out_of_line
def begin(row: Floats, weight: Lanes) -> None:
    """Start a track from the last bearing alone."""
    row[IS_SEARCHING], row[NEAREST_M] = 1.0, _NEAREST_M
    parallax.forget(row)
    row[PRIOR_LOG_RANGE], row[PRIOR_VARIANCE] = 0.0, _ANY_RANGE
    east, north = row[LAST_EAST], row[LAST_NORTH]
    for cell in range(CELLS):
        r = _range_of(row, cell)
        across = r * r * min(row[record.LAST_VARIANCE], 1.0)
        xx, xy, yy = on_map((_FIRST_WIDTH * r) ** 2, across, east, north)
        place = Position(row[LAST_X] + r * east, row[LAST_Y] + r * north, xx, xy, yy)
        speed_sigma = min(load(_SPEED_SIGMAS, 0), r / _LEAST_PASSAGE_S)
        mixture.start_at(cell_of(row, cell), weight, place, speed_sigma)
        row[EVIDENCE + cell] = 0.0
    _share_out(row, 0.0)


@inlined
def is_lost(row: Floats) -> bool:
    """Whether a range that was known has become too vague for one Gaussian."""
    state = cell_of(row, 0)
    return _doubt(row, state) > (_LOST * distance_of(row, state)) ** 2


@out_of_line
def split(row: Floats) -> None:
    """Each cell becomes a copy of the one mixture, magnified about the sensor."""
    whole = cell_of(row, 0)
    log_range = math.log(distance_of(row, whole))
    rungs = (log_range - math.log(_NEAREST_M)) / _LOG_RATIO
    own = min(max(math.floor(rungs + 0.5), 1.0), CELLS - 2.0)
    row[IS_SEARCHING] = 1.0
    parallax.forget(row)
    row[NEAREST_M] = _NEAREST_M * _RATIO ** min(max(rungs - own, -2.0), 3.0)
    row[PRIOR_LOG_RANGE], row[PRIOR_VARIANCE] = log_range, _WIDEST**2
    for cell in range(CELLS - 1, -1, -1):  # Cell 0 is the original, so it goes last.
        copy, times = cell_of(row, cell), _range_of(row, cell) / math.exp(log_range)
        put(copy, WEIGHT, get(whole, WEIGHT))
        for i in range(MOTION):
            origin = row[LAST_X + i] if i <= Y else 0.0
            put(copy, mean_at(i), origin + times * (get(whole, mean_at(i)) - origin))
            for j in range(i + 1):
                put(copy, cov_at(i, j), times * times * get(whole, cov_at(i, j)))
        row[EVIDENCE + cell] = 0.0
    _share_out(row, 0.0)


@out_of_line
def tether(row: Floats, work: Floats) -> None:
    """Hold each cell to its claim that the target is near its range, so that none can run away.

    The doubt that this takes from the cells goes to the choice between them.
    """
    east, north = row[LAST_EAST], row[LAST_NORTH]
    for cell in range(CELLS):
        state, r = cell_of(row, cell), _range_of(row, cell)
        depth, doubt = depth_of(row, state), variance_along(state, east, north) + 1e-30
        claim = min(max(depth, r / _RATIO), r * _RATIO)
        excess = max(doubt - _WIDEST**2 * claim * claim, 0.0)
        if total(excess) > 0.0:
            for i in range(MOTION):
                put(work, i, get(state, cov_at(i, X)) * east + get(state, cov_at(i, Y)) * north)
            shrink = excess / (doubt * doubt)
            mixture.condition(state, MOTION, shrink * (claim - depth), shrink, work)
            taken = total(get(state, WEIGHT) * min(excess / (claim * claim), 1.0))
            slowing = 1.0 + (row[PRIOR_VARIANCE] / _VAGUEST_PRIOR) ** 4
            row[PRIOR_VARIANCE] += row[SHARES + cell] * taken / slowing


@out_of_line
def reweigh(row: Floats, log_densities: Floats, gives_range: bool) -> float:
    """Move weight to the cells that predicted a report best. Returns how far that is trusted."""
    best = 0
    for cell in range(CELLS):
        if row[EVIDENCE + cell] > row[EVIDENCE + best]:
            best = cell
    distance = distance_of(row, cell_of(row, best))
    blur = distance * distance * row[record.LAST_VARIANCE]
    trust, worth, slack = 0.0, _DISCOUNT, _SLACK
    if gives_range:
        trust, worth, slack = 1.0, 1.0, 0.0
    elif parallax.squared_departure(row) > _LEAST_PARALLAX * blur:
        width = math.sqrt(_doubt(row, cell_of(row, best))) / distance
        trust = min(max((_BLIND - width) / (_BLIND - _FOUND), 0.0), 1.0)
        worth, slack = _PARALLAX_DISCOUNT + (1.0 - _PARALLAX_DISCOUNT) * trust, 0.0
    for cell in range(CELLS):
        evidence = _KEPT * row[EVIDENCE + cell]
        if gives_range:  # It must be able to overturn whatever was guessed before.
            evidence = max(evidence, _REVIVED_LOG_SHARE)
        row[EVIDENCE + cell] = evidence + worth * log_densities[cell]
    _share_out(row, slack)
    return trust


@inlined
def _log_prior(row: Floats, cell: int) -> float:
    apart = math.log(row[NEAREST_M]) + cell * _LOG_RATIO - row[PRIOR_LOG_RANGE]
    return -0.5 * apart * apart / row[PRIOR_VARIANCE]


@inlined
def _share_out(row: Floats, slack: float) -> None:
    best, whole = -math.inf, 0.0
    for cell in range(CELLS):
        best = max(best, row[EVIDENCE + cell])
    for cell in range(CELLS):
        row[EVIDENCE + cell] = max(row[EVIDENCE + cell] - best, _LEAST_LOG_SHARE)
        log_share = min(row[EVIDENCE + cell] + slack, 0.0) + _log_prior(row, cell)
        row[SHARES + cell] = math.exp(max(log_share, -300.0))
        whole += row[SHARES + cell]
    for cell in range(CELLS):
        row[SHARES + cell] /= whole


@out_of_line
def is_found(row: Floats, is_placed: bool) -> bool:
    """Whether one Gaussian would serve again. `is_placed` says that a plot or a fix was used."""
    mean, between, within = 0.0, 0.0, 0.0
    for cell in range(CELLS):
        mean += row[SHARES + cell] * distance_of(row, cell_of(row, cell))
    for cell in range(CELLS):
        between += row[SHARES + cell] * (distance_of(row, cell_of(row, cell)) - mean) ** 2
        within += row[SHARES + cell] * _doubt(row, cell_of(row, cell))
    return between + within < (_FOUND * mean) ** 2 or (is_placed and between < within)


@out_of_line
def merge(row: Floats, work: Floats) -> None:
    """The cells become one mixture, with the same moments in each lane."""
    for at in range(size_of(MOTION)):
        put(work, at, every(0.0))
    for cell in range(CELLS):
        mixture.add(work, WEIGHT, row[SHARES + cell] * get(cell_of(row, cell), WEIGHT))
    for i in range(MOTION):
        for cell in range(CELLS):
            state = cell_of(row, cell)
            share = row[SHARES + cell] * get(state, WEIGHT) / get(work, WEIGHT)
            mixture.add(work, mean_at(i), share * get(state, mean_at(i)))
        for cell in range(CELLS):
            state = cell_of(row, cell)
            share = row[SHARES + cell] * get(state, WEIGHT) / get(work, WEIGHT)
            off = get(state, mean_at(i)) - get(work, mean_at(i))
            for j in range(i + 1):
                moment = off * (get(state, mean_at(j)) - get(work, mean_at(j)))
                mixture.add(work, cov_at(i, j), share * (get(state, cov_at(i, j)) + moment))
    for at in range(size_of(MOTION)):
        put(cell_of(row, 0), at, get(work, at))
    row[IS_SEARCHING], row[SHARES] = 0.0, 1.0
    slow_errors.renew(row)


@out_of_line
def collapse(row: Floats, entries: int, moments: Floats) -> Lanes:
    """Fill `moments` with one Gaussian, and return the levels' weights.

    Only the first `entries` get their covariance.

    During a search the mean range would be that of the furthest cells. So the Gaussian is centred
    on the geometric mean, and its covariance is the expected square of the error from there.
    """
    for at in range(size_of(entry_count(row))):
        moments[at] = 0.0
    weight, whole = every(0.0), 0.0
    for cell in range(record.cell_count(row)):
        state, share = cell_of(row, cell), row[SHARES + cell]
        weight = weight + share * get(state, WEIGHT)
        if row[IS_SEARCHING]:
            share /= math.sqrt(distance_of(row, state))
        whole += share
        for i in range(entry_count(row)):
            moments[mean_at(i)] += share * mean_of(state, i)
    for i in range(entry_count(row)):
        moments[mean_at(i)] /= whole
    for cell in range(record.cell_count(row)):
        mixture.add_moments(cell_of(row, cell), entries, row[SHARES + cell], moments)
    return weight
