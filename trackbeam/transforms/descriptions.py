"""What one of trackbeam's transforms tells the next while a pipeline is built.

Beam knows only that an element is a table. `ToRows` must name the columns before any data flows,
and `WriteResults` must record the settings. So each transform notes both on the PCollections that
it returns. The note is lost if a user's own transform comes between, and never reaches a worker.
"""

import datetime as dt
from collections.abc import Iterable, Sequence
from types import UnionType
from typing import Any, NamedTuple, Union, get_args, get_origin

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.typehints import typehints
from apache_beam.typehints.row_type import RowTypeConstraint
from apache_beam.utils.timestamp import Timestamp

from trackbeam.config import Config
from trackbeam.formats.tables.vocabulary import headers_called
from trackbeam.schema.detections import TIMESTAMP
from trackbeam.schema.estimates import as_written, estimates_schema
from trackbeam.schema.python_values import BYTES

_NOTE = "_trackbeam_description"
_BEAM_LISTS = (typehints.SequenceTypeConstraint, typehints.IterableTypeConstraint)
_ARROW_TYPES: list[tuple[Any, pa.DataType]] = [
    (bool | np.bool_, pa.bool_()),
    (int | np.integer, pa.int64()),
    (float | np.floating, pa.float64()),
    (str, pa.string()),
    (BYTES, pa.binary()),
    (Timestamp | dt.datetime | np.datetime64, TIMESTAMP),
]


class Description(NamedTuple):
    config: Config
    columns: pa.Schema  # All those of a result; only the kept ones of detections.
    max_delay: float  # That of FilterTracks.


def describe(
    tables: beam.PCollection, config: Config, columns: pa.Schema, max_delay: float = 0.0
) -> None:
    setattr(tables, _NOTE, Description(config, columns, max_delay))


def description_of(tables: beam.PCollection) -> Description | None:
    return getattr(tables, _NOTE, None)


def estimate_columns(config: Config, kept: pa.Schema | None) -> pa.Schema:
    """Those that reach the user, which with `lean` are fewer than the tables hold."""
    return as_written(estimates_schema(config, kept).empty_table(), config).schema


def kept_types(detections: beam.PCollection, config: Config) -> pa.Schema:
    """The types of the kept columns, as far as the input's files or its Beam schema state them."""
    if not config.keep:
        return pa.schema([])
    if description := description_of(detections):
        return description.columns
    # Not Beam's own translation of the schema, which takes `float | None` for an unknown type.
    row_type = detections.element_type
    parts: Sequence[Any] = getattr(row_type, "tuple_types", ())
    if len(parts) == 2:  # A key, and a row or its group.
        row_type = getattr(parts[1], "inner_type", parts[1])
    if not isinstance(row_type, RowTypeConstraint):
        row_type = RowTypeConstraint.from_user_type(row_type)
    fields = dict(row_type._fields if row_type else ())  # Tables and dictionaries have none.
    return pa.schema(
        (name, kind)
        for name in config.keep
        for field in headers_called(name, list(fields))[:1]
        if (kind := _arrow_type(fields[field]))
    )


def _arrow_type(hint: Any) -> pa.DataType | None:
    """That of a type hint, in Python's spelling or Beam's. Any that is not known here is text."""
    origin, parts = get_origin(hint), get_args(hint)
    if origin in (Union, UnionType) or hasattr(hint, "union_types"):
        kinds = set(parts or hint.union_types) - {type(None)}
        return _arrow_type(kinds.pop()) if len(kinds) == 1 else None
    if origin in (list, Sequence, Iterable) or (origin is tuple and parts[1:] == (...,)):
        return _list_of(parts[0]) if parts else None
    if isinstance(hint, _BEAM_LISTS):
        return _list_of(hint.inner_type)
    if origin or not isinstance(hint, type):
        return None
    return next((kind for classes, kind in _ARROW_TYPES if issubclass(hint, classes)), None)


def _list_of(hint: Any) -> pa.DataType | None:
    return pa.list_(kind) if (kind := _arrow_type(hint)) else None
