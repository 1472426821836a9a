"""The transform that splits tables of results into rows with a Beam schema.

A row is a named tuple of numbers, text, bytes and lists. Times are Unix seconds, because Beam's own
Timestamp is a logical type, which its Parquet sink refuses and its CSV and JSON sinks garble.
"""

import datetime as dt
import functools
import keyword
import pickle
import re
import typing
from collections.abc import Callable, Iterator, Sequence
from types import GenericAlias
from typing import Any

import apache_beam as beam
import pyarrow as pa
import pyarrow.compute as pc
from apache_beam.transforms.window import TimestampedValue
from apache_beam.typehints.row_type import RowTypeConstraint
from apache_beam.utils.timestamp import Timestamp

from trackbeam.config import Config
from trackbeam.errors import TrackbeamError, python_terms
from trackbeam.formats.kept_values import NOT_OF_TYPE, as_type, is_bytes, is_list
from trackbeam.formats.tables.kept import plain_type
from trackbeam.schema.detections import TIMESTAMP
from trackbeam.schema.fused import FUSED_SCHEMA, copied_columns
from trackbeam.times.units import EPOCH, SECOND
from trackbeam.tracking.models.users import with_checked_model
from trackbeam.transforms.descriptions import Description, description_of, estimate_columns
from trackbeam.transforms.direct_engines import nothing

_ROWS_AT_ONCE = 4096  # As Python objects, these take about 6 MB.
_Column = tuple[str, pa.DataType, bool]  # Its name, its `_row_type`, and whether it may be null.
# For each kind of column: how to know it, the one type that stands for it, and its field's type.
_KINDS = [
    (pa.types.is_timestamp, TIMESTAMP, float),
    (pa.types.is_floating, pa.float64(), float),
    (pa.types.is_integer, pa.int64(), int),
    (pa.types.is_boolean, pa.bool_(), bool),
    (is_bytes, pa.binary(), bytes),
]
_TIMES = pa.list_(TIMESTAMP)


class ToRows(beam.PTransform):
    """Splits one of the results of `FilterTracks` into rows with a Beam schema.

    The rows work with Beam's standard sinks, `GroupBy` and DataFrames. Each is stamped with its
    own time, so it reaches its own window. On unbounded input it comes out after that time, so
    windows need `allowed_lateness`: 60 seconds, plus `max_delay` and `lag`.

    Args:
        config: The settings that `FilterTracks` had. They are needed only if another transform
            comes between the two, and the tables are then taken for estimates.
        kept: The types of kept columns, where neither the input's files nor its Beam schema
            state them. A kept column of unknown type is text.
        model: The model that `FilterTracks` had, if any. It is needed when `config` is.

    Example:
        >>> results = pipeline | trackbeam.ReadDetections("plots/") | trackbeam.FilterTracks()
        >>> rows = results.estimates | trackbeam.ToRows()
        >>> top = rows | beam.GroupBy("track_id").aggregate_field("speed_mps", max, "top_mps")
    """

    def __init__(
        self, config: Config | None = None, kept: pa.Schema | None = None, *, model: Any = None
    ) -> None:
        super().__init__()
        with python_terms():
            self._config, self._kept = with_checked_model(config, model), kept

    def expand(self, tables: Any) -> beam.PCollection:
        if not isinstance(tables, beam.PCollection):
            raise TrackbeamError("ToRows takes one result at a time, such as results.estimates.")
        if description := description_of(tables):
            schema = _with_types(description, self._kept or pa.schema([]))
        else:
            with python_terms():
                schema = estimate_columns(self._config, self._kept)
        columns = tuple(map(_column, schema))
        row = RowTypeConstraint.from_user_type(_row_class(columns))
        if tables.is_bounded:
            tables |= "OnTime" >> _OnTime()
        return tables | "Split" >> beam.ParDo(_Split(columns)).with_output_types(row)


def _with_types(description: Description, kept: pa.Schema) -> pa.Schema:
    schema, keep = description.columns, tuple(description.config.keep)
    is_fused = schema.names[0] == FUSED_SCHEMA.names[0]
    renamed = copied_columns(keep) if is_fused else {}
    for field in kept:
        if field.name in keep and (name := renamed.get(field.name, field.name)) in schema.names:
            schema = schema.set(schema.get_field_index(name), field.with_name(name))
    return schema


class _OnTime(beam.PTransform):
    """Holds the watermark back until a bounded result is whole, so that no row of it is late.

    Bounded results come from a timer at the end of time. A runner that keeps watermarks, as Prism
    always does, would by then have closed every window, and would drop all the rows. So each table
    is stamped with its earliest row, and an element that waits for them all holds the watermark.
    """

    def expand(self, tables: beam.PCollection) -> beam.PCollection:
        stamped = tables | "Stamp" >> beam.Map(_stamped).with_output_types(pa.Table)
        whole = beam.pvalue.AsList(stamped | "Whole" >> beam.FlatMap(nothing))
        wait = beam.FlatMap(nothing, whole).with_output_types(pa.Table)
        held = tables.pipeline | "Hold" >> beam.Impulse() | "Wait" >> wait
        return (stamped, held) | "Join" >> beam.Flatten()


def _stamped(table: pa.Table, stamp: Any = beam.DoFn.TimestampParam) -> Any:
    has_times = "time" in table.column_names and table["time"].type == TIMESTAMP
    earliest = pc.min(table["time"]).value if has_times else None
    if earliest is not None:
        stamp = min(stamp, Timestamp(micros=earliest))
    return TimestampedValue(table, stamp)


class _Split(beam.DoFn):
    def __init__(self, columns: tuple[_Column, ...]) -> None:
        super().__init__()
        self._columns = columns

    def process(self, table: pa.Table) -> Iterator[Any]:
        if absent := [name for name, *_ in self._columns if name not in table.column_names]:
            raise TrackbeamError(
                f"ToRows was given a table with no column {absent[0]!r}. Apply it directly to a "
                "result of FilterTracks, or to estimates with the same Config."
            )
        make_row = _row_class(self._columns)._make
        for start in range(0, len(table), _ROWS_AT_ONCE):
            part = table.slice(start, _ROWS_AT_ONCE)
            values = [_values(part[column[0]], column) for column in self._columns]
            times = part["time"].cast(pa.int64()).to_pylist()
            for row, time in zip(map(make_row, zip(*values, strict=True)), times, strict=True):
                # A rejected row may have no time, and then keeps its table's.
                yield row if time is None else TimestampedValue(row, Timestamp(micros=time))


def _column(field: pa.Field) -> _Column:
    return field.name, _row_type(field.type), field.nullable


def _row_type(kind: pa.DataType) -> pa.DataType:
    """The nearest type that Beam's sinks can write. They cannot write a decimal, so it is text."""
    kind = plain_type(kind)
    if is_list(kind) and not pa.types.is_nested(kind.value_type):
        return pa.list_(_row_type(kind.value_type))
    return next((own for is_one, own, _ in _KINDS if is_one(kind)), pa.string())


def _hint(kind: pa.DataType, is_nullable: bool) -> Any:
    hint: Any = next((hint for _, own, hint in _KINDS if own == kind), str)
    if is_list(kind):
        hint = GenericAlias(Sequence, _hint(kind.value_type, is_nullable))
    # Beam does not understand the newer spelling, `hint | None`.
    return typing.Optional[hint] if is_nullable else hint  # noqa: UP045


def _values(values: pa.ChunkedArray, column: _Column) -> list[Any]:
    """Kept values of single rows may travel through the filter as text, and are read back here."""
    name, kind, _ = column
    try:
        values = as_type(values, kind)
    except NOT_OF_TYPE as error:
        raise TrackbeamError(
            f"Column {name!r} has a value that is not of its type, {kind}: {error}."
        ) from None
    if kind == TIMESTAMP:
        values = pc.divide(values.cast(pa.int64()).cast(pa.float64(), safe=False), SECOND)
    elif kind == _TIMES:
        return [_each(dt.datetime.timestamp, times) for times in values.to_pylist()]
    return list(values.to_pylist())


def _each(convert: Callable[[Any], Any], items: Sequence[Any] | None) -> list[Any] | None:
    return None if items is None else [None if item is None else convert(item) for item in items]


def _datetime(seconds: float) -> dt.datetime:
    return EPOCH + dt.timedelta(seconds=seconds)


@functools.cache
def _row_class(columns: tuple[_Column, ...]) -> Any:
    """A named tuple that can also be read by column name, with its times as datetimes.

    That is how `WriteToParquet` reads rows when it is given an Arrow schema.
    """
    places = {name: place for place, (name, *_) in enumerate(columns)}
    fields: dict[str, Any] = {}
    for name, kind, is_nullable in columns:
        if (field := _identifier(name)) in fields or (field != name and field in places):
            raise TrackbeamError(f"Two columns would both be the field {field}; rename {name!r}.")
        fields[field] = _hint(kind, is_nullable)
    times = {name for name, kind, _ in columns if kind == TIMESTAMP}
    lists_of_times = {name for name, kind, _ in columns if kind == _TIMES}

    def item(row: Any, key: Any) -> Any:
        if not isinstance(key, str):
            return tuple.__getitem__(row, key)
        value = tuple.__getitem__(row, places[key])
        if key in lists_of_times:
            return _each(_datetime, value)
        return _datetime(value) if key in times and value is not None else value

    named_tuple: Any = typing.NamedTuple  # mypy can follow only one with fixed fields.
    row_class = named_tuple("Row", list(fields.items()))
    row_class.__getitem__ = item
    row_class.__contains__ = lambda _, name: name in places
    packed = pickle.dumps(columns)  # Once, since Arrow's types are slow to pickle.
    row_class.__reduce__ = lambda row: (_restored, (packed, tuple(row)))
    return row_class


@functools.cache
def _class_of_packed(columns: bytes) -> Any:
    return _row_class(pickle.loads(columns))


def _restored(columns: bytes, values: tuple[Any, ...]) -> Any:
    """Pickle finds a class by its name, which one made at run time lacks."""
    return _class_of_packed(columns)._make(values)


def _identifier(name: str) -> str:
    """A kept column's name as a field's: "Mode 3/A" is Mode_3_A, and "class" is class_."""
    name = re.sub(r"\W+", "_", name).lstrip("_")
    if keyword.iskeyword(name):
        return f"{name}_"
    return name if name.isidentifier() else f"column_{name}"
