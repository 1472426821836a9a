"""What one of trackbeam's transforms tells the next while a pipeline is built.

Beam knows only that an element is a table. `ToRows` must name the columns before any data flows,
and `WriteResults` must record the settings. So each transform notes both on the PCollections that
it returns. The note is lost if a user's own transform comes between, and never reaches a worker.
"""

from types import UnionType
from typing import Any, NamedTuple, Union, get_args, get_origin

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.typehints.row_type import RowTypeConstraint

from trackbeam.config import Config
from trackbeam.formats.tables.vocabulary import headers_called
from trackbeam.schema.estimates import as_written, estimates_schema

_NOTE = "_trackbeam_description"


class Description(NamedTuple):
    config: Config
    columns: pa.Schema  # All those of a result; only the kept ones of detections.


def describe(tables: beam.PCollection, config: Config, columns: pa.Schema) -> None:
    setattr(tables, _NOTE, Description(config, columns))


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
    """That of a number or a truth value. Anything else is kept as text."""
    kinds = set(getattr(hint, "union_types", None) or get_args(hint) or [hint]) - {type(None)}
    if len(kinds) != 1 or get_origin(hint) not in (None, Union, UnionType):
        return None
    if not isinstance(kind := kinds.pop(), type):
        return None
    if issubclass(kind, bool | np.bool_):
        return pa.bool_()
    if issubclass(kind, int | np.integer):
        return pa.int64()
    return pa.float64() if issubclass(kind, float | np.floating) else None
