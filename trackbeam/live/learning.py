"""A stream's calibrator beside its releases and its checkpoint, locally and on Flink."""

import dataclasses
from collections.abc import Iterable

import pyarrow as pa

from trackbeam.calibration.live import LiveCalibrator
from trackbeam.config import Config
from trackbeam.live.release import Release

_COLUMN = "calibrator"


def learn_from(release: Release, calibrator: LiveCalibrator) -> Release:
    """Learn from a release's detections, and give it the calibrations that they need."""
    calibrator.learn(release.detections)
    timeline = calibrator.timeline
    if not release.sweep:  # Which may finish the held rows of any sensor.
        concerned = release.sensors.keys() | release.lag_watermarks.keys()
        timeline = {sensor: fits for sensor, fits in timeline.items() if sensor in concerned}
    return dataclasses.replace(release, timeline=timeline)


def calibrator_pieces(calibrator: LiveCalibrator) -> list[pa.Table]:
    """Its state as a table, to store among others; none while it has seen nothing."""
    return [pa.table({_COLUMN: [calibrator.to_bytes()]})] if calibrator.timeline else []


def is_calibrator_piece(table: pa.Table) -> bool:
    return table.column_names == [_COLUMN]


def calibrator_among(tables: Iterable[pa.Table], config: Config) -> LiveCalibrator:
    """The calibrator that is stored among these tables, or else a new one."""
    stored = (table[_COLUMN][0].as_py() for table in tables if is_calibrator_piece(table))
    return LiveCalibrator.from_bytes(next(stored, b""), config)
