"""A queue, read in short polls, whose detections are released in order. Every stream has one."""

import dataclasses
import functools
import time
from collections.abc import Iterable, Mapping
from typing import Any

import pyarrow as pa

from trackbeam.errors import TrackbeamError
from trackbeam.formats.schema import join_tables
from trackbeam.output.summary import Tally
from trackbeam.queues import open_reader
from trackbeam.queues.interface import AbsentError, Bookmark, Fetch, Reader, UnavailableError
from trackbeam.streaming.decoding import Decoder
from trackbeam.streaming.event_time import IDLE_SECONDS, RECOVERY_SECONDS, Clocks
from trackbeam.streaming.job import StreamJob
from trackbeam.streaming.release import Release
from trackbeam.streaming.waiting import LIMIT_BYTES, Waiting
from trackbeam.times.units import SECOND

_RETRY_SECONDS = 0.25
_LONGEST_STALL_SECONDS = 1.0  # More of a poll's overrun was spent working, not listening.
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
_MOST_OF_A_KIND = {_STEPPED_BACK: 5, _CLOCKS_DIFFER: 1}  # Leaves room for other notices.


class Source:
    """`state`, `waiting` and `tally` are as stored after some release; empty for a new job."""

    def __init__(
        self,
        job: StreamJob,
        job_id: str,
        state: Mapping[str, Any],
        waiting: Iterable[tuple[int, int, pa.Table]],
        tally: Tally,
    ) -> None:
        self._job, self._job_id, self.tally = job, job_id, tally
        self.bookmark = Bookmark.from_dict(state)
        self.clocks = Clocks(job.max_delay, job.config.max_gap, state.get("clocks", {}))
        self.waiting = Waiting(self.clocks, state, waiting)
        self._decoder = Decoder(job.source, job.config, self.clocks, state)
        # A time that never goes back, as a runner's watermark must. Version 1 used event time.
        self.stamp: int = state.get("stamp", state.get("frontier", {}).get("watermark") or 0)
        self.lag = 0
        self.idle = 0.0  # For how long the broker has said that there is nothing to read.
        self.trouble: TrackbeamError | None = None
        # Version 1 on Flink left detections waiting in the DoFn, which one release must flush.
        self._has_flushed = "frontier" not in state and state.get("flushed", True)
        self._last_poll = time.monotonic()

    def to_dict(self) -> dict[str, Any]:
        """The state as JSON values. It holds no connection setting."""
        parts = self.bookmark.to_dict() | self._decoder.to_dict() | self.waiting.to_dict()
        return parts | {
            "clocks": self.clocks.to_dict(),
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
        """Take in one read, made `elapsed` seconds after the last."""
        self.lag = sum(fetch.lag.values())
        self.idle = 0.0 if fetch.messages or self.lag else self.idle + elapsed
        self.stamp += round(elapsed * SECOND)
        detections, rejected = {}, []
        for partition, messages in fetch.messages.items():
            readings = list(self._decoder.decode(partition, messages))
            for reading in readings:
                self.tally.add(Tally.of_reading(reading))
            rejected += [each.rejected for each in readings if len(each.rejected)]
            if tables := [each.detections for each in readings if len(each.detections)]:
                detections[partition] = join_tables(tables)
        self.clocks.pass_time(elapsed, dict.fromkeys(detections, 0) | fetch.lag, bool(detections))
        for partition, rows in detections.items():
            for sensor in sorted(self.waiting.add(partition, rows)):
                self._notify(_STEPPED_BACK, _named(sensor))
        if self.clocks.lead is not None:
            ahead, behind, seconds = self.clocks.lead
            self._notify(_CLOCKS_DIFFER, _named(behind), seconds, _named(ahead))
        return rejected

    def release(self, drain: bool = False) -> Release:
        drain = drain or self.has_ended
        release = self.waiting.release(drain)
        if self.waiting.was_cut_short:
            self.tally.add(Tally(notices=[_RELEASED_EARLY]))
        has_waited = drain or self.clocks.calm >= max(self._job.max_delay, IDLE_SECONDS)
        flush = has_waited and not (self._has_flushed or self.waiting.has_more)
        self._has_flushed |= flush
        self.stamp += 1000  # Runners count milliseconds.
        return dataclasses.replace(release, stamp=self.stamp, flush=flush)

    def _notify(self, wording: str, *values: object) -> None:
        opening = wording.partition(":")[0]
        if sum(each.startswith(opening) for each in self.tally.notices) < _MOST_OF_A_KIND[wording]:
            self.tally.add(Tally(notices=[wording.format(*values)]))


def _named(sensor: str) -> str:
    return f"sensor {sensor[:60]}" if sensor else "the unnamed sensor"
