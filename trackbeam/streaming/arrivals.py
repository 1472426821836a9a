"""When each sensor was last heard from, and how far out of order plots arrive.

This is for the metrics alone. No estimate depends on it, and no checkpoint holds it.
"""

import time
from collections.abc import Iterable
from typing import Any

from trackbeam.arrays import Floats
from trackbeam.streaming.histogram import Histogram

# Each sensor is a series in Prometheus, so a column of wrong ids must not add them without end.
MOST_SENSORS = 5_000


class Arrivals:
    def __init__(self, known_sensors: Iterable[str] = ()) -> None:
        """A restarted job counts its known sensors' silence from now, so that a dead one shows."""
        self.lateness = Histogram()
        self.last_heard: dict[str, float] = {}  # In Unix seconds, with the longest silent first.
        for sensor in known_sensors:
            self._hear(sensor)

    def note(self, sensor: str, lateness: Floats) -> None:
        """Count plots of one sensor, given the seconds by which each trailed the sensor's clock."""
        self.lateness += Histogram.of(lateness)
        self._hear(sensor)

    def to_dict(self) -> dict[str, Any]:
        return {"lateness": vars(self.lateness), "last_heard": self.last_heard}

    def _hear(self, sensor: str) -> None:
        self.last_heard.pop(sensor, None)
        self.last_heard[sensor] = time.time()
        if len(self.last_heard) > MOST_SENSORS:
            del self.last_heard[next(iter(self.last_heard))]
