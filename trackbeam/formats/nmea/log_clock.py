"""The time as a log's sentences tell it, and the age of what they said.

A log may have three clocks: the receiver's, the radar's and the logger's. They need not agree, and
a heading has no time at all. So ages are measured in `elapsed` seconds, which never go back. Each
clock has an offset from those, and whichever is furthest on moves them forward. A radar that is
set to local time therefore does not make the last fix look an hour old.
"""

import math
from dataclasses import dataclass, field
from typing import Any

from trackbeam.formats.nmea.log_dates import LogDates
from trackbeam.times.times_of_day import DATED, nearest
from trackbeam.times.units import DAY_SECONDS

# Seconds within which two clocks are taken to agree. A target's time may be a scan or two old.
AGREEMENT = 10.0
_MOST_CLOCKS = 64


@dataclass
class LogClock:
    """A stream stores its fields as JSON."""

    time_of_day: float | None = None  # The latest reading of any clock.
    moment: float | None = None  # The same in Unix seconds, once a date is known.
    elapsed: float = 0.0
    offsets: dict[str, float] = field(default_factory=dict)  # Each clock's reading minus `elapsed`.
    arrival: float | None = None  # When the last message from a queue arrived.
    dates: LogDates = field(default_factory=LogDates)

    @classmethod
    def from_dict(cls, state: dict[str, Any]) -> "LogClock":
        fields: dict[str, Any] = {**state, "dates": LogDates(**state.get("dates", {}))}
        return cls(**fields)

    def tell(self, seconds: float, clock: str) -> float:
        """Takes a clock's reading (Unix seconds or time of day), and gives it in elapsed seconds.

        A clock that is new or has jumped takes the offset of any clock that it agrees with. Failing
        that, a jump forward is time that passed, and a new or set-back clock gets an offset that
        makes it read now.
        """
        self.time_of_day = seconds % DAY_SECONDS
        if seconds >= DATED:
            self.moment = self.dates.believed(
                seconds, clock, self.moment, self.arrival, self.elapsed
            )
        elif self.moment is not None:
            self.moment = float(nearest(seconds, self.moment))

        def lead(offset: float) -> float:
            return float(nearest(seconds - offset, self.elapsed)) - self.elapsed

        offset = self.offsets.get(clock)
        if offset is None or abs(lead(offset)) > AGREEMENT:
            agreeing = [each for each in self.offsets.values() if abs(lead(each)) <= AGREEMENT]
            if agreeing:
                offset = agreeing[0]
            elif offset is None or lead(offset) < 0:  # A new clock, or one that was set back.
                if offset is not None:  # Keep the old offset, in case only this reading was stale.
                    self.offsets[f"{clock}, earlier"] = offset
                offset = seconds - self.elapsed
            if len(self.offsets) >= _MOST_CLOCKS:
                self.offsets.clear()
            self.offsets[clock] = offset
        at = self.elapsed + lead(offset)
        self.elapsed = max(self.elapsed, at)
        return at

    def ahead(self, clock: str, other: str) -> float:
        """Seconds by which `clock` is ahead of `other`, within twelve hours either way."""
        return float(nearest(self.offsets[clock] - self.offsets[other], 0.0))

    def continues(self, seconds: float) -> bool:
        """Whether a reading follows closely on the last one."""
        if self.time_of_day is None or math.isnan(seconds):
            return False
        return bool(0 <= nearest(seconds, self.time_of_day) - self.time_of_day <= AGREEMENT)

    def run_on(self, arrival: float) -> None:
        """On a live feed, moves the time on by the gap since the last message arrived."""
        passed = 0.0 if self.arrival is None else arrival - self.arrival
        if -AGREEMENT <= passed < 0:  # Two relays' messages are a little out of order.
            return
        passed = max(passed, 0.0)
        self.arrival, self.elapsed = arrival, self.elapsed + passed
        told = arrival if self.time_of_day is None else self.time_of_day + passed
        self.time_of_day = told % DAY_SECONDS
        if self.moment is not None:
            self.moment += passed
