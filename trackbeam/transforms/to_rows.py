"""The transform that splits tables of results into rows with a Beam schema.

A row is a named tuple of plain numbers and text. Times are Unix seconds, because Beam's own
Timestamp is a logical type, which its Parquet sink refuses and its CSV and JSON sinks garble.
"""

import datetime as dt
import functools
import keyword
import re
import typing
from collections.abc import Iterator, Sequence
from typing import Any

import apache_beam as beam
import pyarrow as pa
import pyarrow.compute as pc
from apache_beam.transforms.window import TimestampedValue
from apache_beam.typehints.row_type import RowTypeConstraint
from apache_beam.utils.timestamp import Timestamp

from trackbeam.config import Config
from trackbeam.errors import TrackbeamError, python_terms
from trackbeam.formats.tables.objects import to_text
from trackbeam.schema.detections import TIMESTAMP
from trackbeam.schema.python_values import python_values
from trackbeam.times.units import EPOCH, SECOND
from trackbeam.transforms.descriptions import description_of, estimate_columns

_ROWS_AT_ONCE = 4096  # As Python objects, these take about 6 MB.
# A column's name, the Python type of its values, whether it may be null, and whether it is a time.
_Column = tuple[str, type, bool, bool]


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

    Example:
        >>> results = pipeline | trackbeam.ReadDetections("plots/") | trackbeam.FilterTracks()
        >>> rows = results.estimates | trackbeam.ToRows()
        >>> top = rows | beam.GroupBy("track_id").aggregate_field("speed_mps", max, "top_mps")
    """

    def __init__(self, config: Config | None = None, kept: pa.Schema | None = None) -> None:
        super().__init__()
        self._config, self._kept = config or Config(), kept

    def expand(self, tables: Any) -> beam.PCollection:
        if not isinstance(tables, beam.PCollection):
            raise TrackbeamError("ToRows takes one result at a time, such as results.estimates.")
        if description := description_of(tables):
            schema = description.columns
            for field in self._kept or ():
                if field.name in description.config.keep and field.name in schema.names:
                    schema = schema.set(schema.get_field_index(field.name), field)
        else:
            with python_terms():
                schema = estimate_columns(self._config, self._kept)
        columns = tuple(map(_column, schema))
        row = RowTypeConstraint.from_user_type(_row_class(columns))
        return tables | "Split" >> beam.ParDo(_Split(columns)).with_output_types(row)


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
    kind: type = str
    is_time = pa.types.is_timestamp(field.type)
    if is_time or pa.types.is_floating(field.type):
        kind = float
    elif pa.types.is_integer(field.type):
        kind = int
    elif pa.types.is_boolean(field.type):
        kind = bool
    elif pa.types.is_list(field.type) and field.type.value_type == pa.string():
        kind = list  # The radars of a fused row.
    return field.name, kind, field.nullable, is_time


def _values(values: pa.ChunkedArray, column: _Column) -> list[Any]:
    """Kept numbers of single rows travel through the filter as text, and are read back here."""
    name, kind, _, is_time = column
    if kind is list:
        return list(values.to_pylist())
    if kind is str:
        is_text = values.type == pa.string()
        return list((values if is_text else to_text(python_values(values))).to_pylist())
    try:
        if is_time:
            micros = values.cast(TIMESTAMP, safe=False).cast(pa.int64())
            return list(pc.divide(micros.cast(pa.float64(), safe=False), SECOND).to_pylist())
        wanted = {float: pa.float64(), int: pa.int64(), bool: pa.bool_()}[kind]
        return list(values.cast(wanted, safe=kind is not float).to_pylist())
    except pa.ArrowException as error:
        raise TrackbeamError(
            f"Column {name!r} has a value that is not of its type, {kind.__name__}: {error}."
        ) from None


@functools.cache
def _row_class(columns: tuple[_Column, ...]) -> Any:
    """A named tuple that can also be read by column name, with its times as datetimes.

    That is how `WriteToParquet` reads rows when it is given an Arrow schema.
    """
    places = {name: place for place, (name, *_) in enumerate(columns)}
    fields: dict[str, Any] = {}
    for name, kind, is_nullable, _ in columns:
        if (field := _identifier(name)) in fields or (field != name and field in places):
            raise TrackbeamError(f"Two columns would both be the field {field}; rename {name!r}.")
        hint = Sequence[str] if kind is list else kind
        # Beam does not understand the newer spelling, `hint | None`.
        fields[field] = typing.Optional[hint] if is_nullable else hint  # noqa: UP045

    def item(row: Any, key: Any) -> Any:
        if not isinstance(key, str):
            return tuple.__getitem__(row, key)
        value, (*_, is_time) = tuple.__getitem__(row, places[key]), columns[places[key]]
        return EPOCH + dt.timedelta(seconds=value) if is_time and value is not None else value

    named_tuple: Any = typing.NamedTuple  # mypy can follow only one with fixed fields.
    row_class = named_tuple("Row", list(fields.items()))
    row_class.__getitem__ = item
    row_class.__contains__ = lambda _, name: name in places
    row_class.__reduce__ = lambda row: (_restored, (columns, tuple(row)))
    return row_class


def _restored(columns: tuple[_Column, ...], values: tuple[Any, ...]) -> Any:
    """Pickle finds a class by its name, which one made at run time lacks."""
    return _row_class(columns)._make(values)


def _identifier(name: str) -> str:
    """A kept column's name as a field's: "Mode 3/A" is Mode_3_A, and "class" is class_."""
    name = re.sub(r"\W+", "_", name).lstrip("_")
    if keyword.iskeyword(name):
        return f"{name}_"
    return name if name.isidentifier() else f"column_{name}"
