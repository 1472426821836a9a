"""Single Gaussians carried through a TrackModel's f, as a display needs."""

import numpy as np

from trackbeam.arrays import Floats
from trackbeam.filters.general import calls
from trackbeam.filters.general.lines import at_every_level, by_cubature
from trackbeam.filters.general.track_model import TrackModel


def carried(
    model: TrackModel, mean: Floats, cov: Floats, levels: Floats, seconds: Floats
) -> tuple[Floats, Floats]:
    """Each Gaussian after its seconds, at its noise level. It is NaN where the model fails."""
    if not len(mean):
        return mean, cov
    with np.errstate(all="ignore"):
        f = calls.through_f(model, seconds, {})
        lines = by_cubature(f, *at_every_level(mean, cov), np.arange(len(mean)))
        roots, faults = calls.unit_roots(model, np.abs(seconds))
        mean, slope = lines.value[:, :, 0, 0].copy(), lines.slope[..., 0]
        cov = (
            slope @ cov @ slope.mT + lines.error[..., 0] + levels[:, None, None] * roots @ roots.mT
        )
    failed = [*np.flatnonzero(~lines.is_found), *faults]
    mean[failed], cov[failed] = np.nan, np.nan
    return mean, cov
