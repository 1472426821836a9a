"""JSON Lines, and JSON arrays of any size."""

import contextlib
import itertools
import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from trackbeam.config import Config
from trackbeam.formats.tables.decoding import MAX_LINE_BYTES, Text
from trackbeam.formats.tables.headers import find_layout
from trackbeam.formats.tables.layout import Layout
from trackbeam.formats.tables.nested import flattened, needs_paths
from trackbeam.formats.tables.objects import Objects, loads, parse_json, to_column, values_called
from trackbeam.formats.tables.pieces import PIECE_ROWS, Piece, TableReader
from trackbeam.formats.tables.problems import InputError

_BATCH_ROWS = 50_000  # As Python objects, rows take some 500 bytes each.
_PROBED_ROWS = 2000  # Rows that are looked at to tell whether a file has nested keys.
_BETWEEN = re.compile(r"[\s,\ufeff]*")


def looks_like_json(start: str) -> bool:
    """Whether a text is JSON. Later lines count too, as a cut log may have a broken first line."""
    return bool(re.match(r'\s*(\{\s*["}]|\[\s*[{\]])', start)) or _has_object_lines(start)


def _has_object_lines(start: str) -> bool:
    lines = [line for line in start.splitlines()[:200] if line.strip()][:20]
    if not lines or lines[0].strip() in ("[", "{") or re.match(r"\s*\[.*[^\]\s]\s*$", lines[0]):
        return False
    for line in lines:
        with contextlib.suppress(ValueError, RecursionError):
            value = loads(line)
            if isinstance(value, dict) or (isinstance(value, list) and value and len(lines) > 1):
                return True
    return False


class JsonReader(TableReader):
    """A place is a line number in JSON Lines, and otherwise the number of the object."""

    def __init__(self, text: Text) -> None:
        first_line = text.start.lstrip().partition("\n")[0]
        by_line = _has_object_lines(text.start) or bool(
            re.match(r'\{\s*".*[^\s,{\[]\s*$', first_line)
        )
        self.description = "JSON Lines" if by_line else "JSON"
        batches = _line_batches(text) if by_line else _array_batches(text)
        first = next(batches, Objects())
        self.batches = itertools.chain([first], batches)
        self._is_nested = any(dict in map(type, row.values()) for row in first.rows[:_PROBED_ROWS])
        tops = list(map(tuple, first.rows))
        paths = [tuple(flattened(row)) for row in first.rows] if self._is_nested else tops
        self._shapes = Counter(zip(tops, paths, strict=True))
        self.names = list(dict.fromkeys(name for _, names in self._shapes for name in names))
        if first.broken and not first.rows:
            place, message, _ = first.broken[0]
            raise InputError(f"holds no JSON objects. At {place}: {message}")

    def visible_names(self, config: Config) -> Sequence[str]:
        return list(dict.fromkeys(key for keys in self._key_sets(config) for key in keys))

    def _key_sets(self, config: Config) -> Counter[tuple[str, ...]]:
        counts: Counter[tuple[str, ...]] = Counter()
        for (top, paths), count in self._shapes.items():
            counts[paths if paths != top and needs_paths(top, config) else top] += count
        return counts

    def layout(self, config: Config, ignored: frozenset[str] = frozenset()) -> Layout:
        """The layout of all the keys together, or else of the commonest set of keys that works."""
        try:
            return super().layout(config, ignored)
        except InputError:
            for keys, _ in self._key_sets(config).most_common(20):
                with contextlib.suppress(InputError):
                    return find_layout(keys, config, ignored)
            raise

    def pieces(self, names: Sequence[str], rows: int = PIECE_ROWS) -> Iterator[Piece]:
        for batch in self.batches:
            own = [{**flattened(r), **r} for r in batch.rows] if self._is_nested else batch.rows
            columns = {name: _column(values_called(own, name)) for name in names}
            yield Piece(pa.table(columns), np.array(batch.places, np.int64), batch.broken)


def _column(values: list[Any]) -> pa.Array:
    is_boolean = set(map(type, values)) - {type(None)} == {bool}
    return pa.array(values, pa.bool_()) if is_boolean else to_column(values)


def _line_batches(text: Text) -> Iterator[Objects]:
    for first, block in text.blocks():
        lines = block.split(b"\n")
        filled = (index for index, line in enumerate(lines) if line and not line.isspace())
        while indices := list(itertools.islice(filled, _BATCH_ROWS)):
            yield parse_json([lines[i] for i in indices], [first + i for i in indices])


def _array_batches(text: Text) -> Iterator[Objects]:
    values = enumerate(_values(text.characters()), 1)
    size = 2000  # Planning often reads no more.
    while batch := list(itertools.islice(values, size)):
        objects = Objects()
        for place, value in batch:
            objects.add(value, place)
        yield objects
        size = _BATCH_ROWS


def _values(chunks: Iterator[str]) -> Iterator[Any]:
    """The items of arrays, and objects that follow one another, without holding the whole text."""
    decode = json.JSONDecoder().raw_decode
    text, position, count, in_array = "", 0, 0, False
    for chunk in itertools.chain(chunks, [None]):
        text, position = text[position:] + (chunk or ""), 0
        # A value that starts before here ends within the text, or is past the limit.
        safe = len(text) if chunk is None else len(text) - MAX_LINE_BYTES
        while (position := _BETWEEN.match(text, position).end()) < safe:  # type: ignore[union-attr]
            if text[position] == "[]"[in_array]:
                position, in_array = position + 1, not in_array
                continue
            try:
                value, position = decode(text, position)
            except (ValueError, RecursionError):
                raise InputError(
                    f"is not valid JSON after {count:,} objects: the next is damaged, cut short "
                    f"or longer than the limit of {MAX_LINE_BYTES >> 20} MiB."
                ) from None
            count += 1
            yield value
    if in_array:
        raise InputError(f"is cut short: its JSON array is not closed after {count:,} objects.")
