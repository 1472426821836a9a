"""Rows that come in any order, handed back a period at a time. It is a merge sort on disk."""

import threading
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from trackbeam.output.spill import Spill
from trackbeam.schema.detections import join_tables, microseconds

_RUN_ROWS = 1 << 17  # So many are sorted at a time.
# A run is stored in blocks. Up to one block of each run is in memory as the runs are merged.
_BLOCK_ROWS = 1 << 11


class TimeOrder:
    """Several threads may add to it at once. Rows of one time from one table keep their order."""

    def __init__(self, spill: Spill) -> None:
        self._spill = spill
        self._unsorted: list[pa.Table] = []
        self._unsorted_rows = 0
        self._first_times: list[int] = []  # Of each block. Its place here is its key in the spill.
        self._lock = threading.Lock()

    def add(self, table: pa.Table) -> None:
        with self._lock:
            self._unsorted.append(table)
            self._unsorted_rows += len(table)
            if self._unsorted_rows < _RUN_ROWS:
                return
            run, self._unsorted, self._unsorted_rows = join_tables(self._unsorted), [], 0
        times = microseconds(run)
        order = np.argsort(times, kind="stable")
        run, firsts = run.take(order), times[order[::_BLOCK_ROWS]]
        with self._lock:
            keys = range(len(self._first_times), len(self._first_times) + len(firsts))
            self._first_times += firsts.tolist()
        blocks = (run.slice(start, _BLOCK_ROWS) for start in range(0, len(run), _BLOCK_ROWS))
        self._spill.add(zip(keys, blocks, strict=True), 0)

    def periods(self, rows: int) -> Iterator[pa.Table]:
        """Tables of roughly this many rows, in no order, but each wholly before the next."""
        held, count = self._unsorted, 0
        for key in np.argsort(self._first_times, kind="stable").tolist():
            if count >= rows:
                due, held = _split(held, self._first_times[key])
                count = 0
                if due:
                    yield join_tables(due)
            held += self._spill.tables(key)
            count += len(held[-1])
        if held:
            yield join_tables(held)


def _split(tables: list[pa.Table], time: int) -> tuple[list[pa.Table], list[pa.Table]]:
    """The rows before a time, and the others. Most tables lie on one side, and are not copied."""
    sides: tuple[list[pa.Table], list[pa.Table]] = [], []
    for table in tables:
        is_before = microseconds(table) < time
        for side, wanted in zip(sides, (is_before, ~is_before), strict=True):
            if wanted.any():
                side.append(table if wanted.all() else table.filter(wanted))
    return sides
