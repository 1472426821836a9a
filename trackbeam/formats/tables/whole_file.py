"""Decides what must hold for a whole file, before any piece of it is checked.

That is which empty columns to ignore, the decimal marks, the order of day and month, whether ids
are written as floats, and the types of kept columns. Deciding these for each piece would make a
row's meaning depend on where the file was cut. The first piece nearly always settles them.
Otherwise the file is read on until something does.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from trackbeam.config import Config
from trackbeam.formats.normalise import check_rows
from trackbeam.formats.tables import cells
from trackbeam.formats.tables.columnar import ColumnarReader
from trackbeam.formats.tables.delimited import DelimitedReader
from trackbeam.formats.tables.empty import find_rivals
from trackbeam.formats.tables.layout import Layout
from trackbeam.formats.tables.opening import Opened
from trackbeam.formats.tables.pieces import TableReader
from trackbeam.formats.tables.problems import FlagError
from trackbeam.formats.tables.spelling import DateOrders, DecimalMarks, FloatIds, KeptTypes
from trackbeam.formats.tables.time_column import apply_dates, hhmmss_advice, read_times, sample_ids
from trackbeam.schema.columns import encode
from trackbeam.times.instants import Fault, Kind
from trackbeam.times.numbers import HHMMSS, refuse_coarse_floats
from trackbeam.times.units import DAY_SECONDS

Reopen = Callable[[], AbstractContextManager[Opened]]

_SAMPLE_ROWS = 16_384
_SPREADSHEET_DAYS = (25_569, 73_051)  # A spreadsheet's day numbers for 1970 and 2100.


@dataclass(frozen=True)
class Conventions:
    """How one file spells its values."""

    decimals: dict[str, str] = field(default_factory=dict)  # By header.
    decimal: str = "."  # For kept columns.
    date_order: str | None = None
    float_ids: tuple[str, ...] = ()
    ignored: frozenset[str] = frozenset()  # Empty columns and their partners, such as x's y.


@dataclass
class WholeFile:
    conventions: Conventions
    has_times_of_day: bool
    kept: dict[str, set[pa.DataType]]  # For the names in Config.keep that the file has.
    rows_seen: int
    may_hold_any_kind: bool


def decide_for_file(reader: TableReader, config: Config, source: str, reopen: Reopen) -> WholeFile:
    ignored = _ignored(reader, config, reopen)
    layout = reader.layout(config, ignored)
    kept = KeptTypes(reader, layout, config)
    delimiter = reader.dialect.delimiter if isinstance(reader, DelimitedReader) else None
    marks, orders = DecimalMarks(layout, config, delimiter), DateOrders(layout, config)
    float_ids = FloatIds(reader, layout)
    clues = (marks, orders, kept, float_ids)
    if isinstance(reader, ColumnarReader):
        check_rows(_no_rows(reader.schema, layout), layout, config, source)
    names = [column.name for column in (*layout.roles.values(), *layout.spare_heights)]
    sample, rows = None, 0
    for piece in reader.pieces(list(dict.fromkeys(names + kept.names)), _SAMPLE_ROWS):
        if not len(piece.table):
            continue
        rows += len(piece.table)
        for clue in clues:
            if sample is None or clue.is_open:
                with suppress(cells.ColumnTypeError):  # Checking the rows will say so.
                    clue.add(piece.table)
        sample = piece.table if sample is None else sample
        if not any(clue.is_open for clue in clues):
            break
    conventions = Conventions(
        marks.decide(source),
        marks.commonest,
        orders.decide(source),
        tuple(float_ids.names),
        ignored,
    )
    of_day = sample is not None and _check_times(sample, layout, config, conventions, source)
    kept_types = kept.types(conventions.decimal)
    return WholeFile(conventions, of_day, kept_types, rows, layout.may_hold_any_kind(config))


def _ignored(reader: TableReader, config: Config, reopen: Reopen) -> frozenset[str]:
    rivals = find_rivals(reader.visible_names(config), config)
    if not rivals.names:
        return frozenset()
    with reopen() as again:
        assert again.table is not None
        pieces = again.table.pieces(list(dict.fromkeys(rivals.names)), _SAMPLE_ROWS)
        return rivals.ignored_in(piece.table for piece in pieces)


def _no_rows(schema: pa.Schema, layout: Layout) -> pa.Table:
    return pa.table({name: pa.nulls(0, schema.field(name).type) for name in layout.names})


def _check_times(
    sample: pa.Table, layout: Layout, config: Config, conventions: Conventions, source: str
) -> bool:
    """Refuse numbers that are plainly not seconds. Says whether there are times of day."""
    time = layout.roles["time"]
    mark = config.decimal or conventions.decimals.get(time.name)
    try:
        column = cells.plain(sample[time.name])
        refuse_coarse_floats(column, time.unit, f"Column {time.name!r} of {source}")
        times = read_times(column, time.unit, conventions.date_order, mark, config.time_zone)
        if time.unit is None and (times.faults == Fault.TOO_LARGE).mean() > 0.5:
            size = np.nanmedian(np.abs(cells.read_numbers(column, mark)[0]))
            unit, word = _likely_unit(size)
            raise FlagError(
                f"{source} has times such as {size:.0f} in column {time.name!r}, too large for "
                f"Unix seconds: if they count {word}, add --time-unit {unit}.",
                "time_unit",
                unit,
            )
        ids = sample_ids(sample, layout)
        dates = cells.plain(sample[layout.roles["date"].name]) if "date" in layout.roles else None
    except cells.ColumnTypeError:  # Checking the rows will say so.
        return False
    are_bare_numbers = time.unit is None and times.of_kind(Kind.NUMBER).any()
    if are_bare_numbers and _are_spreadsheet_days(column, mark, ids):
        raise FlagError(
            f"{source} has times in column {time.name!r} that look like a spreadsheet's day "
            "numbers: save them as dates and times, or add --time-unit s if they are seconds.",
            "time_unit",
        )
    is_dated = dates is not None or config.date is not None
    if are_bare_numbers and (advice := hhmmss_advice(column, mark, ids, is_dated)):
        raise FlagError(f"{source} has times in column {time.name!r} {advice}", "time_unit", HHMMSS)
    apply_dates(times, dates, config)
    return bool(times.of_kind(Kind.TIME_OF_DAY).any())


def _likely_unit(size: float) -> tuple[str, str]:
    """The unit that puts a Unix time of this size before about the year 5000."""
    if size < 1e14:
        return "ms", "milliseconds"
    return ("us", "microseconds") if size < 1e17 else ("ns", "nanoseconds")


def _are_spreadsheet_days(column: pa.Array, mark: str | None, ids: pa.Array) -> bool:
    """Whether times such as 45356.52 are a spreadsheet's day numbers, not seconds of the day.

    The two ranges overlap, so there are two tests. Read as seconds, a track's plots would be under
    half a millisecond apart. Or, read as days, the values all fall on whole seconds, though they
    are not round as they stand.
    """
    if pa.types.is_temporal(column.type):
        return False
    values = cells.read_numbers(column, mark)[0]
    numbers = np.isfinite(values)
    values = values[numbers]
    low, high = _SPREADSHEET_DAYS
    if not (len(values) and low <= values.min() and values.max() <= high):
        return False
    tracks = encode(ids.filter(numbers))[0]
    has_id = cells.mask(ids.filter(numbers).is_valid())
    tracks = np.where(has_id, tracks, -1 - np.arange(len(tracks)))  # Each may be another target.
    order = np.lexsort((values, tracks))
    steps = np.diff(values[order])[np.diff(tracks[order]) == 0]
    steps = steps[steps > 0]
    usual = np.median(steps) if len(steps) else 0.0
    # Multiples of 1/1024 or 0.0001 are no evidence: a radar's own seconds look like that.
    unround = values[~_near_whole(values * 1024, 1e-3) & ~_near_whole(values * 1e4, 1e-4)]
    are_round = len(np.unique(unround)) >= (1 if 0 < usual < 5e-4 else 3)
    are_round &= bool(_near_whole(values * DAY_SECONDS, 0.005).all())
    # Thirds of a second also pass as days, but would put a track's plots hours apart.
    return bool((are_round and usual < 0.1) or (len(steps) >= 2 and usual < 5e-4))


def _near_whole(values: np.ndarray, tolerance: float) -> np.ndarray:
    return np.abs(values - np.rint(values)) < tolerance
