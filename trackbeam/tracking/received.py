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
from trackbeam.tracking.keys import scrambled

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


def mixed_in(hashes: np.ndarray, position: int, values: Floats) -> np.ndarray:
    """Hashes that also depend on the column at `position`, wherever that is not NaN."""
    values = values + 0.0  # Turns -0.0 into 0.0.
    mixed = scrambled((hashes + np.uint64(position)) ^ values.view(np.uint64))
    return np.where(np.isnan(values), hashes, mixed)
