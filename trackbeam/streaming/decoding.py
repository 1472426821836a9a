"""Decodes each partition's messages, and gives a day to those that have only a time of day.

A message has a stamp: the time at which the relay received it, the recorded time that `replay`
sends with it, or else the broker's own. A stamp gives the day only if it agrees with the time of
day, because a broker's time says nothing about an old recording that is sent without one.

Each partition keeps a running day, as a file does. It is set from the stamp at the first message
and after a long silence. A message that is stamped long before those that preceded it is part of a
recording, sent in among live data. It takes its own stamp's day, and leaves the running day alone.
"""

import datetime as dt
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from trackbeam.arrays import Floats, Indices
from trackbeam.config import Config
from trackbeam.formats.asterix import framing_name
from trackbeam.formats.messages import Readers, decode_messages, join_readings
from trackbeam.queues.address import Address
from trackbeam.queues.interface import Messages
from trackbeam.schema.detections import Reading, microseconds
from trackbeam.streaming.event_time import WINDOW, Clocks
from trackbeam.times.times_of_day import DayClock, nearest, to_micros
from trackbeam.times.units import DAY_MICROS, DAY_SECONDS, EPOCH_DAY, SECOND

AGREEMENT_SECONDS = 600.0  # How close a time of day must be to the broker's to take its day.
# Stamps that are closer together than this are of one feed, whose times of day tell its day.
_SILENCE_SECONDS = 3600.0
_LAST_STAMP = 2.0**33  # The year 2242. A later stamp is corrupt.
_PERIOD_SECONDS = AGREEMENT_SECONDS / 2  # Messages are decoded together if stamped within one.
_UNDATED = (
    "The messages have times of day, and the broker's times do not tell the day, so they start on "
    "1970-01-01; a new job with --date would set it."
)


class _Days(DayClock):
    """A partition's running day. It moves to an `expected` time that the next ones agree with."""

    expected: tuple[float, ...] = ()  # In Unix seconds.

    def timestamps(
        self,
        seconds: Floats,
        sensors: pa.Array | pa.ChunkedArray | None = None,
        source: str = "the input",
        in_order: bool = True,
    ) -> Indices:
        if self.expected and len(
            first := seconds[(seconds >= 0) & (seconds < DAY_SECONDS)][:WINDOW]
        ):
            for expected in self.expected:
                times = nearest(first, expected)
                if (np.abs(times - expected) <= AGREEMENT_SECONDS).any():
                    super().__init__(EPOCH_DAY + dt.timedelta(days=times[0] // DAY_SECONDS))
                    break
            self.expected = ()
        return super().timestamps(seconds, sensors, source, in_order=True)

    def take_notices(self) -> tuple[str, ...]:
        """Drops a file's advice to use --date, as a stream has its own notice of a step back."""
        notices = [_UNDATED if "1970-01-01" in each else each for each in super().take_notices()]
        return tuple(each for each in notices if each == _UNDATED or "--date" not in each)


class _StampedDays(DayClock):
    """Dates times of day by one stamp. Those that disagree with it take the running day."""

    def __init__(self, stamp: float, running: DayClock) -> None:
        super().__init__()
        self._stamp, self._running = stamp, running

    def timestamps(
        self,
        seconds: Floats,
        sensors: pa.Array | pa.ChunkedArray | None = None,
        source: str = "the input",
        in_order: bool = True,
    ) -> Indices:
        times = nearest(seconds, self._stamp)
        agrees = np.abs(times - self._stamp) <= AGREEMENT_SECONDS
        others = self._running.timestamps(np.where(agrees, np.nan, seconds), sensors, source)
        return np.where(agrees, to_micros(times), others)

    def take_notices(self) -> tuple[str, ...]:
        return self._running.take_notices()


class Decoder:
    """Each partition keeps its own day, because one may be hours behind another."""

    def __init__(
        self, address: Address, config: Config, clocks: Clocks, state: Mapping[str, Any]
    ) -> None:
        framing_name(config.framing)  # A mistyped one would reject every message.
        self._address, self._config, self._clocks = address, config, clocks
        stored = {int(key): each for key, each in state.get("intake", {}).items()}
        self._days: dict[int, Any] = {n: _Days.from_dict(each["day"]) for n, each in stored.items()}
        self._readers = {n: Readers.from_dict(each) for n, each in stored.items()}
        # A recording has readers of its own, or its CAT002 times would mislead the live plots.
        self._recorded = {
            n: Readers.from_dict(each["recorded"])
            for n, each in stored.items()
            if "recorded" in each
        }
        # The broker's time and the event time of each partition's last detection, in seconds.
        self._last = {n: each["last"] for n, each in stored.items() if each.get("last")}
        self._by_broker = state.get("dated_by_broker", config.date is None)

    def to_dict(self) -> dict[str, Any]:
        partitions = {
            n: {"day": day.to_dict(), "last": self._last.get(n), **self._readers[n].to_dict()}
            | ({"recorded": self._recorded[n].to_dict()} if n in self._recorded else {})
            for n, day in self._days.items()
        }
        return {"intake": partitions, "dated_by_broker": self._by_broker}

    def decode(self, partition: int, messages: Messages) -> Iterator[Reading]:
        if partition not in self._days:
            self._days[partition] = _Days(self._first_day(partition))
            self._readers[partition] = Readers()
        source = str(self._address)
        if self._address.scheme == "kafka" or partition:
            source += f"/{partition}"
        stamps = np.array(messages.timestamps, float)
        stamps = np.where((stamps > 0) & (stamps < _LAST_STAMP), stamps, 0.0)
        newest = np.maximum(np.maximum.accumulate(stamps), self._last.get(partition, [0.0])[0])
        is_old = (stamps > 0) & (stamps < newest - _SILENCE_SECONDS)
        if not is_old.any():
            yield from self._decode_live(partition, messages, stamps, source)
            return
        live, old = np.flatnonzero(~is_old), np.flatnonzero(is_old)
        readings = list(self._decode_live(partition, _some(messages, live), stamps[live], source))
        readings += self._decode_old(partition, _some(messages, old), stamps[old], source)
        yield join_readings(readings)

    def _decode_live(
        self, partition: int, messages: Messages, stamps: Floats, source: str
    ) -> Iterator[Reading]:
        day, readers = self._days[partition], self._readers[partition]
        arrivals = np.where(stamps > 0, stamps, np.nan).tolist()
        for part in _periods(np.maximum.accumulate(stamps)):
            day.expected = self._expected(partition, stamps[part.start])
            values, offsets = messages.values[part], messages.offsets[part]
            reading = decode_messages(
                values, offsets, source, self._config, day, readers, arrivals[part]
            )
            if len(last := reading.detections.slice(max(len(reading.detections) - 1, 0))):
                stamp = stamps[part.start + np.searchsorted(offsets, last["place"][0].as_py())]
                self._last[partition] = [stamp, microseconds(last)[0] / SECOND]
            yield reading

    def _decode_old(
        self, partition: int, messages: Messages, stamps: Floats, source: str
    ) -> Iterator[Reading]:
        if partition not in self._recorded:
            self._recorded[partition] = Readers()
        readers = self._recorded[partition]
        for part in _periods(stamps):
            day = _StampedDays(stamps[part.start], self._days[partition])
            values, offsets = messages.values[part], messages.offsets[part]
            yield decode_messages(
                values, offsets, source, self._config, day, readers, stamps[part].tolist()
            )

    def _expected(self, partition: int, stamp: float) -> tuple[float, ...]:
        """What the time may be at a first message, or at one that ends a long silence.

        It may be the stamp itself, or the sensor's last time plus the length of the silence.
        """
        then, time = self._last.get(partition, (None, None))
        if not stamp or (then is not None and (not then or stamp - then < _SILENCE_SECONDS)):
            return ()
        times = (stamp,) * self._by_broker + (() if then is None else (time + stamp - then,))
        return tuple(each for each in times if 0 <= each < _LAST_STAMP)

    def _first_day(self, partition: int) -> dt.date | None:
        """--date, unless the partition was empty while the others ran on to a later day."""
        clocks = self._clocks
        newest = max((each.median for each in clocks.partitions.values()), default=-1)
        if partition in clocks.behind or partition not in clocks.partitions or newest < 0:
            return self._config.date
        return EPOCH_DAY + dt.timedelta(days=newest // DAY_MICROS)


def _periods(stamps: Floats) -> list[slice]:
    """Runs of messages that were stamped at about one time."""
    cuts = [0, *(np.flatnonzero(np.diff(stamps // _PERIOD_SECONDS)) + 1).tolist(), len(stamps)]
    return [slice(start, stop) for start, stop in itertools.pairwise(cuts) if stop > start]


def _some(messages: Messages, rows: Indices) -> Messages:
    return Messages([messages.values[row] for row in rows], [messages.offsets[row] for row in rows])
