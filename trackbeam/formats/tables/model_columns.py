"""Checks the values in the columns of a user's TrackModel. They are taken in no unit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from trackbeam.arrays import Floats, Mask
from trackbeam.errors import TrackbeamError
from trackbeam.formats.tables import cells
from trackbeam.formats.tables.marks import flag_marks
from trackbeam.formats.tables.row_check import RowCheck
from trackbeam.schema.columns import MODEL_PREFIX, nan_as_null
from trackbeam.schema.detections import MARK_TYPE, Mark
from trackbeam.tracking.received import digests

_LARGEST = 1e100  # Its square is still far from overflowing.


def read_model_columns(
    rows: RowCheck, _sensors: pa.Array | None
) -> tuple[dict[str, pa.Array], NDArray[MARK_TYPE], Floats]:
    """The checked columns of numbers, each row's marks, and a digest of its values."""
    model, size = rows.config.model, len(rows.table)
    values = {name: _numbers(rows, name) for name in model.inputs}
    has = {name: ~np.isnan(column) for name, column in values.items()}
    marks = flag_marks(rows)
    is_empty = ~np.any([has[name] for name in model.measured], axis=0)
    is_bare = is_empty & (marks & int(Mark.ENDS_TRACK) != 0)
    marks |= is_bare * MARK_TYPE(Mark.NO_DETECTION)
    _blame_the_unusable(rows, model, has, is_bare)
    no_position = pa.array(np.full(size, np.nan))
    columns = {MODEL_PREFIX + name: nan_as_null(column) for name, column in values.items()}
    received = np.where(is_bare, np.nan, digests(*values.values()))
    return {"range_m": no_position, "azimuth_deg": no_position, **columns}, marks, received


def _numbers(rows: RowCheck, name: str) -> Floats:
    """NaN where a row has none. Any other value that is no finite number rejects its row."""
    column = rows.layout.roles.get(MODEL_PREFIX + name)
    if column is None:
        return np.full(len(rows.table), np.nan)
    try:
        stored = cells.plain(rows.table[column.name])
        values, unreadable = cells.read_numbers(stored, rows.decimal(column.name))
    except cells.ColumnTypeError:
        raise TrackbeamError(
            f"Column {column.name!r} holds {rows.table[column.name].type} values, but a model's "
            "columns must hold numbers."
        ) from None
    rows.blame(unreadable, column.name, "is not a number")
    rows.blame(np.isinf(values), column.name, "is not finite")
    rows.blame(np.abs(values) > _LARGEST, column.name, f"is outside ±{_LARGEST:g}")
    return values


def _blame_the_unusable(rows: RowCheck, model: Any, has: Mapping[str, Mask], is_bare: Mask) -> None:
    """A row with no whole measurement is told what it lacks of the one that it has most of."""
    roles = rows.layout.roles
    kinds = [
        kind for kind in model.measurements if {MODEL_PREFIX + n for n in kind.needs} <= {*roles}
    ]
    if not kinds:  # A table of nothing but ends of tracks.
        rows.blame(~is_bare, roles["end_of_track"].name, "comes with half of a measurement")
        return
    shares = np.array([np.mean([has[name] for name in kind.needs], axis=0) for kind in kinds])
    if (is_unusable := (shares.max(axis=0) < 1) & ~is_bare).any():
        for at, kind in enumerate(kinds):
            for name in kind.needs:
                lacks = is_unusable & (shares.argmax(axis=0) == at) & ~has[name]
                rows.blame(lacks, roles[MODEL_PREFIX + name].name, "is not a number")
