"""The kinds of track. One track holds one kind, so a row's kind is part of its track's key.

A radar's track 7 and a receiver's ship 7 are then different tracks even if neither names its
sensor, and each goes to the model that can filter it.
"""

import enum

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from trackbeam.config import Config
from trackbeam.schema.detections import MARK_TYPE, MARKS, Mark, has_column, marked, sensor_ids


class TrackKind(enum.IntEnum):
    """The value is the character between the sensor and the track id in a key, which is stored."""

    PLOTS = ord(":")
    FIXES = ord("f")  # In the plane of x and y.
    FIXES_ON_EARTH = ord("e")
    BEARINGS = ord("b")  # Under --bearings, with the plots of the same sensor and id.
    SHARED = ord("s")  # Under --shared-ids: every sensor's plots, fixes and bearings.
    SHARED_ON_EARTH = ord("t")


SHARED_KINDS = (TrackKind.SHARED, TrackKind.SHARED_ON_EARTH)
_NOT_PLOTS = Mark.FIX | Mark.BEARING | Mark.AMONG_BEARINGS | Mark.SHARED_ID


def track_kinds(detections: pa.Table) -> NDArray[np.uint8] | None:
    """Each row's TrackKind, or None if all are PLOTS, which spares a radar's job some work."""
    if not has_column(detections, MARKS) or not marked(detections, _NOT_PLOTS).any():
        return None
    is_shared, is_on_earth = marked(detections, Mark.SHARED_ID), marked(detections, Mark.ON_EARTH)
    choices = {
        TrackKind.SHARED_ON_EARTH: is_shared & is_on_earth,
        TrackKind.SHARED: is_shared,
        TrackKind.FIXES_ON_EARTH: is_on_earth,
        TrackKind.FIXES: marked(detections, Mark.FIX),
        TrackKind.BEARINGS: marked(detections, Mark.BEARING | Mark.AMONG_BEARINGS),
    }
    kinds = np.select(list(choices.values()), list(map(int, choices)), int(TrackKind.PLOTS))
    return kinds.astype(np.uint8)


def with_job_marks(detections: pa.Table, config: Config) -> pa.Table:
    """Every reader ends with this, so that rows can be keyed later without the settings."""
    wanted = Mark.SHARED_ID * config.shared_ids | Mark.AMONG_BEARINGS * config.bearings
    if not wanted:
        return detections
    marks = np.full(len(detections), wanted, MARK_TYPE)
    if has_column(detections, MARKS):
        marks |= detections[MARKS].fill_null(0).to_numpy().astype(MARK_TYPE)
        detections = detections.drop_columns(MARKS)
    return detections.append_column(MARKS, pa.array(marks))


def key_sensors(detections: pa.Table) -> pa.ChunkedArray | pa.Array:
    """The sensor in each row's key, by whose clock it is also released.

    Under --shared-ids that is "" for every row: a track needs all its sensors' rows in one order.
    """
    sensors = sensor_ids(detections)
    if has_column(detections, MARKS) and (is_shared := marked(detections, Mark.SHARED_ID)).any():
        return pc.if_else(is_shared, "", sensors)
    return sensors
