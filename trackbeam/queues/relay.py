"""Sends each UDP datagram on to a queue, with its arrival time.

A radar cannot send a datagram again, so the relay never stops for a broker that has once answered.
One thread empties the socket into a buffer, and another sends from the buffer. What the broker
cannot take now stays in the buffer. What it will never take is counted and dropped.
"""

import contextlib
import itertools
import secrets
import threading
import time
import zlib
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from trackbeam.errors import TrackbeamError
from trackbeam.formats.nmea import is_nmea_message
from trackbeam.queues.interface import Outgoing, TooLargeError, UnavailableError, Writer
from trackbeam.queues.udp import Datagram, Listener

_OVERHEAD_BYTES = 256  # What Python spends on a held datagram, besides its content.
_BATCH = 2_000  # Datagrams that are sent before waiting for the broker to confirm them.
_POLL_SECONDS = 0.1
_RETRY_SECONDS = 0.25
_DRAIN_SECONDS = 1.0  # For what the kernel holds at a stop, as a busy feed never runs dry.
_FAREWELL_SECONDS = 10.0  # How long a stop waits for a broker that is away.


@dataclass(frozen=True)
class Counts:
    """received = sent + held + overflowed + too_large. The kernel's drops were never received."""

    received: int
    sent: int
    overflowed: int
    too_large: int
    kernel_drops: int | None

    @property
    def held(self) -> int:
        return self.received - self.sent - self.overflowed - self.too_large

    @property
    def dropped(self) -> int:
        return self.overflowed + self.too_large + (self.kernel_drops or 0)


class Buffer:
    """Datagrams that the broker has not confirmed. When it is full, new ones are dropped."""

    def __init__(self, limit_bytes: int) -> None:
        self._datagrams: deque[Datagram] = deque()
        self._room = limit_bytes
        self._changed = threading.Condition()
        self._received = self._sent = self._overflowed = self._too_large = 0

    def add(self, datagram: Datagram) -> None:
        with self._changed:
            self._received += 1
            if (size := len(datagram.value) + _OVERHEAD_BYTES) > self._room:
                self._overflowed += 1
                return
            self._room -= size
            self._datagrams.append(datagram)
            self._changed.notify()

    def oldest(self, wait: float) -> list[Datagram]:
        with self._changed:
            self._changed.wait_for(lambda: self._datagrams, wait)
            return list(itertools.islice(self._datagrams, _BATCH))

    def remove(self, count: int, too_large: int) -> None:
        """Make room for this many. All were sent, except those that were too large."""
        with self._changed:
            for _ in range(count):
                self._room += len(self._datagrams.popleft().value) + _OVERHEAD_BYTES
            self._sent += count - too_large
            self._too_large += too_large

    def counts(self, kernel_drops: int | None) -> Counts:
        with self._changed:
            return Counts(
                self._received, self._sent, self._overflowed, self._too_large, kernel_drops
            )


class Relay:
    def __init__(self, listener: Listener, writer: Writer, buffer_bytes: int) -> None:
        self._listener, self._writer, self._buffer = listener, writer, Buffer(buffer_bytes)
        self._serials = map(f"{secrets.token_hex(6)}-{{}}".format, itertools.count())
        self._in_flight = 0
        self._is_prepared = self._has_had_answer = False

    def counts(self) -> Counts:
        return self._buffer.counts(self._listener.kernel_drops())

    def run(self, stop: threading.Event, watch: Callable[[TrackbeamError | None], None]) -> None:
        """Until `stop` is set and all is sent. `watch` hears of each attempt, and its error."""
        with ThreadPoolExecutor(1) as thread, contextlib.ExitStack() as stack:
            stack.callback(stop.set)
            listening = thread.submit(self._listen, stop)
            while not listening.done():
                watch(self._forward())
            deadline = time.monotonic() + _FAREWELL_SECONDS
            while self.counts().held and time.monotonic() < deadline:
                held = self.counts().held
                watch(self._forward())
                if self.counts().held < held:
                    deadline = time.monotonic() + _FAREWELL_SECONDS
            listening.result()

    def _listen(self, stop: threading.Event) -> None:
        while not stop.is_set():
            if datagram := self._listener.receive(_POLL_SECONDS):
                self._buffer.add(datagram)
        deadline = time.monotonic() + _DRAIN_SECONDS
        while time.monotonic() < deadline and (datagram := self._listener.receive(0)):
            self._buffer.add(datagram)

    def _forward(self) -> TrackbeamError | None:
        try:
            self._send_oldest()
        except TooLargeError as error:
            self._forget_confirmed(error.count)
            return error
        except TrackbeamError as error:
            if not (self._has_had_answer or isinstance(error, UnavailableError)):
                raise  # Such as a wrong password, which is better mended before anything is held.
            self._forget_confirmed()
            self._is_prepared = False
            time.sleep(_RETRY_SECONDS)
            return error
        self._forget_confirmed()
        return None

    def _send_oldest(self) -> None:
        if not self._is_prepared:  # The topic may be missing, at first or after any failure.
            self._writer.prepare()
            self._is_prepared = self._has_had_answer = True
        if not self._in_flight and (datagrams := self._buffer.oldest(_POLL_SECONDS)):
            self._writer.send(list(map(self._message, datagrams)))
            self._in_flight = len(datagrams)
        if self._in_flight:
            self._writer.settle()

    def _forget_confirmed(self, too_large: int = 0) -> None:
        """The writer holds the rest of the batch itself, so only their number matters here."""
        left = self._writer.unconfirmed
        self._buffer.remove(self._in_flight - left, too_large)
        self._in_flight = left

    def _message(self, datagram: Datagram) -> Outgoing:
        """A sender keeps to one partition, and so to its order.

        On a ship the GPS, the gyro and the radar are separate senders whose sentences only make
        sense together, so all NMEA shares a partition.
        """
        value, sender, arrival = datagram
        home = 0 if is_nmea_message(value) else zlib.crc32(sender.encode())
        return Outgoing(value, home % self._writer.partitions, sender, next(self._serials), arrival)
