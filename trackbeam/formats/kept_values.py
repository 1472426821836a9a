"""Kept values of Python rows as text that loses nothing, and that text as its type again.

Rows come one by one, and nothing in one says what type the others will have. So their kept columns
are text, until a schema states a type.
"""

import dataclasses
import datetime as dt
import json
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from trackbeam.arrays import Mask
from trackbeam.formats.tables.objects import to_text
from trackbeam.schema.detections import KEPT_PREFIX, Reading, join_rows, reject
from trackbeam.schema.python_values import bytes_of_text, for_json, python_values

NOT_OF_TYPE = (pa.ArrowException, ValueError, TypeError, OverflowError)  # What `as_type` raises.
_PLAIN = {str, int, float, bool, type(None)}


def kept_text(values: list[Any], mark: str = ".") -> pa.Array:
    """Lists and mappings become JSON. For bytes, see `text_of_bytes`."""
    if not set(map(type, values)) <= _PLAIN:
        values = [_plain(value) for value in values]
    return to_text(values, mark)


def _plain(value: Any) -> Any:
    if isinstance(value, Decimal | str | int | float | list | dict | None):
        return value
    return list(value) if isinstance(value, tuple) else for_json(value)


def is_bytes(kind: pa.DataType) -> bool:
    return pa.types.is_fixed_size_binary(kind) or kind in (pa.binary(), pa.large_binary())


def is_list(kind: pa.DataType) -> bool:
    return isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType)


def as_type(values: pa.Array | pa.ChunkedArray, kind: pa.DataType) -> pa.Array | pa.ChunkedArray:
    """Only a time or a float may be rounded to fit."""
    if values.type == kind:
        return values
    if values.null_count == len(values):
        return pa.nulls(len(values), kind)
    if kind == pa.string():
        return kept_text(python_values(values))
    if values.type == pa.string():
        return _from_text(values, kind)
    if is_list(kind) and is_list(values.type):
        return _from_lists(python_values(values), kind)
    may_round = pa.types.is_floating(kind) or pa.types.is_timestamp(values.type)
    return values.cast(kind, safe=not may_round)


def _from_text(texts: pa.Array | pa.ChunkedArray, kind: pa.DataType) -> pa.Array | pa.ChunkedArray:
    def each(read: Any) -> list[Any]:
        return [None if text is None else read(text) for text in texts.to_pylist()]

    if is_bytes(kind):
        return pa.array(each(bytes_of_text), kind)
    if is_list(kind):
        return _from_lists(each(json.loads), kind)
    if pa.types.is_nested(kind):
        return pa.array(each(json.loads), kind)
    if pa.types.is_time(kind):
        return pa.array(each(dt.time.fromisoformat), kind)
    try:
        return texts.cast(kind)
    except pa.ArrowInvalid:
        if not pa.types.is_timestamp(kind):
            raise
    # Arrow wants all the times to state a zone, or none. One that has none is in UTC.
    return pa.array(each(dt.datetime.fromisoformat), kind)


def _from_lists(lists: list[Any], kind: pa.DataType) -> pa.Array:
    if not all(isinstance(items, list | None) for items in lists):
        raise ValueError("it is not a list")
    flat = as_type(kept_text([item for items in lists for item in items or ()]), kind.value_type)
    ends = pa.array(np.cumsum([0, *(len(items or ()) for items in lists)]), pa.int32())
    is_null = pa.array([items is None for items in lists], pa.bool_())
    return pa.ListArray.from_arrays(ends, flat, mask=is_null).cast(kind)


def with_stated_types(reading: Reading, kept: pa.Schema) -> Reading:
    """The same with these types of kept columns. A row with a value of another is rejected."""
    detections, rejected = reading.detections, [reading.rejected]
    for field in kept:
        if (name := KEPT_PREFIX + field.name) not in detections.column_names:
            continue
        try:
            column = as_type(detections[name], field.type)
        except NOT_OF_TYPE:
            fits = _fitting(detections[name], field.type)
            message = f"{field.name} is not of its stated type, {field.type}."
            rejected.append(reject(detections.filter(~fits), "invalid", message))
            detections = detections.filter(fits)
            column = as_type(detections[name], field.type)
        detections = detections.set_column(detections.schema.get_field_index(name), name, column)
    return dataclasses.replace(reading, detections=detections, rejected=join_rows(rejected))


def _fitting(values: pa.ChunkedArray, kind: pa.DataType) -> Mask:
    """Which values can take a type. Arrow does not say which one it failed on, so this halves."""
    try:
        as_type(values, kind)
    except NOT_OF_TYPE:
        if (half := len(values) // 2) == 0:
            return np.zeros(1, bool)
        return np.concatenate([_fitting(values[:half], kind), _fitting(values[half:], kind)])
    return np.ones(len(values), bool)
