"""What a track can be searched by, besides its id."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trackbeam.errors import TrackbeamError
from trackbeam.formats.schema import KEPT_PREFIX
from trackbeam.output.results import Results, as_text

_ADDRESS = re.compile("address|icao|mode_?s", re.IGNORECASE)
_OTHER_IDENTITY = re.compile("mmsi|imo|squawk", re.IGNORECASE)
_OWN = ("track_id", "sensor_id", "callsign", "height_m")
_MOST_CHARACTERS = 160  # For one track.


def searchable_columns(schema: pa.Schema, kept: Sequence[str]) -> list[str]:
    """The kept columns that hold text, or an identity as a whole number."""

    def is_searchable(name: str, kind: pa.DataType) -> bool:
        if pa.types.is_integer(kind):
            return bool(_ADDRESS.search(name) or _OTHER_IDENTITY.search(name))
        return kind in (pa.string(), pa.large_string()) or pa.types.is_dictionary(kind)

    return [
        spec.name
        for spec in schema
        if spec.name in kept and spec.name not in _OWN and is_searchable(spec.name, spec.type)
    ]


def other_names(rows: pa.Table, track_count: int) -> list[list[str]]:
    """For each track, the values of its kept columns, commonest first."""
    names: list[list[str]] = [[] for _ in range(track_count)]
    tables = [
        pa.table({"track": rows["track"], "name": _as_names(rows[column], column)})
        for column in rows.column_names
        if column.startswith(KEPT_PREFIX)
    ]
    if not tables:
        return names
    groups = pa.concat_tables(tables).drop_null().group_by(["track", "name"], use_threads=False)
    counts = groups.aggregate([([], "count_all")]).sort_by([("count_all", "descending")])
    # A value that a long track has only once is a measurement or a misreading, not a name.
    is_short = np.bincount(rows["track"].to_numpy(), minlength=track_count) <= 3
    counts = counts.filter(
        is_short[counts["track"].to_numpy()] | (counts["count_all"].to_numpy() > 1)
    )
    room = [_MOST_CHARACTERS] * track_count
    for track, name in zip(counts["track"].to_pylist(), counts["name"].to_pylist(), strict=True):
        if len(name) < room[track]:
            room[track] -= len(name) + 1
            names[track].append(name)
    return names


def tracks_called(results: Results, callsigns: Sequence[str]) -> list[str]:
    """The ids of the tracks that ever have one of these callsigns."""
    wanted = [name.strip().upper() for name in callsigns]
    found: set[tuple[str, str]] = set()
    for piece in results.pieces("estimates", ["track_id", "callsign"]) if wanted else ():
        piece = piece.set_column(1, "callsign", pc.utf8_upper(piece["callsign"]))
        pairs = piece.filter(pc.field("callsign").isin(wanted)).group_by(piece.column_names)
        found.update(zip(*pairs.aggregate([]).to_pydict().values(), strict=True))
    if absent := sorted(set(wanted) - {callsign for _, callsign in found}):
        raise TrackbeamError(f"--callsign {absent[0]!r} names no callsign in these estimates.")
    return sorted({track_id for track_id, _ in found})


def _as_names(column: pa.ChunkedArray, header: str) -> pa.Array:
    if pa.types.is_integer(column.type) and _ADDRESS.search(header):
        return pa.array([f"{it:06X}" if it else None for it in column.to_pylist()], pa.string())
    return as_text(column.combine_chunks())
