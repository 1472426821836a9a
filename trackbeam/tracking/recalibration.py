"""Carrying running tracks through a change of their radar's calibration.

A stream refits its radars as it goes, and may be restarted with a new calibration file. Each track
remembers the calibration of its last plot, and is brought up to date when its next plot comes.
"""

import math
from typing import NamedTuple

import numpy as np

from trackbeam.arrays import Floats, Indices
from trackbeam.config import Config, Radar
from trackbeam.filters import registry
from trackbeam.filters.blocks import Plots
from trackbeam.schema.sigmas import WIDE_POSITION_SIGMA, WIDE_SIGMAS
from trackbeam.tracking.plots import filter_settings
from trackbeam.tracking.tracks import Tracks

# A track's learnt sigmas are multiples of its radar's. After a change larger than this ratio they
# say nothing, and start again; after a small one they still tell a good target from a poor one.
SAME_SIGMA = 1.5


class _InForce(NamedTuple):
    """What a track remembers of its calibration, in the stored order: for one track, or many."""

    range_sigma: float | Floats
    azimuth_sigma: float | Floats
    range_offset: float | Floats
    range_gain: float | Floats
    azimuth_offset: float | Floats

    @classmethod
    def of(cls, radar: Radar) -> "_InForce":
        return cls(
            radar.range_sigma or WIDE_SIGMAS[0],
            radar.azimuth_sigma or WIDE_SIGMAS[1],
            radar.range_offset or 0.0,
            radar.range_gain or 1.0,
            radar.azimuth_offset or 0.0,
        )

    @classmethod
    def of_fixes(cls, radar: Radar) -> "_InForce":
        sigma = radar.position_sigma or WIDE_POSITION_SIGMA
        return cls(sigma, sigma, 0.0, 1.0, 0.0)


def follow_calibration(
    tracks: Tracks,
    plots: Plots | None,
    starts: Indices,
    done: Indices,
    config: Config,
    radar: Radar,
) -> None:
    """Change the tracks in place, as if their plots so far had been corrected as `radar` now says.

    A new range offset or gain is added to the first plots' `range_shift_m`. A track with
    no plot `done` is left alone, since the same plots will be offered again. Fixes have
    no `plots`, and no offsets.
    """
    now = _InForce.of_fixes(radar) if plots is None else _InForce.of(radar)
    stored = tracks.history["calibration"]
    # NaN, in a new track or one from before this was remembered, counts as no change.
    rows = np.flatnonzero((np.abs(stored - now) > 0).any(axis=1) & (done > 0))
    if len(rows):
        then, first, sensors = _InForce(*stored[rows].T), starts[rows], np.zeros((len(rows), 2))
        if plots is not None:
            range_m = plots.range_m[first]
            as_measured = range_m * now.range_gain + now.range_offset
            range_then = (as_measured - then.range_offset) / then.range_gain
            plots.range_shift_m[first] += range_m - range_then
            sensors = np.column_stack([plots.sensor_x_m[first], plots.sensor_y_m[first]])
        ratios = then.range_sigma / now.range_sigma, then.azimuth_sigma / now.azimuth_sigma
        tracks.states[rows] = registry.recalibrated(
            filter_settings(config, radar),
            tracks.states[rows],
            np.radians(then.azimuth_offset - now.azimuth_offset),
            sensors,
            np.abs(np.log(np.column_stack(ratios))) > math.log(SAME_SIGMA),
        )
    stored[done > 0] = now
