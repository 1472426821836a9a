"""Keeps a piece of a Parquet or Arrow file small, however much text its rows hold.

A dictionary, a run or a view stores a text once for many rows, so a file of a few kilobytes can
stand for terabytes. A text that is too long for any use is cut short while it is still stored once.
The other rows are measured without being expanded, and a piece ends when it has enough bytes.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trackbeam.arrays import Mask
from trackbeam.formats.tables import lengths
from trackbeam.formats.tables.lengths import CUT, MAX_KEPT_BYTES, SHOWN

PIECE_BYTES = 32 << 20  # Of text. Checking a piece makes several copies.
_MOST_BATCHES = 10_000


class Bounded(NamedTuple):
    table: pa.Table
    cut: dict[str, Mask]  # By header, the rows whose text was cut short.
    size: int  # Bytes of text, once expanded.


def bounded_pieces(tables: Iterable[pa.Table], rows: int) -> Iterator[Bounded]:
    """The same rows, up to `rows` at once. Small tables are joined, as a piece has a fixed cost."""
    held: list[Bounded] = []
    count = size = 0
    for part in itertools.chain.from_iterable(map(_parts, tables)):
        is_full = count + len(part.table) > rows or size + part.size > PIECE_BYTES
        if held and (is_full or part.table.schema != held[0].table.schema):
            yield _joined(held)
            held, count, size = [], 0, 0
        held.append(part)
        count, size = count + len(part.table), size + part.size
        if count >= rows or len(held) >= _MOST_BATCHES:
            yield _joined(held)
            held, count, size = [], 0, 0
    if count:
        yield _joined(held)


def _parts(table: pa.Table) -> Iterator[Bounded]:
    """A table of one batch, in parts of about PIECE_BYTES."""
    if not len(table):
        return
    kinds = dict(enumerate(table.schema.types))
    kinds = {at: kind for at, kind in kinds.items() if not pa.types.is_primitive(kind)}
    is_plain = all(kind in lengths.TEXT for kind in kinds.values())
    if is_plain and (stored := table.get_total_buffer_size()) <= MAX_KEPT_BYTES:
        yield Bounded(table, {}, stored)
        return
    sizes, too_long = np.zeros(len(table), np.int64), {}
    for at, kind in kinds.items():
        own = lengths.sizes(table.column(at))
        if own.max() > MAX_KEPT_BYTES and _is_text(kind):
            too_long[at] = own > MAX_KEPT_BYTES
            own = np.where(too_long[at], SHOWN, own)
        sizes += own
    cuts = [0, len(table)]
    if sizes.sum() > PIECE_BYTES:
        cuts[1:1] = (np.flatnonzero(np.diff(np.cumsum(sizes) // PIECE_BYTES)) + 1).tolist()
    for start, stop in itertools.pairwise(cuts):
        part, cut = table.slice(start, stop - start), {}
        for at, rows in too_long.items():
            name = table.schema.names[at]
            part = part.set_column(at, name, _cut_short(part.column(at).chunk(0)))
            cut[name] = rows[start:stop]
        # What was cut off counts too. While small parts are held, the allocator cannot reuse the
        # large blocks that were freed between them.
        cut_off = table.get_total_buffer_size() if cut else 0
        yield Bounded(part, cut, int(sizes[start:stop].sum()) + cut_off)


def _joined(parts: list[Bounded]) -> Bounded:
    cut = {
        name: np.concatenate(
            [each.cut.get(name, np.zeros(len(each.table), bool)) for each in parts]
        )
        for name in sorted({name for each in parts for name in each.cut})
    }
    table = pa.concat_tables(each.table for each in parts).combine_chunks()
    return Bounded(table, cut, sum(each.size for each in parts))


def _is_text(kind: pa.DataType) -> bool:
    if pa.types.is_dictionary(kind) or pa.types.is_run_end_encoded(kind):
        return _is_text(kind.value_type)
    return kind in lengths.TEXT or kind in lengths.VIEWS


def _cut_short(values: pa.Array) -> pa.Array:
    """Text in which each value past the limit is only its beginning and an ellipsis."""
    kind = values.type
    if pa.types.is_run_end_encoded(kind):
        runs, distinct = lengths.runs_of(values)
        return _cut_short(distinct).take(runs)
    if pa.types.is_dictionary(kind):
        return _cut_short(values.dictionary).take(values.indices)
    too_long = lengths.sizes(values) > MAX_KEPT_BYTES
    if kind in lengths.VIEWS:
        views = lengths.views_of(values).copy()
        views[values.offset :, 0][too_long] = SHOWN
        buffers = [values.buffers()[0], pa.py_buffer(views), *values.buffers()[2:]]
        values = pa.Array.from_buffers(pa.binary_view(), len(values), buffers, offset=values.offset)
        kind = pa.large_string() if kind == pa.string_view() else pa.large_binary()
    text = values.cast(pa.large_binary())
    heads = pc.binary_slice(text, 0, SHOWN).filter(too_long).to_pylist()
    short = pa.array([head.decode(errors="ignore") + CUT for head in heads], pa.large_binary())
    # Copied, to let go of the room that Arrow sets aside for the whole of the old text.
    return pa.concat_arrays([pc.replace_with_mask(text, too_long, short)]).cast(kind)
