"""The watermarks by which a stream's rows become final under --lag.

A row is final once its sensor's watermark has passed its time plus the lag. That happens in either
of two ways:

- The sensor's later detections are released, in time order. A backlog goes this way.
- The job has read all that there is, and the row was released a whole lag ago by the wall clock.
  So the last rows before a silence come out on time.

The second way never takes the watermark past a detection that is still waiting to be released.

--form-tracks holds plots too, and uses the same rule with --max-gap in place of the lag.
"""

from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from trackbeam.live.waiting import Taken
from trackbeam.times.units import SECOND
from trackbeam.tracking.step import END_OF_TIME
from trackbeam.tracking.tracks import NEVER

_MOST_RELEASES = 1000  # Remembered for each sensor. Under a long lag, close ones are merged.


@dataclass
class _Sensor:
    newest: int = NEVER  # The latest time that has been released.
    # For each release that is not yet a lag old: when it was made, and `newest` after it.
    young: deque[tuple[float, int]] = field(default_factory=deque)
    waited: int = NEVER  # The rows up to this time were released at least a lag ago.
    watermark: int = NEVER  # As last given.


class LagWatermarks:
    """Follows only the sensors that may have rows held, so an idle stream has no state here."""

    def __init__(self, lag: int, max_delay: float, stored: Mapping[str, int]) -> None:
        """`stored` is from `to_dict`. After a restart, the wait by the wall clock begins again."""
        self._lag = lag
        # Without a --max-delay, more detections of the newest time may well be on their way.
        self._past_newest = int(max_delay > 0)
        self._sensors = {
            sensor: _Sensor(newest, deque([(0.0, newest)])) for sensor, newest in stored.items()
        }

    def to_dict(self) -> dict[str, int]:
        return {name: sensor.newest for name, sensor in self._sensors.items()}

    def mark(
        self, taken: Taken, now: float, drain: bool, earliest_waiting: Callable[[str], int]
    ) -> dict[str, int]:
        """The watermark of each sensor that has moved on, or has detections among those taken.

        `now` is in seconds, and runs only while the job has read all that there is.
        `earliest_waiting` gives the time of a sensor's first unreleased detection, or END_OF_TIME.
        """
        if self._lag:
            self._note(taken, now)
        moved = {}
        for name, sensor in list(self._sensors.items()):
            while sensor.young and (drain or now - sensor.young[0][0] >= self._lag / SECOND):
                _, sensor.waited = sensor.young.popleft()
            by_wall_clock = sensor.waited + self._lag + 1 if sensor.young else END_OF_TIME
            watermark = sensor.newest + self._past_newest
            if by_wall_clock > watermark:
                watermark = max(watermark, min(by_wall_clock, earliest_waiting(name)))
            if name in taken.newest or watermark != sensor.watermark:
                moved[name] = sensor.watermark = watermark
            if watermark == END_OF_TIME:
                del self._sensors[name]
        return moved

    def _note(self, taken: Taken, now: float) -> None:
        for name in taken.resets:  # That finishes all of its held rows.
            self._sensors.pop(name, None)
        for name, newest in taken.newest.items():
            sensor = self._sensors.setdefault(name, _Sensor())
            sensor.newest = max(sensor.newest, newest)
            if sensor.young and now - sensor.young[-1][0] <= self._lag / SECOND / _MOST_RELEASES:
                sensor.young[-1] = sensor.young[-1][0], sensor.newest
            else:
                sensor.young.append((now, sensor.newest))
