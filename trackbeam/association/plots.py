"""Checked detections as the records that the compiled code takes."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trackbeam.arrays import Floats
from trackbeam.association.records import CODE, HEIGHT, PLOT, RANGE_RATE, Records
from trackbeam.schema.detections import (
    ADDRESS,
    FIX_DEGREES,
    KEPT_PREFIX,
    Mark,
    has_column,
    kept_names,
    marked,
    microseconds,
    optional_numbers,
    squawk_among,
)
from trackbeam.schema.detections import RANGE_RATE as RANGE_RATE_COLUMN
from trackbeam.schema.geometry import EARTH_RADIUS_M
from trackbeam.times.units import SECOND
from trackbeam.tracking.keys import stable_hashes

Origin = tuple[int, float, float]  # Unix microseconds, and for fixes on the Earth their degrees.


def origin_of(detections: pa.Table) -> Origin:
    """The time and the place of the first row."""
    latitude, longitude = (optional_numbers(detections[:1], name, 0.0)[0] for name in FIX_DEGREES)
    return int(microseconds(detections)[0]), float(latitude), float(longitude)


def to_records(detections: pa.Table, origin: Origin) -> Records:
    """The rows are of one sensor and one kind. Slant ranges serve as they are."""
    plots = np.zeros(len(detections), PLOT)
    plots["time"] = (microseconds(detections) - origin[0]) / SECOND
    if marked(detections, Mark.ON_EARTH).any():
        plots["range"], azimuth = _stereographic(detections, origin)
    else:
        plots["range"] = detections["range_m"].to_numpy()
        azimuth = np.radians(detections["azimuth_deg"].to_numpy())
    plots["east"], plots["north"] = np.sin(azimuth), np.cos(azimuth)
    plots["x"] = optional_numbers(detections, "sensor_x_m", 0.0) + plots["range"] * plots["east"]
    plots["y"] = optional_numbers(detections, "sensor_y_m", 0.0) + plots["range"] * plots["north"]
    features = plots["features"]
    features[:, HEIGHT] = optional_numbers(detections, "height_m", np.nan)
    features[:, RANGE_RATE] = optional_numbers(detections, RANGE_RATE_COLUMN, np.nan)
    features[:, CODE] = _codes(detections)
    return plots


def _stereographic(detections: pa.Table, origin: Origin) -> tuple[Floats, Floats]:
    """Range and azimuth on a map that keeps angles, and has no seam short of the antipode."""
    latitude, longitude = (np.radians(detections[name].to_numpy()) for name in FIX_DEGREES)
    centre, turn = np.radians(origin[1]), longitude - np.radians(origin[2])
    east = np.cos(latitude) * np.sin(turn)
    north = np.cos(centre) * np.sin(latitude) - np.sin(centre) * np.cos(latitude) * np.cos(turn)
    up = np.sin(centre) * np.sin(latitude) + np.cos(centre) * np.cos(latitude) * np.cos(turn)
    range_m = 2 * EARTH_RADIUS_M * np.hypot(east, north) / np.maximum(1 + up, 1e-9)
    return range_m, np.arctan2(east, north)


def _codes(detections: pa.Table) -> Floats | float:
    """A number for each row's squawk or, if it has none, its address. NaN for neither."""
    squawk = squawk_among(kept_names(detections.column_names))
    names = [name for name in (squawk and KEPT_PREFIX + squawk, ADDRESS) if name]
    if not (names := [name for name in names if has_column(detections, name)]):
        return np.nan
    texts = pc.coalesce(*(detections[name].cast(pa.string()) for name in names))
    hashes = (stable_hashes(texts.fill_null("")) >> np.uint64(12)).astype(np.float64)
    return np.where(np.asarray(pc.not_equal(texts.fill_null(""), "")), hashes, np.nan)
