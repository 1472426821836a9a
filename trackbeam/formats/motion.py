"""What a row of estimates, or a fused row, says about its target's motion."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trackbeam.arrays import Floats, Mask
from trackbeam.schema.columns import nan_as_null


def is_fused(rows: pa.Table) -> bool:
    """Estimates always have a status, whatever columns were kept."""
    return "target_id" in rows.column_names and "status" not in rows.column_names


def as_one_sensor(estimates: pa.Table) -> pa.Table:
    """Estimates of a job with --shared-ids, where a track is no one sensor's.

    Their sensor id becomes empty, and each row's own goes into a list, `sensors`, as if fused.
    """
    own = estimates["sensor_id"].combine_chunks()
    sensors = pa.ListArray.from_arrays(np.arange(len(own) + 1, dtype=np.int32), own)
    return with_columns(estimates, {"sensor_id": pa.repeat("", len(own)), "sensors": sensors})


def numbers(rows: pa.Table, name: str) -> Floats:
    """A column, with NaN where it is null. One that is absent, or holds text, is all NaN."""
    if name not in rows.column_names or not pa.types.is_floating(rows[name].type):
        return np.full(len(rows), np.nan)
    return np.asarray(rows[name].to_numpy(), np.float64)


def with_columns(rows: pa.Table, columns: Mapping[str, pa.Array | pa.ChunkedArray]) -> pa.Table:
    """The table with these columns replaced where they stand, or else added."""
    return pa.table({**dict(zip(rows.column_names, rows.columns, strict=True)), **columns})


def with_numbers(rows: pa.Table, columns: Mapping[str, Floats]) -> pa.Table:
    """As `with_columns`, with NaN turned into null."""
    return with_columns(rows, {name: nan_as_null(values) for name, values in columns.items()})


def best_height(rows: pa.Table) -> Floats:
    """The filtered height, or the plot's own in results from before heights were filtered."""
    filtered = numbers(rows, "z_m")
    return np.where(np.isnan(filtered), numbers(rows, "height_m"), filtered)


def has_velocity(rows: pa.Table) -> Mask:
    """False where the velocity is only the zero that a filter starts from.

    That is on a segment's first row, unless smoothing has carried later plots back to it.
    """
    is_zero = (numbers(rows, "vx_mps") == 0) & (numbers(rows, "vy_mps") == 0)
    if "status" in rows.column_names:
        is_zero &= np.asarray(pc.equal(rows["status"], "init"))
    return ~is_zero
