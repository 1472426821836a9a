"""Decodes each partition's messages, and gives times of day their day."""

import datetime as dt
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from trackbeam.arrays import Floats, Indices
from trackbeam.config import Config
from trackbeam.formats.asterix import MessageReader, framing_name
from trackbeam.formats.messages import decode_messages
from trackbeam.formats.schema import Reading, microseconds
from trackbeam.queues.address import Address
from trackbeam.queues.interface import Messages
from trackbeam.streaming.event_time import WINDOW, Clocks
from trackbeam.times.times_of_day import DayClock
from trackbeam.times.units import DAY_MICROS, DAY_SECONDS, EPOCH_DAY, SECOND

AGREEMENT_SECONDS = 600.0  # How close a time of day must be to the broker's to take its day.
_SILENCE_SECONDS = 3600.0  # After a shorter one, the times of day alone tell the day.
_LAST_STAMP = 2.0**33
_UNDATED = (
    "The messages have times of day, and the broker's times do not tell the day, so they start on "
    "1970-01-01; a new job with --date would set it."
)


class _Days(DayClock):
    """Starts afresh on the day of an `expected` time that the next times of day agree with."""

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
                days = np.rint((expected - first) / DAY_SECONDS)
                if (np.abs(days * DAY_SECONDS + first - expected) <= AGREEMENT_SECONDS).any():
                    super().__init__(EPOCH_DAY + dt.timedelta(days=days[0]))
                    break
            self.expected = ()
        return super().timestamps(seconds, sensors, source, in_order=True)

    def take_notices(self) -> tuple[str, ...]:
        """A checkpoint's --date cannot change, and a step back gets the stream's own notice."""
        notices = [_UNDATED if "1970-01-01" in each else each for each in super().take_notices()]
        return tuple(each for each in notices if each == _UNDATED or "--date" not in each)


class Decoder:
    """Each partition keeps its own day, because one may be hours behind another."""

    def __init__(
        self, address: Address, config: Config, clocks: Clocks, state: Mapping[str, Any]
    ) -> None:
        framing_name(config.framing)  # A mistyped one would reject every message.
        self._address, self._config, self._clocks = address, config, clocks
        stored = {int(key): each for key, each in state.get("intake", {}).items()}
        self._days: dict[int, Any] = {n: _Days.from_dict(each["day"]) for n, each in stored.items()}
        self._asterix = {n: MessageReader(each["asterix"]) for n, each in stored.items()}
        # The broker's time and the event time of each partition's last detection, in seconds.
        self._last = {n: each["last"] for n, each in stored.items() if each.get("last")}
        # A job that a version 1 checkpoint began keeps its dates.
        self._by_broker = state.get("dated_by_broker", not stored and config.date is None)

    def to_dict(self) -> dict[str, Any]:
        partitions = {
            n: {"day": day.to_dict(), "asterix": self._asterix[n].to_dict()}
            | {"last": self._last.get(n)}
            for n, day in self._days.items()
        }
        return {"intake": partitions, "dated_by_broker": self._by_broker}

    def decode(self, partition: int, messages: Messages) -> Iterator[Reading]:
        if partition not in self._days:
            self._days[partition] = _Days(self._first_day(partition))
            self._asterix[partition] = MessageReader()
        source = str(self._address)
        if self._address.scheme == "kafka" or partition:
            source += f"/{partition}"
        day, asterix = self._days[partition], self._asterix[partition]
        stamps = np.array(messages.timestamps, float)
        stamps = np.where((stamps > 0) & (stamps < _LAST_STAMP), stamps, 0.0)
        # Messages that are decoded together must have come at about one time.
        periods = np.maximum.accumulate(stamps) // (AGREEMENT_SECONDS / 2)
        cuts = [0, *(np.flatnonzero(np.diff(periods)) + 1).tolist(), len(stamps)]
        for start, stop in itertools.pairwise(cuts if len(stamps) else ()):
            offsets = messages.offsets[start:stop]
            day.expected = self._expected(partition, stamps[start])
            values = messages.values[start:stop]
            reading = decode_messages(values, offsets, source, self._config, day, asterix)
            if len(last := reading.detections.slice(max(len(reading.detections) - 1, 0))):
                stamp = stamps[start + np.searchsorted(offsets, last["place"][0].as_py())]
                self._last[partition] = [stamp, microseconds(last)[0] / SECOND]
            yield reading

    def _expected(self, partition: int, stamp: float) -> tuple[float, ...]:
        """The time by the broker's clock, and by a sensor's that has run on through a silence."""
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
