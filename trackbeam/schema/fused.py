"""The columns of OUT/fused/."""

import pyarrow as pa

from trackbeam.estimate_fields import ESTIMATE_FIELDS, HEIGHT_FIELDS
from trackbeam.schema.detections import CALLSIGN, TIMESTAMP

COVARIANCE_FIELDS = tuple(name for name in ESTIMATE_FIELDS if name.startswith("cov_"))


def _numbers(*names: str, nullable: bool) -> list[pa.Field]:
    return [pa.field(name, pa.float64(), nullable) for name in names]


FUSED_SCHEMA = pa.schema(
    [
        pa.field("target_id", pa.string(), nullable=False),
        pa.field("segment_start", TIMESTAMP, nullable=False),  # The target's first time.
        pa.field("time", TIMESTAMP, nullable=False),
        # A row has degrees where its radar has a site, and otherwise x and y.
        *_numbers("latitude_deg", "longitude_deg", "x_m", "y_m", nullable=True),
        *_numbers("vx_mps", "vy_mps", "speed_mps", "heading_deg", nullable=False),
        *_numbers(*COVARIANCE_FIELDS, nullable=False),
        *_numbers(*HEIGHT_FIELDS, nullable=True),
        pa.field("sensors", pa.list_(pa.field("element", pa.string())), nullable=False),
        pa.field("identity", pa.string()),
        pa.field(CALLSIGN, pa.string()),
        # Those of the estimate that gave the row its time.
        pa.field("sensor_id", pa.string(), nullable=False),
        pa.field("track_id", pa.string(), nullable=False),
    ]
)
