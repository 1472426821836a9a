"""Reads a table's time and date columns, whatever their Arrow types.

This module only decides whether a cell is a number or text, and applies the decimal mark. The
`times` package works out which instant the number or the text means.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trackbeam.config import Config
from trackbeam.formats.tables import cells
from trackbeam.formats.tables.layout import Layout
from trackbeam.schema.columns import encode
from trackbeam.times import numbers, spellings
from trackbeam.times.instants import UNSTATED, Fault, Kind, Times
from trackbeam.times.numbers import HHMMSS, from_counts, from_floats
from trackbeam.times.units import DAY_MICROS, EPOCH_DAY


def read_times(
    column: pa.Array,
    unit: str | None,
    order: str | None,
    decimal: str | None,
    zone: str | None = None,
) -> Times:
    """`unit` and `decimal` are for numbers, and `order` and `zone` for text."""
    kind = column.type
    if kind == pa.string():
        return spellings.from_iso(column) or _from_cells(column, unit, order, decimal, zone)
    if pa.types.is_date(kind):
        return read_times(column.cast(pa.timestamp("ms")), unit, order, decimal)
    if pa.types.is_timestamp(kind):
        return from_counts(column, kind.unit, Kind.MOMENT, 0 if kind.tz else UNSTATED)
    if pa.types.is_time(kind):
        return from_counts(column.cast(pa.time64("ns")), "ns", Kind.TIME_OF_DAY, UNSTATED)
    if pa.types.is_duration(kind):
        return from_counts(column, kind.unit, Kind.NUMBER, 0)
    if pa.types.is_signed_integer(kind) and unit != HHMMSS:
        return from_counts(column, unit or "s", Kind.NUMBER, 0)
    if pa.types.is_decimal(kind) or kind == pa.uint64():
        return read_times(column.cast(pa.string()), unit, order, None)
    return from_floats(cells.read_numbers(column)[0], unit)


def apply_dates(times: Times, dates: pa.Array | None, config: Config) -> None:
    """Put times of day on the days of a date column, or mark the numbers that are times of day."""
    if dates is None and config.date is None:
        return
    small = times.undated() & times.of_kind(Kind.NUMBER)
    times.offsets[small] = UNSTATED
    if dates is None:
        assert config.date is not None
        within = small & (times.micros >= 0) & (times.micros < DAY_MICROS)
        times.kinds[within] = Kind.TIME_OF_DAY
        times.micros[small & ~within] += (config.date - EPOCH_DAY).days * DAY_MICROS
    elif (rows := times.undated()).any():
        days = _read_dates(dates, config.date_order)
        times.fail(rows & (days.faults == Fault.DATE_ORDER), Fault.DATE_ORDER)
        times.fail(rows & ~days.of_kind(Kind.MOMENT), Fault.BAD_DATE)
        times.micros[rows] += days.micros[rows] // DAY_MICROS * DAY_MICROS
        times.kinds[rows] = Kind.MOMENT


def sample_ids(sample: pa.Table, layout: Layout) -> pa.Array:
    """The track ids of some rows, by which their times are judged. Null where they have none."""
    if "track_id" not in layout.roles:
        return pa.nulls(len(sample), pa.string())
    return cells.read_ids(cells.plain(sample[layout.roles["track_id"].name]))[0]


def hhmmss_advice(column: pa.Array, mark: str | None, ids: pa.Array, is_dated: bool) -> str | None:
    """If numbers with no unit look like hhmmss, the end of a message that says so."""
    if pa.types.is_temporal(column.type):
        return None
    values = cells.read_numbers(column, mark)[0]
    tracks = encode(ids)[0]
    is_padded = column.type == pa.string() and cells.matches(column, r"^\s*0\d{5}\b").any()
    if not numbers.look_like_hhmmss(values, tracks, is_dated, bool(is_padded)):
        return None
    latest = values[~np.isnan(numbers.seconds_of_hhmmss(values))].max()
    example = f"{latest:09.2f}".removesuffix(".00")
    return (
        f"such as {example} that look like hhmmss ({example[:2]}:{example[2:4]}:{example[4:]}): "
        "add --time-unit hhmmss, or --time-unit s if they do count seconds."
    )


def _from_cells(
    text: pa.Array, unit: str | None, order: str | None, decimal: str | None, zone: str | None
) -> Times:
    """Reads text that may mix numbers and dates. The first cell's kind is tried first."""

    def numbers_first(some: pa.Array) -> Times:
        values, others = cells.read_numbers(some, decimal)
        times = from_floats(values, unit)
        if unit == "ns":  # These have more digits than a float.
            trimmed = pc.utf8_trim_whitespace(some)
            rows = np.flatnonzero(cells.matches(trimmed, r"^[1-8]?\d{1,18}$"))
            times.put(rows, from_counts(trimmed.take(rows), unit, Kind.NUMBER, 0))
        if others is not None and others.any():
            times.put(others, spellings.from_text(cells.present(some.filter(others)), order, zone))
        return times

    if not pc.any(pc.match_substring(text[:1], ":")).as_py():
        return numbers_first(text)
    times = spellings.from_text(cells.present(text), order, zone)
    if len(rest := np.flatnonzero(times.faults == Fault.UNREADABLE)):
        times.put(rest, numbers_first(text.take(rest)))
    return times


def _read_dates(dates: pa.Array, order: str | None) -> Times:
    if pa.types.is_timestamp(dates.type) and dates.type.tz:
        dates = pc.local_timestamp(dates)
    if pa.types.is_temporal(dates.type):
        return read_times(dates, None, order, None)
    if pa.types.is_nested(dates.type):
        dates = pa.nulls(len(dates))
    distinct = cells.present(dates.cast(pa.string())).dictionary_encode(null_encoding="encode")
    return spellings.from_text(distinct.dictionary, order).take(distinct.indices.to_numpy())
