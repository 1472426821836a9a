"""Where targets really were: a GNSS, AIS or ADS-B log, interpolated in time."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trackbeam.arrays import Floats
from trackbeam.schema.columns import encode
from trackbeam.schema.detections import microseconds, optional_numbers
from trackbeam.schema.geometry import EARTH_RADIUS_M, horizontal_range

# No position is interpolated across a longer gap. A ship under way reports by AIS more often.
LONGEST_GAP_S = 60.0


class Truth(NamedTuple):
    """Complex numbers, east + i north. NaN where the log does not say."""

    position: np.ndarray
    velocity: np.ndarray


class Reference:
    """A log, sorted by track and time, in the plane of one radar.

    The log comes from the ordinary table readers. They turn each position into a range and an
    azimuth from the site, so the first thing done here is to turn those back.
    """

    def __init__(self, log: pa.Table, site_height_m: float, is_geographic: bool) -> None:
        tracks, self._ids = encode(pc.utf8_upper(log["track_id"]))
        times = microseconds(log)
        self.span = int(times.min()), int(times.max())
        above = optional_numbers(log, "height_m", np.nan) - site_height_m
        ranges = horizontal_range(log["range_m"].to_numpy(), np.nan_to_num(above))
        sensors = optional_numbers(log, "sensor_x_m", 0) + 1j * optional_numbers(
            log, "sensor_y_m", 0
        )
        positions = sensors + ranges * 1j * np.exp(-1j * np.radians(log["azimuth_deg"].to_numpy()))
        # A key is track + i seconds. NumPy sorts complex numbers by their real parts first, so one
        # binary search finds both the track and the time.
        self._keys, rows = np.unique(tracks + 1j * (times - self.span[0]) / 1e6, return_index=True)
        self._positions = positions[rows]
        self._lacks_height = np.isnan(above)[rows] & is_geographic

    def knows(self, detections: pa.Table) -> pa.ChunkedArray:
        """Which detections have a track id that the log has too, in any case of letters."""
        return pc.is_in(pc.utf8_upper(detections["track_id"]), self._ids)

    def at(self, detections: pa.Table, above_sensor_m: Floats, earlier_s: float = 0.0) -> Truth:
        """The truth for each detection, `earlier_s` before its time stamp."""
        tracks = pc.index_in(pc.utf8_upper(detections["track_id"]), self._ids).fill_null(-1)
        seconds = (microseconds(detections) - self.span[0]) / 1e6 - earlier_s
        wanted = tracks.to_numpy() + 1j * seconds
        after = np.searchsorted(self._keys, wanted).clip(0, len(self._keys) - 1)
        before = (after - 1).clip(0)
        first, last = self._keys[before], self._keys[after]
        span = (last - first).imag
        known = (first.real == wanted.real) & (last.real == wanted.real) & (span > 0)
        known &= (span <= LONGEST_GAP_S) & (first.imag <= seconds) & (seconds <= last.imag)
        moved = self._positions[after] - self._positions[before]
        velocity = np.where(known, moved / np.where(known, span, 1.0), np.nan)
        position = self._positions[before] + velocity * (seconds - first.imag)
        # The same degrees lie farther from the radar at a height; see `on_earth`.
        lift = np.sqrt(
            1 + np.nan_to_num(above_sensor_m) * self._lacks_height[before] / EARTH_RADIUS_M
        )
        return Truth(position * lift, velocity)
