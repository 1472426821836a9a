"""A radar's own reports, in ASTERIX or NMEA, to checked detections.

Their decoders give numbers that are already in our units and within our limits, so they need none
of the parsing that a table does. A report can still lack its id, its time or its position.
"""

from collections.abc import Callable, Mapping

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from trackbeam.arrays import Indices, Mask
from trackbeam.config import Config
from trackbeam.formats.tables import cells, lengths
from trackbeam.schema.detections import (
    CALLSIGN,
    DETECTIONS,
    KEPT_PREFIX,
    MARKS,
    NO_REJECTED,
    Mark,
    Reading,
    reject,
    source_column,
)

_NO_DETECTION = "The radar detected nothing: the position is missing, or is its own prediction."
_TOO_LONG = f"The report has a number, a source or a name that {lengths.LONG_NAME}."
_NAMES = ("track_id", "sensor_id", CALLSIGN)


def check_reports(
    columns: Mapping[str, pa.Array | np.ndarray],
    marks: NDArray[np.unsignedinteger],
    kept: Mapping[str, pa.Array],
    places: Indices,
    source: str,
    config: Config,
    explain: Callable[[int, str], str],
) -> Reading:
    """`columns` are those of checked detections. A missing range or azimuth is NaN.

    A report marked NO_DETECTION is rejected, unless it ends a track. `explain` says in the format's
    own terms why the row of a given index was rejected for a given reason.
    """
    size = len(marks)
    own = {**columns, "source": source_column(source, size), "place": places, MARKS: marks}
    own = {name: own[name] for name in DETECTIONS.names} | own
    # A kept column that only other inputs have is null.
    own |= {KEPT_PREFIX + name: kept.get(name, pa.nulls(size)) for name in config.keep}
    too_long = np.zeros(size, bool)
    for name in _NAMES:
        if (rows := lengths.long_names(own[name])) is not None:
            too_long, own[name] = too_long | rows, lengths.cut_names(own[name], rows)
    detections = pa.table(own)

    unmeasured = marks & np.uint8(Mark.NO_DETECTION) != 0
    is_invalid = _are_null(own["time"]) | (
        np.isnan(own["range_m"] + own["azimuth_deg"]) & ~unmeasured
    )
    is_bad = too_long | is_invalid | _are_null(own["track_id"])
    is_bad |= unmeasured & (marks & np.uint8(Mark.ENDS_TRACK) == 0)
    if not len(bad := np.flatnonzero(is_bad)):
        return Reading(detections, NO_REJECTED)

    def verdict(row: int) -> tuple[str, str]:
        if too_long[row]:
            return "invalid", _TOO_LONG
        if unmeasured[row]:
            return "no_detection", _NO_DETECTION
        reason = "invalid" if is_invalid[row] else "no_track_id"
        return reason, explain(row, reason)

    rejected = reject(detections.take(bad), "", "")
    for at, texts in enumerate(zip(*map(verdict, bad.tolist()), strict=True)):
        rejected = rejected.set_column(at, rejected.field(at), pa.array(texts, pa.string()))
    return Reading(detections.filter(~is_bad), rejected)


def _are_null(column: pa.Array) -> Mask:
    return cells.mask(column.is_null()) if column.null_count else np.zeros(len(column), bool)
