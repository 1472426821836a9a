"""Queue messages (JSON, Arrow IPC, ASTERIX or NMEA) to detections, and tables to messages.

Each message's format is recognised from its first bytes, so a topic may mix them. A bad message
must never raise an error, or a stream would stop at the same offset on every restart. If a reader
does fail, the batch is halved until the message at fault is alone, and that one is rejected.
"""

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc

from trackbeam.config import Config
from trackbeam.errors import TrackbeamError
from trackbeam.formats.asterix import MessageReader
from trackbeam.formats.kept_values import kept_text
from trackbeam.formats.nmea import Log, is_nmea_message
from trackbeam.formats.normalise import check_rows, laid_out
from trackbeam.formats.rows import read_json
from trackbeam.formats.tables import lengths
from trackbeam.formats.tables.position_columns import NO_RANGE, are_plainly_bearings
from trackbeam.schema.detections import (
    KEPT_PREFIX,
    TIMESTAMP,
    Reading,
    join_tables,
    rejected_rows,
)
from trackbeam.schema.python_values import for_json, python_values
from trackbeam.times.times_of_day import DayClock

MAX_UNPACKED_BYTES = 64 << 20
MESSAGE_BYTES = 512 << 10  # Half of what Kafka and NATS take by default.
_RAW_BYTES = 10_000  # How much of an unreadable message goes into its rejected row.
_FEW_ROWS = 64
_ARROW_FILE, _ARROW_STREAM = b"ARROW1", b"\xff" * 4
_JSON, _ARROW, _ASTERIX, _NMEA = range(4)
_ESCAPED = r'["\\\x00-\x1f]'


@dataclass
class Readers:
    """What ASTERIX and NMEA carry from one message to the next, such as a ship's heading."""

    asterix: MessageReader = field(default_factory=MessageReader)
    nmea: Log = field(default_factory=Log)
    # The state from before a batch that mixes formats, which may have to be read again.
    saved: dict[str, Any] | None = None

    @classmethod
    def from_dict(cls, state: Mapping[str, Any]) -> "Readers":
        return cls(MessageReader(state.get("asterix")), Log(state.get("nmea")))

    def save(self) -> None:
        self.saved = self.saved or self.to_dict()

    def rewound(self) -> "Readers":
        return Readers.from_dict(self.saved) if self.saved else self

    def to_dict(self) -> dict[str, Any]:
        """The state as JSON values."""
        return {"asterix": self.asterix.to_dict(), "nmea": self.nmea.to_dict()}


def decode_messages(
    values: Sequence[bytes | None],
    offsets: Sequence[int],
    source: str,
    config: Config,
    clock: DayClock,
    readers: Readers | None = None,
    arrivals: Sequence[float] | None = None,
) -> Reading:
    """Rows in the order of their messages, with the offset as `place` and kept columns as text.

    `arrivals` are in Unix seconds, and give a time to NMEA sentences that have none.
    """
    messages = [value or b"" for value in values]
    arrivals = [np.nan] * len(messages) if arrivals is None else arrivals
    try:
        return _decode(messages, offsets, source, config, clock, readers, arrivals)
    except (ArithmeticError, LookupError, TypeError, ValueError, pa.ArrowException) as error:
        # Arrow's MemoryError is an ArrowException too, but is no fault of the message.
        if isinstance(error, MemoryError):
            raise
        if len(messages) == 1:
            return _unreadable(messages, offsets, source, f"cannot be read ({error}).")
    halves = slice(len(messages) // 2), slice(len(messages) // 2, None)
    return join_readings(
        [
            decode_messages(messages[h], offsets[h], source, config, clock, readers, arrivals[h])
            for h in halves
        ]
    )


def _decode(
    messages: list[bytes],
    offsets: Sequence[int],
    source: str,
    config: Config,
    clock: DayClock,
    readers: Readers | None,
    arrivals: Sequence[float],
) -> Reading:
    kinds = [_JSON if message[:2] == b'{"' else _kind(message, config) for message in messages]
    cuts = [0, *(np.flatnonzero(np.diff(kinds)) + 1).tolist(), len(kinds)] if kinds else []
    runs: dict[int, list[slice]] = {}
    for start, stop in itertools.pairwise(cuts):
        runs.setdefault(kinds[start], []).append(slice(start, stop))
    if readers and len(runs) > 1:
        readers.save()
    readings = []
    for kind, slices in runs.items():
        own = list(itertools.chain.from_iterable(messages[each] for each in slices))
        places = list(itertools.chain.from_iterable(offsets[each] for each in slices))
        if kind == _JSON:
            readings.append(read_json(own, config, source, places, clock))
        elif kind == _ARROW:
            readings += _read_arrow(own, places, source, config, clock)
        elif kind == _NMEA:
            times = list(itertools.chain.from_iterable(arrivals[each] for each in slices))
            log = readers.nmea if readers else Log()
            readings.append(log.read_messages(own, places, times, source, config, clock))
        else:
            asterix = readers.asterix if readers else MessageReader()
            readings.append(asterix.read(own, places, source, config, clock))
    return join_readings(readings)


def json_messages(table: pa.Table) -> list[bytes]:
    """One object a row. Times are ISO 8601, and numbers read back bit for bit."""
    if len(table) <= _FEW_ROWS:  # Arrow's fixed cost for each column would dominate.
        keys = [orjson.dumps(name) + b":" for name in table.column_names]
        rows = zip(*map(_few_json_values, table.columns), strict=True)
        return [b"{%b}" % b",".join(map(bytes.__add__, keys, row)) for row in rows]
    parts = []
    for index, name in enumerate(table.column_names):
        key = (b"," if index else b"{") + orjson.dumps(name) + b":"
        parts += [pa.scalar(key, pa.large_binary()), _json_values(table.column(index))]
    end, between = (pa.scalar(text, pa.large_binary()) for text in (b"}", b""))
    objects = pc.binary_join_element_wise(*parts, end, between)
    return list(objects.to_numpy(zero_copy_only=False))


def arrow_messages(table: pa.Table) -> Iterator[bytes]:
    """The rows in order, as IPC streams of at most about MESSAGE_BYTES."""
    if table.nbytes > MESSAGE_BYTES and len(table) > 1:
        yield from arrow_messages(table.slice(0, len(table) // 2))
        yield from arrow_messages(table.slice(len(table) // 2))
        return
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table.combine_chunks())
    yield sink.getvalue().to_pybytes()


def _few_json_values(column: pa.ChunkedArray) -> list[bytes]:
    if column.type in (pa.float64(), pa.string()):
        return list(map(orjson.dumps, column.to_pylist()))
    return list(_json_values(column).to_pylist())


def _json_values(column: pa.ChunkedArray) -> pa.Array:
    """Each value as JSON. Whole columns at once are several times faster than rows."""
    values = column.combine_chunks()
    if values.type == pa.float64() and len(values):
        numbers = orjson.dumps(values.to_numpy(False), option=orjson.OPT_SERIALIZE_NUMPY)
        texts = pc.split_pattern(pa.array([numbers[1:-1]], pa.large_binary()), ",").flatten()
    elif values.type == TIMESTAMP:
        plain = values.cast(pa.timestamp("us")).cast(pa.string())
        texts = pc.binary_join_element_wise('"', pc.replace_substring(plain, " ", "T"), 'Z"', "")
    elif values.type == pa.string() and not pc.match_substring_regex(values, _ESCAPED).true_count:
        texts = pc.binary_join_element_wise('"', values, '"', "")
    else:
        texts = pa.array([orjson.dumps(value, default=for_json) for value in values.to_pylist()])
    return texts.cast(pa.large_binary()).fill_null(b"null")


def _kind(message: bytes, config: Config) -> int:
    if message.startswith((_ARROW_STREAM, _ARROW_FILE)):
        return _ARROW
    if is_nmea_message(message):
        return _NMEA
    if config.framing is not None:  # Hex lines and some frames' headers look like text.
        return _ASTERIX
    # An ASTERIX block's second and third bytes are its length. Text has no byte below a tab, so
    # there they would give at least 0x900.
    length = int.from_bytes(message[1:3])
    is_text = message[:64].removeprefix(b"\xef\xbb\xbf").lstrip()[:1] in (b"{", b"[", b"")
    is_text = is_text or message[:64].decode("latin-1").isprintable()
    return _JSON if is_text and not 3 <= length < 0x900 else _ASTERIX


def _read_arrow(
    messages: Sequence[bytes], offsets: Sequence[int], source: str, config: Config, clock: DayClock
) -> Iterator[Reading]:
    opened = []
    for message, offset in zip(messages, offsets, strict=True):
        try:
            opened.append((_open_arrow(message), message, offset))
        except (pa.ArrowException, OSError, ValueError, MemoryError) as error:
            yield _unreadable([message], [offset], source, f"is not sound Arrow IPC ({error}).")
    # Checking costs much the same for one message as for many of one schema.
    for _, group in itertools.groupby(opened, lambda each: each[0].schema):
        tables, own, places = zip(*group, strict=True)
        try:
            table = pa.concat_tables(tables)
            table, layout = laid_out(table, config)
            if layout.implies_bearings and not are_plainly_bearings(layout.roles):
                raise TrackbeamError(NO_RANGE)
            rows = np.repeat(places, [len(each) for each in tables])
            yield check_rows(table, layout, config, source, rows, clock.for_rows(rows))
        except (TrackbeamError, pa.ArrowException, UnicodeError) as error:
            cause = str(error)
            cause = cause if cause[:1].islower() else f"cannot be used: {cause}"
            yield _unreadable(own, places, source, cause)


def _open_arrow(message: bytes) -> pa.Table:
    options = pa.ipc.IpcReadOptions(use_threads=False)
    if message.startswith(_ARROW_FILE):
        reader = pa.ipc.open_file(message, options=options)
        batches = map(reader.get_batch, range(reader.num_record_batches))
    else:
        reader = batches = pa.ipc.open_stream(message, options=options)
    kept, size = [], 0
    kinds = enumerate(reader.schema.types)
    varying = [
        at for at, kind in kinds if not (pa.types.is_primitive(kind) or kind in lengths.TEXT)
    ]
    for batch in batches:
        batch.validate(full=True)
        # A column of nulls takes no bytes, however long it is, and a dictionary's texts take few.
        size += max(batch.nbytes, len(batch) * 32)
        if size <= MAX_UNPACKED_BYTES:
            encoded = (batch.column(at) for at in varying)
            size += sum(int(lengths.sizes(column).sum()) for column in encoded)
        if size > MAX_UNPACKED_BYTES:
            raise ValueError(f"it unpacks to over the limit of {MAX_UNPACKED_BYTES >> 20} MiB")
        kept.append(batch)
    return pa.Table.from_batches(kept, reader.schema)


def _unreadable(
    messages: Sequence[bytes], offsets: Sequence[int], source: str, complaint: str
) -> Reading:
    columns = {
        "reason": "invalid",
        "message": f"The message {complaint}",
        "source": source,
        "place": list(offsets),
        "raw": [message[:_RAW_BYTES].hex() for message in messages],
    }
    return Reading(rejected=rejected_rows(len(messages), columns))


def join_readings(readings: Sequence[Reading]) -> Reading:
    """One reading, with its rows in the order of their messages."""
    whole = Reading(
        passed_over=sum((each.passed_over for each in readings), Counter()),
        notices=tuple(notice for each in readings for notice in each.notices),
    )
    if tables := [_with_kept_text(each.detections) for each in readings if len(each.detections)]:
        whole.detections = tables[0] if len(tables) == 1 else join_tables(tables).sort_by("place")
    if tables := [each.rejected for each in readings if len(each.rejected)]:
        whole.rejected = join_tables(tables).sort_by("place")
    return whole


def _with_kept_text(detections: pa.Table) -> pa.Table:
    """Turns kept columns to text, spelt as they would be had they come in JSON."""
    for index, spec in enumerate(detections.schema):
        if spec.name.startswith(KEPT_PREFIX) and spec.type != pa.string():
            column = detections.column(index)
            if pa.types.is_temporal(spec.type):  # Python's own types hold a narrower range.
                column = column.cast(pa.string())
            detections = detections.set_column(index, spec.name, kept_text(python_values(column)))
    return detections
