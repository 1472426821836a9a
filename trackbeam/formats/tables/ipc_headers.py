"""What the headers of Arrow IPC say of a batch before it is read: its rows, and its full size.

A compressed batch can only be expanded whole, and pyarrow does not say beforehand how large that
will be. The headers are FlatBuffers, laid out by Arrow's Message.fbs and File.fbs.
"""

import contextlib
import struct
from collections.abc import Collection, Iterator
from typing import BinaryIO, NamedTuple

import pyarrow as pa

from trackbeam.formats.tables.compression import MAX_EXPANSION
from trackbeam.formats.tables.lengths import VIEWS
from trackbeam.formats.tables.problems import InputError

BATCH_ALLOWANCE = 1 << 30  # A batch may expand to this, however little of it is stored.
_BEST_COMPRESSION = 1 << 15  # Zstandard's, which is the better of Arrow's two.
_CONTINUATION = b"\xff" * 4
_DICTIONARY, _RECORD_BATCH = 2, 3  # Kinds of message.


class _Table(NamedTuple):
    """A FlatBuffers table. Its fields are known by their numbers in the schema."""

    data: bytes
    at: int

    def number(self, field: int, code: str) -> int:
        return _unpack(code, self.data, at) if (at := self._find(field)) else 0

    def table(self, field: int) -> "_Table | None":
        at = self._find(field)
        return _Table(self.data, at + _unpack("I", self.data, at)) if at else None

    def vector(self, field: int, code: str) -> list[tuple[int, ...]]:
        if (found := self.table(field)) is None:
            return []
        size = _unpack("I", self.data, found.at) * struct.calcsize(f"<{code}")
        return list(struct.iter_unpack(f"<{code}", self.data[found.at + 4 :][:size]))

    def _find(self, field: int) -> int:
        index, entry = self.at - _unpack("i", self.data, self.at), 4 + 2 * field
        is_listed = entry < _unpack("H", self.data, index)
        offset = _unpack("H", self.data, index + entry) if is_listed else 0
        return offset and self.at + offset


class Batch(NamedTuple):
    """A record batch, or the values of a dictionary."""

    header: _Table
    is_dictionary: bool
    rows: int
    is_compressed: bool
    body_at: int
    body_size: int


class IpcHeaders:
    """`file` must be able to seek, and is left where it was."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file

    def of_file(self) -> tuple[list[int], list[int]]:
        """Where the messages of an IPC file begin: its dictionaries, and its record batches."""
        with self._reading():
            end = self._file.seek(0, 2) - len(b"ARROW1") - 4
            size = _unpack("i", self._read(end, 4), 0)
            footer = _root(self._read(end - size, size))
            dictionaries, batches = (footer.vector(field, "qi4xq") for field in (2, 3))
        return [block[0] for block in dictionaries], [block[0] for block in batches]

    def of_stream(self) -> Iterator[Batch]:
        """A stream's batches, if they are compressed. Damage is left for Arrow to report."""
        at = 0
        with contextlib.suppress(pa.ArrowInvalid):
            while (batch := self.batch_at(at)).is_compressed or not at:
                yield batch
                at = batch.body_at + max(batch.body_size, 0)

    def batch_at(self, at: int) -> Batch:
        with self._reading():
            at += 4 * (self._read(at, 4) == _CONTINUATION)
            size = _unpack("I", self._read(at, 4), 0)
            message = _root(self._read(at + 4, size))
            kind, header = message.number(1, "B"), message.table(2) or message
            header = (header.table(1) if kind == _DICTIONARY else None) or header
            has_rows = kind in (_DICTIONARY, _RECORD_BATCH)
            rows = header.number(0, "q") if has_rows else 0
            is_compressed = has_rows and header.table(3) is not None
            body = at + 4 + size, message.number(3, "q")
            return Batch(header, kind == _DICTIONARY, rows, is_compressed, *body)

    def refuse_bomb(self, batch: Batch, schema: pa.Schema, columns: Collection[int]) -> None:
        """Raises an error if these columns of a batch would expand past the limit."""
        if not batch.is_compressed or batch.body_size * _BEST_COMPRESSION <= BATCH_ALLOWANCE:
            return
        with self._reading():
            buffers = batch.header.vector(2, "qq")
            if not batch.is_dictionary:
                extras = (count for (count,) in batch.header.vector(4, "q"))
                owners = [
                    at
                    for at, kind in enumerate(schema.types)
                    for _ in range(_buffers(kind, extras))
                ]
                buffers = [each for each, at in zip(buffers, owners, strict=False) if at in columns]
            # Each compressed buffer begins with its full size.
            starts = (batch.body_at + offset for offset, size in buffers if size)
            size = sum(max(_unpack("q", self._read(at, 8), 0), 0) for at in starts)
        if size > max(BATCH_ALLOWANCE, MAX_EXPANSION * batch.body_size):
            raise InputError(
                f"has a compressed batch that expands to {size >> 20:,} MiB, which is over "
                f"{MAX_EXPANSION} times its stored size and over the limit of "
                f"{BATCH_ALLOWANCE >> 20} MiB; if it is real data, write it in smaller batches."
            )

    def _read(self, at: int, size: int) -> bytes:
        if not 0 <= at <= at + size <= self._file.seek(0, 2):
            raise pa.ArrowInvalid("a header points outside the file")
        self._file.seek(at)
        return self._file.read(size)

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        before = self._file.tell()
        try:
            yield
        except struct.error:
            raise pa.ArrowInvalid("a header cannot be read") from None
        finally:
            self._file.seek(before)


def _buffers(kind: pa.DataType, extras: Iterator[int]) -> int:
    """How many buffers a column has in a batch. `extras` has the count of each column of views."""
    kind = getattr(kind, "storage_type", kind)
    own = kind.num_buffers
    if pa.types.is_null(kind) or pa.types.is_run_end_encoded(kind) or pa.types.is_union(kind):
        own -= 1  # These store no bitmap of nulls.
    elif kind in VIEWS:
        own += min(next(extras, 0), 1 << 20)
    return int(own + sum(_buffers(kind.field(at).type, extras) for at in range(kind.num_fields)))


def _root(data: bytes) -> _Table:
    return _Table(data, _unpack("I", data, 0))


def _unpack(code: str, data: bytes, at: int) -> int:
    return int(struct.unpack_from(f"<{code}", data, at)[0])
