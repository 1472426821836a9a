"""Any user's table to checked detections and rejected rows: the one path of validation."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa

from trackbeam.config import Config
from trackbeam.formats.tables import cells, derived, lengths, nested
from trackbeam.formats.tables.empty import find_rivals, is_empty_column
from trackbeam.formats.tables.headers import POLAR, find_layout, listed
from trackbeam.formats.tables.kept import unencoded
from trackbeam.formats.tables.layout import SHIP_ROLES, Layout
from trackbeam.formats.tables.problems import InputError, naming
from trackbeam.formats.tables.row_check import NO_TRACK_ID, NUMBER_ROLES, RowCheck
from trackbeam.schema.columns import nan_as_null
from trackbeam.schema.detections import (
    ADDRESS,
    CALLSIGN,
    KEPT_PREFIX,
    MARKS,
    NO_REJECTED,
    Mark,
    Reading,
    source_column,
)
from trackbeam.times.times_of_day import DayClock


def normalise(
    table: pa.Table,
    config: Config,
    source: str,
    places: np.ndarray | None = None,
    clock: DayClock | None = None,
) -> Reading:
    """Check each row. `places` default to row numbers from 1; a bad schema is an error."""
    with naming(source):
        table, layout = laid_out(table, config)
        require_kept(layout, table.schema.names, config)
    return check_rows(table, layout, config, source, places, clock)


def laid_out(table: pa.Table, config: Config) -> tuple[pa.Table, Layout]:
    """A whole table's layout, and the table with a column for each nested field in that."""
    names = nested.visible_names(table.schema, config)
    if len(names) > table.num_columns:
        table = nested.with_paths(table, names)
    ignored = find_rivals(names, config).ignored(lambda name: is_empty_column(table[name]))
    return table, find_layout(names, config, ignored)


def require_kept(layout: Layout, names: Sequence[str], config: Config) -> None:
    for name in config.keep:
        if name not in layout.kept:
            raise InputError(
                f"has no column {name!r}, which --keep names; its columns are {listed(names)}."
            )


def check_rows(
    table: pa.Table,
    layout: Layout,
    config: Config,
    source: str,
    places: np.ndarray | None = None,
    clock: DayClock | None = None,
    decimals: Mapping[str, str] | None = None,
) -> Reading:
    """`normalise` for a known layout, and with the decimal marks that a file's columns have."""
    rows, size = RowCheck(table, layout, config, source, decimals or {}), len(table)
    sensors = derived.sensor_ids(rows)
    track_ids = rows.ids("track_id")
    time = rows.times(sensors, clock)
    measured, from_elevation = derived.measurements(rows, sensors)
    numbers = {f"{role}_{NUMBER_ROLES[role][0]}": nan_as_null(measured[role]) for role in measured}
    marks = derived.marks(rows, from_elevation)
    if marks is not None and (bare := marks & int(Mark.NO_DETECTION) != 0).any():
        for role in set(POLAR) & set(layout.roles):  # A bare end of track needs no position.
            rows.excuse(bare, role)
            absent = np.isnan(measured[role]) & ~bare
            numbers[f"{role}_{NUMBER_ROLES[role][0]}"] = pa.array(measured[role], mask=absent)
    if track_ids.null_count:
        rows.blame(cells.mask(track_ids.is_null()), layout.roles["track_id"].name, NO_TRACK_ID)
    columns = {
        "track_id": track_ids,
        "time": time,
        "range_m": numbers.pop("range_m"),
        "azimuth_deg": numbers.pop("azimuth_deg"),
        "source": source_column(source, size),
        "place": pa.array(np.arange(1, size + 1) if places is None else places, pa.int64()),
        **({} if sensors is None else {"sensor_id": sensors}),
        **numbers,
    }
    if (callsigns := derived.callsigns(rows)) is not None:
        columns[CALLSIGN] = callsigns
    if (addresses := derived.addresses(rows)) is not None:
        columns[ADDRESS] = addresses
    for role in (role for role in SHIP_ROLES if role in layout.roles):
        columns[SHIP_ROLES[role]] = nan_as_null(rows.numbers(role))
    if marks is not None:
        columns[MARKS] = pa.array(marks)
    kept = {header: unencoded(table[header]) for header in layout.kept.values()}
    for header, too_long in lengths.long_kept(kept).items():
        rows.blame(too_long, header, lengths.LONG_KEPT)
    for name in config.keep:
        columns[KEPT_PREFIX + name] = (
            kept[layout.kept[name]] if name in layout.kept else pa.nulls(size)
        )
    rows.refuse_several_values()
    checked = pa.Table.from_arrays(list(columns.values()), list(columns))
    tables = rows.sort_out(checked) if rows.faults else (checked, NO_REJECTED)
    return Reading(*tables, notices=tuple(rows.notices))
