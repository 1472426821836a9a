"""JSON messages and Python rows to checked detections. Each row is read as if it came alone.

Rows may have different keys, so each set of keys gets its own layout. Checking rows one by one
would be slow, so those with compatible layouts are grouped into an Arrow table and checked
together. Meanwhile a row's `place` holds its index, by which `_assemble` restores the input's order
and true places.
"""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from trackbeam.config import Config
from trackbeam.formats.kept_values import kept_text
from trackbeam.formats.normalise import check_rows
from trackbeam.formats.tables import cells, headers, nested
from trackbeam.formats.tables.empty import find_rivals, has_empty_value, is_empty_value
from trackbeam.formats.tables.kept import with_kept_types
from trackbeam.formats.tables.layout import NO_COLUMN, Layout
from trackbeam.formats.tables.lengths import cut_values
from trackbeam.formats.tables.objects import (
    Objects,
    parse_json,
    to_column,
    to_ids,
    to_json,
    to_text,
    values_called,
)
from trackbeam.formats.tables.pieces import Broken, rejected_whole
from trackbeam.formats.tables.position_columns import NO_RANGE, are_plainly_bearings
from trackbeam.formats.tables.problems import InputError
from trackbeam.formats.tables.row_check import TOO_LONG
from trackbeam.formats.tables.vocabulary import headers_called, headers_for
from trackbeam.schema.detections import DETECTIONS, KEPT_PREFIX, NO_REJECTED, Reading, join_tables
from trackbeam.times.times_of_day import DayClock

Places = Sequence[int] | np.ndarray
Rows = Sequence[Mapping[str, Any]]
Keys = tuple[Any, ...]
_COARSE = "is a float32, which is too coarse for a time of that size."
_AMONG_PLOTS = (
    "The row has no range column, unlike the file's first rows: if it is a bearing, add "
    "--bearings; if it is a fix, add --fixes."
)
# Rows that lack one of these can share a table with rows that have it.
_NULLABLE_ROLES = {
    "height",
    "sensor_id",
    "range_sigma",
    "azimuth_sigma",
    "callsign",
    "marks",
    "new_track",
    "end_of_track",
    "received",
    "address",
    "position_sigma",
    "range_rate",
    "range_rate_sigma",
}


def read_json(
    messages: Sequence[bytes | str],
    config: Config,
    source: str,
    places: Places,
    clock: DayClock | None = None,
    kept: pa.Schema | None = None,
) -> Reading:
    """Each message is an object or an array of them. Kept columns are text unless `kept` says."""
    objects = parse_json(messages, np.asarray(places).tolist())
    return _typed(check_objects(objects, config, source, clock), kept)


def read_rows(
    rows: Sequence[Mapping[str, Any]],
    config: Config,
    source: str,
    places: Places | None = None,
    clock: DayClock | None = None,
    kept: pa.Schema | None = None,
) -> Reading:
    """The same for dictionaries, whose values may also be datetimes or NumPy scalars."""
    numbers = list(range(1, len(rows) + 1)) if places is None else np.asarray(places).tolist()
    objects = Objects(list(rows), numbers)
    if not set(map(type, rows)) <= {dict}:
        objects = Objects()
        for row, place in zip(rows, numbers, strict=True):
            objects.add([row], place)
    return _typed(check_objects(objects, config, source, clock), kept)


def names_track(row: Mapping[str, Any], config: Config) -> bool:
    """Whether a row has a field for the track's id, be it empty or not."""
    if nested.needs_paths(row, config):
        row = nested.flattened(row)
    return has_track_header(tuple(row), config.columns.get("track_id"))


@functools.lru_cache(maxsize=256)
def has_track_header(keys: Keys, chosen: str | None) -> bool:
    names = [key for key in keys if isinstance(key, str)]
    return bool(headers_called(chosen, names) if chosen else headers_for("track_id", names))


def _typed(reading: Reading, kept: pa.Schema | None) -> Reading:
    if kept:
        reading.detections = with_kept_types(reading.detections, kept)
    return reading


@dataclass
class _Group:
    """Rows whose layouts are compatible, so that they can be checked as one table."""

    layout: Layout
    indices: list[int]

    def admits(self, other: Layout) -> bool:
        own = self.layout
        return (
            (own.ways, own.is_replayed) == (other.ways, other.is_replayed)
            and own.spare_heights == other.spare_heights
            and own.unused_heights == other.unused_heights
            and all(
                own.roles.get(role) == other.roles.get(role)
                for role in own.roles.keys() | other.roles.keys()
                if role not in _NULLABLE_ROLES or (role in own.roles and role in other.roles)
            )
        )

    def add(self, other: Layout, indices: list[int]) -> None:
        roles, notices = {**self.layout.roles, **other.roles}, self.layout.notices + other.notices
        self.layout = dataclasses.replace(self.layout, roles=roles, notices=notices)
        self.indices += indices


def check_objects(
    objects: Objects,
    config: Config,
    source: str,
    clock: DayClock | None = None,
    expected: Sequence[str] = (),
    decimals: Mapping[str, str] | None = None,
    ignored: frozenset[str] | None = None,
    plots_only: bool = False,
) -> Reading:
    """Checks rows, keeping their order. A row that lacks an `expected` key has it as null.

    For a file, `ignored` has the keys that are passed over in every row. Without it, each row
    passes over its own empty keys. In a radar's file, `plots_only` rejects any other kind of row.
    """
    clock, decimals = clock or DayClock(config.date), decimals or {}
    rows, by_keys = _by_keys(objects.rows, config)
    groups, refused = _group(rows, by_keys, config, expected, ignored, plots_only)
    readings = []
    for group in groups:
        indices, layout = sorted(group.indices), group.layout
        own = rows if len(indices) == len(rows) else [rows[index] for index in indices]
        columns, usable = {}, np.ones(len(own), bool)
        for name in layout.ids:
            columns[name], unusable = to_ids([row.get(name) for row in own])
            usable[unusable] = False
            refused |= {indices[at]: f"{name} is not text or an integer." for at in unusable}
        for name in (name for name in layout.names if name not in columns):
            values = [row.get(name) for row in own]
            columns[name] = to_column(values, config.decimal or decimals.get(name, "."))
            if name == layout.roles["time"].name and columns[name].type == pa.string():
                refused |= {indices[at]: f"{name} {_COARSE}" for at in _coarse(values, usable)}
        if config.keep:
            whole = [objects.rows[index] for index in indices]
            kept = {name: KEPT_PREFIX + name for name in config.keep}
            columns |= {kept[name]: kept_text(values_called(whole, name)) for name in kept}
            layout = dataclasses.replace(layout, kept=kept)
        table = pa.Table.from_arrays(list(columns.values()), list(columns))
        places = np.array(indices)[usable]
        table = table if usable.all() else table.filter(usable)
        own_clock = clock.for_rows(places, objects.places)
        readings.append(check_rows(table, layout, config, source, places, own_clock, decimals))
    broken = [Broken(index, message, "") for index, message in refused.items()]
    return _assemble(readings, broken, objects, config, source)


def _coarse(times: list[Any], usable: np.ndarray) -> list[int]:
    """The indices of float32 times too large to hold whole seconds. Clears them in `usable`."""
    if np.float32 not in map(type, times):
        return []
    found = [at for at, time in enumerate(times) if type(time) is np.float32 and abs(time) >= 2**24]
    usable[found] = False
    return found


def _by_keys(rows: Rows, config: Config) -> tuple[Rows, dict[Keys, list[int]]]:
    """The rows, flattened where they must be, and the indices of those with each set of keys."""
    by_keys = defaultdict(list)
    for index, keys in enumerate(map(tuple, rows)):
        by_keys[keys].append(index)
    deep = [keys for keys in by_keys if nested.needs_paths(keys, config)]
    if not deep:
        return rows, by_keys
    flat = list(rows)
    for index in sorted(index for keys in deep for index in by_keys.pop(keys)):
        flat[index] = nested.flattened(rows[index])
        by_keys[tuple(flat[index])].append(index)
    return flat, dict(sorted(by_keys.items(), key=lambda item: item[1][0]))


def _group(
    rows: Rows,
    by_keys: dict[Keys, list[int]],
    config: Config,
    expected: Sequence[str],
    ignored: frozenset[str] | None,
    plots_only: bool,
) -> tuple[list[_Group], dict[int, str]]:
    """The groups, and a sentence for each row whose keys will not do."""
    groups: list[_Group] = []
    refused: dict[int, str] = {}
    absent, has_id = (*expected, *config.columns.values()), "track_id" in config.columns
    for keys, alike in by_keys.items():
        names = _with_absent(keys, absent, has_id, ignored or frozenset())
        kinds = _by_empty(rows, alike, names, config) if ignored is None else {ignored: alike}
        for empty, are_ends, indices in _by_ending(rows, kinds, names, config):
            try:
                layout = headers.find_layout(names, config, empty, are_ends)
            except InputError as error:
                refused |= dict.fromkeys(indices, f"The row {error}")
                continue
            if layout.implies_bearings and not are_plainly_bearings(layout.roles):
                refused |= dict.fromkeys(indices, f"The row {NO_RANGE}")
                continue
            if plots_only and layout.may_hold_any_kind(config):
                refused |= dict.fromkeys(indices, _AMONG_PLOTS)
                continue
            if layout.kept:  # Kept values are looked up in each row.
                layout = dataclasses.replace(layout, kept={})
            if group := next((group for group in groups if group.admits(layout)), None):
                group.add(layout, indices)
            else:
                groups.append(_Group(layout, indices))
    return groups, refused


def _by_ending(
    rows: Rows, kinds: dict[frozenset[str], list[int]], names: Sequence[str], config: Config
) -> Iterator[tuple[frozenset[str], bool, list[int]]]:
    """Splits each kind of row by whether it ends its track, and so may have no position keys."""
    header = headers.end_header(names, config)
    for empty, indices in kinds.items():
        if header is None:
            yield empty, False, indices
            continue
        ends = cells.read_flags(to_text([rows[index].get(header) for index in indices]))[0]
        for are_ends in np.unique(ends).tolist():
            yield empty, are_ends, np.compress(ends == are_ends, indices).tolist()


def _by_empty(
    rows: Rows, indices: list[int], names: Sequence[str], config: Config
) -> dict[frozenset[str], list[int]]:
    """Splits rows with the same keys by which keys each passes over for being empty."""
    rivals = find_rivals(names, config)
    leading = ([rows[index].get(name) for index in indices] for name in rivals.leaders)
    if not any(map(has_empty_value, leading)):
        return {frozenset(): indices}
    by_empty = defaultdict(list)
    kinds: defaultdict[frozenset[str], list[int]] = defaultdict(list)
    for index in indices:
        row = rows[index]
        by_empty[tuple(n for n in rivals.names if is_empty_value(row.get(n)))].append(index)
    for empty, alike in by_empty.items():
        kinds[rivals.ignored(empty.__contains__)] += alike
    return kinds


@functools.lru_cache(maxsize=256)
def _with_absent(
    keys: Keys, expected: tuple[str, ...], has_id: bool, ignored: frozenset[str]
) -> list[str]:
    """A row's keys and any expected ones, since JSON writers leave out keys that have no value."""
    names = [key for key in keys if isinstance(key, str) and key.isprintable()]
    for name in expected:
        if name != NO_COLUMN and not headers_called(name, names):
            names.append(name)
    # With no track id, a row that is otherwise a detection is `no_track_id`, not `invalid`.
    if not (has_id or headers_for("track_id", set(names) - ignored)):
        is_placed = any(headers_for(role, names) for role in ("range", "x", "latitude", "bearing"))
        names += ["track_id"] * bool(expected or is_placed)
    return names


def _assemble(
    readings: list[Reading], refused: list[Broken], objects: Objects, config: Config, source: str
) -> Reading:
    """Join readings whose places are indices of rows, and give them their true places."""
    places = np.array(objects.places, np.int64)
    detections, _ = _in_order([each.detections for each in readings], places)
    if len(readings) != 1 and config.keep:  # These come last, even with no rows.
        kept = [KEPT_PREFIX + name for name in config.keep]
        for name in () if readings else kept:
            detections = detections.append_column(name, pa.array([], pa.string()))
        detections = detections.select([n for n in detections.column_names if n not in kept] + kept)
    notices = tuple(dict.fromkeys(notice for each in readings for notice in each.notices))
    reading = Reading(detections, NO_REJECTED, notices=notices)
    parts = [each.rejected for each in readings if len(each.rejected)]
    if parts or refused or objects.broken:
        rejected, indices = _in_order([*parts, rejected_whole(refused, source)], places)
        rows = [objects.rows[index] for index in indices.tolist()]
        raw = pa.array(map(_raw, rows, rejected["message"].to_pylist()), pa.string())
        rejected = rejected.set_column(rejected.schema.get_field_index("raw"), "raw", raw)
        parts = [rejected, rejected_whole(objects.broken, source)]
        reading.rejected = pa.concat_tables(parts).sort_by("place")
    return reading


def _raw(row: Mapping[str, Any], message: str) -> str:
    is_too_long = message.removesuffix(".").endswith(TOO_LONG)
    return to_json(cut_values(nested.flattened(row)) if is_too_long else row)


def _in_order(tables: list[pa.Table], places: np.ndarray) -> tuple[pa.Table, np.ndarray]:
    if len(tables) > 1:
        table = join_tables(tables).sort_by("place")
    else:
        table = tables[0] if tables else DETECTIONS.empty_table()
    indices = table["place"].to_numpy()
    column = table.schema.get_field_index("place")
    return table.set_column(column, "place", pa.array(places[indices])), indices
