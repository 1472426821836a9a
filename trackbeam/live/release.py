"""What a gate hands to the engine: the detections that are due, and the time."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from trackbeam.arrays import Indices
from trackbeam.schema.detections import has_column, microseconds, sensor_ids
from trackbeam.schema.packing import pack_parts, unpack_parts
from trackbeam.tracking.timeline import Timeline, timeline_of
from trackbeam.tracking.tracks import NEVER

# How a detection stood to its sensor's clock when it came. `sensor_clock.py` has examples.
IN_TURN = 0
OVERDUE = 1  # The watermark had passed it. It is late only if its own track had too.
STRAY = 2  # It lay far ahead of the clock, which did not follow it.
STANDING = "trackbeam_standing"  # A column of released detections. Null or absent means IN_TURN.


class Reset(NamedTuple):
    """A sensor's clock has stepped back. Both are Unix microseconds."""

    to: int  # The earliest time since the step.
    over: int  # By the clock as it was, a track that was last seen before this had ended.


class Bounds(NamedTuple):
    """What a sensor's clock says of its tracks, in Unix microseconds."""

    over: int  # No detection to come can continue a track that was last seen before this.
    far: int  # A later time is more than --max-gap ahead of the clock.


@dataclass(frozen=True)
class Release:
    """Releases are applied in the order of their stamps. The tracks depend on nothing else."""

    detections: pa.Table
    # Only of the sensors that have detections here, or may have tracks to end.
    sensors: dict[str, Bounds]
    busy: float  # Seconds during which detections have arrived, over the job's life.
    stale: float  # A track that was last updated before this busy time may be ended.
    # These come before the detections, so no release has detections from both sides of a reset.
    resets: dict[str, Reset] = field(default_factory=dict)
    stamp: int = 0
    flush: bool = False  # Set once after an upgrade. See `upgrades.with_inherited`.
    sweep: bool = False  # Whether to end idle tracks now.
    timeline: Timeline = field(default_factory=dict)  # What has been learnt of the radars.
    # Under --lag, the new watermark of each sensor whose held rows may have become final.
    lag_watermarks: dict[str, int] = field(default_factory=dict)
    # Under --fuse-by, no estimate from before this time is to come once the release is applied.
    fusion_watermark: int = NEVER
    # Under --form-tracks, the new watermark of each sensor whose plots may now be decided.
    forming_watermarks: dict[str, int] = field(default_factory=dict)

    @property
    def concerns_all(self) -> bool:
        """Whether it matters even to tracks that it has no detection of."""
        has_watermarks = self.lag_watermarks or self.forming_watermarks
        return bool(self.flush or self.sweep or has_watermarks or self.resets)

    def to_bytes(self) -> bytes:
        facts = {name: value for name, value in vars(self).items() if name != "detections"}
        return pack_parts(facts, [self.detections])

    @classmethod
    def from_bytes(cls, packed: bytes) -> "Release":
        facts, (detections,) = unpack_parts(packed)
        if "resets" not in facts:
            facts, detections = _from_version_3(facts, detections)
        facts["sensors"] = {sensor: Bounds(*each) for sensor, each in facts["sensors"].items()}
        facts["resets"] = {sensor: Reset(*each) for sensor, each in facts["resets"].items()}
        facts["timeline"] = timeline_of(facts.get("timeline", {}))
        return cls(detections, **facts)


def standings(detections: pa.Table) -> tuple[pa.Table, Indices | None]:
    """Released detections without their STANDING, and that column. None means all IN_TURN."""
    if not has_column(detections, STANDING):
        return detections, None
    return detections.drop_columns(STANDING), detections[STANDING].fill_null(IN_TURN).to_numpy()


def with_standing(detections: pa.Table, standing: int | Indices) -> pa.Table:
    column = np.broadcast_to(standing, len(detections)).astype(np.int8)
    return detections.append_column(STANDING, pa.array(column))


def _from_version_3(facts: dict, detections: pa.Table) -> tuple[dict, pa.Table]:
    """Up to checkpoint version 3, a sensor's bounds told of its reset and of its strays."""
    stored = facts["sensors"]
    resets = {
        name: (each[2], NEVER) for name, each in stored.items() if each[2:] not in ([], [None])
    }
    fars = [stored[name][1] for name in sensor_ids(detections).to_pylist()]
    is_stray = microseconds(detections) > np.array(fars, np.int64)
    sensors = {name: each[:2] for name, each in stored.items()}
    return facts | {"sensors": sensors, "resets": resets}, with_standing(
        detections, STRAY * is_stray
    )
