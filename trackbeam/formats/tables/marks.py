"""What a table says of each row besides its position, such as that it ends its track."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from trackbeam.arrays import Floats, Mask
from trackbeam.errors import Warned
from trackbeam.formats.tables import cells
from trackbeam.formats.tables.layout import NO_COLUMN
from trackbeam.formats.tables.row_check import RowCheck
from trackbeam.formats.tables.vocabulary import FLIGHT_LEVELS, PRESSURE_ALTITUDES, is_among
from trackbeam.schema.detections import MARK_TYPE, Mark

# Each role that holds true or false, with its mark and what an unreadable value fails to do.
_FLAGS = {
    "new_track": (Mark.STARTS_TRACK, "start no new track"),
    "end_of_track": (Mark.ENDS_TRACK, "end no track"),
}


def read_marks(
    rows: RowCheck, heights: Floats | None, from_elevation: Mask | None
) -> NDArray[MARK_TYPE] | None:
    """Each row's Mark bits; None if the table can have none."""
    roles = rows.layout.roles
    levels = None if heights is None else _flight_levels(rows, heights)
    has_plain_heights = from_elevation is None and levels is None
    if "range" in roles and has_plain_heights and not roles.keys() & {"marks", *_FLAGS}:
        return None
    bits = np.zeros(len(rows.table), MARK_TYPE)
    if "marks" in roles:
        values, unreadable = rows.read("marks", cells.read_numbers)
        known = np.isin(values, np.arange(sum(Mark) + 1))
        bits[known] = values[known]
        stray = bits & int(Mark.NO_DETECTION | Mark.ENDS_TRACK) == int(Mark.NO_DETECTION)
        for bad in (unreadable, stray, ~known & ~np.isnan(values)):
            rows.blame(bad, roles["marks"].name, "is not a set of marks that trackbeam writes")
    for role, (mark, _) in _FLAGS.items():
        if role in roles:
            bits |= _flags(rows, role) * MARK_TYPE(mark)
    if "end_of_track" in roles and (ends := bits & int(Mark.ENDS_TRACK) != 0).any():
        bits |= (ends & _have_no_position(rows)) * MARK_TYPE(Mark.NO_DETECTION)
    if from_elevation is not None:
        bits |= from_elevation * MARK_TYPE(Mark.FROM_ELEVATION)
    if levels is not None:
        bits |= levels * MARK_TYPE(Mark.FLIGHT_LEVEL)
    return bits if "range" in roles else bits | MARK_TYPE(Mark.PLACED)


def _flight_levels(rows: RowCheck, heights: Floats) -> Mask | None:
    """The rows whose height is from a column of pressure altitudes; None if there is no such."""
    layout = rows.layout
    columns = [*filter(None, [layout.roles.get("height")]), *layout.spare_heights]
    levels = [
        column
        for column in columns
        if column.unit == "fl" or is_among("height", column.name, FLIGHT_LEVELS, PRESSURE_ALTITUDES)
    ]
    if not levels:
        return None
    if levels == columns and "elevation" not in layout.roles:
        return ~np.isnan(heights)
    matches = [rows.extra_numbers("height", column)[0] == heights for column in levels]
    return np.asarray(np.any(matches, axis=0))


def _flags(rows: RowCheck, role: str) -> Mask:
    """Which rows say true. A bad value rejects its row only if --column named the column."""
    column = rows.layout.roles[role]
    if not column.is_extra:
        flags, unreadable = rows.read(role, cells.read_flags)
        rows.blame(unreadable, column.name, "is not true or false")
        return np.asarray(flags)
    try:
        flags, unreadable = cells.read_flags(cells.plain(rows.table[column.name]))
    except cells.ColumnTypeError:
        flags, unreadable = np.zeros(len(rows.table), bool), np.ones(len(rows.table), bool)
    if unreadable.any():
        rows.notices.append(
            Warned(
                f"Column {column.name!r} has values that are not true or false, and they "
                f"{_FLAGS[role][1]}; --column {role}={NO_COLUMN} ignores the column."
            )
        )
    return np.asarray(flags)


def _have_no_position(rows: RowCheck) -> Mask:
    """Where both cells are empty. Half a position, or one that cannot be read, is a fault."""
    first, second = (rows.read(role, _are_empty) for role in rows.layout.position)
    return np.asarray(first & second)


def _are_empty(column: pa.Array) -> Mask:
    values = cells.present(column) if column.type == pa.string() else column
    return cells.mask(values.is_null(nan_is_null=True))
