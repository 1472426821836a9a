"""When an AIS position was measured. A message has only the UTC second, so the log gives the rest.

The second is the better time where it agrees with the log's: it is free of the network's delays,
and the same in every station's copy. But some transponders send a wrong one, or always the same.
"""

import datetime as dt
from dataclasses import dataclass
from typing import Any, NamedTuple

from trackbeam.times.units import DAY_SECONDS

# Seconds by which a position may be before and after the log's time. A line's own stamp is set just
# after the position, while the last clock to speak may have done so some time before.
_BY_STAMP, _BY_LAST_CLOCK = (10.0, 2.0), (20.0, 40.0)
_JITTER = 5.0  # Seconds by which one ship's delay may change from one report to the next.
_COPY_DELAY = 3.0  # Seconds within which another station's copy arrives.
_STEP_BACK = 15.0  # Seconds. A ship's time goes back further only if the log's clock has stopped.
_MOST_MISSED = 6  # Messages of other base stations, after which a silent one is given up.


class Timed(NamedTuple):
    """A ship's last report. A stream stores it as a list."""

    second: int
    latitude: float
    longitude: float
    logged: float  # The log's time of day when it came.
    time: float  # The time of day that it was given.


def time_of_report(
    second: int,
    latitude: float,
    longitude: float,
    logged: float,
    is_stamp: bool,
    last: Timed | None,
) -> Timed:
    """`logged` is the log's time of day, and `is_stamp` says that it is of this very line."""
    report = Timed(second, latitude, longitude, logged, logged)
    since = abs(_between(last.logged, logged)) if last else DAY_SECONDS
    if last and report[:3] == last[:3] and since <= _COPY_DELAY:
        return last
    is_stuck = last and second == last.second and since < 60 - _BY_STAMP[0]
    if second > 59 or is_stuck:
        return report
    before, after = _BY_STAMP if is_stamp else _BY_LAST_CLOCK
    lead = (second - logged + _BY_LAST_CLOCK[0]) % 60 - _BY_LAST_CLOCK[0]
    # A logger whose clock is out by about the limit must not make a ship's times jump to and fro.
    usual = _between(last.logged, last.time) if last else 0.0
    if -before <= lead <= after or (usual and abs(lead - usual) <= _JITTER):
        return report._replace(time=round(logged + lead) % DAY_SECONDS)
    return report


def has_stepped_back(report: Timed, last: Timed | None) -> bool:
    """Whether a ship's seconds have come round again while the log's clock stood still."""
    return bool(
        last and report.logged == last.logged and _between(last.time, report.time) < -_STEP_BACK
    )


@dataclass
class BaseStationClock:
    """The time that one base station broadcasts, for a log that has no other. It is JSON values."""

    mmsi: int | None = None
    moment: float | None = None  # Unix seconds.
    missed: int = 0

    def hear(self, message: Any) -> None:
        try:
            fields = (message.year, message.month, message.day, message.hour, message.minute)
            moment = dt.datetime(*fields, message.second, tzinfo=dt.UTC).timestamp()
        except ValueError:  # "Not available" is year 0, hour 24 and so on.
            return
        self.missed += 1
        if self.mmsi in (None, message.mmsi) or self.missed > _MOST_MISSED:
            self.mmsi, self.moment, self.missed = message.mmsi, moment, 0


def _between(earlier: float, later: float) -> float:
    """Seconds from one time of day to another, the shorter way round."""
    return (later - earlier + DAY_SECONDS / 2) % DAY_SECONDS - DAY_SECONDS / 2
