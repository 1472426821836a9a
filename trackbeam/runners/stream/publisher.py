"""Sends committed estimates on to a queue, at least once.

The outbox numbers its rows, and remembers how many the broker has confirmed. A restart sends the
rest again. Each message's key is made from the job's id and its first row's number, so a message
that is sent twice has the same key both times.
"""

import time
from concurrent.futures import Future, ThreadPoolExecutor

import pyarrow as pa

from trackbeam.formats.cat062 import TrackNumbers
from trackbeam.output.stream_folder import StreamFolder
from trackbeam.queues.interface import Outgoing, UnavailableError, Writer
from trackbeam.runners.stream.outbox import Outbox
from trackbeam.streaming.job import StreamJob
from trackbeam.streaming.publishing import PROBE_SECONDS, SLICE_ROWS, Encoder

# What brokers take by default. Only a version 1 checkpoint can hold so large an estimate.
_LARGEST_BYTES = 1_000_000
_TOO_LARGE = "An estimate was too large for a message, so it is in the files but was not published."
# CAT062 track numbers are stored whole, so not at every tick. A crash can thus change the number of
# a track that began within this time, but only if its first choice of number was taken.
_NUMBERS_SECONDS = 2.0


class Publisher:
    """A thread does the sending, so that the next tick does not wait for the broker."""

    def __init__(
        self, job: StreamJob, writer: Writer, outbox: Outbox, folder: StreamFolder
    ) -> None:
        self.writer, self._outbox, self._job_id = writer, outbox, folder.job_id
        stored = outbox.track_numbers
        self._numbers = TrackNumbers.from_dict(stored) if stored else TrackNumbers()
        self._encoder = Encoder(job, folder.columns, self._numbers)
        self._keeps_numbers, self._next_save = job.publish_as == "asterix", 0.0
        self._is_one_row_each = job.publish_as == "json"
        self._thread = ThreadPoolExecutor(1)
        self._task: Future[None] | None = None
        self.notices: list[str] = []
        self._is_connected, self._last_contact = False, 0.0
        self._sent = outbox.published  # Rows given to the writer, confirmed or not.

    def publish(self, wait: bool) -> None:
        """Finish the previous call's work, and start on what is new. Raises UnavailableError."""
        self._finish()
        self._save_numbers(at_once=False)
        tables = self._outbox.tables_from(self._outbox.published_kind, self._outbox.published)
        if not (tables or wait) and time.monotonic() - self._last_contact >= PROBE_SECONDS:
            self._is_connected = False  # So that an outage shows even when the feed is quiet.
        is_in_doubt = not self._is_connected
        if tables or is_in_doubt:
            self._task = self._thread.submit(self._send, tables)
        if wait or is_in_doubt:
            self._finish()
            self._save_numbers(at_once=wait)

    def close(self) -> None:
        self._thread.shutdown()
        self.writer.close()

    def _finish(self) -> None:
        task, self._task = self._task, None
        if task is None:
            return
        try:
            task.result()
        except UnavailableError:
            # A job that is stopped now must not repeat what a full stream has already taken.
            if key := self.writer.oldest_unconfirmed:
                self._outbox.published = int(key.split("-")[1])  # See `_messages`.
            raise
        self._outbox.published, self._last_contact = self._sent, time.monotonic()

    def _save_numbers(self, at_once: bool) -> None:
        """The thread must be idle, because it changes them."""
        if self._keeps_numbers and (at_once or time.monotonic() >= self._next_save):
            self._outbox.keep_track_numbers(self._numbers.to_dict())
            self._next_save = time.monotonic() + _NUMBERS_SECONDS

    def _send(self, tables: list[tuple[int, pa.Table]]) -> None:
        was_connected, self._is_connected = self._is_connected, False
        if not was_connected:  # The topic may be missing, at first or after any failure.
            self.writer.prepare()
            self.writer.settle()
        for first, table in tables:
            while self._sent < first + len(table):
                rows = table.slice(self._sent - first, SLICE_ROWS)
                messages = self._messages(rows)
                fitting = [each for each in messages if len(each.value) <= _LARGEST_BYTES]
                if len(fitting) < len(messages):
                    self.notices = [_TOO_LARGE]
                self.writer.send(fitting)
                self._sent += len(rows)
                self.writer.settle()
        self._is_connected = True

    def _messages(self, rows: pa.Table) -> list[Outgoing]:
        encoded = self._encoder.messages(rows, self.writer.partitions)
        if self._is_one_row_each:
            keys = [f"{self._job_id}-{self._sent + row}" for row in range(len(encoded))]
        else:
            start = f"{self._job_id}-{self._sent}"
            keys = [f"{start}-{each.partition}-{piece}" for piece, each in enumerate(encoded)]
        return [Outgoing(*each, key, key) for each, key in zip(encoded, keys, strict=True)]
