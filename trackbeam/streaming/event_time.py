"""How far the job has read each sensor on each partition, and the watermark that follows.

Radars need not agree with each other or with this machine, so event time is kept for each sensor.
Its watermark is its slowest partition's time less --max-delay, the allowed lateness. As in Flink, a
partition that has gone quiet is an idle source, and no longer holds the watermark back.

This decides when detections are released, and goes by the wall clock too. What becomes of each one
is decided by `live/sensor_clock.py`, from the messages alone.

Times are Unix microseconds. Durations are seconds, counted only while the broker answers. "Busy
seconds" run only while detections arrive, so that nothing expires while the whole feed is down.
"""

import math
from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from trackbeam.arrays import Indices
from trackbeam.live.live_tracks import REMEMBER_SECONDS
from trackbeam.live.sensor_clock import IDLE_SECONDS, JITTER, LEEWAY, MAJORITY, WINDOW
from trackbeam.times.units import SECOND

RECOVERY_SECONDS = 10.0  # After an outage, Kafka's clients may wait this long to reconnect.
# How long a partition that is more than --max-gap behind the others may hold them back. A slow
# producer should catch up in this time; one with a wrong clock never will.
TRAILING_SECONDS = 30.0
_BUSY_PAUSE_SECONDS = 1.0  # A pause between detections counts as busy up to this length.


class MessageTimes(NamedTuple):
    """The offset and the time of each message that has detections."""

    places: Indices
    times: Indices

    @classmethod
    def together(cls, parts: Sequence["MessageTimes"]) -> "MessageTimes":
        """Several sensors' messages of one partition, in the order in which they came."""
        places, times = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(places, kind="stable")
        return cls(places[order], times[order])


@dataclass
class Clock:
    """The event time of a sensor on one partition, or of a whole partition."""

    # The event time and the arrival of each of the latest messages.
    recent: deque[tuple[int, float]] = field(default_factory=lambda: deque(maxlen=WINDOW))
    time: float = -math.inf
    set_at: float = 0.0  # When the message that gave `time` arrived.
    # The same, but never on the strength of the wall clock, so a backlog would read the same.
    agreed: float = -math.inf
    # At the latest message: its partition's seconds caught up, and the job's busy seconds.
    silent_since: float = 0.0
    heard: float = 0.0
    seconds_trailing: float = 0.0  # For how long it has been far behind its sensor's other clocks.

    @property
    def is_settled(self) -> bool:
        return len(self.recent) >= MAJORITY

    @property
    def median(self) -> float:
        return self._middle[0] if self.is_settled else -math.inf

    @property
    def _middle(self) -> tuple[int, float]:
        return sorted(self.recent)[(len(self.recent) - 1) // 2]

    def add(self, times: Sequence[int], now: float) -> None:
        """Take in the times of some messages, which arrived at `now`.

        The clock is the median of the latest, so it ignores a wild time and follows a jump once
        three messages agree. But the median is two messages old. A later time is used instead if
        the wall clock has moved on as far since the median arrived, as it does in a live feed.
        """
        self.recent.extend((time, now) for time in times)
        if self.is_settled:
            median, then = self._middle
            self.agreed = max(time for time, _ in self.recent if time <= median + JITTER)
            self.time, self.set_at = max(
                (time, arrival)
                for time, arrival in self.recent
                if time <= median + JITTER + SECOND * max(arrival - then, 0.0)
            )
        elif self.recent:
            self.time, self.set_at = min(self.recent)

    def projected(self, now: float) -> float:
        """What it would read had it run on in real time since it was set."""
        return self.time + SECOND * (now - self.set_at)


class Watermarks(NamedTuple):
    """How far a sensor's waiting detections may be released."""

    observed: float  # Detections before this have waited --max-delay in event time.
    # The same, had the clocks run on since their last messages. A detection before this may go
    # once it has also waited --max-delay by the wall clock.
    projected: float


class Clocks:
    """Every clock of a stream. A silent sensor costs no work on a read, however many there are."""

    def __init__(self, max_delay: float, max_gap: float, state: Mapping[str, Any]) -> None:
        """Event times carry over a restart, in `state`; every wait begins again."""
        self.max_delay, self.max_gap = max_delay, max_gap
        self.allowed_lateness = math.ceil(max_delay * SECOND)
        self.gap = round(max_gap * SECOND)
        self.busy_seconds: float = state.get("busy", 0.0)
        self.seconds_caught_up = 0.0  # Runs while the job has read all that there is.
        # Once clocks are seen to differ: a sensor, one that is behind it, and by how many seconds.
        self.disagreement: tuple[str, str, float] | None = None
        self._now = self._recovery_left = 0.0
        self._was_caught_up = False
        # For each partition: the seconds for which it has had nothing unread, and the busy seconds
        # when it last had something. A backlog may hold any sensor, so it is not silence.
        self._caught_up_on: defaultdict[int, float] = defaultdict(float)
        self._last_behind: defaultdict[int, float] = defaultdict(float)
        self.partitions = self._restored(state.get("recent", {}))
        self._stored: dict[str, Any] = dict(state.get("sensors", {}))
        self.sensors = {sensor: self._restored(each) for sensor, each in self._stored.items()}
        self._active = set(self.sensors)  # Those that may not be idle.
        self.behind = set(self.partitions)  # The partitions with messages that are not read yet.

    def to_dict(self) -> dict[str, Any]:
        recent = _stored(self.partitions)
        return {"busy": self.busy_seconds, "recent": recent, "sensors": dict(self._stored)}

    def of(self, sensor: str) -> dict[int, Clock]:
        """A sensor's clock on every partition, since it may yet appear on any that is in use."""
        clocks = self.sensors.setdefault(sensor, {})
        if len(clocks) < len(self.partitions):
            for number, whole in self.partitions.items():
                blank = Clock(silent_since=whole.silent_since, heard=self.busy_seconds)
                clocks.setdefault(number, blank)
        return clocks

    def pass_time(self, elapsed: float, lag: Mapping[int, int], is_busy: bool) -> None:
        """Begin to take in one read, given each partition's count of unread messages."""
        self._now += elapsed
        if is_busy:
            pause = min((self._silence(*each) for each in self.partitions.items()), default=0.0)
            self.busy_seconds += elapsed + min(max(pause, 0.0), _BUSY_PAUSE_SECONDS)
        self._was_caught_up = self.is_caught_up
        self.behind = {number for number in lag if lag[number]}
        self.seconds_caught_up += elapsed * self.is_caught_up
        self._recovery_left = max(self._recovery_left - elapsed, 0.0)
        for number in lag:
            self.partitions.setdefault(number, Clock())
        for number in self.partitions:
            if number in self.behind:
                self._last_behind[number] = self.busy_seconds
            else:
                self._caught_up_on[number] += elapsed
        self._active = {sensor for sensor in self._active if self._follow(sensor, elapsed)}

    def hear(self, number: int, sensors: Mapping[str, MessageTimes]) -> None:
        """Move the clocks on by one read of a partition."""
        whole = MessageTimes.together(list(sensors.values()))
        if self.disagreement is None:
            self._compare(number, sensors)
        for sensor, messages in sensors.items():
            self._set(number, self.of(sensor)[number], messages.times)
            self._stored[sensor] = _stored(self.sensors[sensor])
            self._active.add(sensor)
        self._set(number, self.partitions[number], whole.times)

    def interrupt(self) -> None:
        """The broker is away, so the silence says nothing about the sensors."""
        self._recovery_left, self._active = RECOVERY_SECONDS, set(self.sensors)
        for clocks in (self.partitions, *self.sensors.values()):
            for number, clock in clocks.items():
                clock.silent_since = self._caught_up_on[number] + RECOVERY_SECONDS

    def forget_silent_sensors(self) -> list[str]:
        forgotten = []
        long_ago = self.busy_seconds - self.max_gap - REMEMBER_SECONDS
        for sensor, clocks in list(self.sensors.items()):
            if all(self._last_heard(*each) < long_ago for each in clocks.items()):
                del self.sensors[sensor]
                self._stored.pop(sensor, None)
                self._active.discard(sensor)
                forgotten.append(sensor)
        return forgotten

    @property
    def is_caught_up(self) -> bool:
        """Whether the job has read all that there is, so that silence is the sensors' own."""
        return bool(self.partitions) and not (self.behind or self._recovery_left)

    def is_idle(self, sensor: str) -> bool:
        return all(self._is_idle(*each) for each in self.of(sensor).items())

    def silence(self, sensor: str, number: int) -> float:
        """For how long a partition has surely had nothing of a sensor."""
        return 0.0 if number in self.behind else self._silence(number, self.of(sensor)[number])

    def in_use(self, sensor: str) -> set[int]:
        """The partitions that have brought a sensor's messages lately, or may have some unread."""
        clocks = self.of(sensor)
        return {n for n in self._holding(sensor) if clocks[n].recent or n in self.behind}

    def newest(self, sensor: str) -> float:
        """A sensor's time on its fastest partition that is in use; -inf before any is known."""
        if (clock := self._leading(sensor)) is not None:
            return clock.time
        return max((clock.time for clock in self.partitions.values()), default=-math.inf)

    def left_behind(self, sensor: str) -> set[int]:
        """The partitions that have trailed too long to hold the others back any more."""
        clocks = self.of(sensor)
        return {number for number in clocks if clocks[number].seconds_trailing >= TRAILING_SECONDS}

    def watermarks(self, sensor: str, alone: int | None = None) -> Watermarks:
        """Those of the partitions that hold a sensor back, or of one that was left behind."""
        holding = self._holding(sensor) if alone is None else [alone]
        observed = min((self._reached(sensor, n) for n in holding), default=self.newest(sensor))
        clocks = (self._best_clock(sensor, number) for number in holding)
        projected = min((clock.projected(self._now) for clock in clocks), default=math.inf)
        delay = self.allowed_lateness
        return Watermarks(observed - delay, projected - delay + LEEWAY)

    def cautious_watermark(self, sensor: str, gap: int) -> float:
        """The watermark by which tracks are ended. An idle partition holds it for their gap."""
        left_behind = self.left_behind(sensor)
        reached = [
            self._reached(sensor, number)
            for number, clock in self.of(sensor).items()
            if self.busy_seconds - self._last_heard(number, clock) <= gap / SECOND
            and number not in left_behind
        ]
        return min(reached, default=math.inf) - self.allowed_lateness

    def too_fast(self, sensor: str) -> set[int]:
        """The partitions to pause while a sensor's slowest one is read: watermark alignment."""
        reached = {number: self._reached(sensor, number) for number in self.partitions}
        slowest = min(self._holding(sensor), key=reached.__getitem__, default=None)
        if slowest is None or slowest not in self.behind:
            return set()
        limit = reached[slowest] + self.allowed_lateness
        return {number for number in reached if reached[number] > limit}

    def _restored(self, stored: Mapping[str, Sequence[int]]) -> dict[int, Clock]:
        clocks = {int(number): Clock(heard=self.busy_seconds) for number in stored}
        for number, times in stored.items():
            clocks[int(number)].add(times, self._now)
        return clocks

    def _set(self, number: int, clock: Clock, times: Indices) -> None:
        clock.add(times[-WINDOW:].tolist(), self._now)
        clock.silent_since, clock.heard = self._caught_up_on[number], self.busy_seconds

    def _follow(self, sensor: str, elapsed: float) -> bool:
        """Count for how long each of a sensor's clocks trails. Returns whether any is in use."""
        clocks = self.sensors[sensor]
        in_use = [n for n, clock in clocks.items() if clock.recent and not self._is_idle(n, clock)]
        if len(clocks) > 1:
            far_behind = self.newest(sensor) - self.gap
            for number, clock in clocks.items():
                if number not in in_use or clock.time >= far_behind:
                    clock.seconds_trailing = 0.0
                elif number not in self.behind:
                    clock.seconds_trailing += elapsed
        return bool(in_use)

    def _silence(self, number: int, clock: Clock) -> float:
        return self._caught_up_on[number] - clock.silent_since

    def _last_heard(self, number: int, clock: Clock) -> float:
        return max(clock.heard, self._last_behind[number])

    def _is_idle(self, number: int, clock: Clock) -> bool:
        return self._silence(number, clock) >= IDLE_SECONDS and number not in self.behind

    def _holding(self, sensor: str) -> list[int]:
        return [
            number
            for number, clock in self.of(sensor).items()
            if not self._is_idle(number, clock) and clock.seconds_trailing < TRAILING_SECONDS
        ]

    def _leading(self, sensor: str) -> Clock | None:
        """The sensor's fastest clock in use. Until one has settled, the slowest is the safest."""
        heard = {number: clock for number, clock in self.of(sensor).items() if clock.recent}
        if settled := {number: clock for number, clock in heard.items() if clock.is_settled}:
            in_use = [clock for n, clock in settled.items() if not self._is_idle(n, clock)]
            return max(in_use or settled.values(), key=lambda clock: clock.time)
        return min(heard.values(), key=lambda clock: clock.time, default=None)

    def _best_clock(self, sensor: str, number: int) -> Clock:
        """Where a sensor has not appeared, the partition's other messages speak for it."""
        clock = self.of(sensor)[number]
        return clock if clock.recent else self.partitions[number]

    def _reached(self, sensor: str, number: int) -> float:
        """The time up to which a partition has delivered a sensor's detections."""
        clock, whole = self._best_clock(sensor, number), self.partitions[number]
        if clock.is_settled:
            return clock.agreed
        return min(clock.time, whole.agreed) if whole.is_settled else -math.inf

    def _compare(self, number: int, messages: Mapping[str, MessageTimes]) -> None:
        """Look for a sensor whose latest messages came after much later ones of another sensor.

        Order of arrival is known within a partition, and between partitions only when all are read.
        """
        if len(self._active | messages.keys()) < 2:
            return
        before_this_read = {
            sensor: clock.time
            for sensor in self._active
            for other, clock in self.sensors[sensor].items()
            if clock.is_settled and self._silence(other, clock) < IDLE_SECONDS
            if other == number or (self._was_caught_up and self.is_caught_up)
        }
        ends = before_this_read | {sensor: int(each.times[-1]) for sensor, each in messages.items()}
        fastest = max(ends, key=ends.__getitem__)
        for sensor, (places, times) in messages.items():
            own = [time for time, _ in self.of(sensor)[number].recent] + times[-WINDOW:].tolist()
            if sensor == fastest or len(own) < MAJORITY:
                continue
            ahead = before_this_read.get(fastest, -math.inf)
            if (theirs := messages.get(fastest)) is not None:
                earlier = theirs.times[theirs.places <= places[-MAJORITY:][0]]
                ahead = earlier[-MAJORITY:].min() if len(earlier) >= MAJORITY else ahead
            difference = ahead - max(own[-MAJORITY:])
            if difference > self.allowed_lateness + 2 * JITTER:
                self.disagreement = fastest, sensor, difference / SECOND


def _stored(clocks: Mapping[int, Clock]) -> dict[str, list[int]]:
    return {str(number): [time for time, _ in each.recent] for number, each in clocks.items()}
