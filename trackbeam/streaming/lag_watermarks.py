"""The watermarks by which a stream's rows become final under --lag.

A row is final once its sensor's watermark has passed its time plus the lag. That happens in either
of two ways:

- The sensor's later detections are released, in time order. A backlog goes this way.
- The job has read all that there is, and the row was released a whole lag ago by the wall clock.
  So the last rows before a silence come out on time.

The second way never takes the watermark past a detection that is still waiting to be released.
"""

import dataclasses
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from trackbeam.calibration.sample import by_radar
from trackbeam.config import Config
from trackbeam.live.release import Release
from trackbeam.schema.detections import microseconds
from trackbeam.times.units import SECOND
from trackbeam.tracking.lookahead import lag_microseconds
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

    def __init__(self, config: Config, max_delay: float, stored: Mapping[str, int]) -> None:
        """`stored` is from `to_dict`. After a restart, the wait by the wall clock begins again."""
        self._lag = lag_microseconds(config)
        # Without a --max-delay, more detections of the newest time may well be on their way.
        self._past_newest = int(max_delay > 0)
        self._sensors = {
            sensor: _Sensor(newest, deque([(0.0, newest)])) for sensor, newest in stored.items()
        }

    def to_dict(self) -> dict[str, int]:
        return {name: sensor.newest for name, sensor in self._sensors.items()}

    def mark(
        self, release: Release, now: float, drain: bool, earliest_waiting: Callable[[str], int]
    ) -> Release:
        """The release, with the watermark of each sensor that has moved on or has detections in it.

        `now` is in seconds, and runs only while the job has read all that there is.
        `earliest_waiting` gives the time of a sensor's first unreleased detection, or END_OF_TIME.
        """
        heard = self._note(release, now) if self._lag else set()
        moved = {}
        for name, sensor in list(self._sensors.items()):
            while sensor.young and (drain or now - sensor.young[0][0] >= self._lag / SECOND):
                _, sensor.waited = sensor.young.popleft()
            by_wall_clock = sensor.waited + self._lag + 1 if sensor.young else END_OF_TIME
            watermark = sensor.newest + self._past_newest
            if by_wall_clock > watermark:
                watermark = max(watermark, min(by_wall_clock, earliest_waiting(name)))
            if name in heard or watermark != sensor.watermark:
                moved[name] = sensor.watermark = watermark
            if watermark == END_OF_TIME:
                del self._sensors[name]
        return dataclasses.replace(release, lag_watermarks=moved) if moved else release

    def _note(self, release: Release, now: float) -> set[str]:
        """Returns the sensors that have detections in the release."""
        times, rows_of = microseconds(release.detections), by_radar(release.detections, most=None)
        for name, bounds in release.sensors.items():
            if bounds.stepped_back_to is not None:  # That finishes all of its held rows.
                self._sensors.pop(name, None)
        for name, rows in rows_of.items():
            sensor, own = self._sensors.setdefault(name, _Sensor()), times[rows]
            # A stray far ahead of the clock says nothing of how far the others have come.
            is_near = own <= release.sensors[name].far
            sensor.newest = int(own.max(initial=sensor.newest, where=is_near))
            if sensor.young and now - sensor.young[-1][0] <= self._lag / SECOND / _MOST_RELEASES:
                sensor.young[-1] = sensor.young[-1][0], sensor.newest
            else:
                sensor.young.append((now, sensor.newest))
        return set(rows_of)
