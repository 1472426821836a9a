"""The work of the fusion stage as a plain function. No Beam.

Estimates become sightings (`placing.py`), which wait for the watermark and are then taken in
the order of time, radar and track. Each puts its track in a target (`association.py`) and gives
one row (`kernel.py`). This module turns tables into the compiled code's records and back.
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trackbeam.arrays import Floats, Indices, Mask
from trackbeam.config import Config
from trackbeam.estimate_fields import HEIGHT_FIELDS
from trackbeam.fusion.association import LONGEST_MEMORY
from trackbeam.fusion.earth import degrees_of
from trackbeam.fusion.kernel import Rows, fuse_sightings
from trackbeam.fusion.members import MEMBER, NONE, SIGHTING, TARGET, Picture, Records
from trackbeam.fusion.placing import sightings_of
from trackbeam.fusion.sightings import (
    COVARIANCE,
    HEIGHT,
    ON_EARTH,
    POSITION,
    SIGHTINGS,
    VELOCITY,
    values_of,
)
from trackbeam.fusion.state import MEMBERS, FusionState
from trackbeam.schema.columns import nan_as_null, with_nulls
from trackbeam.schema.detections import CALLSIGN, TIMESTAMP, join_rows, microseconds
from trackbeam.schema.fused import COVARIANCE_FIELDS, FUSED_SCHEMA
from trackbeam.schema.geometry import compass_degrees
from trackbeam.tracking.keys import identify
from trackbeam.tracking.plots import gap_microseconds

# Sightings are applied this many at a time. Between slices, tracks that have ended are forgotten,
# which keeps the search among those of one identity short.
_SLICE_ROWS = 1 << 15
_NO_ROWS = FUSED_SCHEMA.empty_table()


class Fused(NamedTuple):
    """The state after a step, and one row for each estimate that the step used."""

    state: FusionState
    rows: pa.Table


def fuse(state: FusionState, estimates: pa.Table, watermark: int, config: Config) -> Fused:
    """Take in estimates, and fuse all those from before `watermark` (Unix microseconds).

    If no estimate comes after a watermark that has passed it, the rows do not depend on how the
    estimates are divided among calls. One that does still gets its row.
    """
    return fuse_sighted(state, sightings_of(estimates, config), watermark, config)


def fuse_sighted(state: FusionState, sightings: pa.Table, watermark: int, config: Config) -> Fused:
    """`fuse`, for estimates that `sightings_of` has converted, as it can in parallel."""
    sightings = in_time_order(join_rows([state.waiting, sightings]))
    times = microseconds(sightings)
    due = int(times.searchsorted(watermark))
    # A slice ends between two times, since the order within one time is settled in the slice.
    cuts = sorted({0, *times.searchsorted(times[:due:_SLICE_ROWS]).tolist(), due})
    parts = [_NO_ROWS]
    for start, stop in itertools.pairwise(cuts):
        state, part = _Slice(state, sightings[start:stop], gap_microseconds(config)).run()
        parts.append(part)
    waiting = sightings.take(np.arange(due, len(times)))  # A slice would keep them all in memory.
    return Fused(dataclasses.replace(state, waiting=waiting), join_rows(parts))


def in_time_order(rows: pa.Table) -> pa.Table:
    """Rows of one time keep their order."""
    times = microseconds(rows)
    return rows if (times[1:] >= times[:-1]).all() else rows.take(np.argsort(times, kind="stable"))


class _Slice:
    """One call of the kernel. Its table has the stored members' sightings, then the new ones."""

    def __init__(self, state: FusionState, new: pa.Table, gap: int) -> None:
        self._state, self._gap, self._old = state, gap, len(state.members)
        self._table = pa.concat_tables([state.members.select(SIGHTINGS.names), new])
        self._tracks, keys = identify(self._table)
        self._any_row_of = np.empty(len(keys), np.int64)  # For each track.
        self._any_row_of[self._tracks] = np.arange(len(self._table))
        sensor_ids = self._table["sensor_id"].take(self._any_row_of)
        self._sensors = sensor_ids.unique().sort()
        sensor_codes = pc.index_in(sensor_ids, self._sensors).to_numpy()
        # Members are numbered by sensor id and then by track, whichever others are present.
        order = np.argsort(sensor_codes, kind="stable")
        self._tracks, self._any_row_of = np.argsort(order)[self._tracks], self._any_row_of[order]
        self._sensor_codes = sensor_codes[order]
        self._identity_codes, self._identities = _encoded(self._table["identity"])
        self._callsign_codes, self._callsigns = _encoded(self._table[CALLSIGN])

    def run(self) -> Fused:
        records = self._records()
        picture, stored_ids = self._picture(records[: self._old], len(records) - self._old)
        forget_before = self._forget_before(records)
        new = records[self._old :]
        ties = np.flatnonzero(np.diff(new["time"]) == 0)
        tied = np.union1d(ties, ties + 1)
        new[tied] = new[tied[np.lexsort((new["member"][tied], new["time"][tied]))]]
        rows = fuse_sightings(picture, new, len(self._sensors), self._gap)
        target_ids = pa.concat_arrays([stored_ids, self._new_ids(picture, len(stored_ids))])
        is_live = picture.members["time"] >= forget_before[self._sensor_codes]
        members = self._members_table(picture, is_live, target_ids)
        state = FusionState(members, self._state.waiting, int(picture.counts[1]))
        return Fused(state, self._rows_table(picture, new, rows, target_ids))

    def _records(self) -> Records:
        records = np.empty(len(self._table), SIGHTING)
        records["time"] = microseconds(self._table)
        records["segment_start"] = _integers(self._table["segment_start"])
        records["member"], records["row"] = self._tracks, np.arange(len(records))
        records["identity"], records["callsign"] = self._identity_codes, self._callsign_codes
        return records

    def _picture(self, stored: Records, room: int) -> tuple[Picture, pa.Array]:
        """The stored members and targets as records, and those targets' ids."""
        table = self._state.members
        serials, firsts, target_codes = np.unique(
            _integers(table["target_serial"]), return_index=True, return_inverse=True
        )
        targets = np.empty(len(serials) + room, TARGET)
        known = targets[: len(serials)]
        known["serial"], known["start"] = serials, _integers(table["target_start"])[firsts]
        known["first_member"] = NONE

        members = np.full(len(self._any_row_of), NONE, MEMBER)
        members["sensor"], numbers = self._sensor_codes, stored["member"]
        for name in ("time", "segment_start", "row", "identity", "callsign"):
            members[name][numbers] = stored[name]
        for name in ("joined", "misses"):
            members[name][numbers] = _integers(table[name])
        members["target"][numbers] = target_codes
        picture = Picture(
            values_of(self._table),
            members,
            targets,
            np.full(len(self._identities), NONE),
            np.array([len(serials), self._state.last_serial]),
        )
        return picture, table["target_id"].take(firsts).combine_chunks()

    def _forget_before(self, records: Records) -> Indices:
        """For each sensor, the time before which a track can matter to no later sighting.

        Each goes by its own clock, since a stream's radars may disagree. It takes both the stored
        and the new sightings to move that on, so that a wild time makes nothing forgotten.
        """
        sensors = self._sensor_codes[self._tracks]
        limits = np.iinfo(np.int64)
        latest_stored = np.full(len(self._sensors), limits.min // 2)
        np.maximum.at(latest_stored, sensors[: self._old], records["time"][: self._old])
        earliest_new = np.full(len(self._sensors), limits.max)
        np.minimum.at(earliest_new, sensors[self._old :], records["time"][self._old :])
        earliest_new[earliest_new == limits.max] = limits.min // 2
        return np.minimum(latest_stored, earliest_new) - max(self._gap, LONGEST_MEMORY)

    def _new_ids(self, picture: Picture, first: int) -> pa.Array:
        """A target is named after its first identity, or else its first track, and its serial."""
        new = picture.targets[first : picture.counts[0]]
        track_ids = self._table["track_id"].take(self._any_row_of[new["founder"]]).combine_chunks()
        names = pc.coalesce(_decoded(new["identity"], self._identities), track_ids)
        return pc.binary_join_element_wise(names, pa.array(new["serial"]).cast(pa.string()), "-")

    def _members_table(self, picture: Picture, is_live: Mask, target_ids: pa.Array) -> pa.Table:
        members = picture.members[is_live]
        targets = picture.targets[members["target"]]
        sightings = self._table.take(members["row"])
        columns = {name: sightings[name] for name in SIGHTINGS.names} | {
            "identity": _decoded(members["identity"], self._identities),
            CALLSIGN: _decoded(members["callsign"], self._callsigns),
            "target_id": target_ids.take(members["target"]),
            "target_serial": pa.array(targets["serial"]),
            "target_start": pa.array(targets["start"], TIMESTAMP),
            "joined": pa.array(members["joined"], TIMESTAMP),
            "misses": pa.array(members["misses"]),
        }
        return pa.table(columns, schema=MEMBERS)

    def _rows_table(
        self, picture: Picture, sightings: Records, rows: Rows, target_ids: pa.Array
    ) -> pa.Table:
        track_ids = self._table["track_id"].take(self._any_row_of)
        # A late estimate may join a target that began after it.
        starts = np.minimum(picture.targets["start"][rows.targets], sightings["time"])
        columns = _number_columns(rows.values, picture.values[sightings["row"], ON_EARTH] > 0) | {
            "target_id": target_ids.take(rows.targets),
            "segment_start": pa.array(starts, TIMESTAMP),
            "time": pa.array(sightings["time"], TIMESTAMP),
            "sensors": pa.ListArray.from_arrays(
                rows.sensor_ends.astype(np.int32),
                self._sensors.take(rows.sensors),
                FUSED_SCHEMA.field("sensors").type,
            ),
            "identity": _decoded(rows.identities, self._identities),
            CALLSIGN: _decoded(rows.callsigns, self._callsigns),
            "sensor_id": self._sensors.take(self._sensor_codes[sightings["member"]]),
            "track_id": track_ids.take(sightings["member"]),
        }
        return pa.table(columns, schema=FUSED_SCHEMA)


def _number_columns(values: Floats, on_earth: Mask) -> dict[str, pa.Array]:
    position, (vx, vy) = values[POSITION:VELOCITY], values[VELOCITY:COVARIANCE]
    columns = {
        "vx_mps": vx,
        "vy_mps": vy,
        "speed_mps": np.sqrt(vx * vx + vy * vy),
        "heading_deg": compass_degrees(np.degrees(np.arctan2(vx, vy))),
        **dict(zip(COVARIANCE_FIELDS, values[COVARIANCE:HEIGHT], strict=True)),
    }
    for name, column in zip(HEIGHT_FIELDS, values[HEIGHT:], strict=True):
        columns[name] = nan_as_null(column)
    for name, column in zip(("latitude_deg", "longitude_deg"), degrees_of(position), strict=True):
        columns[name] = with_nulls(column, ~on_earth)
    for name, column in zip(("x_m", "y_m"), position[:2], strict=True):
        columns[name] = with_nulls(column, on_earth)
    return columns


def _integers(column: pa.ChunkedArray) -> Indices:
    return np.asarray(column.cast(pa.int64()).to_numpy())


def _encoded(texts: pa.ChunkedArray) -> tuple[Indices, pa.Array]:
    encoded = texts.combine_chunks().dictionary_encode()
    return encoded.indices.fill_null(NONE).to_numpy(), encoded.dictionary


def _decoded(codes: Indices, texts: pa.Array) -> pa.Array:
    return texts.take(pa.array(codes, mask=codes == NONE))
