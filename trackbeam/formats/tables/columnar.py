"""Reads Parquet and Arrow IPC. A large file is split into parts, to be read in parallel."""

import contextlib
import functools
import mmap
import re
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from trackbeam.config import Config
from trackbeam.formats.tables import nested
from trackbeam.formats.tables.pieces import PIECE_ROWS, Piece, TableReader
from trackbeam.formats.tables.vocabulary import ADDRESSES, headers_for, is_among

PART_ROWS = 1_000_000


@dataclass(frozen=True)
class Part:
    """A run of row groups or record batches."""

    groups: range
    rows_before: int
    rows: int


class ColumnarReader(TableReader):
    """Columns have their own types, and a place is a row number from 1."""

    part: Part | None = None  # What `pieces` reads; None for everything.

    def __init__(self, top_level: pa.Schema) -> None:
        self._top_level, self._paths = top_level, nested.struct_fields(top_level)
        self.schema = pa.schema([*top_level, *((p, kind) for p, (kind, _) in self._paths.items())])
        self.names = self.schema.names

    def visible_names(self, config: Config) -> Sequence[str]:
        return nested.visible_names(self._top_level, config)

    def parts(self) -> list[Part]:
        """Parts of at least PART_ROWS rows, except the last. Empty if the file cannot be split."""
        parts, start, before, rows = [], 0, 0, 0
        sizes = self._group_sizes()
        for end, size in enumerate(sizes, 1):
            rows += size
            if rows >= PART_ROWS or end == len(sizes):
                parts.append(Part(range(start, end), before, rows))
                start, before, rows = end, before + rows, 0
        return parts

    def pieces(self, names: Sequence[str], rows: int = PIECE_ROWS) -> Iterator[Piece]:
        done = self.part.rows_before if self.part else 0
        stored = (self.names[self._paths[n][1][0]] if n in self._paths else n for n in names)
        for table in _gathered(self._batches(list(dict.fromkeys(stored)), rows), rows):
            if self._paths:
                table = nested.with_paths(table, names).select(names)
            yield Piece(table, np.arange(done + 1, done + 1 + len(table)))
            done += len(table)

    @abstractmethod
    def _group_sizes(self) -> list[int]: ...

    @abstractmethod
    def _batches(self, names: Sequence[str], rows: int) -> Iterator[pa.RecordBatch]: ...


class ParquetReader(ColumnarReader):
    description = "Parquet"

    def __init__(self, file: BinaryIO, path: str) -> None:
        # Buffered, so that a huge row group is not read whole.
        self._file = pq.ParquetFile(
            file, buffer_size=1 << 20, pre_buffer=False, page_checksum_verification=True
        )
        stored = self._file.schema_arrow
        self._in_path = _partition_ids(path, stored.names)
        super().__init__(pa.schema([*stored, *((name, pa.string()) for name in self._in_path)]))

    def _group_sizes(self) -> list[int]:
        metadata = self._file.metadata
        return [metadata.row_group(index).num_rows for index in range(metadata.num_row_groups)]

    def _batches(self, names: Sequence[str], rows: int) -> Iterator[pa.RecordBatch]:
        groups = self.part.groups if self.part else range(self._file.num_row_groups)
        stored = [name for name in names if name not in self._in_path]
        for batch in (
            self._file.iter_batches(rows, list(groups), stored, use_threads=False) if groups else ()
        ):
            for name, value in self._in_path.items():
                batch = batch.append_column(
                    name, pa.repeat(pa.scalar(value, pa.string()), len(batch))
                )
            yield batch


class ArrowReader(ColumnarReader):
    def __init__(self, file: BinaryIO, is_stream: bool) -> None:
        self._map = _mapped(file)
        self._source: Any = file if self._map is None else pa.py_buffer(self._map)
        self._stream = pa.ipc.open_stream(self._source) if is_stream else None
        self.description = "Arrow IPC stream" if is_stream else "Arrow IPC file"
        super().__init__((self._stream or pa.ipc.open_file(self._source)).schema)

    def _group_sizes(self) -> list[int]:
        return [] if self._stream else [len(batch) for batch in self._stored(self.names[:1])]

    def _batches(self, names: Sequence[str], rows: int) -> Iterator[pa.RecordBatch]:
        for stored in self._stream or self._stored(names):
            stored.validate()
            for start in range(0, len(stored), rows):
                batch = stored.select(names).slice(start, rows)
                batch.validate(full=True)  # Nothing else checks the offsets in a damaged file.
                yield batch
                # Release the pages that were read, so that memory does not grow with the file.
                if self._map is not None and hasattr(mmap, "MADV_DONTNEED") and len(batch) == rows:
                    self._map.madvise(mmap.MADV_DONTNEED)

    @functools.cached_property
    def _is_in_place(self) -> bool:
        """Whether batches are mere views of the mapped file, as when it is not compressed."""
        reader = pa.ipc.open_file(self._source)
        if self._map is None or not reader.num_record_batches:
            return False
        start, columns = self._source.address, reader.get_batch(0).columns
        buffers = (each for column in columns for each in column.buffers() if each and each.size)
        return all(0 <= each.address - start < len(self._map) for each in buffers)

    def _stored(self, names: Sequence[str]) -> Iterator[pa.RecordBatch]:
        # Choosing fields saves fetching or expanding the others, but it copies the chosen ones.
        included = [] if self._is_in_place else sorted(self.names.index(name) for name in names)
        options = pa.ipc.IpcReadOptions(included_fields=included, use_threads=False)
        reader = pa.ipc.open_file(self._source, options=options)
        groups = self.part.groups if self.part else range(reader.num_record_batches)
        return map(reader.get_batch, groups)


def _partition_ids(path: str, names: list[str]) -> dict[str, str | None]:
    """Ids that a partitioned data set holds only in folder names such as sensor_id=north."""
    folders = dict(re.findall(r"([^/\\=]+)=([^/\\]*)(?=[/\\])", path))
    own = [name for name in names if not is_among("track_id", name, ADDRESSES, "sacsic")]
    return {
        name: None if folders[name] == "__HIVE_DEFAULT_PARTITION__" else unquote(folders[name])
        for role in ("track_id", "sensor_id", "sac", "sic")
        if not headers_for(role, own)
        for name in headers_for(role, folders)
        if name not in names
    }


def _mapped(file: BinaryIO) -> mmap.mmap | None:
    """A local file as memory, so that one huge record batch need not be read whole."""
    with contextlib.suppress(OSError, ValueError, AttributeError):
        return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    return None


def _gathered(batches: Iterable[pa.RecordBatch], rows: int) -> Iterator[pa.Table]:
    """Joins small batches into tables of up to `rows` rows, as each piece has a fixed cost."""
    held: list[pa.RecordBatch] = []
    count = 0
    for batch in batches:
        if held and (count + len(batch) > rows or len(held) >= 10_000):
            yield pa.Table.from_batches(held).combine_chunks()
            held, count = [], 0
        held.append(batch)
        count += len(batch)
        if count >= rows:
            yield pa.Table.from_batches(held).combine_chunks()
            held, count = [], 0
    if count:
        yield pa.Table.from_batches(held).combine_chunks()
