"""What fusion remembers from one step to the next, and its stored form."""

from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from trackbeam.errors import TrackbeamError
from trackbeam.fusion.sightings import SIGHTINGS
from trackbeam.schema.detections import TIMESTAMP
from trackbeam.schema.packing import pack_parts, unpack_parts

FUSION_VERSION = 2
# A track's place in a target. `members.py` explains these fields, and `forgetting.py` the last.
MEMBERSHIP = pa.schema(
    [
        ("target_id", pa.string()),
        ("target_serial", pa.int64()),
        ("target_start", TIMESTAMP),
        ("joined", TIMESTAMP),
        ("misses", pa.int64()),
        ("unheard", pa.int64()),
    ]
)
_NO_MEMBERS = pa.schema([*SIGHTINGS, *MEMBERSHIP]).empty_table()


@dataclass(frozen=True)
class FusionState:
    members: pa.Table = field(default_factory=lambda: _NO_MEMBERS)  # With their latest sightings.
    waiting: pa.Table = field(default_factory=SIGHTINGS.empty_table)  # For the watermark to pass.
    last_serial: int = 0  # The number of the newest target.

    def to_bytes(self) -> bytes:
        facts = {"fusion_version": FUSION_VERSION, "last_serial": self.last_serial}
        return pack_parts(facts, [self.members, self.waiting])

    @classmethod
    def from_bytes(cls, packed: bytes) -> "FusionState":
        facts, tables = unpack_parts(packed)
        if facts["fusion_version"] > FUSION_VERSION:
            raise TrackbeamError(
                f"The stored targets have version {facts['fusion_version']}, and this trackbeam "
                f"reads up to version {FUSION_VERSION}; upgrade it."
            )
        members, waiting = tables
        if facts["fusion_version"] == 1:  # A step adds the columns that its sightings lack.
            members = members.append_column("unheard", pa.array(np.zeros(len(members), np.int64)))
        return cls(members, waiting, facts["last_serial"])
