"""Reads CSV, TSV and the like.

Arrow's parser is fast, but one malformed line would stop it or swallow the lines after it. So a
pattern first picks the lines that are plainly one whole row each, and only those go to Arrow. The
rest are split in Python, and each is kept, rejected, or passed over as a comment or a repeated
header.
"""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from trackbeam.config import Config
from trackbeam.formats.tables import cells
from trackbeam.formats.tables.decoding import MAX_LINE_BYTES, Text
from trackbeam.formats.tables.dialects import (
    DELIMITERS,
    HEAD_LINES,
    find_dialect,
    named_header,
    split_fields,
    without_trailing_blanks,
)
from trackbeam.formats.tables.headers import count_required_roles
from trackbeam.formats.tables.layout import Layout
from trackbeam.formats.tables.pieces import PIECE_ROWS, Broken, Piece, TableReader
from trackbeam.formats.tables.problems import InputError

MAX_RECORD_LINES = 100  # Of one record, with line breaks inside its quotes.
_WIDEST_PATTERN = 300  # With more fields, a pattern for the whole line is slow.
_LINES_DIAGNOSED = 20_000  # Searched for a header that is too far down. More would be slow.
_NO_HEADER = (
    "has no header: its first row holds values. Name its columns by their numbers, from 1 to {}, "
    "as in --column time=1 --column track_id=2 --column range=3 --column azimuth=4, and give "
    "--range-unit and --azimuth-unit."
)
_NO_ID = pa.array(cells.NO_ID)
FLOAT_ID = r"^(0|[1-9]\d*)[.,]0+$"  # An integer id that was written as a float, such as 7.0.


class DelimitedReader(TableReader):
    """Every column is text, and a place is a line number."""

    def __init__(self, text: Text, config: Config) -> None:
        blocks, head, start = text.blocks(), [], b""
        for number, block in blocks:
            head.append((number, block))
            start += block
            if start.count(b"\n") >= HEAD_LINES or len(start) > MAX_LINE_BYTES:
                break
        lines = start[: MAX_LINE_BYTES + 1].split(b"\n", HEAD_LINES)[:-1]
        self._start, self._searched = start, len(lines)
        try:
            self.dialect = find_dialect([line.decode() for line in lines], config)
        except InputError:
            self._refuse_late_header(config, next(blocks, (0, b""))[1])
            raise
        self.names = self.dialect.names
        self.description = f"text separated by {DELIMITERS[self.dialect.delimiter]}"
        self.description += "" if self.dialect.has_header else ", with no header"
        self._blocks = itertools.chain(head, blocks)

    def layout(self, config: Config, ignored: frozenset[str] = frozenset()) -> Layout:
        try:
            return super().layout(config, ignored)
        except InputError:
            if count_required_roles(self.names, config) < 2:
                self._refuse_late_header(config)
                if not self.dialect.has_header:
                    raise InputError(_NO_HEADER.format(len(self.names))) from None
            raise

    def _refuse_late_header(self, config: Config, more: bytes = b"") -> None:
        """Searches further for a missing header, so that the error can say it is too far down."""
        lines = (self._start + more).split(b"\n", _LINES_DIAGNOSED)[self._searched : -1]
        if found := named_header([line.decode() for line in lines], config):
            raise InputError(
                f"has its header on line {self._searched + found[1] + 1:,}, but it must be within "
                f"the first {HEAD_LINES:,} lines and the first {MAX_LINE_BYTES >> 20} MiB: remove "
                "the lines above it."
            ) from None

    def pieces(self, names: Sequence[str], rows: int = PIECE_ROWS) -> Iterator[Piece]:
        wanted = {name: self.names.index(name) for name in names}
        following, held = self.dialect.first_line, b""
        for number, block in itertools.chain(self._blocks, [(following, b"")]):
            if block.isspace() and not held:
                following = max(following, number + block.count(b"\n"))
                continue
            first = following if held or not block else number
            lines = _lines(held + block).slice(following - first)
            held = b""
            while len(lines):
                batch = lines[: rows + MAX_RECORD_LINES]
                is_end = len(batch) == len(lines)
                piece, used = self._parse(batch, following, wanted, is_end and not block)
                following, lines = following + used, lines[used:]
                if used:
                    yield piece
                if is_end:
                    held = _bytes(lines).to_pybytes()
                    break

    def _parse(
        self, lines: pa.Array, first: int, wanted: dict[str, int], is_last: bool
    ) -> tuple[Piece, int]:
        """A piece, and how many lines it used. An unfinished quoted record is left for the next."""
        regular = self._regular(lines)
        piece = Piece(self._with_arrow(lines, regular, wanted), first + np.flatnonzero(regular))
        if regular.all():
            return piece, len(lines)
        filled = ~regular & cells.matches(lines, rf"[^\s{re.escape(self.dialect.delimiter)}]")
        others = dict(
            zip(np.flatnonzero(filled).tolist(), lines.filter(filled).to_pylist(), strict=True)
        )
        rows, places, used, done = [], [], len(lines), 0
        for index in others:
            if index < done:
                continue
            record, fields, done = self._record(index, others, regular, is_last)
            if done == index:
                used = index
                break
            if row := self._row(fields, Broken(first + index, "", record), piece):
                rows.append(row)
                places.append(first + index)
        if rows:
            columns = {name: [row[at] for row in rows] for name, at in wanted.items()}
            table = pa.concat_tables([piece.table, pa.table(columns, piece.table.schema)])
            every = np.concatenate([piece.places, places])
            order = np.argsort(every)
            piece.table, piece.places = table.take(order), every[order]
        return piece, used

    def _regular(self, lines: pa.Array) -> np.ndarray:
        """The lines that are one whole row each, with any quotes as RFC 4180 has them."""
        dialect = self.dialect
        if dialect.delimiter == " ":
            return np.zeros(len(lines), bool)
        mark, named = re.escape(dialect.delimiter), len(dialect.header)
        blanks = rf"{mark * (dialect.width - named)}\n$"
        if dialect.width <= _WIDEST_PATTERN:
            field = rf'("([^"]|"")*"|[^"{mark}\n]*)'
            regular = cells.matches(lines, rf"^({field}{mark}){{{named - 1}}}{field}{blanks}")
        else:
            regular = cells.matches(lines, rf'^[^"]*{blanks}')
            regular &= pc.count_substring(lines, dialect.delimiter).to_numpy() == dialect.width - 1
        starts = (re.escape(name) for name in dialect.header[:3] if len(name) < 200)
        repeated = "".join(rf' *"?{name}"? *{mark}' for name in starts)
        repeated = repeated if dialect.has_header else ""
        unusual = rf'^([\s"{mark}]*$|{repeated or "$"})'
        return regular & ~cells.matches(lines, unusual)

    def _with_arrow(self, lines: pa.Array, regular: np.ndarray, wanted: dict[str, int]) -> pa.Table:
        if not regular.any():
            return pa.schema([(name, pa.string()) for name in wanted]).empty_table()
        data = _bytes(lines if regular.all() else lines.filter(regular))
        included = [str(index) for index in wanted.values()]
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(
                column_names=[str(index) for index in range(self.dialect.width)],
                block_size=len(data) + 1,
                use_threads=False,
            ),
            pyarrow.csv.ParseOptions(delimiter=self.dialect.delimiter),
            pyarrow.csv.ConvertOptions(
                include_columns=included,
                column_types=dict.fromkeys(included, pa.string()),
                check_utf8=False,
            ),
        )
        return table.rename_columns(list(wanted))

    def _record(
        self, index: int, others: dict[int, str], regular: np.ndarray, is_last: bool
    ) -> tuple[str, list[str] | None, int]:
        """The text and fields of the record that starts at a line, and the index after it.

        A quoted field may span lines, but never one that is a whole row by itself, so a stray quote
        costs only its own line. The fields are None if the quote is not closed. If more input is
        needed to tell, `index` comes back unchanged.
        """
        delimiter, line = self.dialect.delimiter, others[index]
        fields = split_fields(line[:-1], delimiter)
        if fields is not None or line.count('"') % 2 == 0:
            return line[:-1], fields, index + 1
        record = line
        for after in range(index + 1, index + MAX_RECORD_LINES):
            if after == len(regular) and not is_last:
                return "", None, index
            if after == len(regular) or regular[after] or len(record) > MAX_LINE_BYTES:
                break
            more = others.get(after, "\n")
            if len(split_fields(more[:-1], delimiter) or ()) >= len(self.names) and (
                more.count('"') % 2 == 0
            ):
                break
            record += more
            if more.count('"') % 2:  # The open quote is closed, and no other is opened.
                fields = split_fields(record[:-1], delimiter) or []
                if len(without_trailing_blanks(fields)) <= len(self.names) <= len(fields):
                    return record[:-1], fields, after + 1
                break
        return line[:-1], None, index + 1

    def _row(self, fields: list[str] | None, line: Broken, piece: Piece) -> list[str] | None:
        """The fields if they make a row. Any other line, unless blank, is noted in `piece`."""
        filled = without_trailing_blanks(fields or ())
        if fields is not None and not filled:
            return None
        if self.dialect.has_header and filled == self.dialect.header:
            piece.passed_over += Counter({"repeated header lines": 1})
        elif fields is not None and len(filled) <= len(self.names) <= len(fields):
            return fields
        elif re.match(r"#(\s|#|$)", line.raw):
            piece.passed_over += Counter({"comment lines": 1})
        elif fields is None:
            piece.broken.append(line._replace(message="The line has a quote that is not closed."))
        else:
            count = len(fields) if len(fields) < len(self.names) else len(filled)
            model = "header" if self.dialect.has_header else "first row"
            message = f"The {model} has {len(self.names)} fields, but the line has {count}."
            piece.broken.append(line._replace(message=message))
        return None


def tidied(table: pa.Table, layout: Layout, float_ids: Sequence[str] = ()) -> pa.Table:
    """Trims ids and kept values, makes ids such as N/A null, and turns 7.0 to 7 in `float_ids`."""
    for name in {*layout.ids, *layout.kept.values()} & set(table.column_names):
        text = cells.read_ids(cells.plain(table[name]))[0]
        if name in layout.ids:
            text = pc.if_else(pc.is_in(text, _NO_ID), cells.NULL_TEXT, text)
        if name in float_ids:
            text = pc.replace_substring_regex(text, FLOAT_ID, r"\1")
        table = table.set_column(table.schema.get_field_index(name), name, text)
    return table


def _lines(block: bytes) -> pa.Array:
    """Each line with its line feed, without a copy."""
    ends = np.flatnonzero(np.frombuffer(block, np.uint8) == ord("\n"))
    offsets = np.zeros(len(ends) + 1, np.int32)
    np.add(ends, 1, out=offsets[1:], casting="unsafe")
    return pa.StringArray.from_buffers(len(ends), pa.py_buffer(offsets), pa.py_buffer(block))


def _bytes(lines: pa.Array) -> pa.Buffer:
    _, offsets, data = lines.buffers()
    start, end = np.frombuffer(offsets, np.int32)[[lines.offset, lines.offset + len(lines)]]
    return data.slice(int(start), int(end - start))
