"""What a stream's source hands to the filter: detections that are due, and the time."""

from dataclasses import dataclass, field
from typing import NamedTuple

import pyarrow as pa

from trackbeam.schema.packing import pack_parts, unpack_parts
from trackbeam.tracking.timeline import Timeline, timeline_of
from trackbeam.tracking.tracks import NEVER


class Bounds(NamedTuple):
    """What a sensor's clock says of its tracks, in Unix microseconds."""

    over: int  # No detection to come can continue a track that was last seen before this.
    far: int  # A later time is more than --max-gap ahead of the clock.
    stepped_back_to: int | None = None  # After a clock reset, the earliest time since.


@dataclass(frozen=True)
class Release:
    """Releases are applied in the order of their stamps. The tracks depend on nothing else."""

    detections: pa.Table
    # Only of the sensors that have detections here, were reset, or may have tracks to end.
    sensors: dict[str, Bounds]
    busy: float  # Seconds during which detections have arrived, over the job's life.
    stale: float  # A track that was last updated before this busy time may be ended.
    stamp: int = 0
    flush: bool = False  # Set once after an upgrade. See `upgrades.with_inherited`.
    sweep: bool = False  # Whether to end idle tracks now.
    timeline: Timeline = field(default_factory=dict)  # What has been learnt of the radars.
    # Under --lag, the new watermark of each sensor whose held rows may have become final.
    lag_watermarks: dict[str, int] = field(default_factory=dict)
    # Under --fuse-by, no estimate from before this time is to come once the release is applied.
    fusion_watermark: int = NEVER

    @property
    def concerns_all(self) -> bool:
        """Whether it matters even to tracks that it has no detection of."""
        stepped_back = any(each.stepped_back_to is not None for each in self.sensors.values())
        return bool(self.flush or self.sweep or self.lag_watermarks or stepped_back)

    def to_bytes(self) -> bytes:
        facts = {name: value for name, value in vars(self).items() if name != "detections"}
        return pack_parts(facts, [self.detections])

    @classmethod
    def from_bytes(cls, packed: bytes) -> "Release":
        facts, (detections,) = unpack_parts(packed)
        sensors = {sensor: Bounds(*each) for sensor, each in facts.pop("sensors").items()}
        facts["timeline"] = timeline_of(facts.get("timeline", {}))
        return cls(detections, sensors, **facts)
