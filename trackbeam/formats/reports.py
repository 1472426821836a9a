"""A radar's own reports, which may say more than a position, to checked detections."""

from collections.abc import Callable, Mapping

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from trackbeam.arrays import Indices
from trackbeam.config import Config
from trackbeam.formats.normalise import normalise
from trackbeam.formats.schema import KEPT_PREFIX, MARKS, Mark, Reading, reject

_NO_DETECTION = "The radar detected nothing: the position is missing, or is its own prediction."
_POSITION = ("range_m", "azimuth_deg")


def check_reports(
    table: pa.Table,
    marks: NDArray[np.uint8],
    names: Mapping[str, pa.Array],
    kept: Mapping[str, pa.Array],
    places: Indices,
    source: str,
    config: Config,
    explain: Callable[[int, str], str],
) -> Reading:
    """`table` has the checked columns' names and units, and NaN for a missing position.

    `names` has the callsigns and any addresses.
    A report marked NO_DETECTION is rejected, unless it ends a track. `explain` says in the format's
    own terms why the row of a given index was rejected for a given reason.
    """
    unmeasured = marks & Mark.NO_DETECTION != 0
    position = {name: table[name].to_numpy() for name in _POSITION}
    if unmeasured.any():  # Their ids and times must be checked all the same.
        stand_ins = {name: np.where(unmeasured, 0.0, position[name]) for name in _POSITION}
        table = _with(table, stand_ins)
    for name, column in kept.items():
        table = table.append_column(name, column)
    # Named, or a kept flight level would fill in for it.
    height = {"height": "height_m"} if "height_m" in table.column_names else {}
    settings = Config(keep=tuple(kept), columns=height)
    checked = normalise(table, settings, source, np.arange(len(table)))

    rows = checked.detections["place"].to_numpy()
    own = {"place": places[rows], **{name: position[name][rows] for name in _POSITION}}
    own |= {
        name: each if len(rows) == len(each) else each.take(rows) for name, each in names.items()
    }
    own[MARKS] = marks[rows]
    detections = _with_kept_last(_with(checked.detections, own), config)

    rejected = [checked.rejected]
    if len(bad := checked.rejected["place"].to_numpy()):
        reasons = np.where(unmeasured[bad], "no_detection", checked.rejected["reason"].to_numpy())
        messages = [
            _NO_DETECTION if unmeasured[row] else explain(row, reason)
            for row, reason in zip(bad.tolist(), reasons, strict=True)
        ]
        own = {name: pa.array(position[name][bad], from_pandas=True) for name in _POSITION}
        own |= {"place": places[bad], "reason": reasons, "message": messages}
        rejected = [_with(checked.rejected, own)]
    if (unwanted := (unmeasured & (marks & Mark.ENDS_TRACK == 0))[rows]).any():
        rejected.append(reject(detections.filter(unwanted), "no_detection", _NO_DETECTION))
        detections = detections.filter(~unwanted)
    return Reading(detections, pa.concat_tables(rejected))


def _with(table: pa.Table, columns: Mapping[str, object]) -> pa.Table:
    """The table with columns replaced or added."""
    return pa.table({**dict(zip(table.column_names, table.columns, strict=True)), **columns})


def _with_kept_last(detections: pa.Table, config: Config) -> pa.Table:
    """Those that only other inputs have are null."""
    kept = [KEPT_PREFIX + name for name in config.keep]
    for name in set(kept) - set(detections.column_names):
        detections = detections.append_column(name, pa.nulls(len(detections)))
    return detections.select([name for name in detections.column_names if name not in kept] + kept)
