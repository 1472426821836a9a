"""Chooses one type for each column that --keep copies, to serve for all files and pieces."""

from collections.abc import Iterable
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from trackbeam.errors import TrackbeamError
from trackbeam.formats.kept_values import as_type, is_bytes
from trackbeam.formats.tables import cells
from trackbeam.schema.detections import KEPT_PREFIX

# Text becomes a number only if nothing is lost. So 007 and the Mode S address 4840E6 stay text, as
# does a whole part of more digits than an int64 (18) or a float64 (15) is sure to hold.
_WHOLE = r"^(0|-?[1-9]\d{0,17})$"
_FRACTIONAL = r"^-?(0|[1-9]\d{0,14})(MARK\d+([eE][+-]?\d{1,2})?|[eE][+-]\d\d)?$"
_SPELLINGS = {"": _WHOLE} | {mark: _FRACTIONAL.replace("MARK", f"[{mark}]") for mark in ".,"}


class Spellings:
    """Learns whether every value of a text column is plainly a number."""

    def __init__(self) -> None:
        self._possible = set(_SPELLINGS)
        self._has_values = False

    def add(self, column: pa.Array) -> None:
        if self._possible and len(values := cells.present(column).drop_null()):
            self._has_values = True
            self._possible = {
                mark for mark in self._possible if cells.matches(values, _SPELLINGS[mark]).all()
            }

    @property
    def is_text(self) -> bool:
        return not self._possible

    def type(self, mark: str) -> pa.DataType:
        if not self._has_values:
            return pa.null()
        if "" in self._possible:
            return pa.int64()
        return pa.float64() if mark in self._possible else pa.string()


def plain_type(kind: pa.DataType) -> pa.DataType:
    """A type without the encodings that may differ from piece to piece."""
    if pa.types.is_dictionary(kind) or pa.types.is_run_end_encoded(kind):
        return plain_type(kind.value_type)
    if pa.types.is_large_string(kind) or pa.types.is_string_view(kind):
        return pa.string()
    return pa.binary() if pa.types.is_binary_view(kind) else kind


def unencoded(column: Any) -> Any:
    kind = plain_type(column.type)
    if pa.types.is_run_end_encoded(column.type):
        column = pc.run_end_decode(column)
    if pa.types.is_dictionary(column.type) and kind == pa.string():
        return cells.plain(column)
    return column if kind == column.type else column.cast(kind)


def common_type(name: str, kinds: Iterable[pa.DataType]) -> pa.DataType:
    """The type that holds all of these: a wider one of their kind, else text."""
    distinct = sorted({plain_type(kind) for kind in kinds} - {pa.null()}, key=str)
    try:
        schemas = [pa.schema([(name, kind)]) for kind in distinct or [pa.string()]]
        return pa.unify_schemas(schemas, promote_options="permissive").field(0).type
    except pa.ArrowException:
        if any(map(pa.types.is_nested, distinct)):
            raise TrackbeamError(
                f"--keep cannot join the types that column {name!r} has in different files: "
                f"{', '.join(map(str, distinct))}."
            ) from None
        return pa.string()


def with_kept_types(detections: pa.Table, kept: pa.Schema, mark: str = ".") -> pa.Table:
    for field in kept:
        index = detections.schema.get_field_index(KEPT_PREFIX + field.name)
        column = detections.column(index)
        if column.type != field.type:
            if field.type == pa.string() and is_bytes(column.type):
                column = as_type(column, field.type)
            elif column.type == pa.string() and not pa.types.is_binary(field.type):
                column = pc.replace_substring(cells.present(cells.plain(column)), mark, ".")
            column = column.cast(field.type, safe=not pa.types.is_floating(field.type))
            detections = detections.set_column(index, KEPT_PREFIX + field.name, column)
    return detections
