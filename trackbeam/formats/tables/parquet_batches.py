"""Reads Parquet in batches that fit in memory, however far its text expands.

Arrow decodes a given number of rows at once. A row group's metadata, and a look at its
dictionaries, show whether the usual number is safe. If not, a column of long texts is read as a
dictionary, so that each is held once, or else the group is read a few rows at a time.
"""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import BinaryIO, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from trackbeam.formats.tables import lengths
from trackbeam.formats.tables.bounded import PIECE_BYTES

_USUAL_BYTES = 256  # A full batch of values up to this size is no danger.
_USUAL_MEAN = 64  # A column with more bytes a value than this may hide some very long ones.
_FEW_ROWS = 64  # For values whose size cannot be told beforehand.
_LARGEST_DICTIONARY = 128 << 20


class _Plan(NamedTuple):
    rows: int
    as_dictionaries: tuple[int, ...]  # Columns, as Parquet numbers them.


class ParquetBatches:
    def __init__(self, file: BinaryIO) -> None:
        # Buffered, so that a huge row group is not read whole.
        self._open = functools.partial(
            pq.ParquetFile,
            file,
            buffer_size=1 << 20,
            pre_buffer=False,
            page_checksum_verification=True,
        )
        self.file = self._open()
        self._with_dictionaries: dict[tuple[int, ...], pq.ParquetFile] = {(): self.file}

    def read(
        self, groups: Iterable[int], names: Sequence[str], rows: int
    ) -> Iterator[pa.RecordBatch]:
        """Some columns of some row groups, up to `rows` rows at once."""
        schema, within = self.file.schema, tuple(f"{name}." for name in names)
        leaves = [
            at for at in range(len(schema)) if f"{schema.column(at).path}.".startswith(within)
        ]
        for plan, alike in itertools.groupby(groups, lambda group: self._plan(group, leaves, rows)):
            file = self._reading(plan.as_dictionaries)
            yield from file.iter_batches(plan.rows, list(alike), names, use_threads=False)

    def _reading(self, as_dictionaries: tuple[int, ...]) -> pq.ParquetFile:
        if as_dictionaries not in self._with_dictionaries:
            self._with_dictionaries[as_dictionaries] = self._open(
                metadata=self.file.metadata, read_dictionary=list(as_dictionaries)
            )
        return self._with_dictionaries[as_dictionaries]

    def _plan(self, group: int, leaves: Sequence[int], rows: int) -> _Plan:
        chunks, as_dictionaries = self.file.metadata.row_group(group), []
        for leaf in leaves:
            chunk, column = chunks.column(leaf), self.file.schema.column(leaf)
            longest, stored = max(column.length, 8), chunk.total_uncompressed_size
            if column.physical_type == "BYTE_ARRAY":
                is_bulky = stored > PIECE_BYTES + _USUAL_MEAN * chunk.num_values
                is_delta = "DELTA_BYTE_ARRAY" in chunk.encodings  # A text may repeat the last.
                has_dictionary = any("DICTIONARY" in each for each in chunk.encodings)
                if (
                    has_dictionary
                    and stored <= _LARGEST_DICTIONARY + _USUAL_MEAN * chunk.num_values
                ):
                    longest = self._longest_in_dictionary(group, leaf)
                is_top_level = column.path == column.name
                if longest > _USUAL_BYTES and is_top_level and not is_delta:
                    as_dictionaries.append(leaf)
                    continue
                if is_bulky or is_delta:
                    rows = min(rows, _FEW_ROWS)
            row_bytes = longest * chunk.num_values // max(chunks.num_rows, 1)  # A list has many.
            if row_bytes > _USUAL_BYTES:
                rows = min(rows, max(PIECE_BYTES // row_bytes, 1))
        return _Plan(rows, tuple(as_dictionaries))

    def _longest_in_dictionary(self, group: int, leaf: int) -> int:
        """Arrow reads a row group's whole dictionary along with its first row."""
        path = self.file.schema.column(leaf).path
        first = self._reading((leaf,)).iter_batches(1, [group], [path], use_threads=False)
        return max(
            (_longest(each) for batch in itertools.islice(first, 1) for each in batch), default=0
        )


def _longest(values: pa.Array) -> int:
    """Of the texts in an array's dictionaries, at any depth."""
    if pa.types.is_dictionary(values.type):
        return int(lengths.sizes(values.dictionary).max(initial=0))
    if pa.types.is_struct(values.type):
        return max(map(_longest, values.flatten()), default=0)
    return _longest(values.values) if hasattr(values, "values") else int(values.nbytes)
