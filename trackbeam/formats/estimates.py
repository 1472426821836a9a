"""The table of estimates: its schema, and the columns that derive from the filter's."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from trackbeam.arrays import Floats
from trackbeam.config import Config, Site
from trackbeam.errors import TrackbeamError
from trackbeam.estimate_fields import (
    ESTIMATE_FIELDS,
    HEIGHT_FIELDS,
    POSTERIOR_FIELDS,
)
from trackbeam.formats.geometry import on_earth
from trackbeam.formats.schema import CALLSIGN, KEPT_PREFIX, TIMESTAMP, kept_schema, sensor_ids
from trackbeam.formats.sigmas import SIGMA_COLUMNS

_AS_READ = ("track_id", "time", "range_m", "azimuth_deg")
_ESTIMATES = pa.schema(
    [
        ("track_id", pa.string()),
        ("segment_start", TIMESTAMP),
        ("time", TIMESTAMP),
        ("range_m", pa.float64()),
        ("azimuth_deg", pa.float64()),
        *((name, pa.float64()) for name in ESTIMATE_FIELDS),
        ("status", pa.string()),
        ("sensor_id", pa.string()),
        *((name, pa.float64()) for name in ("speed_mps", "heading_deg", "plot_x_m", "plot_y_m")),
        *((name, pa.float64()) for name in SIGMA_COLUMNS),
    ]
)
LEARNT_SIGMA_COLUMNS = tuple(f"learnt_{name}" for name in SIGMA_COLUMNS)
TRUE_HEADING = "true_heading_deg"
# Not in the first release, whose --keep could name them. A kept one takes their place.
LATER_COLUMNS = pa.schema(
    [
        *(pa.field(name, pa.float64(), nullable=False) for name in LEARNT_SIGMA_COLUMNS),
        ("height_m", pa.float64()),
        (CALLSIGN, pa.string()),
        *((name, pa.float64()) for name in HEIGHT_FIELDS),
        (TRUE_HEADING, pa.float64()),
    ]
)
ON_EARTH = ("latitude_deg", "longitude_deg")
_LEAN = (
    *("track_id", "sensor_id", CALLSIGN, "segment_start", "time", "status"),
    *("x_m", "y_m", "z_m", "vx_mps", "vy_mps", "vz_mps", *ON_EARTH),
)


def estimates_schema(config: Config, kept: pa.Schema | None = None) -> pa.Schema:
    """The columns of a job's estimates. A kept column that `kept` does not type is text."""
    # Parquet writes a column that cannot be null much faster.
    fields = [spec.with_nullable(False) for spec in _ESTIMATES]
    if config.has_site:
        fields += [pa.field(name, pa.float64()) for name in ON_EARTH]
    if config.posterior:
        fields += [pa.field(name, pa.float64(), nullable=False) for name in POSTERIOR_FIELDS]
    own = {spec.name for spec in fields}
    for name in config.keep:
        if name in (*_AS_READ, "sensor_id", *SIGMA_COLUMNS):
            continue  # Every estimate has it already.
        if name in own:
            raise TrackbeamError(
                f"--keep {name} clashes with the estimates' own {name}; rename it in the input."
            )
        known = kept is not None and name in kept.names
        fields.append(pa.field(name, kept.field(name).type if kept and known else pa.string()))
    left_out = {*config.keep, *([] if config.has_site else [TRUE_HEADING])}
    return pa.schema(fields + [spec for spec in LATER_COLUMNS if spec.name not in left_out])


def as_written(estimates: pa.Table, config: Config) -> pa.Table:
    """The columns that reach the user: all of them, or with `lean` the few that most users read.

    Estimates stay whole until here, because warnings and fusion need the other columns.
    """
    if not config.lean:
        return estimates
    wanted = {*_LEAN, *config.keep}
    return estimates.select([name for name in estimates.column_names if name in wanted])


def estimates_table(
    detections: pa.Table,
    filtered: Mapping[str, Floats | pa.Array],
    height_m: Floats,
    config: Config,
    site: Site | None,
) -> pa.Table:
    """Join one radar's checked detections to the filter's columns, and add the derived ones."""
    kept = kept_schema(detections)
    vx, vy = filtered["vx_mps"], filtered["vy_mps"]
    heading = _compass_degrees(np.degrees(np.arctan2(vx, vy)))
    columns = {name: detections[name] for name in _AS_READ} | dict(filtered)
    columns["sensor_id"] = sensor_ids(detections)  # pandas would leave nulls out of a groupby.
    columns["speed_mps"], columns["heading_deg"] = np.sqrt(vx * vx + vy * vy), heading
    columns["height_m"] = pa.array(height_m, from_pandas=True)
    if CALLSIGN in detections.column_names:
        columns[CALLSIGN] = detections[CALLSIGN]
    for name in HEIGHT_FIELDS:
        if name in filtered:  # NaN, where a track has no height, becomes null.
            columns[name] = pa.array(filtered[name], from_pandas=True)
    if site is not None:
        z_m = filtered.get("z_m", height_m)
        *degrees, convergence = on_earth(site, filtered["x_m"], filtered["y_m"], z_m)
        columns |= zip(ON_EARTH, degrees, strict=True)
        columns[TRUE_HEADING] = _compass_degrees(np.mod(heading + convergence + 180, 360) - 180)
    for name in LATER_COLUMNS.names:
        if name in config.keep:
            columns.pop(name, None)
    columns = {name: detections[KEPT_PREFIX + name] for name in kept.names} | columns
    schema = estimates_schema(config, kept)
    rows = len(detections)
    return pa.table(
        [columns[f.name] if f.name in columns else pa.nulls(rows, f.type) for f in schema],
        schema=schema,
    )


def _compass_degrees(signed: Floats) -> Floats:
    turned = signed + 360.0 * (signed < 0)
    turned[turned == 360.0] = 0.0  # A tiny negative angle rounds up to the full circle.
    return turned
