"""What a track can be searched by, besides its id."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trackbeam.errors import TrackbeamError
from trackbeam.output.results import Results, as_text
from trackbeam.schema.detections import KEPT_PREFIX
from trackbeam.schema.estimates import ON_EARTH, TRUE_HEADING
from trackbeam.schema.kinds import ESTIMATES, FUSED

_ADDRESS = re.compile("address|icao|mode_?s", re.IGNORECASE)
_OTHER_IDENTITY = re.compile("mmsi|imo|squawk", re.IGNORECASE)
_OWN = ("track_id", "sensor_id", "callsign", "height_m", "z_m", "vz_mps", *ON_EARTH, TRUE_HEADING)
_MOST_CHARACTERS = 160  # For one track.


def searchable_columns(schema: pa.Schema, settings: Mapping[str, Any]) -> list[str]:
    """The address, and the kept columns that hold text or an identity as a whole number."""
    kept = {"aircraft_address", *settings.get("keep", ())}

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


def wanted_ids(
    results: Results, ids: Sequence[str], callsigns: Sequence[str]
) -> tuple[list[str], list[str]]:
    """The ids of the radars' tracks, and of the fused targets, that --track and --callsign name.

    A target is named by its own id, by its identity, or by the id or callsign of a track in it.
    """
    callsigns = [name.strip().upper() for name in callsigns]
    called = _having(results, ESTIMATES, "track_id", "callsign", callsigns)
    if absent := sorted(set(callsigns) - {callsign for _, callsign in called}):
        raise TrackbeamError(f"--callsign {absent[0]!r} names no callsign in these estimates.")
    tracks, targets = [*ids, *sorted({track_id for track_id, _ in called})], set()
    if results.parts[FUSED]:
        targets = _having(results, FUSED, "target_id", "callsign", callsigns)
        for column in ("target_id", "identity", "track_id"):
            targets |= _having(results, FUSED, "target_id", column, ids)
        own = {name for _, name in _having(results, ESTIMATES, "track_id", "track_id", ids)}
        only_targets = {name for _, name in targets}.intersection(ids) - own
        tracks = [name for name in tracks if name not in only_targets]
    return tracks, sorted({target_id for target_id, _ in targets})


def _having(
    results: Results, kind: str, id_column: str, column: str, values: Sequence[str]
) -> set[tuple[str, str]]:
    """Each pair of an id and one of these values that some row has."""
    found: set[tuple[str, str]] = set()
    for piece in results.pieces(kind, [id_column, column]) if values else ():
        value = pc.utf8_upper(piece[column]) if column == "callsign" else piece[column]
        pairs = pa.table({"id": piece[id_column], "value": value})
        pairs = pairs.filter(pc.field("value").isin(values)).group_by(pairs.column_names)
        found.update(zip(*pairs.aggregate([]).to_pydict().values(), strict=True))
    return found


def _as_names(column: pa.ChunkedArray, header: str) -> pa.Array:
    if pa.types.is_integer(column.type) and _ADDRESS.search(header):
        return pa.array([f"{it:06X}" if it else None for it in column.to_pylist()], pa.string())
    return as_text(column.combine_chunks())
