"""Knows a detection by what was received, where its range, azimuth or height was worked out.

A latitude and longitude become a range and an azimuth from the site, and a relative bearing is
made true by the latest heading. When the same report comes again, the site may have been corrected
or the ship may have turned, so those values differ. A reader therefore gives each such row a digest
of the numbers that it read, and repeats are recognised by that. Other rows have none.
"""

import numpy as np
import pyarrow as pa

from trackbeam.arrays import Floats, Mask
from trackbeam.schema.columns import nan_as_null
from trackbeam.schema.detections import (
    OPTIONAL_NUMBERS,
    Mark,
    has_column,
    marked,
    optional_numbers,
    sensor_ids,
)
from trackbeam.tracking.keys import scrambled, stable_hashes

# An optional column of checked detections. `replay` sends it under the same name.
RECEIVED = "trackbeam_received"
# A digest is a whole number in a float64, so that it passes through JSON unchanged. It only has to
# tell apart the reports of one track at one time.
_DIGEST_BITS = 52


def digests(*numbers: Floats | None) -> Floats:
    """A digest of each row of these columns. It is stored, so it may never change.

    NaN counts for nothing, and so does a column that is None.
    """
    size = next(len(values) for values in numbers if values is not None)
    hashes = np.zeros(size, np.uint64)
    for position, values in enumerate(numbers, 1):
        if values is not None:
            hashes = mixed_in(hashes, position, values)
    return (hashes >> np.uint64(64 - _DIGEST_BITS)).astype(np.float64)


def received_column(rows: Mask, *numbers: Floats | None) -> pa.Array:
    """The RECEIVED column in which `rows` have a digest. `numbers` are of those rows alone."""
    column = np.full(len(rows), np.nan)
    column[rows] = digests(*numbers)
    return nan_as_null(column)


def with_sensor_in_values(detections: pa.Table) -> pa.Table:
    """For comparing rows: under --shared-ids, equal values from two sensors are not a repeat.

    A track's stored record has no room for the sensor, so it goes into the last of the values.
    Fixes are left alone, since two receivers that give the same one have heard the same report.
    """
    is_apart = marked(detections, Mark.SHARED_ID)
    if not (is_apart.any() and (is_apart := is_apart & ~marked(detections, Mark.FIX)).any()):
        return detections
    sensors = (stable_hashes(sensor_ids(detections)) >> np.uint64(64 - _DIGEST_BITS)).astype(float)
    for name in OPTIONAL_NUMBERS[-1], RECEIVED:
        values = optional_numbers(detections, name, np.nan)
        is_changed = is_apart & ~np.isnan(values) if name == RECEIVED else is_apart
        column = nan_as_null(np.where(is_changed, digests(sensors, values), values))
        others = detections.drop_columns([name] if has_column(detections, name) else [])
        detections = others.append_column(name, column)
    return detections


def mixed_in(hashes: np.ndarray, position: int, values: Floats) -> np.ndarray:
    """Hashes that also depend on the column at `position`, wherever that is not NaN."""
    values = values + 0.0  # Turns -0.0 into 0.0.
    mixed = scrambled((hashes + np.uint64(position)) ^ values.view(np.uint64))
    return np.where(np.isnan(values), hashes, mixed)
