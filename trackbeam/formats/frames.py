"""Checks detections that a Python program passes in: any library's table, or a list of rows.

A pandas or Polars frame is converted to Arrow column by column, and where possible only the columns
that are used. Messages name Python settings in place of command-line flags.
"""

import contextlib
import dataclasses
import datetime as dt
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from trackbeam.config import Config
from trackbeam.errors import TrackbeamError, Warned, in_python_terms, python_terms
from trackbeam.formats.kept_values import kept_text
from trackbeam.formats.normalise import are_all_ends, check_rows, laid_out, require_kept
from trackbeam.formats.rows import has_track_header, read_rows
from trackbeam.formats.tables import cells, nested
from trackbeam.formats.tables.empty import find_rivals, is_empty_column
from trackbeam.formats.tables.headers import find_layout
from trackbeam.formats.tables.layout import Layout
from trackbeam.formats.tables.objects import to_ids, to_text, values_called
from trackbeam.formats.tables.problems import naming
from trackbeam.formats.tables.time_column import hhmmss_advice, sample_ids
from trackbeam.formats.tables.vocabulary import headers_called
from trackbeam.schema.detections import DETECTIONS, KEPT_PREFIX, Reading, is_checked
from trackbeam.schema.measurements import with_job_marks
from trackbeam.times.times_of_day import DayClock

_SOURCE = "table"
_SAMPLE_ROWS = 16_384
_NOT_CONVERTED = (pa.ArrowException, OverflowError, TypeError, ValueError)

# Converts a column when called: to Arrow, or else to a list of Python objects with None for gaps.
_Fetch = Callable[[], pa.Array | pa.ChunkedArray | list[Any]]


def is_table(value: Any) -> bool:
    return _is_lazy(value) or hasattr(value, "__arrow_c_stream__")


def as_mapping(row: Any) -> Any:
    """A named tuple, dataclass or `beam.Row` as a dictionary. Anything else stays as it is."""
    if isinstance(row, dict | Mapping):  # The test for a plain dict is far quicker.
        return row
    if hasattr(row, "_asdict"):
        return dict(row._asdict())
    if dataclasses.is_dataclass(row) and not isinstance(row, type):
        return dataclasses.asdict(row)
    return row


@python_terms()
def check_table(
    table: Any, config: Config, clock: DayClock | None = None, first_place: int = 1
) -> Reading:
    """Checks a table or a list of rows, giving detections and rejected rows.

    If this is one piece of a longer input, `clock` carries the date over from the last piece, and
    `first_place` is the number of its first row.
    """
    if not is_table(table):
        return reading_in_python_terms(_check_list(table, config, clock, first_place))
    with naming(_SOURCE):
        table = table.collect() if _is_lazy(table) else table
        columns = _frame_columns(table)
        arrow = _as_arrow(table) if columns is None else _converted(columns, config)
        if is_checked(arrow):
            return Reading(with_job_marks(arrow, config))
        arrow, layout = laid_out(arrow, config)
        require_kept(layout, arrow.schema.names, config)
    places = np.arange(first_place, first_place + len(arrow))
    reading = check_rows(arrow, layout, config, _SOURCE, places, clock)
    if first_place <= _SAMPLE_ROWS:
        reading.notices = (*reading.notices, *_hhmmss_warnings(arrow, layout, config))
    return reading_in_python_terms(reading)


@python_terms()
def with_track_id(table: Any, track_id: Any, config: Config) -> Any:
    """A table that has no column for the track's id, with this one. Any other stays as it is."""
    chosen = config.columns.get("track_id")
    with naming(_SOURCE):
        table = table.collect() if _is_lazy(table) else table
        columns = _frame_columns(table)
        if columns is not None and has_track_header(tuple(dict(columns)), chosen):
            return table
        arrow = _as_arrow(table) if columns is None else _all_converted(columns, config)
    if has_track_header(tuple(nested.visible_names(arrow.schema, config)), chosen):
        return arrow
    ids, unusable = to_ids([track_id])
    column = pa.nulls(len(arrow)) if unusable else pa.repeat(ids[0], len(arrow))
    return arrow.append_column(chosen or "track_id", column)


def reading_in_python_terms(reading: Reading) -> Reading:
    """The same, with settings in place of flags in its notices and rejected rows' messages."""
    rejected = reading.rejected
    if len(rejected):
        messages = [in_python_terms(text) for text in rejected["message"].to_pylist()]
        at = rejected.schema.get_field_index("message")
        rejected = rejected.set_column(at, "message", pa.array(messages))
    notices = tuple(map(in_python_terms, reading.notices))
    return dataclasses.replace(reading, rejected=rejected, notices=notices)


def _check_list(rows: Any, config: Config, clock: DayClock | None, first_place: int) -> Reading:
    """Each row is read on its own, as a message would be. Kept values keep their type."""
    if not isinstance(rows, list | tuple | Iterator) or hasattr(rows, "_asdict"):
        raise TrackbeamError(
            "Detections must be an Arrow, pandas or Polars table, or a list of rows, "
            f"not {type(rows).__name__}."
        )
    rows = list(map(as_mapping, rows))
    reading = read_rows(rows, config, "rows", np.arange(len(rows)) + first_place, clock)
    if config.keep:
        detections = reading.detections
        good = [rows[place - first_place] for place in detections["place"].to_pylist()]
        for name in config.keep:
            values = _of_objects(values_called(good, name), config, is_kept=True)
            at = detections.schema.get_field_index(KEPT_PREFIX + name)
            detections = detections.set_column(at, KEPT_PREFIX + name, values)
        reading.detections = detections
    return reading


def _libraries(value: Any) -> set[str]:
    """The packages that define a value's class and its bases. None of them is imported here."""
    return {kind.__module__.partition(".")[0] for kind in type(value).__mro__}


def _is_lazy(value: Any) -> bool:
    return hasattr(type(value), "collect") and "polars" in _libraries(value)


def _as_arrow(table: Any) -> pa.Table:
    try:
        return table if isinstance(table, pa.Table) else pa.table(table)
    except _NOT_CONVERTED as error:
        cause = "; ".join(str(part) for part in error.args)
        raise TrackbeamError(f"The table cannot be converted to Arrow: {cause}.") from None


def _frame_columns(table: Any) -> list[tuple[str, _Fetch]] | None:
    """The columns of a pandas or Polars frame, none yet converted."""
    libraries = _libraries(table)
    if "polars" in libraries and hasattr(table, "get_columns"):
        return [(each.name, functools.partial(_of_polars, each)) for each in table.get_columns()]
    if "pandas" not in libraries or not hasattr(table, "columns"):
        return None
    columns = [(str(name), series) for name, series in table.items()]
    for level, name in enumerate(table.index.names):
        if name is not None and str(name) not in dict(columns):
            columns.append((str(name), table.index.get_level_values(level)))
    return [(name, functools.partial(_of_pandas, series)) for name, series in columns]


def _of_polars(series: Any) -> pa.ChunkedArray | list[Any]:
    if str(series.dtype) != "Object":
        with contextlib.suppress(*_NOT_CONVERTED):
            return pa.table(series.to_frame()).column(0)
    return list(series.to_list())


def _of_pandas(series: Any) -> pa.Array | pa.ChunkedArray | list[Any]:
    kind = series.dtype.categories.dtype if hasattr(series.dtype, "categories") else series.dtype
    if str(kind) != "object":
        with contextlib.suppress(*_NOT_CONVERTED):
            return pa.array(series, from_pandas=True)
    values = series.to_numpy(object, copy=True)
    values[series.array.isna()] = None
    return list(values)


def _converter(
    columns: Sequence[tuple[str, _Fetch]], config: Config
) -> Callable[[str], pa.Array | pa.ChunkedArray]:
    """A function that gives a column in Arrow, converting each only once."""
    names, fetch = [name for name, _ in columns], dict(columns)
    kept = {header for name in config.keep for header in headers_called(name, names)}

    @functools.cache
    def column(name: str) -> pa.Array | pa.ChunkedArray:
        values = fetch[name]()
        return _of_objects(values, config, name in kept) if isinstance(values, list) else values

    return column


def _all_converted(columns: Sequence[tuple[str, _Fetch]], config: Config) -> pa.Table:
    names = [name for name, _ in columns]
    return pa.Table.from_arrays(list(map(_converter(columns, config), names)), names)


def _converted(columns: Sequence[tuple[str, _Fetch]], config: Config) -> pa.Table:
    """The columns that will be used. The others are nulls, so that messages can name them all."""
    names = [name for name, _ in columns]
    # Only a column's values tell whether it has nested keys, or is already checked.
    is_deep = nested.needs_paths(names, config) or any("." in name for name in config.keep)
    if is_deep or set(DETECTIONS.names) <= set(names):
        return _all_converted(columns, config)
    column, rivals = _converter(columns, config), find_rivals(names, config)
    ignored = rivals.ignored(lambda name: is_empty_column(column(name)))
    layout = find_layout(names, config, ignored, are_all_ends(names, column, config))
    used, unused = {*layout.names, *rivals.names}, pa.nulls(len(column(layout.roles["time"].name)))
    return pa.Table.from_arrays([column(name) if name in used else unused for name in names], names)


def _of_objects(values: list[Any], config: Config, is_kept: bool) -> pa.Array:
    """An Arrow column if the values are of one kind. A mixture becomes text, read cell by cell.

    Left to itself, Arrow would convert every value to the kind of the first.
    """
    types = set(map(type, values)) - {type(None)}
    if is_kept and any(hasattr(kind, "to_utc_datetime") for kind in types):
        return _of_objects(list(map(_without_beam_timestamp, values)), config, is_kept)
    has_times = any(issubclass(kind, dt.date | dt.time) for kind in types)
    zones = (getattr(value, "tzinfo", None) is None for value in values if value is not None)
    is_alike = len(types) <= 1 or types == {int, float} or (is_kept and not has_times)
    has_zoned_clocks = dt.time in types and any(getattr(value, "tzinfo", None) for value in values)
    if is_alike and not (has_times and len(set(zones)) > 1) and not has_zoned_clocks:
        with contextlib.suppress(*_NOT_CONVERTED):
            return pa.array(values, from_pandas=True)
    if is_kept:
        return kept_text(values, config.decimal or ".")
    values = [None if isinstance(v, str) and v.strip() in cells.NO_ID else v for v in values]
    return to_text(values, config.decimal or ".")


def _without_beam_timestamp(value: Any) -> Any:
    return value.to_utc_datetime(has_tz=True) if hasattr(value, "to_utc_datetime") else value


def _hhmmss_warnings(table: pa.Table, layout: Layout, config: Config) -> list[str]:
    """Warns of times that look like hhmmss.

    A file would be refused for this, but a table may be a small piece of its input, and so too
    little evidence.
    """
    time = layout.roles["time"]
    if time.unit or pa.types.is_temporal(table[time.name].type):
        return []
    sample = table[:_SAMPLE_ROWS]
    column = cells.plain(sample[time.name])
    is_dated = "date" in layout.roles or config.date is not None
    advice = hhmmss_advice(column, config.decimal, sample_ids(sample, layout), is_dated)
    return [Warned(f"Column {time.name!r} has times {advice}")] if advice else []
