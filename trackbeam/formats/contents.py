"""Counts of what readings hold: detections, tracks, radars, time span and scan period."""

import datetime as dt
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trackbeam.schema.detections import POSITION_SIGMA, RANGE_RATE, Mark, Reading, marked, reject

_SAMPLE_ROWS = 1_000_000  # The scan period is measured on the first of the rows.
_KEYS = ["sensor_id", "track_id"]


@dataclass(frozen=True)
class RadarCount:
    sensor_id: str  # Empty where the input names no radar.
    detections: int
    tracks: int
    scan_period_s: float | None


@dataclass
class Contents:
    detections: int = 0
    false_targets: int = 0  # Among the detections.
    kinds: Counter[str] = field(default_factory=Counter)  # Likewise, by `_count_kinds`'s names.
    first: dt.datetime | None = None
    last: dt.datetime | None = None
    rejected: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)  # One for each reason.
    passed_over: Counter[str] = field(default_factory=Counter)
    notices: dict[str, None] = field(default_factory=dict)
    _tracks: list[pa.Table] = field(default_factory=list)
    _sample: list[pa.Table] = field(default_factory=list)

    def add(self, reading: Reading) -> None:
        self.passed_over += reading.passed_over
        self.notices |= dict.fromkeys(reading.notices)
        detections, rejected = reading.detections, reading.rejected
        if (is_bare := marked(detections, Mark.NO_DETECTION)).any():  # A run rejects these too.
            ends = reject(detections.filter(is_bare), "no_detection", "It only ends its track.")
            detections, rejected = detections.filter(~is_bare), pa.concat_tables([rejected, ends])
        self.false_targets += int(marked(detections, Mark.NOT_A_TARGET).sum())
        reasons = rejected["reason"].to_pylist()
        self.rejected.update(reasons)
        for reason in set(reasons) - set(self.examples):
            (row,) = rejected.slice(reasons.index(reason), 1).to_pylist()
            self.examples[reason] = f"{row['source']} at {row['place']}: {row['message']}"
        if len(detections):
            self.kinds += _count_kinds(detections)
            self._add_detections(detections)

    def _add_detections(self, table: pa.Table) -> None:
        has_sensors = "sensor_id" in table.column_names
        sensors = table["sensor_id"].fill_null("") if has_sensors else pa.repeat("", len(table))
        table = table.select(["track_id", "time"]).append_column("sensor_id", sensors)
        span = pc.min_max(table["time"]).as_py()
        self.first = min(span["min"], self.first or span["min"])
        self.last = max(span["max"], self.last or span["max"])
        if self.detections < _SAMPLE_ROWS:
            self._sample.append(table)
        self.detections += len(table)
        self._tracks.append(_rows_by_track(table.append_column("rows", pa.repeat(1, len(table)))))
        if sum(map(len, self._tracks)) > 2 * len(self._tracks[0]) + _SAMPLE_ROWS:
            self._tracks = [_rows_by_track(pa.concat_tables(self._tracks))]

    def radars(self) -> list[RadarCount]:
        """The busiest first."""
        if not self._tracks:
            return []
        tracks = _rows_by_track(pa.concat_tables(self._tracks))
        totals = tracks.group_by("sensor_id").aggregate([("rows", "sum"), ("rows", "count")])
        periods = self._scan_periods()
        return [
            RadarCount(r["sensor_id"], r["rows_sum"], r["rows_count"], periods.get(r["sensor_id"]))
            for r in totals.sort_by(
                [("rows_sum", "descending"), ("sensor_id", "ascending")]
            ).to_pylist()
        ]

    def has_ids_in_common(self) -> bool:
        """Whether any track id comes from more than one sensor."""
        tracks = (
            _rows_by_track(pa.concat_tables(self._tracks))["track_id"] if self._tracks else None
        )
        return tracks is not None and len(tracks.unique()) < len(tracks)

    def _scan_periods(self) -> dict[str, float]:
        """For each radar, the median time from one plot of a track to the next."""
        plots = pa.concat_tables(self._sample).sort_by(
            [(key, "ascending") for key in (*_KEYS, "time")]
        )
        steps = np.diff(plots["time"].cast(pa.int64()).to_numpy()) / 1e6
        counted = steps > 0
        for key in _KEYS:
            counted &= pc.equal(plots[key][1:], plots[key][:-1]).to_numpy()
        sensors, starts = np.unique(plots["sensor_id"][1:].to_numpy()[counted], return_index=True)
        by_sensor = zip(sensors, np.split(steps[counted], starts[1:]), strict=False)
        return {sensor: float(np.median(own)) for sensor, own in by_sensor}


def _count_kinds(detections: pa.Table) -> Counter[str]:
    fixes, on_earth, bearings = (
        int(marked(detections, mark).sum()) for mark in (Mark.FIX, Mark.ON_EARTH, Mark.BEARING)
    )
    counts = Counter(
        plots=len(detections) - fixes - bearings,
        fixes_in_a_plane=fixes - on_earth,
        fixes_on_earth=on_earth,
        bearings=bearings,
    )
    for name in {RANGE_RATE, POSITION_SIGMA} & set(detections.column_names):
        counts[name] = len(detections) - detections[name].null_count
    return +counts


def _rows_by_track(table: pa.Table) -> pa.Table:
    sums = table.group_by(_KEYS, use_threads=False).aggregate([("rows", "sum")])
    return sums.rename_columns({"rows_sum": "rows"})
