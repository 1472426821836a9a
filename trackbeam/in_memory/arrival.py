"""Event time for `Tracker`: what the detections of one call say about the time now.

A stream also has the wall clock and its broker to go by. `Tracker` has only the rows, so that the
same calls always give the same results. The time now is the newest time in the call, leaving out
any that is wild. It is worked out afresh for each call and may go back, so a wrong time that slips
through misleads that one call only.

Example, with `max_gap` 120: in a call with times 100, 101, 102, 103 and 9000, three rows have
reached 102. That is the sensor's clock. 9000 is more than 120 s beyond it, so the time now is 103,
and the row at 9000 waits for the clock to get there.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from trackbeam.schema.detections import microseconds
from trackbeam.streaming.event_time import MAJORITY, WINDOW, by_sensor
from trackbeam.tracking.tracks import NEVER

# The clocks of more sensors than this are not kept, so corrupt ids cannot fill the memory.
_MOST_SENSORS = 10_000


class Heard(NamedTuple):
    """One sensor's part of a call. Times are Unix microseconds."""

    sensor: str
    rows: pa.Table
    now: int  # The newest of their times that is not wild, or NEVER.
    far: int  # Any later time is too far ahead of the sensor's clock to be believed.
    has_stepped_back: bool


class SensorClocks:
    """A sensor's clock is the latest time that three of its last rows have reached.

    Those are the rows of the call, filled up to five from earlier calls.
    """

    def __init__(self, reach: int, stored: Mapping[str, list[int]] | None = None) -> None:
        """A time is believed up to `reach` microseconds beyond the clock."""
        self._reach = reach
        self.last_times = dict(stored or {})  # By sensor, the least recently heard first.

    def hear(self, detections: pa.Table) -> list[Heard]:
        heard = [self._hear(*each) for each in by_sensor(detections)] if len(detections) else []
        while len(self.last_times) > _MOST_SENSORS:
            del self.last_times[next(iter(self.last_times))]
        return heard

    def _hear(self, sensor: str, rows: pa.Table) -> Heard:
        times, before = microseconds(rows), self.last_times.pop(sensor, [])
        self.last_times[sensor] = last = (before + times[-WINDOW:].tolist())[-WINDOW:]
        far = _clock(times if len(times) >= WINDOW else last) + self._reach
        now = int(times.max(initial=NEVER, where=times <= far))
        return Heard(sensor, rows, now, far, bool(before) and _clock(before) > far)


def _clock(times: np.ndarray | list[int]) -> int:
    rank = max(len(times) - MAJORITY, 0)
    return int(np.partition(times, rank)[rank])
