"""The columns of OUT/fused/."""

import functools
from collections.abc import Sequence

import pyarrow as pa

from trackbeam.config import Config
from trackbeam.estimate_fields import ESTIMATE_FIELDS, HEIGHT_FIELDS
from trackbeam.schema.detections import ADDRESS, CALLSIGN, TIMESTAMP, squawk_among
from trackbeam.schema.estimates import FLIGHT_LEVEL, SIMULATED, SQUAWK_DOUBTS

COVARIANCE_FIELDS = tuple(name for name in ESTIMATE_FIELDS if name.startswith("cov_"))


def _numbers(*names: str, nullable: bool) -> list[pa.Field]:
    return [pa.field(name, pa.float64(), nullable) for name in names]


_FIRST_COLUMNS = pa.schema(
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
# As in the estimates, a kept column with the name of one of these takes its place.
_LATER_COLUMNS = pa.schema([(ADDRESS, pa.string()), (SIMULATED, pa.bool_())])
FUSED_SCHEMA = pa.schema([*_FIRST_COLUMNS, *_LATER_COLUMNS])  # Without any kept columns.
_THERE_ALREADY = ("time", "sensor_id", "track_id", CALLSIGN)


@functools.lru_cache(maxsize=64)
def copied_columns(keep: tuple[str, ...]) -> dict[str, str]:
    """The columns that a fused row copies from its estimate, and the name that each gets there.

    One whose name fused rows use themselves gets "kept_" before it. They are in the order of their
    names, because a stream may be resumed with its --keep flags in another order.
    """
    names = {}
    for name in (*sorted(keep), *(SQUAWK_DOUBTS if squawk_among(keep) else ())):
        if name in _FIRST_COLUMNS.names and name not in _THERE_ALREADY:
            names[name] = f"kept_{name}"
            while names[name] in keep:
                names[name] = f"kept_{names[name]}"
        elif name not in _THERE_ALREADY:
            names[name] = name
    return names


def copied_types(config: Config, kept: pa.Schema | None) -> dict[str, pa.DataType]:
    """By their names in the estimates. A kept column whose type `kept` does not give is text."""
    given = {spec.name: spec.type for spec in kept or ()}
    return {
        name: given.get(name, pa.string() if name in config.keep else pa.bool_())
        for name in copied_columns(tuple(config.keep))
    }


def fused_schema(config: Config, kept: pa.Schema | None = None) -> pa.Schema:
    """`kept` is any schema with the kept columns' types, such as that of the estimates."""
    names = copied_columns(tuple(config.keep))
    copied = [(names[name], kind) for name, kind in copied_types(config, kept).items()]
    return pa.schema([*(spec for spec in FUSED_SCHEMA if spec.name not in names.values()), *copied])


def fused_stream_schema(config: Config, estimate_columns: Sequence[str]) -> pa.Schema:
    """A stream keeps the columns that it began with, and records only those of its estimates.

    Fused rows gained their later and kept columns in the release that gave estimates these two.
    """
    is_recent = {SIMULATED, FLIGHT_LEVEL} <= set(estimate_columns)
    return fused_schema(config) if is_recent else _FIRST_COLUMNS
