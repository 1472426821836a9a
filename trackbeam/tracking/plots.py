"""Ordered detections as the arrays that the filters take."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from trackbeam.arrays import Floats, Indices
from trackbeam.config import Config, Radar
from trackbeam.filters.blocks import FilterSettings, Plots, with_cross_sigma
from trackbeam.schema.detections import MARKS, Mark, marked, microseconds, optional_numbers
from trackbeam.schema.sigmas import sigmas
from trackbeam.times.units import SECOND
from trackbeam.tracking.gaps import gaps_of_rows
from trackbeam.tracking.heights import Vertical, filter_vertical, level_ranges
from trackbeam.tracking.keys import scrambled, stable_hashes
from trackbeam.tracking.runs import previous
from trackbeam.tracking.tracks import DETECTION_VALUES, NEVER, Tracks


def filter_settings(config: Config, radar: Radar) -> FilterSettings:
    return FilterSettings(
        config.filter,
        config.noise_level,
        config.forgetting,
        config.turns,
        config.posterior,
        radar.tail_share,
        radar.tail_scale,
        radar.time_sigma,
        radar.noise_ceiling,
        radar.usual_speed,
        radar.top_speed,
        radar.wander_time,
    )


def to_plots(
    detections: pa.Table, starts: Indices, tracks: Tracks, config: Config, radar: Radar
) -> tuple[Plots, Floats]:
    """The plots of one radar's `tracks`, and the height at each (NaN if none). No track changes."""
    interval_s, none_done = (
        intervals(detections, starts, tracks, config),
        np.zeros(len(tracks), np.int64),
    )
    plots, vertical = corrected_plots(
        detections, interval_s, starts, tracks, none_done, config, radar
    )
    return plots, np.full(len(detections), np.nan) if vertical is None else vertical.latest_m


def intervals(detections: pa.Table, starts: Indices, tracks: Tracks, config: Config) -> Floats:
    """`Plots.interval_s`, which is infinite wherever a segment starts."""
    times = microseconds(detections)
    silence = times - previous(times, starts, tracks.history["time"])
    fresh = silence > gaps_of_rows(detections, config)
    fresh[starts[:-1]] |= tracks.history["segment_start"] == NEVER
    if MARKS in detections.column_names:
        # A bare end of track passes through as a segment of its own, and is rejected afterwards.
        fresh |= marked(detections, Mark.NO_DETECTION | Mark.STARTS_TRACK)
        fresh |= previous(marked(detections, Mark.ENDS_TRACK), starts, np.False_)
    return np.where(fresh, np.inf, silence / SECOND)


def corrected_plots(
    detections: pa.Table,
    interval_s: Floats,
    starts: Indices,
    tracks: Tracks,
    done: Indices,
    config: Config,
    radar: Radar,
) -> tuple[Plots, Vertical | None]:
    """The plots, corrected for the radar's offsets and for slant, and their filtered heights.

    The tracks' height filters are left after their first `done` plots.
    """
    range_m, azimuth = (np.asarray(detections[name].to_numpy()) for name in DETECTION_VALUES[:2])
    if MARKS in detections.column_names:
        is_bare = marked(detections, Mark.NO_DETECTION)
        range_m, azimuth = np.where(is_bare, 0.0, range_m), np.where(is_bare, 0.0, azimuth)
    if radar.range_offset or radar.range_gain:
        range_m = np.maximum(range_m - (radar.range_offset or 0.0), 0.0) / (radar.range_gain or 1.0)
    if radar.azimuth_offset:
        azimuth = azimuth - radar.azimuth_offset
    # Copied: numba would compile a second time for Arrow's read-only arrays.
    range_m = np.require(range_m, requirements="W")
    range_sigma, azimuth_sigma = sigmas(detections, radar)
    vertical = filter_vertical(detections, interval_s, range_m, starts, tracks, done, radar)
    if vertical is None:
        range_shift = np.zeros(len(range_m))
    else:
        range_m, range_sigma, range_shift = level_ranges(vertical, range_sigma, radar)

    plots = Plots(
        interval_s=interval_s,
        range_m=range_m,
        azimuth_rad=np.radians(np.fmod(azimuth, 360.0)),
        range_sigma_m=range_sigma,
        azimuth_sigma_rad=with_cross_sigma(np.radians(azimuth_sigma), radar.cross_sigma, range_m),
        sensor_x_m=np.require(optional_numbers(detections, "sensor_x_m", 0.0), requirements="W"),
        sensor_y_m=np.require(optional_numbers(detections, "sensor_y_m", 0.0), requirements="W"),
        range_shift_m=range_shift,
        seed=seeds(detections, starts, tracks, config),
    )
    return plots, vertical


def seeds(
    detections: pa.Table, starts: Indices, tracks: Tracks, config: Config
) -> NDArray[np.uint64]:
    track_seeds = scrambled(stable_hashes(tracks.keys) + np.uint64(config.seed))
    return np.repeat(track_seeds, np.diff(starts)) + microseconds(detections).view(np.uint64)
