"""Ordering, the last step of event time: detections wait here until their watermark passes them.

A detection is released to the filter when either of these holds:

- Its sensor's watermark has passed its time. This orders a backlog, and a busy live feed.
- The job has read everything, the detection has waited --max-delay by the wall clock, and the
  watermark would have passed it had the clock run on. So a beam that sweeps an empty sector, or a
  feed that stops, delays nothing.

Whatever is earlier than a released detection of its sensor goes with it, so a sensor's detections
leave in time order. The exception is a stray, a time far ahead of the clock. If the clock has not
followed it after DOUBT_SECONDS it goes alone, and the filter keeps it apart from its track.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from trackbeam.arrays import Indices, Mask
from trackbeam.live.release import Bounds, Release
from trackbeam.live.repeats import fingerprints
from trackbeam.schema.detections import DETECTIONS, join_tables, microseconds, sensor_ids
from trackbeam.streaming.event_time import IDLE_SECONDS, MAJORITY, Clocks
from trackbeam.tracking.step import END_OF_TIME

PAUSE_BYTES = 32 << 20  # With more waiting, partitions that are ahead are paused.
LIMIT_BYTES = 256 << 20  # With more waiting, about five million rows, the oldest go early.
RELEASE_ROWS = 250_000  # This bounds the time and the memory that one release takes to filter.
DOUBT_SECONDS = 30.0  # How long a time far from its sensor's clock waits for the clock to follow.
_CHUNK_ROWS = 8192  # A chunk that shrinks is stored afresh, so none may be large.
_NONE = DETECTIONS.empty_table()


@dataclass(eq=False)
class Chunk:
    """Some detections of one sensor from one read of one partition, sorted by time."""

    number: int
    partition: int
    sensor: str
    table: pa.Table
    arrived: float  # The job's seconds caught up then.
    times: Indices = field(init=False)

    def __post_init__(self) -> None:
        self._hold(self.table)

    def take(self, start: int, stop: int) -> pa.Table:
        """Remove a run of rows, and return it."""
        table = self.table
        if stop - start == len(table):
            self.times, self.size = self.times[:0], 0
            return table
        # Copied, as a slice would keep the whole read in memory.
        self._hold(table.take(np.r_[:start, stop : len(table)]))
        return table.slice(start, stop - start)

    def count_before(self, time: float) -> int:
        if time <= self.first:
            return 0
        return (
            len(self.times) if time > self.last else int(self.times.searchsorted(math.ceil(time)))
        )

    def _hold(self, table: pa.Table) -> None:
        self.table, self.times = table, microseconds(table)
        self.size = table.get_total_buffer_size()
        self.first, self.last = int(self.times[0]), int(self.times[-1])


Due = dict[Chunk, tuple[int, int]]  # The run of each chunk's rows that is to be released.
StoredChunk = tuple[int, int, pa.Table]  # Its number, its partition and its rows.


class Waiting:
    """The detections that wait. A checkpoint keeps `to_dict` and the `chunks`."""

    def __init__(
        self, clocks: Clocks, state: Mapping[str, Any], stored: Iterable[StoredChunk]
    ) -> None:
        self._clocks = clocks
        self.chunks = [
            Chunk(number, partition, sensor_ids(rows)[0].as_py(), rows, clocks.seconds_caught_up)
            for number, partition, rows in stored
        ]
        self.changed: set[Chunk] = set()  # Those that have come, shrunk or emptied.
        self.has_more = False  # Whether more was due than one release should hold.
        self.was_cut_short = False  # Whether the last release was forced by LIMIT_BYTES.
        self._next_number = 1 + max((chunk.number for chunk in self.chunks), default=0)
        # The chunks in doubt, and how many more messages will tell whether their clock was reset.
        self._doubted: dict[Chunk, int] = {
            chunk: left
            for chunk in self.chunks
            if (left := state.get("doubted", {}).get(str(chunk.number)))
        }
        self._were_reset: set[str] = set()
        # The busy seconds at the last release of each sensor that may still have tracks.
        self._with_tracks = dict.fromkeys(clocks.sensors, clocks.busy_seconds)
        self._last_sweep = clocks.busy_seconds

    def __len__(self) -> int:
        return sum(len(chunk.times) for chunk in self.chunks)

    def to_dict(self) -> dict[str, Any]:
        return {"doubted": {str(chunk.number): left for chunk, left in self._doubted.items()}}

    @property
    def size(self) -> int:
        return sum(chunk.size for chunk in self.chunks)

    def add(self, partition: int, sensor: str, rows: pa.Table, in_doubt: bool = False) -> None:
        order, now = np.argsort(microseconds(rows), kind="stable"), self._clocks.seconds_caught_up
        for start in range(0, len(rows), _CHUNK_ROWS):
            table = rows.take(order[start : start + _CHUNK_ROWS])
            chunk = Chunk(self._next_number, partition, sensor, table, now)
            self._next_number += 1
            self.chunks.append(chunk)
            self.changed.add(chunk)
            if in_doubt:
                self._doubted[chunk] = MAJORITY

    def settle_doubts(self, partition: int, sensor: str, messages: int, was_reset: bool) -> None:
        """Note that more of a sensor's messages have come, and whether they showed a reset."""
        if was_reset:
            self._were_reset.add(sensor)
        for chunk in [chunk for chunk in self._doubted if chunk.sensor == sensor]:
            self._doubted[chunk] -= messages if chunk.partition == partition else 0
            if was_reset or self._doubted[chunk] <= 0:
                del self._doubted[chunk]

    def doubted_times(self, sensor: str) -> Indices:
        own = [chunk.times for chunk in self._doubted if chunk.sensor == sensor]
        return np.concatenate([np.empty(0, np.int64), *own])

    def holds_originals_of(self, repeats: pa.Table) -> Mask:
        """Which repeats are of a detection that still waits here, and is not in doubt."""
        times = microseconds(repeats)
        first, last = int(times.min()), int(times.max())
        near = [
            chunk.table
            for chunk in self.chunks
            if chunk.first <= last and chunk.last >= first and chunk not in self._doubted
        ]
        if not near:
            return np.zeros(len(repeats), bool)
        return np.isin(fingerprints(repeats), fingerprints(join_tables(near).combine_chunks()))

    def earliest(self, sensor: str) -> int:
        """The time of a sensor's first waiting detection, or END_OF_TIME."""
        return _earliest(chunk for chunk in self.chunks if chunk.sensor == sensor)

    def to_pause(self) -> set[int]:
        """The partitions that should not be read for now, because too much waits."""
        if self.size <= PAUSE_BYTES:
            return set()
        sizes: Counter[str] = Counter()
        for chunk in self.chunks:
            sizes[chunk.sensor] += chunk.size
        return self._clocks.too_fast(sizes.most_common(1)[0][0])

    def release(self, drain: bool) -> Release:
        """Remove what is due, or with `drain` everything, up to RELEASE_ROWS."""
        clocks, size = self._clocks, self.size
        self.was_cut_short = size > LIMIT_BYTES
        forced_share = 1.0 if drain else max(size - LIMIT_BYTES, 0) / max(size, 1)
        chunks_of: defaultdict[str, list[Chunk]] = defaultdict(list)
        for chunk in self.chunks:
            chunks_of[chunk.sensor].append(chunk)
        resets = {sensor: _earliest(chunks_of[sensor]) for sensor in self._were_reset}
        self._were_reset = set()

        due = Due()
        for sensor, chunks in chunks_of.items():
            due |= self._due(sensor, chunks, forced_share)
        due = self._limited(due)
        detections = join_tables([chunk.take(*run) for chunk, run in due.items()] or [_NONE])
        self.changed.update(due)
        self.chunks = [chunk for chunk in self.chunks if len(chunk.times)]
        for chunk in due:
            self._doubted.pop(chunk, None)

        released = {chunk.sensor for chunk in due}
        self._with_tracks |= dict.fromkeys(released, clocks.busy_seconds)
        sweep = clocks.busy_seconds - self._last_sweep >= min(clocks.max_gap, IDLE_SECONDS)
        bounds = {}
        for sensor in sorted(released | resets.keys() | (self._to_sweep() if sweep else set())):
            yet_to_come = min(clocks.cautious_watermark(sensor), _earliest(chunks_of[sensor]))
            over = _whole(yet_to_come - clocks.gap)
            bounds[sensor] = Bounds(over, self._far(sensor), resets.get(sensor))
        # A clock can jump, so a track must also be silent in busy seconds before it is ended. In a
        # backlog that silence is shorter, or days of tracks would stay in memory.
        silence = min(clocks.max_gap, IDLE_SECONDS) if clocks.behind else clocks.max_gap
        busy = clocks.busy_seconds
        return Release(detections, bounds, busy, stale=busy - silence, sweep=sweep)

    def _to_sweep(self) -> set[str]:
        """The sensors whose old tracks may be ended now. Sweeps come every few busy seconds.

        They are the sensors that were heard since the last sweep, and, just once, those that have
        been silent for --max-gap. So silent sensors do not make every release larger.
        """
        clocks = self._clocks
        lately = {sensor for sensor, last in self._with_tracks.items() if last > self._last_sweep}
        silent = {
            sensor
            for sensor, last in self._with_tracks.items()
            if clocks.busy_seconds - last > clocks.max_gap
            and clocks.cautious_watermark(sensor) == math.inf
        }
        for sensor in silent:
            del self._with_tracks[sensor]
        self._last_sweep = clocks.busy_seconds
        return lately | silent

    def _far(self, sensor: str) -> int:
        """Any later time is a stray."""
        return _whole(self._clocks.newest(sensor) + self._clocks.gap)

    def _due(self, sensor: str, chunks: list[Chunk], forced_share: float) -> Due:
        """A sensor's rows that have waited enough, and at least `forced_share` of them all."""
        clocks, far = self._clocks, self._far(sensor)
        # Chunks that arrived by these moments have waited out --max-delay, and then their doubt.
        has_waited = clocks.seconds_caught_up - clocks.max_delay
        doubt_is_over = has_waited - DOUBT_SECONDS
        if not clocks.is_caught_up:
            has_waited = -math.inf
        forced_until = self._forced_until(sensor, chunks, forced_share, has_waited)
        last_stray = max((c.last for c in chunks if c.arrived <= doubt_is_over), default=-math.inf)

        # A partition that was left behind is put in order alone. The others, under None, together.
        left_behind, groups = clocks.left_behind(sensor), defaultdict(list)
        for chunk in chunks:
            if forced_share or chunk not in self._doubted or chunk.arrived <= doubt_is_over:
                groups[chunk.partition if chunk.partition in left_behind else None].append(chunk)
        due = Due()
        for alone, group in groups.items():
            observed, projected = clocks.watermarks(sensor, alone)
            until, projected = max(min(observed, far), forced_until), min(projected, far)
            for chunk in group:
                if chunk.arrived <= has_waited and (count := chunk.count_before(projected)):
                    until = max(until, int(chunk.times[count - 1]) + 1)
            for chunk in group:
                if chunk.first < until:
                    due[chunk] = 0, chunk.count_before(until)
                elif chunk.last > far and last_stray > far:
                    due[chunk] = chunk.count_before(far + 1), chunk.count_before(last_stray + 1)
        return due

    def _forced_until(
        self, sensor: str, chunks: list[Chunk], share: float, has_waited: float
    ) -> float:
        """The time before which rows go whatever the watermark says."""
        if share:  # The stream is ending, or memory is full.
            times = np.concatenate([chunk.times for chunk in chunks])
            rank = int((len(times) - 1) * share)
            return int(np.partition(times, rank)[rank]) + 1
        if chunks and chunks[-1].arrived <= has_waited and self._clocks.is_idle(sensor):
            return -math.inf if any(chunk in self._doubted for chunk in chunks) else math.inf
        return -math.inf

    def _limited(self, due: Due) -> Due:
        """The earliest RELEASE_ROWS of what is due, and any that share the last one's time."""
        self.has_more = sum(stop - start for start, stop in due.values()) > RELEASE_ROWS
        if self.has_more:
            times = np.concatenate([chunk.times[slice(*run)] for chunk, run in due.items()])
            end = int(np.partition(times, RELEASE_ROWS - 1)[RELEASE_ROWS - 1]) + 1
            due = {c: (start, min(stop, c.count_before(end))) for c, (start, stop) in due.items()}
        return {chunk: (start, stop) for chunk, (start, stop) in due.items() if start < stop}


def _earliest(chunks: Iterable[Chunk]) -> int:
    return min((chunk.first for chunk in chunks if len(chunk.times)), default=END_OF_TIME)


def _whole(time: float) -> int:
    """Infinite times as integers, which NumPy and JSON take."""
    return int(min(max(time, -END_OF_TIME), END_OF_TIME))
