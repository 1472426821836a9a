"""Sends each UDP datagram on to a queue, with its arrival time."""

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

from trackbeam.queues.interface import Outgoing, UnavailableError, Writer
from trackbeam.queues.udp import Datagram, Listener

_OVERHEAD_BYTES = 256  # What Python spends on a held datagram, besides its content.
_BATCH = 2_000
_POLL_SECONDS = 0.1
_RETRY_SECONDS = 0.25
_DRAIN_SECONDS = 1.0  # For what the kernel holds at a stop, as a busy feed never runs dry.
_FAREWELL_SECONDS = 10.0  # How long a stop waits for a broker that is away.


@dataclass(frozen=True)
class Counts:
    """received = sent + held + overflowed. The kernel's drops were never received."""

    received: int
    sent: int
    overflowed: int
    kernel_drops: int | None

    @property
    def held(self) -> int:
        return self.received - self.sent - self.overflowed


class Buffer:
    """Datagrams that the broker has not confirmed. When it is full, new ones are dropped."""

    def __init__(self, limit_bytes: int) -> None:
        self._datagrams: deque[Datagram] = deque()
        self._room = limit_bytes
        self._changed = threading.Condition()
        self._received = self._sent = self._overflowed = 0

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

    def confirm(self, count: int) -> None:
        with self._changed:
            for _ in range(count):
                self._room += len(self._datagrams.popleft().value) + _OVERHEAD_BYTES
            self._sent += count

    def counts(self, kernel_drops: int | None) -> Counts:
        with self._changed:
            return Counts(self._received, self._sent, self._overflowed, kernel_drops)


class Relay:
    """One thread empties the socket, so that no wait for the broker lets the kernel overflow."""

    def __init__(self, listener: Listener, writer: Writer, buffer_bytes: int) -> None:
        self._listener, self._writer, self._buffer = listener, writer, Buffer(buffer_bytes)
        self._serials = map(f"{secrets.token_hex(6)}-{{}}".format, itertools.count())
        self._in_flight = 0
        self._is_prepared = False

    def counts(self) -> Counts:
        return self._buffer.counts(self._listener.kernel_drops())

    def run(self, stop: threading.Event, watch: Callable[[UnavailableError | None], None]) -> None:
        """Until `stop` is set and all is sent. `watch` hears of each attempt, and its error."""
        with ThreadPoolExecutor(1) as thread, contextlib.ExitStack() as stack:
            stack.callback(stop.set)
            listening = thread.submit(self._listen, stop)
            while not listening.done():
                watch(self._forward())
            deadline = time.monotonic() + _FAREWELL_SECONDS
            while self.counts().held and time.monotonic() < deadline:
                watch(trouble := self._forward())
                if trouble is None:
                    deadline = time.monotonic() + _FAREWELL_SECONDS
            listening.result()

    def _listen(self, stop: threading.Event) -> None:
        while not stop.is_set():
            if datagram := self._listener.receive(_POLL_SECONDS):
                self._buffer.add(datagram)
        deadline = time.monotonic() + _DRAIN_SECONDS
        while time.monotonic() < deadline and (datagram := self._listener.receive(0)):
            self._buffer.add(datagram)

    def _forward(self) -> UnavailableError | None:
        try:
            if not self._is_prepared:  # The topic may be missing, at first or after any failure.
                self._writer.prepare()
                self._is_prepared = True
            if not self._in_flight and (datagrams := self._buffer.oldest(_POLL_SECONDS)):
                self._writer.send(list(map(self._message, datagrams)))
                self._in_flight = len(datagrams)
            if self._in_flight:
                self._writer.settle()
                self._buffer.confirm(self._in_flight)
                self._in_flight = 0
        except UnavailableError as error:
            self._is_prepared = False
            time.sleep(_RETRY_SECONDS)
            return error
        return None

    def _message(self, datagram: Datagram) -> Outgoing:
        """A sender keeps to one partition, and so to its order."""
        value, sender, arrival = datagram
        home = zlib.crc32(sender.encode()) % self._writer.partitions
        return Outgoing(value, home, sender, next(self._serials), arrival)
