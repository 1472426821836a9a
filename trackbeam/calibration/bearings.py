"""A first sigma for a sensor's bearings.

A radar is fitted by how well the filter predicts its plots. Bearings may give the filter no range
to predict from. But a bearing that lies between two others is off their line by its own error and
theirs, and by little else, so the sigma can be had without a filter.
"""

import numpy as np
import pyarrow as pa

from trackbeam.calibration.sample import RANK
from trackbeam.schema.detections import microseconds
from trackbeam.tracking.learnt import LEAST_PLOTS

# Seven in ten misses of a Gaussian are under so many sigmas. A tenth of the bearings may be wild.
_SHARE, _SIGMAS = 0.7, 1.036
_SIGMA_LIMITS_DEG = (1e-4, 30.0)


def fit_bearings(sample: pa.Table) -> tuple[float | None, int]:
    """The sigma in degrees of one sensor's sampled bearings, and how many it rests on.

    It is None if they are too few.
    """
    stretch, times = sample[RANK].to_numpy(), microseconds(sample)
    azimuths = sample["azimuth_deg"].to_numpy()
    order = np.lexsort((azimuths, times, stretch))
    stretch, spans = stretch[order], np.diff(times[order]).astype(float)
    turns = (np.diff(azimuths[order]) + 180.0) % 360.0 - 180.0
    # A target that stands still repeats one quantised value, which would look perfect.
    has_moved = (turns[:-1] != 0.0) | (turns[1:] != 0.0)
    usable = (stretch[:-2] == stretch[2:]) & (spans[:-1] > 0) & (spans[1:] > 0) & has_moved
    count = int(usable.sum())
    if count < LEAST_PLOTS:
        return None, count
    before, after = spans[:-1][usable], spans[1:][usable]
    share = before / (before + after)
    misses = (1.0 - share) * turns[:-1][usable] - share * turns[1:][usable]
    misses /= np.sqrt(1.0 + share**2 + (1.0 - share) ** 2)
    sigma = np.quantile(np.abs(misses), _SHARE) / _SIGMAS
    return float(np.clip(sigma, *_SIGMA_LIMITS_DEG)), count
