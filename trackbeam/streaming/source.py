"""A queue, read in short polls, whose detections are released in order. Every stream has one.

Each read is decoded, and then passes through the three steps of event time:

1. `repeats.py` takes out the detections that have come before.
2. `clock_resets.py` judges the times that are far behind their sensor's clock. Then the clocks in
   `event_time.py` move on.
3. `ordering.py` holds each detection until its sensor's watermark has passed it.

What is due leaves as a `Release`, which is all that the filter sees.
"""

import dataclasses
import functools
import time
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from trackbeam.arrays import Floats, Mask
from trackbeam.errors import TrackbeamError
from trackbeam.live.release import Release
from trackbeam.live.repeats import REMEMBERED, Deduplicator, FingerprintLog, rejected_repeats
from trackbeam.output.summary import Tally
from trackbeam.queues import open_reader
from trackbeam.queues.interface import AbsentError, Bookmark, Fetch, Reader, UnavailableError
from trackbeam.schema.detections import join_tables, microseconds
from trackbeam.schema.lateness import LATENESS, MARGIN_SECONDS
from trackbeam.streaming import upgrades
from trackbeam.streaming.arrivals import Arrivals
from trackbeam.streaming.clock_resets import ClockResets
from trackbeam.streaming.decoding import Decoder
from trackbeam.streaming.event_time import (
    IDLE_SECONDS,
    RECOVERY_SECONDS,
    Clocks,
    MessageTimes,
    by_sensor,
)
from trackbeam.streaming.fusion_watermark import FusionWatermark
from trackbeam.streaming.job import StreamJob
from trackbeam.streaming.lag_watermarks import LagWatermarks
from trackbeam.streaming.ordering import LIMIT_BYTES, StoredChunk, Waiting
from trackbeam.times.units import SECOND

_RETRY_SECONDS = 0.25
# If a poll comes later than this, the job was working rather than listening. The rest of that time
# does not count as silence.
_LONGEST_STALL_SECONDS = 1.0
_RELEASED_EARLY = (
    f"Waiting detections reached the limit of {LIMIT_BYTES >> 20} MiB, so the oldest did not wait "
    "out --max-delay."
)
_STEPPED_BACK = (
    "A clock stepped back: that of {}, by more than --max-gap. Its tracks that lay ahead were "
    "ended, and their ids start new segments."
)
_CLOCKS_DIFFER = (
    "Sensors' clocks differ: {} is about {:,.0f} s behind {}. Each is put in order by its own "
    "clock, and the estimates keep those times."
)
_PAST_MEMORY = (
    "Repeats may have gone unrecognised: {} sent detections from before {} UTC, where the job's "
    f"memory of repeats begins (it holds the last {REMEMBERED:,} detections). Any that had come "
    "before are now `late`, or have a second estimate."
)
# A tally keeps few notices, so these must leave room for others.
_MOST_OF_A_KIND = {_STEPPED_BACK: 5, _CLOCKS_DIFFER: 1, _PAST_MEMORY: 3}


class Source:
    """`state`, `waiting`, `tally` and `log` are as stored after some release, or else empty."""

    def __init__(
        self,
        job: StreamJob,
        job_id: str,
        state: Mapping[str, Any],
        waiting: Iterable[StoredChunk],
        tally: Tally,
        log: FingerprintLog | None = None,
    ) -> None:
        self._job, self._job_id, self.tally = job, job_id, tally
        state = upgrades.source_state(state, job)
        self.bookmark = Bookmark.from_dict(state) if state else Bookmark(start=job.starts_at)
        self.clocks = Clocks(job.max_delay, job.config.max_gap, state.get("clocks", {}))
        self._decoder = Decoder(job.source, job.config, state)
        self.fingerprint_log = log
        self._repeats = Deduplicator(state.get("repeats"), log)
        self._resets = ClockResets(self.clocks, state)
        self.waiting = Waiting(self.clocks, state, waiting)
        self._lag_watermarks = LagWatermarks(job.config, job.max_delay, state.get("held", {}))
        self._fusion_watermark = FusionWatermark(job.config)
        self.arrivals = Arrivals(self.clocks.sensors)
        # Orders the releases. It never goes back, so it can be a runner's watermark.
        self.stamp: int = state.get("stamp", 0)
        self.lag = 0
        self.idle = 0.0  # For how long the broker has said that there is nothing to read.
        self.trouble: TrackbeamError | None = None
        self._has_flushed: bool = state.get("flushed", True)  # See `upgrades.with_inherited`.
        self._last_poll = time.monotonic()

    def to_dict(self) -> dict[str, Any]:
        """The state as JSON values, which never change afterwards. It holds no credentials."""
        return {
            **self.bookmark.to_dict(),
            **self._decoder.to_dict(),
            "repeats": self._repeats.to_dict(),
            **self._resets.to_dict(),
            **self.waiting.to_dict(),
            "clocks": self.clocks.to_dict(),
            "held": self._lag_watermarks.to_dict(),
            "stamp": self.stamp,
            "flushed": self._has_flushed,
        }

    @functools.cached_property
    def reader(self) -> Reader:
        return open_reader(self._job.source, self._job_id, self.bookmark, self._job.skip_lost)

    def close(self) -> None:
        if "reader" in vars(self):
            self.reader.close()

    @property
    def has_ended(self) -> bool:
        """Whether --stop-when-idle has passed. Then nothing waits any more."""
        return self._job.stop_when_idle is not None and self.idle > self._job.stop_when_idle

    def poll(self, period: float) -> list[pa.Table]:
        """Read until `period` after the last poll, and return the rows that are rejected.

        A broker or topic that is away is only noted, in `trouble`.
        """
        try:
            fetch = self.reader.read(self._last_poll + period, self.waiting.to_pause())
        except (UnavailableError, AbsentError) as error:
            if isinstance(error, UnavailableError):
                self.clocks.interrupt()
                self.idle = -RECOVERY_SECONDS
            time.sleep(_RETRY_SECONDS)
            self.trouble, self._last_poll = error, time.monotonic()
            return []
        self.tally.add(Tally(notices=self.reader.notices, passed_over=self.reader.passed_over))
        self.reader.notices.clear()
        self.reader.passed_over.clear()
        before, self._last_poll, self.trouble = self._last_poll, time.monotonic(), None
        return self.take(fetch, min(self._last_poll - before, period + _LONGEST_STALL_SECONDS))

    def take(self, fetch: Fetch, elapsed: float) -> list[pa.Table]:
        """Take in one read, made `elapsed` seconds after the last. Returns the rejected rows."""
        self.lag = sum(fetch.lag.values())
        self.idle = 0.0 if fetch.messages or self.lag else self.idle + elapsed
        self.stamp += round(elapsed * SECOND)
        detections, rejected = self._decode(fetch)
        repeats = {partition: self._repeats.check(rows) for partition, rows in detections.items()}
        is_busy = not all(is_repeat.all() for is_repeat in repeats.values())
        self.clocks.pass_time(elapsed, dict.fromkeys(detections, 0) | fetch.lag, is_busy)
        for partition, rows in detections.items():
            self._take_new(partition, rows, repeats[partition])
        for partition, rows in detections.items():
            if repeats[partition].any():
                rejected += self._take_repeats(partition, rows.filter(repeats[partition]))
        if self.clocks.disagreement is not None:
            ahead, behind, seconds = self.clocks.disagreement
            self._notify(_CLOCKS_DIFFER, _named(behind), seconds, _named(ahead))
        return rejected

    def release(self, drain: bool = False) -> Release:
        """Hand over what is due, or with `drain` all that waits."""
        drain = drain or self.has_ended
        caught_up = self.clocks.seconds_caught_up
        release = self.waiting.release(drain)
        release = self._lag_watermarks.mark(release, caught_up, drain, self.waiting.earliest)
        release = self._fusion_watermark.mark(release, (each.first for each in self.waiting.chunks))
        if self.waiting.was_cut_short:
            self.tally.add(Tally(notices=[_RELEASED_EARLY]))
        if release.sweep:
            self.clocks.forget_silent_sensors()
            self._resets.forget_old_resends()
        has_waited = drain or caught_up >= max(self._job.max_delay, IDLE_SECONDS)
        flush = has_waited and not (self._has_flushed or self.waiting.has_more)
        self._has_flushed |= flush
        self.stamp += 1000  # Runners count milliseconds, and each release needs its own.
        return dataclasses.replace(release, stamp=self.stamp, flush=flush)

    def _decode(self, fetch: Fetch) -> tuple[dict[int, pa.Table], list[pa.Table]]:
        """Each partition's detections, and the rejected rows."""
        detections, rejected = {}, []
        for partition, messages in fetch.messages.items():
            readings = list(self._decoder.decode(partition, messages))
            for reading in readings:
                self.tally.add(Tally.of_reading(reading))
            rejected += [each.rejected for each in readings if len(each.rejected)]
            if tables := [each.detections for each in readings if len(each.detections)]:
                detections[partition] = join_tables(tables)
        return detections, rejected

    def _take_new(self, partition: int, detections: pa.Table, is_repeat: Mask) -> None:
        """Let a partition's new detections move the clocks, and then wait."""
        in_resend = self._in_resends(detections, is_repeat)
        if in_resend.any():
            for sensor, rows in by_sensor(detections.filter(in_resend)):
                self.waiting.add(partition, sensor, self._with_lateness(sensor, rows))
        if (is_old := is_repeat | in_resend).all():
            return
        detections = detections.filter(~is_old) if is_old.any() else detections
        whole, sensors, messages = MessageTimes.of(detections), dict(by_sensor(detections)), {}
        for sensor, rows in sensors.items():
            messages[sensor] = whole if len(sensors) == 1 else MessageTimes.of(rows)
            was_reset = self._resets.is_reset(sensor, partition, messages[sensor].times)
            self.waiting.settle_doubts(partition, sensor, len(messages[sensor].times), was_reset)
            rows = self._with_lateness(sensor, rows)
            if was_reset:
                self._notify(_STEPPED_BACK, _named(sensor))
            elif (in_doubt := self._resets.in_doubt(sensor, partition, microseconds(rows))).any():
                self.waiting.add(partition, sensor, rows.filter(in_doubt), in_doubt=True)
                rows = rows.filter(~in_doubt)
            self.waiting.add(partition, sensor, rows)
        self.clocks.hear(partition, whole, messages)

    def _in_resends(self, detections: pa.Table, is_repeat: Mask) -> Mask:
        """Which rows are new, but came in a resend."""
        found = np.zeros(len(detections), bool)
        if is_repeat.any() or self._resets.has_resends:
            numbered = detections.append_column("row", pa.array(np.arange(len(detections))))
            for sensor, own in by_sensor(numbered):
                rows, doubted = own["row"].to_numpy(), self.waiting.doubted_times(sensor)
                times = microseconds(own)
                found[rows] = self._resets.in_resend(sensor, times, is_repeat[rows], doubted)
        return found

    def _take_repeats(self, partition: int, repeats: pa.Table) -> list[pa.Table]:
        """Reject repeats, except those whose originals still wait.

        Two duplicates may differ in their kept columns. Where both reach the filter together, it
        rejects the one that a batch run would.
        """
        can_join = self.waiting.holds_originals_of(repeats)
        if can_join.any():
            for sensor, rows in by_sensor(repeats.filter(can_join)):
                self.waiting.add(partition, sensor, rows)
            repeats = repeats.filter(~can_join)
        return [rejected_repeats(repeats)] if len(repeats) else []

    def _with_lateness(self, sensor: str, rows: pa.Table) -> pa.Table:
        """Note how late a sensor's rows are, in the rows themselves if they may be too late."""
        times = microseconds(rows)
        lateness: Floats = self.clocks.lateness(sensor, times)
        self.arrivals.note(sensor, lateness)
        is_in_time = lateness <= max(self._job.max_delay - MARGIN_SECONDS, 0.0)
        if is_in_time.all():
            return rows
        remembered_from = self._repeats.forgotten_until
        if times[lateness > self._job.max_delay].min(initial=remembered_from) < remembered_from:
            since = str(np.datetime64(remembered_from // SECOND, "s")).replace("T", " ")
            self._notify(_PAST_MEMORY, _named(sensor), since)
        return rows.append_column(LATENESS, pa.array(lateness, mask=is_in_time))

    def _notify(self, wording: str, *values: object) -> None:
        opening = wording.partition(":")[0]
        if sum(each.startswith(opening) for each in self.tally.notices) < _MOST_OF_A_KIND[wording]:
            self.tally.add(Tally(notices=[wording.format(*values)]))


def _named(sensor: str) -> str:
    return f"sensor {sensor[:60]}" if sensor else "the unnamed sensor"
