"""The fingerprint by which a detection is recognised when it comes again."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from trackbeam.schema.detections import as_measured, microseconds, optional_numbers
from trackbeam.schema.measurements import key_sensors
from trackbeam.tracking.keys import scrambled, stable_hashes
from trackbeam.tracking.received import RECEIVED, mixed_in, with_sensor_in_values
from trackbeam.tracking.tracks import DETECTION_VALUES

Fingerprints = NDArray[np.uint64]
NO_FINGERPRINT = 0  # No detection has this one, so it marks a free slot in a table of them.


def fingerprints(detections: pa.Table) -> Fingerprints:
    """A hash of each row's sensor, track, time and values. It is stored, so it may never change.

    Where a row says what was received, that stands for its values.
    """
    detections = with_sensor_in_values(as_measured(detections))
    prints = scrambled(stable_hashes(key_sensors(detections)))
    prints = scrambled(prints ^ stable_hashes(detections["track_id"]))
    prints = scrambled(prints ^ microseconds(detections).view(np.uint64))
    present, found = detections.column_names, prints
    for position, name in enumerate(DETECTION_VALUES):
        if name in present:
            found = mixed_in(found, position, optional_numbers(detections, name, np.nan))
    if RECEIVED in present:
        received = optional_numbers(detections, RECEIVED, np.nan)
        found = np.where(
            np.isnan(received), found, mixed_in(prints, len(DETECTION_VALUES), received)
        )
    return np.maximum(found, np.uint64(NO_FINGERPRINT + 1))
