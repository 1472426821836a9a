"""One sensor's plots, window by window: the loop of the compiled code, and the state round it.

A turning antenna has no scans in its data. So plots are taken in windows that are too short for a
target to be seen twice, and the tracks compete for the plots of each.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from trackbeam.arrays import Floats
from trackbeam.association import chains as chaining
from trackbeam.association import clutter, following, motion
from trackbeam.association.records import (
    CLUTTER,
    FRAMES,
    LONGEST_CHAIN,
    PLOT,
    TOO_DENSE,
    TRACK,
    UNDECIDED,
    VERDICT,
    Record,
    Records,
)
from trackbeam.compiled import compiled
from trackbeam.filters.algebra.inlined import out_of_line

MOST_PLOTS = 20_000  # In a window, and in a scan while the sensor is warmed up on.
_WINDOW_SCANS = (1 / 8, 1 / 3)  # For IRREGULAR and SWEEPS.
_AN_INSTANT = 5e-7  # Seconds. Times are whole microseconds.
_LONGEST_PAUSE_SCANS = 3.0
_FRAMES_REMEMBERED = 10.0


@dataclass
class Association:
    """The tracks and chains of a sensor, and its plots from the oldest that is undecided."""

    sensor: Records  # One SENSOR.
    clutter_map: Floats
    tracks: Records = field(default_factory=lambda: np.zeros(0, TRACK))
    chains: Records = field(default_factory=lambda: np.zeros(0, TRACK))
    plots: Records = field(default_factory=lambda: np.zeros(0, PLOT))
    verdicts: Records = field(default_factory=lambda: np.zeros(0, VERDICT))
    seen: int = 0  # How many of those plots have been in a window.

    @property
    def window_end(self) -> float:
        """Of the next window. There must be a plot that has not been seen."""
        length = _window_length(self.sensor["timing"][0], self.sensor["scan"][0])
        return float(self.plots["time"][self.seen] + length)

    def add(self, plots: Records) -> None:
        """They are in time order, and none is before those that have been seen."""
        self.plots = np.concatenate([self.plots, plots])
        self.verdicts = np.concatenate([self.verdicts, np.zeros(len(plots), VERDICT)])

    def advance(self, watermark: float) -> None:
        """Take each window that ends before this time. If it is infinite, decide every plot."""
        self.tracks, self.chains, self.seen = _advance(
            *(self.sensor, self.clutter_map, self.tracks, self.chains),
            *(self.plots, self.verdicts, self.seen, float(watermark)),
        )

    def drop_decided(self) -> int:
        """Forget the plots before the first that is undecided, and say how many they were."""
        undecided = np.flatnonzero(self.verdicts["track"] == UNDECIDED)
        count = int(undecided[0]) if len(undecided) else len(self.plots)
        self.plots, self.verdicts = self.plots[count:].copy(), self.verdicts[count:].copy()
        in_use = np.arange(LONGEST_CHAIN) < self.chains["count"][:, None]
        self.chains["plots"] = (self.chains["plots"] - count) * in_use
        self.seen -= count
        return count


@compiled
def _advance(
    sensors: Records,
    counts: Floats,
    tracks: Records,
    chains: Records,
    plots: Records,
    verdicts: Records,
    seen: int,
    watermark: float,
) -> tuple[Records, Records, int]:
    sensor, room = sensors[0], np.zeros(motion.ROOM)
    length = _window_length(sensor.timing, sensor.scan)
    track_count, chain_count, oldest = len(tracks), len(chains), 0
    while seen < len(plots):
        start, end = plots[seen].time, seen
        if start + length > watermark:
            break
        while end < len(plots) and plots[end].time < start + length:
            end += 1
        track_count = following.forget_lost(tracks, track_count, sensor, start)
        chain_count = chaining.prune(chains, chain_count, sensor, start, verdicts)
        oldest = _give_up(sensor, counts, plots, verdicts, oldest, seen, start)
        _pass_time(sensor, counts, start)
        rows, seen = np.arange(seen, end), end
        if len(rows) > MOST_PLOTS:
            for row in rows:
                verdicts[row].track = TOO_DENSE
            continue

        densities = np.empty(len(rows))
        for at in range(len(rows)):
            densities[at] = clutter.density(counts, sensor, plots[rows[at]], clutter.FALSE_PLOTS)
        following.follow(tracks[:track_count], sensor, plots, rows, densities, verdicts, room)
        loose = 0
        for at in range(len(rows)):
            if verdicts[rows[at]].track == UNDECIDED:
                rows[loose], densities[loose] = rows[at], densities[at]
                loose += 1
        chains = _with_room(chains, chain_count, (chaining.BRANCHES + 1) * loose)
        tracks = _with_room(tracks, track_count, loose)
        first_new = chain_count
        chain_count = chaining.extend(
            chains, chain_count, sensor, plots, rows[:loose], densities[:loose], room
        )
        new = chains[first_new:chain_count]
        track_count = chaining.confirm(
            new, tracks, track_count, sensor, counts, plots, verdicts, room
        )

    # This is only what the next window would do first, so it changes no result.
    next_start = plots[seen].time if seen < len(plots) else watermark
    chain_count = chaining.prune(chains, chain_count, sensor, next_start, verdicts)
    if next_start == math.inf:
        _give_up(sensor, counts, plots, verdicts, oldest, seen, next_start)
    return tracks[:track_count], chains[:chain_count], seen


@out_of_line
def _window_length(timing: int, scan: float) -> float:
    return _AN_INSTANT if timing == FRAMES else scan * _WINDOW_SCANS[timing]


@out_of_line
def _pass_time(sensor: Record, counts: Floats, start: float) -> None:
    """Only the time in which the sensor gives plots shows how much clutter it has."""
    scans = (start - sensor.window_start) / sensor.scan
    if sensor.timing == FRAMES and 0 < scans < _LONGEST_PAUSE_SCANS:
        sensor.scan *= 1 + (scans - 1) / _FRAMES_REMEMBERED
    clutter.pass_scans(counts, sensor, min(max(scans, 0.0), _LONGEST_PAUSE_SCANS))
    sensor.window_start = start


@out_of_line
def _give_up(
    sensor: Record,
    counts: Floats,
    plots: Records,
    verdicts: Records,
    oldest: int,
    seen: int,
    time: float,
) -> int:
    """The plots that no chain has at this time are clutter. Returns the oldest that is left."""
    for row in range(oldest, seen):
        if verdicts[row].track == UNDECIDED and verdicts[row].needed_at != time:
            verdicts[row].track = CLUTTER
            clutter.add(counts, sensor, plots[row], clutter.FALSE_PLOTS)
    while oldest < seen and verdicts[oldest].track != UNDECIDED:
        oldest += 1
    return oldest


@compiled
def _with_room(records: Records, count: int, more: int) -> Records:
    if count + more <= len(records):
        return records
    larger = np.zeros(count + 2 * more, TRACK)
    for index in range(count):
        larger[index] = records[index]
    return larger
