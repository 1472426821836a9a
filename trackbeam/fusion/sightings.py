"""Estimates as fusion sees them: a few texts, and the numbers that `placing.py` works out."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trackbeam.arrays import Floats
from trackbeam.config import Radar
from trackbeam.errors import TrackbeamError
from trackbeam.schema.detections import CALLSIGN, TIMESTAMP

# Where each number stands in a sighting's `values`. This layout is part of the stored state.
POSITION = 0  # Three numbers.
VELOCITY = 3  # Two.
COVARIANCE = 5  # Ten, as in COVARIANCE_FIELDS.
HEIGHT = 15  # Five, as in HEIGHT_FIELDS; NaN where unknown.
NOISE_LEVEL = 20
SLACK = 21  # One sigma, in metres, of the error that its covariance may not know of.
ON_EARTH = 22  # 1 if the position is Earth-centred, and 0 if it is x, y and 0.
VALUES = 23

SIGHTINGS = pa.schema(
    [
        ("time", TIMESTAMP),
        ("segment_start", TIMESTAMP),
        *((name, pa.string()) for name in ("sensor_id", "track_id", "identity", CALLSIGN)),
        ("values", pa.binary(8 * VALUES)),  # Arrow reorders bytes much faster than lists.
    ]
)

# The settings that registration finds. A radar that has any of them counts as registered.
OFFSET_NAMES = ("range_offset", "range_gain", "azimuth_offset", "time_offset")
SLOW_SIGMA_NAMES = ("slow_range_sigma", "slow_cross_sigma", "slow_azimuth_sigma")


def is_registered(radar: Radar) -> bool:
    return any(getattr(radar, name) is not None for name in OFFSET_NAMES + SLOW_SIGMA_NAMES)


def identities(column: pa.ChunkedArray, name: str) -> pa.Array:
    """The --fuse-by column as text, in which case and padding do not count, and blank is null."""
    try:
        encoded = column.combine_chunks().dictionary_encode()
        texts = pc.utf8_upper(pc.utf8_trim_whitespace(encoded.dictionary.cast(pa.string())))
    except pa.ArrowException:
        raise TrackbeamError(
            f"--fuse-by needs a column of text or numbers, and {name!r} holds {column.type}."
        ) from None
    is_blank = pc.equal(texts, "")
    if pa.types.is_floating(column.type):
        is_blank = pc.is_nan(encoded.dictionary)
    return pc.if_else(is_blank, None, texts).take(encoded.indices)


def values_of(sightings: pa.Table) -> Floats:
    """The numbers of some sightings, as a read-only array of the shape (n, VALUES)."""
    column = sightings["values"].combine_chunks()
    numbers = np.frombuffer(memoryview(column.buffers()[1]).toreadonly(), "<f8")
    return numbers[column.offset * VALUES :][: len(column) * VALUES].reshape(-1, VALUES)
