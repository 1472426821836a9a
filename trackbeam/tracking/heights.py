"""The heights of ordered detections, and what they do to the ranges."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from trackbeam.arrays import Floats, Indices
from trackbeam.config import Radar
from trackbeam.filters.blocks import Plots
from trackbeam.filters.height import climb, slant
from trackbeam.filters.windows import Windows
from trackbeam.schema.detections import MARKS, Mark, marked, optional_numbers
from trackbeam.tracking.runs import held
from trackbeam.tracking.tracks import Tracks

_ELEVATION_SIGMA_RAD = 0.01  # About half a degree, until a track has learnt better.


class Vertical(NamedTuple):
    """One value for each detection."""

    heights: climb.Heights
    filtered: Floats  # From `climb.filter_heights`.
    slant_m: Floats
    latest_m: Floats  # The plot's own height, or else the last in its segment.
    is_placed: np.ndarray | None  # Which were given as positions, if any.


def filter_vertical(
    detections: pa.Table,
    interval_s: Floats,
    slant_m: Floats,
    starts: Indices,
    tracks: Tracks,
    done: Indices,
    radar: Radar,
) -> Vertical | None:
    """None if there are no heights. The tracks' height filters are left after `done` plots."""
    history = tracks.history
    if "height_m" not in detections.column_names and not climb.has_height(history["climb"]).any():
        return None
    own = np.require(optional_numbers(detections, "height_m", np.nan), requirements="W")
    unit, is_set, is_placed = np.full(len(own), climb.HEIGHT_SIGMA_M), np.isinf(interval_s), None
    if MARKS in detections.column_names:
        from_elevation = marked(detections, Mark.FROM_ELEVATION)
        unit[from_elevation] = _ELEVATION_SIGMA_RAD * np.maximum(slant_m[from_elevation], 1.0)
        unit[marked(detections, Mark.FROM_RADAR_HEIGHT) & (own == radar.height_m)] = 0.0  # Landed.
        if (placed := marked(detections, Mark.PLACED)).any():
            is_set, is_placed = is_set | placed, placed
    heights, states = climb.Heights(interval_s, own, unit), history["climb"].copy()
    filtered = climb.filter_heights(heights, starts, states, done)
    history["climb"] = states
    latest = held(own, is_set | ~np.isnan(own), starts, history["height_m"])
    return Vertical(heights, filtered, slant_m, latest, is_placed)


def level_ranges(
    vertical: Vertical, sigma_m: Floats, radar: Radar
) -> tuple[Floats, Floats, Floats]:
    """Horizontal ranges, their sigmas, and `Plots.range_shift_m`."""
    height, before = vertical.filtered[climb.Z], vertical.filtered[climb.CLIMBED_TO]
    if (is_placed := vertical.is_placed) is not None:
        # Such a range was made from a position and the plot's own height, which undoes it exactly.
        own = vertical.heights.height_m
        height, before = np.where(is_placed, own, height), np.where(is_placed, own, before)
    sigma_m = np.require(sigma_m, requirements="W")
    is_exact = np.zeros(len(height), bool) if is_placed is None else is_placed
    return slant.level_ranges(vertical.slant_m, sigma_m, height, before, is_exact, radar.height_m)


def final_heights(vertical: Vertical, windows: Windows | None) -> Floats:
    """The HEIGHT_FIELDS to report."""
    final = vertical.filtered[: climb.VV + 1]
    if windows is not None:
        final = climb.smooth_heights(vertical.heights, vertical.filtered, windows)
    if vertical.is_placed is not None:
        final = np.where(vertical.is_placed & np.isnan(vertical.heights.height_m), np.nan, final)
    return final


def finish_heights(
    values: Floats, plots: Plots, vertical: Vertical, windows: Windows | None, radar: Radar
) -> Floats:
    """`final_heights`, whose doubt is added to `Estimates.values`, in place."""
    final, used = final_heights(vertical, windows), vertical.filtered[climb.Z]
    if vertical.is_placed is not None:
        used = np.where(vertical.is_placed, np.nan, used)
    slant.allow_for_height(values, vertical.slant_m, plots.azimuth_rad, used, final, radar.height_m)
    return final
