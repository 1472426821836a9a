"""How far each sensor's event time has come, and which partitions hold it back.

Times are Unix microseconds. Durations are seconds, counted only while the broker answers.
"""

import math
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.lib.stride_tricks import sliding_window_view

from trackbeam.arrays import Indices
from trackbeam.formats.schema import microseconds
from trackbeam.times.units import SECOND
from trackbeam.tracking.keys import split_by

WINDOW = 5  # Messages that set a clock. Up to two may be wrong.
MAJORITY = WINDOW // 2 + 1
IDLE_SECONDS = 5.0  # A partition that has nothing of a sensor for this long stops holding it back.
RECOVERY_SECONDS = 10.0  # After an outage, producers need time to reconnect.
TRAILING_SECONDS = 30.0  # How long a partition more than --max-gap behind may hold the others.
REMEMBER_SECONDS = 3600.0  # How long, beyond --max-gap, a silent sensor or track is remembered.
_JITTER = SECOND  # By which event time may run ahead of the wall clock and still be keeping pace.
_LEEWAY = SECOND // 4  # By which the time that messages take to arrive may vary, at no cost.
_BUSY_PAUSE_SECONDS = 1.0  # This much of a pause between detections counts as busy.


class MessageTimes(NamedTuple):
    """The offset and the time of each message that has detections."""

    places: Indices
    times: Indices

    @classmethod
    def of(cls, detections: pa.Table) -> "MessageTimes":
        times, places = microseconds(detections), detections["place"].to_numpy()
        starts = np.flatnonzero(np.diff(places, prepend=-1))
        ends = np.maximum.reduceat(times, starts)
        # Those that will set a clock get a time near their end, which a few wild rows cannot move.
        for at, message in enumerate(reversed(np.split(times, starts[-WINDOW:])[1:]), 1):
            ends[-at] = np.sort(message)[(len(message) - 1) * 9 // 10]
        return cls(places[starts], ends)


@dataclass
class Clock:
    """The event time of a sensor on one partition, or of a whole partition."""

    silent: float = 0.0
    heard: float = 0.0  # The job's busy time at the latest message.
    trailing: float = 0.0
    # The event time and the arrival of each of the latest messages, and of the one that counts.
    recent: deque[tuple[int, float]] = field(default_factory=lambda: deque(maxlen=WINDOW))
    time: float = -math.inf
    set_at: float = 0.0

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
        """The clock is the window's median, or a later time that came as fast as time passes.

        Any time that was really seen is a safe clock. This one ignores a wild time, and follows
        a jump, forwards or back, once most of the window agrees.
        """
        self.recent.extend((time, now) for time in times)
        if self.is_settled:
            median, then = self._middle
            self.time, self.set_at = max(
                (time, arrival)
                for time, arrival in self.recent
                if time <= median + _JITTER + SECOND * max(arrival - then, 0.0)
            )
        elif self.recent:
            self.time, self.set_at = min(self.recent)

    def steps_back(self, times: Indices, step: int) -> bool:
        """Whether these next messages take the median back by more than `step`, at any point."""
        times = np.concatenate([np.array([time for time, _ in self.recent], np.int64), times])
        if len(times) < WINDOW or np.ptp(times) <= step:
            return False
        medians = np.sort(sliding_window_view(times, WINDOW))[:, -MAJORITY]
        return bool((medians < np.maximum.accumulate(medians) - step).any())


class Marks(NamedTuple):
    """How far a sensor's waiting detections may be released."""

    watermark: float  # Those before this have waited --max-delay in event time.
    # The same, had the clocks run on since their last messages. Up to here, it is enough to have
    # waited by the wall clock.
    projected: float


class Clocks:
    def __init__(self, max_delay: float, max_gap: float, state: Mapping[str, Any]) -> None:
        """Event times carry over a restart, in `state`; every wait begins again."""
        self.max_delay, self.max_gap = max_delay, max_gap
        self.delay, self.gap = math.ceil(max_delay * SECOND), round(max_gap * SECOND)
        self.step = max(self.gap, self.delay)  # A shorter step back is only disorder.
        self.busy: float = state.get("busy", 0.0)  # Runs while detections arrive.
        self.calm = 0.0  # Runs while the job has read all that there is.
        self.lead: tuple[str, str, float] | None = None  # A sensor, one behind it, and the seconds.
        self._now = self._recovering = 0.0
        self._was_calm = False
        self.partitions = self._restored(state.get("recent", {}))
        self.sensors = {
            sensor: self._restored(recent) for sensor, recent in state.get("sensors", {}).items()
        }
        self.behind = set(self.partitions)  # Those with messages that are not read yet.

    def to_dict(self) -> dict[str, Any]:
        def stored(clocks: Mapping[int, Clock]) -> dict[int, list[int]]:
            return {number: [time for time, _ in each.recent] for number, each in clocks.items()}

        sensors = {sensor: stored(clocks) for sensor, clocks in self.sensors.items()}
        return {"busy": self.busy, "recent": stored(self.partitions), "sensors": sensors}

    def of(self, sensor: str) -> dict[int, Clock]:
        """A sensor's clock on every partition. It may yet appear on any that is in use."""
        clocks = self.sensors.setdefault(sensor, {})
        if len(clocks) < len(self.partitions):
            for number, whole in self.partitions.items():
                clocks.setdefault(number, Clock(whole.silent, self.busy))
        return clocks

    def pass_time(self, elapsed: float, lag: Mapping[int, int], is_busy: bool) -> None:
        """Begin to take in one read, given each partition's unread messages."""
        self._now += elapsed
        if is_busy:
            pause = min((max(clock.silent, 0.0) for clock in self.partitions.values()), default=0.0)
            self.busy += elapsed + min(pause, _BUSY_PAUSE_SECONDS)
        self._was_calm, self.behind = self.is_calm, {number for number in lag if lag[number]}
        self.calm += elapsed * self.is_calm
        self._recovering = max(self._recovering - elapsed, 0.0)
        for number in lag:
            self.partitions.setdefault(number, Clock(heard=self.busy))
        for clocks in (self.partitions, *self.sensors.values()):
            for number, clock in clocks.items():
                if number in self.behind:
                    clock.heard = self.busy
                else:
                    clock.silent += elapsed
        for sensor, clocks in list(self.sensors.items()):
            far_behind = self.newest(sensor) - self.gap
            for number, clock in clocks.items():
                if not clock.recent or clock.time >= far_behind or self._is_idle(number, clock):
                    clock.trailing = 0.0
                elif number not in self.behind:
                    clock.trailing += elapsed
            heard = max((clock.heard for clock in clocks.values()), default=self.busy)
            if self.busy - heard > self.max_gap + REMEMBER_SECONDS:
                del self.sensors[sensor]

    def hear(self, number: int, detections: pa.Table, sensors: Mapping[str, pa.Table]) -> set[str]:
        """Take in a partition's rows, whole and by sensor. Returns those that stepped back."""
        whole = MessageTimes.of(detections)
        messages = {
            sensor: whole if len(sensors) == 1 else MessageTimes.of(rows)
            for sensor, rows in sensors.items()
        }
        if len(self.sensors.keys() | sensors.keys()) > 1 and self.lead is None:
            self._compare(number, messages)
        stepped_back = set()
        for sensor, (_, times) in messages.items():
            if self.of(sensor)[number].steps_back(times, self.step):
                stepped_back.add(sensor)
            self._set(self.sensors[sensor][number], times)
        self._set(self.partitions[number], whole.times)
        return stepped_back

    def interrupt(self) -> None:
        """The broker is away, so the silence says nothing about the sensors."""
        self._recovering = RECOVERY_SECONDS
        for clocks in (self.partitions, *self.sensors.values()):
            for clock in clocks.values():
                clock.silent = -RECOVERY_SECONDS

    @property
    def is_calm(self) -> bool:
        return bool(self.partitions) and not (self.behind or self._recovering)

    def is_idle(self, sensor: str) -> bool:
        return all(self._is_idle(number, clock) for number, clock in self.of(sensor).items())

    def newest(self, sensor: str) -> float:
        """A sensor's time on its fastest partition that is in use; -inf before any is known."""
        heard = {number: clock for number, clock in self.of(sensor).items() if clock.recent}
        if settled := {number: clock for number, clock in heard.items() if clock.is_settled}:
            in_use = [clock for n, clock in settled.items() if not self._is_idle(n, clock)]
            return max(clock.time for clock in in_use or settled.values())
        if heard:
            return min(clock.time for clock in heard.values())
        return max((clock.time for clock in self.partitions.values()), default=-math.inf)

    def left_behind(self, sensor: str) -> set[int]:
        """The partitions that no longer hold a sensor back, and so keep an order of their own."""
        return {n for n, clock in self.of(sensor).items() if clock.trailing >= TRAILING_SECONDS}

    def marks(self, sensor: str, alone: int | None = None) -> Marks:
        """Those of the partitions that hold a sensor back, or of one that was left behind."""
        holding = self._holding(sensor) if alone is None else [alone]
        watermark = min((self._reached(sensor, n) for n in holding), default=self.newest(sensor))
        clocks = (self._best_clock(sensor, number) for number in holding)
        now = min((c.time + SECOND * (self._now - c.set_at) for c in clocks), default=math.inf)
        return Marks(watermark - self.delay, now - self.delay + _LEEWAY)

    def too_fast(self, sensor: str) -> set[int]:
        """The partitions to pause while a sensor's slowest one is read."""
        reached = {number: self._reached(sensor, number) for number in self.partitions}
        slowest = min(self._holding(sensor), key=reached.__getitem__, default=None)
        if slowest is None or slowest not in self.behind:
            return set()
        return {number for number in reached if reached[number] > reached[slowest] + self.delay}

    def horizon(self, sensor: str) -> float:
        """A watermark for ending tracks. An idle partition holds it for all of --max-gap."""
        reached = [
            self._reached(sensor, number)
            for number, clock in self.of(sensor).items()
            if self.busy - clock.heard <= self.max_gap and clock.trailing < TRAILING_SECONDS
        ]
        return min(reached, default=math.inf) - self.delay

    def _restored(self, stored: Mapping[str, Sequence[int]]) -> dict[int, Clock]:
        clocks = {int(number): Clock(heard=self.busy) for number in stored}
        for number, times in stored.items():
            clocks[int(number)].add(times, self._now)
        return clocks

    def _set(self, clock: Clock, times: Indices) -> None:
        clock.add(times[-WINDOW:].tolist(), self._now)
        clock.silent, clock.heard = 0.0, self.busy

    def _is_idle(self, number: int, clock: Clock) -> bool:
        return clock.silent >= IDLE_SECONDS and number not in self.behind

    def _holding(self, sensor: str) -> list[int]:
        return [
            number
            for number, clock in self.of(sensor).items()
            if not self._is_idle(number, clock) and clock.trailing < TRAILING_SECONDS
        ]

    def _best_clock(self, sensor: str, number: int) -> Clock:
        """Where a sensor has not appeared, the partition's other messages speak for it."""
        clock = self.of(sensor)[number]
        return clock if clock.recent else self.partitions[number]

    def _reached(self, sensor: str, number: int) -> float:
        clock, whole = self._best_clock(sensor, number), self.partitions[number]
        if clock.is_settled:
            return clock.time
        return min(clock.time, whole.time) if whole.is_settled else -math.inf

    def _compare(self, number: int, messages: Mapping[str, MessageTimes]) -> None:
        """Look for a sensor whose latest messages came after much later ones of another's."""
        earlier = {
            sensor: clock.time
            for sensor, clocks in self.sensors.items()
            for other, clock in clocks.items()
            if clock.is_settled and clock.silent < IDLE_SECONDS
            if other == number or (self._was_calm and self.is_calm)
        }
        ends = earlier | {sensor: int(each.times[-1]) for sensor, each in messages.items()}
        first = max(ends, key=ends.__getitem__)
        for sensor, (places, times) in messages.items():
            own = [time for time, _ in self.of(sensor)[number].recent] + times[-WINDOW:].tolist()
            ahead = earlier.get(first, -math.inf)
            if first in messages:
                before = messages[first].times[messages[first].places <= places[-MAJORITY:][0]]
                ahead = before[-MAJORITY:].min() if len(before) >= MAJORITY else ahead
            lead = ahead - max(own[-MAJORITY:])
            if sensor != first and len(own) >= MAJORITY and lead > self.delay + 2 * _JITTER:
                self.lead = first, sensor, lead / SECOND


def by_sensor(detections: pa.Table) -> Iterator[tuple[str, pa.Table]]:
    """Each sensor's rows, in their order. Those that name no sensor are of the sensor ""."""
    if "sensor_id" not in detections.column_names:
        return iter([("", detections)])
    encoded = detections["sensor_id"].fill_null("").combine_chunks().dictionary_encode()
    names = encoded.dictionary.to_pylist()
    return ((names[code], rows) for code, rows in split_by(detections, encoded.indices.to_numpy()))
