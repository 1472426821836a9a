"""Sends a recording to a queue, in time order and at a chosen speed."""

import contextlib
import itertools
import math
import secrets
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trackbeam.aliases import Progress
from trackbeam.config import Config
from trackbeam.errors import TrackbeamError
from trackbeam.formats.asterix import recorded_blocks
from trackbeam.formats.files import plan_reads, read_task
from trackbeam.formats.messages import arrow_messages, json_messages
from trackbeam.formats.tables.layout import MARKS_HEADER
from trackbeam.formats.tables.opening import open_input
from trackbeam.output.spill import Spill
from trackbeam.output.storage import find_files, open_file
from trackbeam.output.summary import Tally
from trackbeam.queues import open_writer
from trackbeam.queues.address import Address
from trackbeam.queues.interface import (
    FIRST_CONTACT_SECONDS,
    Outgoing,
    TooLargeError,
    UnavailableError,
    Writer,
)
from trackbeam.schema.detections import KEPT_PREFIX, MARKS, join_tables, microseconds
from trackbeam.times.times_of_day import DATED, DayClock
from trackbeam.times.units import SECOND
from trackbeam.tracking.keys import split_by, stable_hashes

LONGEST_SILENCE_SECONDS = 600.0  # A longer gap in the recording is skipped, not waited out.
OUTAGE_SECONDS = 120.0  # How long to wait for a broker that takes nothing.
_STEP_SECONDS = 0.05  # Of wall time: what falls due within one step is sent together.
_STEP_ROWS = 20_000
_BUCKET_MICROSECONDS = 60 * SECOND

Files = Sequence[tuple[str, int]]
Routed = tuple[bytes, int, str, float | None]  # Value, partition, key and recorded time.


@dataclass
class Replayed:
    tally: Tally = field(default_factory=Tally)  # Rows read, and those that could not be sent.
    messages: int = 0  # That the broker has confirmed.
    too_large: int = 0  # Messages that it can never take.


def replay(
    inputs: Sequence[str],
    address: Address,
    config: Config,
    *,
    speed: float,
    encoding: str,
    partitions: int,
    progress: Progress,
    warn: Callable[[str], None] = lambda _: None,
) -> Replayed:
    files, result = find_files(inputs), Replayed()
    with contextlib.ExitStack() as stack:
        writer = stack.enter_context(contextlib.closing(open_writer(address, partitions)))
        sender = _Sender(writer, speed, warn)
        if encoding == "asterix":
            _send_blocks(files, config, sender)
        else:
            spill = stack.enter_context(Spill(tempfile.gettempdir()))
            result.tally = _read_by_minute(files, config, spill)
            for sent in _send_detections(spill, encoding, sender):
                progress("Sending", sent, spill.rows.total())
    result.messages, result.too_large = sender.confirmed, sender.too_large
    return result


class _Sender:
    """Holds each step back until its time, then waits for the broker to confirm it."""

    def __init__(self, writer: Writer, speed: float, warn: Callable[[str], None]) -> None:
        self._writer, self._speed, self._warn = writer, speed, warn
        self._told: set[type] = set()
        self._run = secrets.token_hex(4)
        self._event_time: float | None = None
        self._wall_time = 0.0
        self.step_seconds = _STEP_SECONDS * speed or np.inf
        self._count = self.too_large = 0

    @property
    def confirmed(self) -> int:
        return self._count - self.too_large - self._writer.unconfirmed

    def connect(self) -> int:
        """The number of partitions."""
        self._persist(self._writer.prepare, FIRST_CONTACT_SECONDS)
        return self._writer.partitions

    def send(self, event_time: float, messages: Iterable[Routed]) -> None:
        batch = [
            Outgoing(value, home, key, f"{self._run}-{number}", seconds)
            for number, (value, home, key, seconds) in enumerate(messages, self._count)
        ]
        self._wait_for(event_time)
        self._writer.send(batch)
        self._count += len(batch)
        try:
            self._persist(self._writer.settle, OUTAGE_SECONDS)
        except TrackbeamError as error:
            raise TrackbeamError(
                f"{error} It has confirmed {self.confirmed:,} messages, and the replay stops there."
            ) from None

    def _persist(self, request: Callable[[], None], seconds: float) -> None:
        """Try until the broker has taken nothing for that long."""
        confirmed, deadline = self.confirmed, time.monotonic() + seconds
        while True:
            try:
                return request()
            except TooLargeError as error:
                self.too_large += error.count
                self._tell_once(error, "Such messages are left out and counted.")
            except UnavailableError as error:
                if self.confirmed > confirmed:
                    confirmed, deadline = self.confirmed, time.monotonic() + seconds
                if time.monotonic() > deadline:
                    raise
                if self._count:
                    self._tell_once(error, f"Waiting for it, up to {seconds:.0f} s at a time.")
                time.sleep(0.25)

    def _tell_once(self, error: TrackbeamError, consequence: str) -> None:
        if type(error) not in self._told:
            self._told.add(type(error))
            self._warn(f"{error} {consequence}")

    def _wait_for(self, event_time: float) -> None:
        if self._event_time is None or abs(event_time - self._event_time) > LONGEST_SILENCE_SECONDS:
            self._event_time, self._wall_time = event_time, time.monotonic()
        elif self._speed and event_time > self._event_time:
            self._wall_time += (event_time - self._event_time) / self._speed
            self._event_time = event_time
            time.sleep(max(0.0, self._wall_time - time.monotonic()))


def _read_by_minute(files: Files, config: Config, spill: Spill) -> Tally:
    """Sort on disk, so that only one minute of a recording need fit in memory."""
    tally = Tally()
    for task in plan_reads(files, open_file, config).tasks:
        for reading in read_task(task, open_file, config):
            tally.add(Tally.of_reading(reading))
            tally.add(Tally.of_rejected(reading.rejected))
            minutes = microseconds(reading.detections) // _BUCKET_MICROSECONDS
            distinct, codes = np.unique(minutes, return_inverse=True)
            parts = split_by(_as_input(reading.detections), codes)
            spill.add(((int(distinct[code]), rows) for code, rows in parts), turn=0)
    if not spill.rows:
        tally.require_estimates()
    return tally


def _as_input(detections: pa.Table) -> pa.Table:
    """Checked detections under the names of the input columns."""
    columns: dict[str, pa.ChunkedArray] = {}
    for name in detections.drop_columns(["source", "place"]).column_names:
        header = MARKS_HEADER if name == MARKS else name.removeprefix(KEPT_PREFIX)
        columns.setdefault(header, detections[name])
    return pa.table(columns)


def _send_detections(spill: Spill, encoding: str, sender: _Sender) -> Iterator[int]:
    """Yields the number of rows in each step. A track keeps to one partition."""
    partitions = sender.connect()
    for minute in sorted(spill.rows):
        table = join_tables(list(spill.tables(minute))).sort_by("time")
        for name in {"sensor_x_m", "sensor_y_m"} & set(table.column_names):
            index = table.schema.get_field_index(name)
            table = table.set_column(index, name, table[name].fill_null(0.0))
        seconds, start = microseconds(table) / 1e6, 0
        while start < len(table):
            stop = int(np.searchsorted(seconds, seconds[start] + sender.step_seconds, "right"))
            rows = table.slice(start, min(stop - start, _STEP_ROWS))
            start += len(rows)
            sender.send(seconds[start - 1], _encoded(rows, encoding, partitions))
            yield len(rows)


def _encoded(rows: pa.Table, encoding: str, partitions: int) -> Iterable[Routed]:
    if MARKS_HEADER in rows.column_names and not pc.max(rows[MARKS_HEADER]).as_py():
        rows = rows.drop_columns(MARKS_HEADER)
    homes = (stable_hashes(rows["track_id"]) % partitions).astype(np.int64)
    if encoding == "json":
        keys = rows["track_id"].to_pylist()
        return zip(json_messages(rows), homes.tolist(), keys, itertools.repeat(None))
    return (
        (message, home, str(home), None)
        for home, own in split_by(rows, homes)
        for message in arrow_messages(own)
    )


def _send_blocks(files: Files, config: Config, sender: _Sender) -> None:
    """One data block a message, as recorded. A radar keeps to one partition."""
    for path, _ in files:
        with open_input(path, open_file, config) as opened:
            if not opened.is_asterix:
                raise TrackbeamError(f"--as asterix needs ASTERIX input, and {path} is not.")
    partitions, clock = sender.connect(), DayClock(config.date)
    for path, _ in files:
        with open_input(path, open_file, config) as opened:
            blocks = recorded_blocks(opened.content.stream, config, clock)
            for _, step in itertools.groupby(blocks, lambda each: each[0] // sender.step_seconds):
                while some := list(itertools.islice(step, _STEP_ROWS)):
                    sender.send(some[-1][0], (_routed(*each, partitions) for each in some))


def _routed(seconds: float, block: bytes, partitions: int) -> Routed:
    """The radar's SAC and SIC follow the first record's FSPEC, whose last byte is even."""
    end = next((at for at in range(3, len(block)) if not block[at] & 1), 0)
    sac, sic = block[end + 1 : end + 3].ljust(2, b"\0") if block[3:4] >= b"\x80" else (0, 0)
    # The broker's own time would date an old recording today.
    recorded = seconds if seconds >= DATED else math.nan
    return block, (sac + sic) % partitions, f"{sac}/{sic}", recorded
