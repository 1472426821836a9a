"""A broker's gate: when the detections that wait are released.

A detection is released when either of these holds:

- Its sensor's watermark has passed its time. This orders a backlog, and a busy live feed.
- The job has read everything, the detection has waited --max-delay by the wall clock, and the
  watermark would have passed it had the clock run on. So a beam that sweeps an empty sector, or a
  feed that stops, delays nothing.

Whatever is earlier than a released detection of its sensor goes with it, so a sensor's detections
leave in time order.
"""

import functools
import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from trackbeam.config import Config
from trackbeam.live.release import IN_TURN, STRAY, Bounds, Release
from trackbeam.live.sensor_clock import DOUBT_SECONDS, IDLE_SECONDS, IN_DOUBT
from trackbeam.live.waiting import Chunk, Place, Waiting
from trackbeam.streaming.event_time import Clocks
from trackbeam.streaming.fusion_watermark import FusionWatermark
from trackbeam.streaming.lag_watermarks import LagWatermarks
from trackbeam.times.units import SECOND
from trackbeam.tracking.gaps import gap_microseconds
from trackbeam.tracking.lookahead import lag_microseconds
from trackbeam.tracking.step import END_OF_TIME
from trackbeam.tracking.tracks import NEVER

PAUSE_BYTES = 32 << 20  # With more waiting, partitions that are ahead are paused.
LIMIT_BYTES = 256 << 20  # With more waiting, about five million rows, the oldest go early.


class BrokerGate:
    def __init__(
        self, config: Config, clocks: Clocks, waiting: Waiting, state: Mapping[str, Any]
    ) -> None:
        self._clocks, self._waiting = clocks, waiting
        self.was_cut_short = False  # Whether the last release was forced by LIMIT_BYTES.
        self._lag_watermarks = LagWatermarks(
            lag_microseconds(config), clocks.max_delay, state.get("held", {})
        )
        patience = gap_microseconds(config) * config.form_tracks
        self._forming_watermarks = LagWatermarks(
            patience, clocks.max_delay, state.get("forming", {})
        )
        self._fusion_watermark = FusionWatermark(config)
        # The busy seconds at the last release of each sensor that may still have tracks.
        self._with_tracks = dict.fromkeys(clocks.sensors, clocks.busy_seconds)
        self._last_sweep = clocks.busy_seconds

    def to_dict(self) -> dict[str, Any]:
        return {
            "held": self._lag_watermarks.to_dict(),
            "forming": self._forming_watermarks.to_dict(),
        }

    def to_pause(self) -> set[int]:
        """The partitions that should not be read for now, because too much waits."""
        sizes: Counter[str] = Counter()
        for chunk in self._waiting.chunks:
            sizes[chunk.sensor] += chunk.size
        if sizes.total() <= PAUSE_BYTES:
            return set()
        return self._clocks.too_fast(sizes.most_common(1)[0][0])

    def release(self, drain: bool) -> Release:
        """Remove what is due, or with `drain` everything, as far as one release can hold it."""
        clocks, waiting = self._clocks, self._waiting
        size = sum(chunk.size for chunk in waiting.chunks)
        self.was_cut_short = size > LIMIT_BYTES
        forced_share = 1.0 if drain else max(size - LIMIT_BYTES, 0) / max(size, 1)
        for sensor in list(waiting.by_sensor):
            self._stop_waiting_in_vain(sensor, drain)
        taken = waiting.take_due(
            functools.partial(self._release_times, forced_share=forced_share),
            lambda sensor: bool(forced_share) or self._may_reset(sensor),
        )

        self._with_tracks |= dict.fromkeys(taken.newest, clocks.busy_seconds)
        sweep = clocks.busy_seconds - self._last_sweep >= min(clocks.max_gap, IDLE_SECONDS)
        sensors = sorted(taken.newest.keys() | (self._to_sweep() if sweep else set()))
        bounds = {name: self._bounds(name, taken.newest.get(name, NEVER)) for name in sensors}
        for sensor in clocks.forget_silent_sensors() if sweep else ():
            waiting.forget(sensor)
        # A clock can jump, so a track must also be silent in busy seconds before it is ended. In a
        # backlog that silence is shorter, or days of tracks would stay in memory.
        silence = min(clocks.max_gap, IDLE_SECONDS) if clocks.behind else clocks.max_gap
        now, busy = clocks.seconds_caught_up, clocks.busy_seconds
        release = Release(
            *(taken.detections, bounds, busy, busy - silence, taken.resets),
            sweep=sweep,
            lag_watermarks=self._lag_watermarks.mark(taken, now, drain, waiting.earliest),
            forming_watermarks=self._forming_watermarks.mark(taken, now, drain, waiting.earliest),
        )
        newest = max(taken.newest.values(), default=NEVER)
        return self._fusion_watermark.mark(
            release, newest, map(waiting.earliest, waiting.by_sensor)
        )

    def _stop_waiting_in_vain(self, sensor: str, drain: bool) -> None:
        """Settle the doubts that no message has come to settle, and let unnoticed strays go."""
        clocks, waiting = self._clocks, self._waiting
        for partition in {chunk.partition for chunk in waiting.in_doubt(sensor)}:
            silence = _whole(math.inf if drain else clocks.silence(sensor, partition) * SECOND)
            if any(chunk.place.standing != IN_DOUBT for chunk in waiting.by_sensor[sensor]):
                # A time far behind is settled after the others have gone, as it would be live.
                silence = min(silence, waiting.limits.idle)
            if silence >= waiting.limits.idle:
                # While other partitions have more to read, they may yet vouch for a time in doubt.
                is_final = drain or not clocks.behind
                waiting.settle_doubts(sensor, partition, silence_after=silence * is_final)
        # A wrong time is believed if its stamp is as wrong, and no watermark would reach it.
        long_ago = clocks.seconds_caught_up - clocks.max_delay - DOUBT_SECONDS
        for chunk in waiting.ready(sensor):
            if chunk.arrived <= long_ago and sensor not in waiting.resets:
                newest = waiting.clock(sensor, chunk.partition).newest
                if (
                    chunk.first
                    > max(newest, clocks.newest(sensor)) + waiting.limits_of(sensor).reach
                ):
                    chunk.place = Place(STRAY)

    def _may_reset(self, sensor: str) -> bool:
        """A reset shows on each of a sensor's partitions in turn. It waits a while for them all."""
        clocks, waiting = self._clocks, self._waiting
        others = clocks.in_use(sensor) - waiting.resets[sensor].keys()
        if not others or others & clocks.behind:
            return not others
        arrivals = (chunk.arrived for chunk in waiting.by_sensor.get(sensor, ()) if chunk.place.era)
        return clocks.seconds_caught_up - min(arrivals, default=-math.inf) >= DOUBT_SECONDS

    def _release_times(
        self, sensor: str, chunks: list[Chunk], forced_share: float
    ) -> dict[int, float]:
        """For each partition, the time before which a sensor's detections have waited enough."""
        clocks, waiting = self._clocks, self._waiting
        if sensor in waiting.resets and not forced_share:
            return {}  # Its watermark is of two eras until the reset is released.
        # Chunks that arrived by this moment have waited out --max-delay.
        has_waited = clocks.seconds_caught_up - clocks.max_delay
        if not clocks.is_caught_up:
            has_waited = -math.inf
        forced = self._forced_until(sensor, chunks, forced_share, has_waited)
        is_timed = any(chunk.arrived <= has_waited for chunk in chunks)
        by_stamps = self._passed_by_stamps(sensor) if is_timed else END_OF_TIME

        # A partition that was left behind is put in order alone. The others, under None, together.
        left_behind, groups = clocks.left_behind(sensor), defaultdict(list)
        for chunk in chunks:
            groups[chunk.partition if chunk.partition in left_behind else None].append(chunk)
        times_of = {}
        for alone, group in groups.items():
            observed, projected = clocks.watermarks(sensor, alone)
            until, projected = max(observed, forced), min(projected, by_stamps + 1)
            for chunk in group:
                if chunk.arrived <= has_waited and (count := chunk.count_before(projected)):
                    until = max(until, int(chunk.times[count - 1]) + 1)
            for chunk in group:
                times_of[chunk.partition] = until
                if chunk.place.standing == IN_TURN and (count := chunk.count_before(until)):
                    waiting.clock(sensor, chunk.partition).pass_time(int(chunk.times[count - 1]))
        return times_of

    def _forced_until(
        self, sensor: str, chunks: list[Chunk], share: float, has_waited: float
    ) -> int:
        """The time before which a sensor's detections go whatever its watermark says."""
        if share:  # The stream is ending, or memory is full.
            times = np.concatenate([chunk.times for chunk in chunks])
            rank = int((len(times) - 1) * share)
            return int(np.partition(times, rank)[rank]) + 1
        if max(chunk.arrived for chunk in chunks) <= has_waited and self._clocks.is_idle(sensor):
            own = self._waiting.clocks.get(sensor, {}).values()
            return max((clock.newest + 1 for clock in own), default=NEVER)
        return NEVER

    def _passed_by_stamps(self, sensor: str) -> int:
        """The wall clock may not overtake the stamps, since a backlog has only those to go by."""
        clocks = self._clocks
        if clocks.is_idle(sensor):
            return END_OF_TIME
        own = self._waiting.clocks.get(sensor, {}).items()
        passed = (each.watermark_after(clocks.silence(sensor, n) * SECOND) for n, each in own)
        return max(passed, default=END_OF_TIME)

    def _bounds(self, sensor: str, newest_released: int) -> Bounds:
        clocks, waiting = self._clocks, self._waiting
        if sensor in waiting.resets:  # Its clock is of a later era than its tracks.
            return Bounds(NEVER, END_OF_TIME)
        gap = waiting.limits_of(sensor).gap
        yet_to_come = min(clocks.cautious_watermark(sensor, gap), waiting.earliest(sensor))
        newest = max(clocks.newest(sensor), newest_released)
        return Bounds(_whole(yet_to_come - gap), _whole(newest + gap))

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
            if clocks.busy_seconds - last > (gap := self._waiting.limits_of(sensor).gap) / SECOND
            and clocks.cautious_watermark(sensor, gap) == math.inf
        }
        for sensor in silent:
            del self._with_tracks[sensor]
        self._last_sweep = clocks.busy_seconds
        return lately | silent


def _whole(time: float) -> int:
    """Infinite times as integers, which NumPy and JSON take."""
    return int(min(max(time, -END_OF_TIME), END_OF_TIME))
