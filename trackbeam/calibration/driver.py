"""The one way from detections to a calibration: sample them as they come, then fit the sample.

A table in memory, a batch run, a Beam pipeline and a stream all go through `Calibrator`. Its
sample depends on which detections it was given, and not on their order or grouping, so they all
learn the same from the same detections.
"""

import threading
from typing import Self

import pyarrow as pa

from trackbeam.calibration.own_plots import calibrate, calibration_sample, may_need_calibration
from trackbeam.calibration.sample import SAMPLE_ROWS, last_ranks, merged, needed_columns
from trackbeam.config import Config
from trackbeam.schema.detections import join_tables
from trackbeam.tracking.learnt import Calibration

# Sampling costs about a millisecond however few the rows, so small tables are first gathered.
_GATHERED_TABLES = 256


class Calibrator:
    """Keeps up to `rows` detections of each radar. Several threads may add to it at once."""

    def __init__(self, config: Config, rows: int = SAMPLE_ROWS) -> None:
        self._config, self._rows = config, rows
        self._is_needed = may_need_calibration(config)
        self._sample = merged([])
        self._full_at: dict[str, int] = {}
        self._gathered: list[pa.Table] = []
        self._gathered_rows = 0
        self._lock = threading.Lock()

    def add(self, detections: pa.Table) -> Self:
        """Take in checked detections."""
        if self._is_needed and len(detections):
            with self._lock:
                self._gathered.append(needed_columns(detections))
                self._gathered_rows += len(detections)
                is_full = (
                    self._gathered_rows >= self._rows or len(self._gathered) >= _GATHERED_TABLES
                )
            if is_full:
                self._sample_gathered()
        return self

    def add_sample(self, sample: pa.Table) -> Self:
        """Take in what another Calibrator has kept."""
        with self._lock:
            if len(sample):
                self._sample = merged([self._sample, sample], self._rows)
                self._full_at = last_ranks(self._sample, self._rows)
        return self

    def sample(self) -> pa.Table:
        self._sample_gathered()
        return self._sample

    def fit(self) -> Calibration:
        """Whatever the settings leave open of each radar."""
        return calibrate(self.sample(), self._config)

    def _sample_gathered(self) -> None:
        with self._lock:
            tables, self._gathered, self._gathered_rows = self._gathered, [], 0
        if tables:
            self.add_sample(calibration_sample(join_tables(tables), self._config, self._full_at))
