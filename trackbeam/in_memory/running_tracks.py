"""The filtering behind `Tracker`: checked detections in, estimates out, a call at a time.

A call goes through the steps of a stream. Repeats are taken out. The rest wait until the watermark,
which is the time now less `max_delay`, has passed them. Then they teach the calibrator, and go
through `advance`, the step that the DoFn runs.

Rows at the watermark itself still wait. Another plot of the same track and time may come in the
next call, and the two must be applied in the order that `filter_table` would choose.
"""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trackbeam.arrays import Indices, Mask
from trackbeam.calibration.live import LiveCalibrator
from trackbeam.config import Config
from trackbeam.formats.tables.kept import with_kept_types
from trackbeam.in_memory.arrival import Heard, SensorClocks
from trackbeam.live.repeats import Deduplicator, rejected_repeats
from trackbeam.schema.detections import DETECTIONS, KEPT_PREFIX, join_rows, microseconds, sensor_ids
from trackbeam.streaming.event_time import by_sensor
from trackbeam.times.units import SECOND
from trackbeam.tracking.keys import identify
from trackbeam.tracking.plots import gap_microseconds
from trackbeam.tracking.step import END_OF_TIME, Step
from trackbeam.tracking.timeline import advance_on_timeline
from trackbeam.tracking.tracks import NEVER, Tracks

# Repeats are recognised among this many of the latest plots: three minutes at 550 a second. A
# stream remembers more, but a Tracker's whole state is saved at once, and these take 1 MB of it.
REMEMBERED_PLOTS = 100_000
_NO_ROWS = DETECTIONS.empty_table()
_NO_IDLE_TRACKS = pa.schema({"key": pa.string(), "time": pa.int64()}).empty_table()


@dataclass
class RunningTracks:
    config: Config
    max_delay: float
    clocks: SensorClocks = field(init=False)
    repeats: Deduplicator = field(init=False)
    calibrator: LiveCalibrator = field(init=False)
    tracks: Tracks = field(default_factory=Tracks)
    waiting: pa.Table = field(default_factory=lambda: _NO_ROWS)  # For the watermark.
    held: pa.Table = field(default_factory=lambda: _NO_ROWS)  # For their look-ahead, under `lag`.
    watermark: int = NEVER
    # The tracks that were idle at the last sweep, each with its time, and the watermark then.
    idle: pa.Table = field(default_factory=lambda: _NO_IDLE_TRACKS)
    swept_at: int = NEVER

    def __post_init__(self) -> None:
        self._delay = min(round(self.max_delay * SECOND), END_OF_TIME // 4)
        self._reach = gap_microseconds(self.config) + self._delay
        self.clocks = SensorClocks(self._reach)
        self.repeats = Deduplicator(remembered=REMEMBERED_PLOTS)
        self.calibrator = LiveCalibrator(self.config)

    def take(self, detections: pa.Table, complete_before: int) -> tuple[pa.Table, pa.Table]:
        """Take in detections, and apply all that are due, or are from before `complete_before`.

        Returns the estimates, with all their columns, and the rejected rows.
        """
        # A repeat of a row that still waits is left to `advance`, which chooses between the two.
        is_repeat = self.repeats.check(detections) & (microseconds(detections) < self.watermark)
        repeats = []
        if is_repeat.any():
            repeats = [rejected_repeats(detections.filter(is_repeat))]
            detections = detections.filter(~is_repeat)
        # Either way this copies the rows, which may lie in arrays that the program will fill again.
        if len(self.waiting):
            self.waiting = join_rows([self.waiting, detections]).combine_chunks()
        elif len(detections):
            self.waiting = detections.take(np.arange(len(detections)))
        heard = self.clocks.hear(detections)
        steps = [self._finish_before_step(each) for each in heard if each.has_stepped_back]

        now = max((each.now for each in heard), default=NEVER)
        watermark = max(now - self._delay, complete_before)
        if watermark > NEVER:
            self.watermark = watermark
        due, self.waiting = _parted(self.waiting, microseconds(self.waiting) < watermark)
        for each in heard:
            self._restart_tracks_ahead(each, due)
        steps.append(self._advance(due, self.held, watermark))
        self.held = steps[-1].waiting
        estimates, rejected = [step.estimates for step in steps], [step.rejected for step in steps]
        return join_rows(estimates), join_rows(repeats + rejected)

    def cast(self, kept: pa.Schema) -> None:
        """Give kept columns the wider types that later detections will have."""
        self.waiting, self.held = (
            with_kept_types(rows, kept) if len(rows) else _NO_ROWS
            for rows in (self.waiting, self.held)
        )

    def look_ahead(self, until: int) -> Step:
        """What the plain filter would make of the unfinished rows up to a time. Nothing is kept."""
        rows = join_rows([self.held, self.waiting])
        plain = dataclasses.replace(self.config, lag=None)
        timeline = self.calibrator.timeline
        return advance_on_timeline(self.tracks, rows, until + 1, plain, timeline, True)

    def forget_idle_tracks(self) -> None:
        """Forget the tracks that were idle at the last sweep, and have had no plot since.

        One look would not do. If a recording is fed track after track, or one radar's clock is
        behind another's, a track can be far from the watermark and yet be going on.
        """
        if abs(self.watermark - self.swept_at) <= self._reach:
            return
        rows = self.tracks.rows_of(self.idle["key"].combine_chunks())
        is_known = rows >= 0
        rows, times_then = rows[is_known], self.idle["time"].to_numpy()[is_known]
        is_kept = np.ones(len(self.tracks), bool)
        is_kept[rows] = self.tracks.history["time"][rows] != times_then
        is_kept[self._rows_of(join_rows([self.held, self.waiting]))] = True
        self.tracks = self.tracks.where(is_kept)
        idle = self.tracks.where(abs(self.tracks.history["time"] - self.watermark) > self._reach)
        self.idle = pa.table([idle.keys, idle.history["time"].copy()], _NO_IDLE_TRACKS.schema.names)
        self.swept_at = self.watermark

    def to_parts(self) -> tuple[dict[str, Any], dict[str, pa.Table]]:
        """The state as JSON values and tables."""
        facts = {
            "max_delay": self.max_delay,
            "watermark": self.watermark,
            "swept_at": self.swept_at,
            "last_times": self.clocks.last_times,
            "repeats": self.repeats.to_dict(),
        }
        return facts, {
            "tracks": self.tracks.to_table(),
            "waiting": self.waiting,
            "held": self.held,
            "idle": self.idle,
            "repeats": self.repeats.to_table(),
            "calibrator": bytes_as_table(self.calibrator.to_bytes()),
        }

    @classmethod
    def from_parts(
        cls, config: Config, facts: dict[str, Any], tables: dict[str, pa.Table]
    ) -> "RunningTracks":
        running = cls(
            config,
            facts["max_delay"],
            Tracks.from_table(tables["tracks"]),
            tables["waiting"],
            tables["held"],
            facts["watermark"],
            tables["idle"],
            facts["swept_at"],
        )
        running.clocks.last_times = facts["last_times"]
        running.repeats = Deduplicator.restored(
            facts["repeats"], tables["repeats"], remembered=REMEMBERED_PLOTS
        )
        running.calibrator = LiveCalibrator.from_bytes(table_as_bytes(tables["calibrator"]), config)
        return running

    def _advance(self, due: pa.Table, held: pa.Table, watermark: int) -> Step:
        # Calibration has no use for kept columns, whose types may change from call to call.
        self.calibrator.learn(due.select([n for n in due.column_names if KEPT_PREFIX not in n]))
        rows, timeline = join_rows([due, held]), self.calibrator.timeline
        step = advance_on_timeline(self.tracks, rows, watermark, self.config, timeline, True)
        self.tracks = step.tracks
        return step

    def _finish_before_step(self, heard: Heard) -> Step:
        """A sensor's clock has gone back, so no watermark will soon pass the rows from before."""

        def is_ahead(rows: pa.Table) -> Mask:
            is_own = np.asarray(pc.equal(sensor_ids(rows), heard.sensor))
            return is_own & (microseconds(rows) > heard.far)

        due, self.waiting = _parted(self.waiting, is_ahead(self.waiting))
        held, self.held = _parted(self.held, is_ahead(self.held))
        return self._advance(due, held, END_OF_TIME)

    def _restart_tracks_ahead(self, heard: Heard, due: pa.Table) -> None:
        """A track far ahead of its sensor's clock would make every plot of its id late."""
        is_ahead = self.tracks.history["time"] > heard.far
        if is_ahead.any() and len(due):
            own = dict(by_sensor(due)).get(heard.sensor, _NO_ROWS)
            has_plots = np.zeros(len(self.tracks), bool)
            has_plots[self._rows_of(own.filter(microseconds(own) <= heard.far))] = True
            self.tracks = self.tracks.where(~(is_ahead & has_plots))

    def _rows_of(self, detections: pa.Table) -> Indices:
        """Which of the tracks these detections belong to."""
        if not len(detections):
            return np.zeros(0, np.int64)
        rows = self.tracks.rows_of(identify(detections)[1])
        return rows[rows >= 0]


def bytes_as_table(content: bytes) -> pa.Table:
    return pa.table({"bytes": pa.array([content], pa.large_binary())})


def table_as_bytes(table: pa.Table) -> bytes:
    return bytes(table["bytes"][0].as_py())


def _parted(rows: pa.Table, is_first: Mask) -> tuple[pa.Table, pa.Table]:
    """The rows that are marked, and the others."""
    count = int(is_first.sum())
    if is_first[:count].all():  # As in a feed that is in time order. Slices cost nothing.
        return rows.slice(0, count), rows.slice(count)
    return rows.filter(is_first), rows.filter(~is_first)
