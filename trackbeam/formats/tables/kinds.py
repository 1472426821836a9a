"""Which of its table's ways each row takes: a plot's, a fix's or a bearing's."""

import numpy as np

from trackbeam.arrays import Mask
from trackbeam.formats.tables import cells
from trackbeam.formats.tables.empty import are_filled
from trackbeam.formats.tables.layout import BEARING, GLOBE, NO_COLUMN, PLANE, POLAR, Way
from trackbeam.formats.tables.row_check import WHOLE_ROW, RowCheck
from trackbeam.schema.detections import Mark

MANY = 0.05  # Of a table's rows. A radar's own plots lack their range far more seldom.
Ways = dict[Way, Mask]  # The rows that take each way. No row takes two.


def rows_by_way(rows: RowCheck) -> Ways:
    """A row takes the first way whose cells it fills. One that fills none is blamed."""
    ways, size = rows.layout.ways, len(rows.table)
    if len(ways) == 1:
        return {ways[0]: np.ones(size, bool)}
    if rows.layout.is_replayed:
        return _by_marks(rows)
    filled = {role: ~are_empty(rows, role) for role in rows.layout.position_roles}
    taken, left = {way: np.zeros(size, bool) for way in ways}, np.ones(size, bool)
    # A row with half a way takes it all the same, and is then rejected for the missing half.
    for fills in (np.all, np.any):
        for way in ways:
            taken[way] |= left & fills([filled[role] for role in way], axis=0)
            left &= ~taken[way]
    if BEARING in ways and not rows.config.fixes:
        for way in (way for way in (PLANE, GLOBE) if way in ways):
            rows.blame(taken[way] & filled["azimuth"], WHOLE_ROW, _whose_position(rows, way))
    needs = (" and ".join(rows.layout.roles[role].name for role in way) for way in ways)
    rows.blame(
        left & ~ends_of_tracks(rows),
        WHOLE_ROW,
        f"The row has no measurement: it needs {', or '.join(needs)}.",
    )
    return taken


def _by_marks(rows: RowCheck) -> Ways:
    bits = np.nan_to_num(rows.read("marks", cells.read_numbers)[0]).clip(0, 2**32).astype(np.int64)
    on_earth = (bits & int(Mark.ON_EARTH) != 0) & (GLOBE in rows.layout.ways)
    is_bearing = (bits & int(Mark.BEARING) != 0) & ~on_earth
    taken = {POLAR: ~on_earth & ~is_bearing, GLOBE: on_earth, BEARING: is_bearing}
    return {way: taken[way] for way in rows.layout.ways}


def _whose_position(rows: RowCheck, way: Way) -> str:
    first, second = (rows.layout.roles[role].name for role in way)
    return (
        f"The row has a bearing, and in {first} and {second} a position that may be its sensor's "
        "or its target's. Give a sensor's as sensor_x_m and sensor_y_m, with "
        f"--column {way[0]}={NO_COLUMN}; for a target's, add --fixes."
    )


def ends_of_tracks(rows: RowCheck) -> Mask:
    if "end_of_track" in rows.layout.roles:
        try:
            column = rows.table[rows.layout.roles["end_of_track"].name]
            return cells.read_flags(cells.plain(column))[0]
        except cells.ColumnTypeError:  # Reading the marks says so.
            pass
    return np.zeros(len(rows.table), bool)


def are_empty(rows: RowCheck, role: str) -> Mask:
    return ~are_filled(rows.table[rows.layout.roles[role].name])


def confine_faults(rows: RowCheck, taken: Ways) -> None:
    """Lets a row hold anything in the columns of the ways that it does not take."""
    if len(taken) > 1:
        for role in rows.layout.position_roles:
            is_used = np.any([own for way, own in taken.items() if role in way], axis=0)
            rows.excuse(~is_used, role, of_everything=True)


def other_kinds_notices(rows: RowCheck, is_bare: Mask | None) -> list[str]:
    """Names the flag that would read the rows that have no range, if there are many."""
    layout = rows.layout
    if layout.ways != (POLAR,) or not rows.faults:
        return []
    lacks_range, lacks_azimuth = (are_empty(rows, role) for role in POLAR)
    lacks_range = lacks_range if is_bare is None else lacks_range & ~is_bare
    notices = []
    if (lacks_range & ~lacks_azimuth).mean() > MANY:
        notices.append(
            "Rows with an azimuth and no range are rejected; if they are bearings, add --bearings."
        )
    if layout.has_spare_positions and (lacks_range & lacks_azimuth).mean() > MANY:
        notices.append(
            "Rows with no range and no azimuth are rejected; if they are fixes, add --fixes."
        )
    return notices
