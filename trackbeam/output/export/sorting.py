"""An external merge sort, for more rows than fit in memory.

Rows are gathered into runs of a fixed size, and each run is sorted and written to a temporary file.
The runs are then merged, with only a small block of each in memory. Whenever many runs of one size
have piled up, they are merged into one longer run, so that few files are open at once.
"""

import bisect
import contextlib
import itertools
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa

from trackbeam.output.storage import explained

_PLACE = "\0place"  # Breaks ties, so that rows with equal keys keep their order.
_MOST_CHUNKS = 256  # Tiny tables are joined when there are this many.


class Sizes(NamedTuple):
    run_bytes: int = 16 << 20  # Sorted in memory at once.
    block_bytes: int = 1 << 17  # One or two are held of each run while merging.
    runs: int = 64  # So many of one size are merged into one.


def sorted_on_disk(
    pieces: Iterable[pa.Table], keys: Sequence[str], scratch: str, sizes: Sizes | None = None
) -> Iterator[pa.Table]:
    """The rows in a stable order by these columns, which have no nulls. No table is empty."""
    keys, sizes = (*keys, _PLACE), sizes or Sizes()
    with contextlib.ExitStack() as files:
        levels: list[list[IO[bytes]]] = []

        def store(tables: Iterable[pa.Table], level: int) -> None:
            if level == len(levels):
                levels.append([])
            with explained(f"write temporary data in {scratch} (TMPDIR chooses another place)"):
                run = files.enter_context(tempfile.TemporaryFile(dir=scratch))
                _write_run(tables, run, sizes.block_bytes)
            levels[level].append(run)
            if len(levels[level]) == sizes.runs:
                full, levels[level] = levels[level], []
                store(_merged(full, keys), level + 1)

        for table in gathered(_numbered(pieces), sizes.run_bytes):
            store([_sorted(table, keys)], 0)
        for table in _merged(list(itertools.chain(*levels)), keys):
            yield table.drop_columns(_PLACE)


def _numbered(pieces: Iterable[pa.Table]) -> Iterator[pa.Table]:
    count = 0
    for piece in filter(len, pieces):
        yield piece.append_column(_PLACE, pa.array(np.arange(count, count + len(piece))))
        count += len(piece)


def gathered(pieces: Iterable[pa.Table], least_bytes: int) -> Iterator[pa.Table]:
    """The same rows, in tables of at least this size but for the last."""
    held, size, loose = [], 0, 0
    for piece in pieces:
        held.append(piece)
        size, loose = size + piece.nbytes, loose + 1
        if size >= least_bytes:
            yield pa.concat_tables(held)
            held, size, loose = [], 0, 0
        elif loose == _MOST_CHUNKS:  # Each table costs memory besides its rows.
            held[-loose:], loose = [pa.concat_tables(held[-loose:]).combine_chunks()], 0
    if held:
        yield pa.concat_tables(held)


def _sorted(table: pa.Table, keys: Sequence[str]) -> pa.Table:
    return table.combine_chunks().sort_by([(name, "ascending") for name in keys])


def _write_run(tables: Iterable[pa.Table], run: IO[bytes], block_bytes: int) -> None:
    first = next(tables := iter(tables))
    with pa.ipc.new_stream(run, first.schema) as writer:
        for table in itertools.chain([first], tables):
            writer.write_table(table, max(len(table) * block_bytes // table.nbytes, 1))
    run.seek(0)


class _Cursor:
    """The next rows of a run. It holds at least a block, so that a merge takes large steps."""

    def __init__(self, run: IO[bytes], keys: Sequence[str]) -> None:
        self._run, self._keys = run, keys
        self._blocks = pa.ipc.open_stream(run)
        self.rows = self._blocks.schema.empty_table()
        self._least = 1
        self._fill()

    def key(self, row: int) -> tuple[Any, ...]:
        cells = (self.rows[name][row] for name in self._keys)
        return tuple(it.value if pa.types.is_timestamp(it.type) else it.as_py() for it in cells)

    def take_through(self, limit: tuple[Any, ...]) -> pa.Table | None:
        if self.key(0) > limit:
            return None
        count = bisect.bisect(range(len(self.rows)), limit, key=self.key)
        taken, self.rows = self.rows[:count], self.rows[count:]
        self._fill()
        return taken

    def _fill(self) -> None:
        while len(self.rows) < self._least and not self._run.closed:
            if (block := next(self._blocks, None)) is None:
                self._run.close()  # This frees its space on disk.
            else:
                self._least = max(self._least, len(block))
                self.rows = pa.Table.from_batches([*filter(len, self.rows.to_batches()), block])


def _merged(runs: Sequence[IO[bytes]], keys: Sequence[str]) -> Iterator[pa.Table]:
    """The runs' rows in order, a table at a time.

    Each cursor holds the next rows of its run. No unread row can come before the last held row of
    any cursor, so every held row up to the lowest of those can be given out.
    """
    cursors = [_Cursor(run, keys) for run in runs]
    while cursors := [cursor for cursor in cursors if len(cursor.rows)]:
        limit = min(cursor.key(-1) for cursor in cursors)
        due = [rows for cursor in cursors if (rows := cursor.take_through(limit)) is not None]
        yield _sorted(pa.concat_tables(due), keys) if len(due) > 1 else due[0]
