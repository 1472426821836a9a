"""Which of a window's plots may be the next of each track or chain."""

import math

import numpy as np

from trackbeam.arrays import Floats, Indices
from trackbeam.association import motion, traffic
from trackbeam.association.records import SWEEPS, Record, Records
from trackbeam.compiled import compiled
from trackbeam.filters.algebra.inlined import out_of_line

# A plot is not looked at if it is this much less likely to be a target's than to be clutter.
_LEAST_RATIO = 0.05
# Where there are scans, a target gives at most one plot in this much of a scan.
_SHORTEST_INTERVAL = 0.4
_GATE_LASTS = 0.35  # Of a scan, past the time at which the plot is due.


@compiled
def candidates(
    tracks: Records,
    sensor: Record,
    plots: Records,
    rows: Indices,
    clutter: Floats,
    longest_silence: float,
    room: Floats,
) -> tuple[Indices, Indices, Floats]:
    """Pairs of a track and a place in `rows`, with the likelihood ratio of target to clutter.

    `rows` are in time order, and `clutter` has the density at each. The plots are sorted by x, so
    that each track looks at a narrow strip of them.
    """
    pairs, ratios, count = np.empty((2, 64), np.int64), np.empty(64), 0
    if not len(rows):
        return pairs[0, :0], pairs[1, :0], ratios[:0]
    xs, ys = np.empty(len(rows)), np.empty(len(rows))
    for at in range(len(rows)):
        xs[at] = plots[rows[at]].x
    by_x = ascending(xs)
    south, north = math.inf, -math.inf
    for place in range(len(rows)):
        xs[place], ys[place] = plots[rows[by_x[place]]].x, plots[rows[by_x[place]]].y
        south, north = min(south, ys[place]), max(north, ys[place])
    start, end = plots[rows[0]].time, plots[rows[-1]].time
    shortest = _SHORTEST_INTERVAL * sensor.scan if sensor.timing == SWEEPS else 0.0
    for index in range(len(tracks)):
        track = tracks[index]
        soonest, latest = max(start - track.last.time, shortest), end - track.last.time
        if latest < shortest or soonest > longest_silence:
            continue
        if latest > track.gate_until:
            _widen_gate(track, sensor, soonest, latest)
        middle = 0.5 * (soonest + latest)
        x, y = track.mean[0] + middle * track.mean[2], track.mean[1] + middle * track.mean[3]
        radius = track.gate + (latest - middle) * (abs(track.mean[2]) + abs(track.mean[3]))
        if y + radius < south or y - radius > north:
            continue
        for place in range(_first_from(xs, x - radius), len(xs)):
            if xs[place] > x + radius:
                break
            if (xs[place] - x) ** 2 + (ys[place] - y) ** 2 > radius * radius:
                continue
            at = by_x[place]
            plot = plots[rows[at]]
            if not shortest < plot.time - track.last.time <= longest_silence:
                continue
            ratio = motion.density(track, sensor, plot, room[0]) / clutter[at]
            if ratio > _LEAST_RATIO:
                if count == len(ratios):
                    pairs, ratios = _doubled(pairs, ratios)
                pairs[0, count], pairs[1, count] = index, at
                ratios[count] = ratio * traffic.feature_odds(track, sensor, plot)
                count += 1
    return pairs[0, :count], pairs[1, :count], ratios[:count]


@out_of_line
def _widen_gate(track: Record, sensor: Record, soonest: float, latest: float) -> None:
    """Work out one gate for all the windows of this scan, as that is much of a track's cost."""
    scans = math.ceil(latest / sensor.scan - _GATE_LASTS) + _GATE_LASTS
    track.gate_until = max(scans * sensor.scan, latest)
    soonest = max(soonest, (scans - 1) * sensor.scan)
    track.gate = motion.reach(track, soonest, track.gate_until, _LEAST_RATIO * track.clutter)


@out_of_line
def score_before(track: Record, sensor: Record, time: float) -> float:
    """A track's or a chain's score, less what the scans in which it was not seen count for."""
    missed = traffic.missed_scans(sensor, time - track.last.time)
    return float(track.score + missed * math.log(1 - traffic.detection_chance(sensor)))


@compiled
def ascending(values: Floats) -> Indices:
    """The stable order of some numbers. numba's own sort takes seconds longer to compile."""
    order, spare, width = np.arange(len(values)), np.empty(len(values), np.int64), 1
    while width < len(values):
        for first in range(0, len(values), 2 * width):
            middle, end = min(first + width, len(values)), min(first + 2 * width, len(values))
            left, right = first, middle
            for at in range(first, end):
                if right == end or (left < middle and values[order[left]] <= values[order[right]]):
                    spare[at], left = order[left], left + 1
                else:
                    spare[at], right = order[right], right + 1
        order, spare, width = spare, order, 2 * width
    return order


@out_of_line
def _first_from(rising: Floats, value: float) -> int:
    low, high = 0, len(rising)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if rising[middle] < value else (low, middle)
    return low


@compiled
def _doubled(pairs: Indices, ratios: Floats) -> tuple[Indices, Floats]:
    count = len(ratios)
    more_pairs, more_ratios = np.empty((2, 2 * count), np.int64), np.empty(2 * count)
    for at in range(count):
        more_pairs[0, at], more_pairs[1, at], more_ratios[at] = (
            pairs[0, at],
            pairs[1, at],
            ratios[at],
        )
    return more_pairs, more_ratios
