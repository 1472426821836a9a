"""The fingerprint by which a detection is recognised when it comes again."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from trackbeam.schema.detections import as_measured, microseconds, optional_numbers, sensor_ids
from trackbeam.tracking.keys import scrambled, stable_hashes
from trackbeam.tracking.tracks import DETECTION_VALUES

Fingerprints = NDArray[np.uint64]
NO_FINGERPRINT = 0  # No detection has this one, so it marks a free slot in a table of them.


def fingerprints(detections: pa.Table) -> Fingerprints:
    """A hash of each row's sensor, track, time and values. It is stored, so it may never change."""
    detections = as_measured(detections)
    prints = scrambled(stable_hashes(sensor_ids(detections)))
    prints = scrambled(prints ^ stable_hashes(detections["track_id"]))
    prints = scrambled(prints ^ microseconds(detections).view(np.uint64))
    for position, name in enumerate(DETECTION_VALUES):
        if name in detections.column_names:
            values = optional_numbers(detections, name, np.nan) + 0.0  # Turns -0.0 into 0.0.
            mixed = scrambled((prints + np.uint64(position)) ^ values.view(np.uint64))
            prints = np.where(np.isnan(values), prints, mixed)  # A null is as an absent column.
    return np.maximum(prints, np.uint64(NO_FINGERPRINT + 1))
