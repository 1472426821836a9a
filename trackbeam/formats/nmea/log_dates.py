"""Which date to believe, when a log's receivers and its logger give different ones.

GPS counts its weeks in ten bits, so a receiver with old firmware is 1,024 weeks behind. Any other
witness shows that, and the date is put right. Otherwise a logger's stamp is followed, and then the
first receiver to speak.
"""

import datetime as dt
from dataclasses import dataclass

from trackbeam.errors import Warned
from trackbeam.times.stamped_days import AGREEMENT
from trackbeam.times.times_of_day import nearest
from trackbeam.times.units import DAY_SECONDS, EPOCH_DAY

LOGGER = "logger"  # The name of the clock that stamps the lines.
_WEEK = 7.0 * DAY_SECONDS
_ROLLOVER = 1024 * _WEEK
_LIFE = 60.0  # Seconds of silence after which another clock's date is followed.


@dataclass
class LogDates:
    """All its fields are JSON values, which a stream stores."""

    followed: str | None = None  # The clock that gives the date.
    followed_at: float = 0.0  # When it last did, in the log's elapsed seconds.
    notice: str | None = None

    def believed(
        self, told: float, clock: str, moment: float | None, arrival: float | None, elapsed: float
    ) -> float:
        """A clock's reading on the right day. It, the log's time and `arrival` are Unix seconds."""
        seconds = told
        if arrival and clock != LOGGER and (missed := rollovers(arrival - told, AGREEMENT)):
            seconds += missed
            self._tell(clock, told, "the messages' stamps", arrival, seconds)
        rival = self.followed if elapsed - self.followed_at <= _LIFE else None
        rival = None if rival == clock else rival
        if moment is not None and abs(seconds - moment) > DAY_SECONDS / 2:
            missed, given = rollovers(moment - seconds), seconds
            if clock != LOGGER and missed > 0:
                seconds += missed
            elif rival and clock != LOGGER and (rival == LOGGER or not missed):
                seconds = float(nearest(seconds, moment))
            else:
                self.followed = None
            if rival or missed:
                self._tell(clock, given, rival or "the rest of the log", moment, seconds)
        if self.followed is None or rival is None or clock == LOGGER:
            self.followed, self.followed_at = clock, elapsed
        return seconds

    def _tell(self, clock: str, told: float, other: str, moment: float, used: float) -> None:
        if self.notice:
            return
        opening = f"The date is {_date(told)} by {clock}, and {_date(moment)} by {other}"
        if rollovers(told - moment):
            self.notice = (
                f"{opening}, so a receiver has missed a rollover of the GPS week. {_date(used)} "
                "was used."
            )
        else:
            self.notice = Warned(f"{opening}. {_date(used)} was used; --date can give another.")


def rollovers(seconds: float, tolerance: float = _WEEK) -> float:
    """The whole number of GPS rollovers that a span of time is close to, in seconds; or else 0."""
    whole = round(seconds / _ROLLOVER) * _ROLLOVER
    return whole if abs(seconds - whole) <= tolerance else 0.0


def _date(seconds: float) -> dt.date:
    return EPOCH_DAY + dt.timedelta(seconds // DAY_SECONDS)
