"""Nested keys and struct fields, which are named by their paths: CAT048.I040.RHO.

They are looked into only where the top level will not do, so flat rows pay nothing for them.
"""

import functools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from trackbeam.config import Config
from trackbeam.formats.tables.headers import MAX_COLUMNS
from trackbeam.formats.tables.layout import POSITIONS
from trackbeam.formats.tables.vocabulary import headers_called, headers_for

MAX_DEPTH = 12
MAX_PATH = 256  # Characters. Each key below repeats its parents', so this bounds memory.
_PLAIN = {str, int, float, bool, type(None), list}


def needs_paths(names: Iterable[Any], config: Config) -> bool:
    """Whether to look inside: the top level lacks a required role, or a path named by --column."""
    return _needs_paths(tuple(names), tuple(config.columns.items()), config.form_tracks)


@functools.lru_cache(maxsize=256)
def _needs_paths(
    keys: tuple[Any, ...], columns: tuple[tuple[str, str], ...], form_tracks: bool
) -> bool:
    if len(keys) > MAX_COLUMNS:
        return False
    names, chosen = [key for key in keys if isinstance(key, str)], dict(columns)
    if any("." in name and not headers_called(name, names) for name in chosen.values()):
        return True

    def has(role: str) -> bool:
        return role in chosen or bool(headers_for(role, names))

    is_placed = any(all(map(has, pair)) for pair in POSITIONS)
    return not ((form_tracks or has("track_id")) and has("time") and is_placed)


def flattened(row: Mapping[str, Any]) -> dict[str, Any]:
    """Turns {"a": {"b": 1}} into {"a.b": 1}. A top-level key "a.b" wins over the nested one."""
    flat: dict[str, Any] = {}
    _flatten(row, "", 1, flat)
    return flat


def _flatten(row: Mapping[str, Any], prefix: str, depth: int, flat: dict[str, Any]) -> None:
    for key, value in row.items():
        path = f"{prefix}{key}" if prefix else key
        if type(value) not in _PLAIN and depth < MAX_DEPTH and len(str(path)) < MAX_PATH:
            inner = value._asdict() if hasattr(value, "_asdict") else value
            if isinstance(inner, dict | Mapping):
                _flatten(inner, f"{path}.", depth + 1, flat)
                continue
        if depth == 1 or path not in flat:
            flat[path] = value


def struct_fields(schema: pa.Schema) -> dict[str, tuple[pa.DataType, list[int]]]:
    """Each path within a schema's structs, with its type and the indices that lead to it."""
    found: dict[str, tuple[pa.DataType, list[int]]] = {}
    for index, spec in enumerate(schema):
        if pa.types.is_struct(spec.type):
            found |= dict(_leaves(spec.type, spec.name, [index]))
    return {path: leaf for path, leaf in found.items() if path not in schema.names}


def _leaves(
    kind: pa.DataType, path: str, indices: list[int]
) -> Iterator[tuple[str, tuple[pa.DataType, list[int]]]]:
    if not pa.types.is_struct(kind) or len(indices) >= MAX_DEPTH or len(path) >= MAX_PATH:
        yield path, (kind, indices)
        return
    for index, spec in enumerate(kind):
        yield from _leaves(spec.type, f"{path}.{spec.name}", [*indices, index])


def with_paths(table: pa.Table, paths: Iterable[str]) -> pa.Table:
    """The table with a new column for each of these paths that leads to a struct's field."""
    fields = struct_fields(table.schema)
    for path in (path for path in paths if path in fields):
        column, *indices = fields[path][1]
        table = table.append_column(path, pc.struct_field(table.column(column), indices))
    return table


def visible_names(schema: pa.Schema, config: Config) -> list[str]:
    """A schema's names, and the paths that may be used: all of them, or those that are kept."""
    names = list(schema.names)
    if not (paths := list(struct_fields(schema))):
        return names
    if needs_paths(names, config):
        return names + paths
    wanted = (name for name in config.keep if not headers_called(name, names))
    return names + [path for name in wanted for path in headers_called(name, paths)]
