"""Ordered detections of any kinds and sensors, as the arrays that `filters.several` takes."""

import numpy as np
import pyarrow as pa

from trackbeam.arrays import Floats, Indices, Mask
from trackbeam.config import Config, Radar
from trackbeam.filters.blocks import Plots
from trackbeam.filters.default.plot_noise import TAIL_SCALE
from trackbeam.filters.several.reports import BEARING, FIX, PLOT, Reports, Sensors
from trackbeam.schema.columns import encode
from trackbeam.schema.detections import (
    POSITION_SIGMA,
    Mark,
    marked,
    optional_numbers,
    sensor_ids,
)
from trackbeam.schema.sigmas import SIGMA_COLUMNS, WIDE_POSITION_SIGMA, WIDE_SIGMAS, radars_of
from trackbeam.tracking.fixes import to_fixes
from trackbeam.tracking.heights import Vertical, filter_vertical, level_ranges
from trackbeam.tracking.keys import stable_hashes
from trackbeam.tracking.models.interface import TrackRows


class SensorSettings:
    """The settings of the sensors of some detections."""

    def __init__(self, detections: pa.Table, config: Config) -> None:
        codes, self._names = encode(sensor_ids(detections))
        self.sensor: Indices = np.array(codes, np.int64)
        self.radars = [config.radar(name) for name in self._names.to_pylist()]
        self._detections = detections

    def of_rows(self, name: str, default: float = 0.0) -> Floats:
        return self._of_sensors(name, default)[self.sensor]

    def sigma(self, column: str, name: str, wide: float) -> Floats:
        """Each row's own, or else its sensor's, or else the wide one."""
        own = optional_numbers(self._detections, column, np.nan)
        return np.where(np.isnan(own), self.of_rows(name, wide), own)

    def radar_sigmas(self) -> tuple[Floats, Floats]:
        return (
            self.sigma(SIGMA_COLUMNS[0], "range_sigma", WIDE_SIGMAS[0]),
            self.sigma(SIGMA_COLUMNS[1], "azimuth_sigma", WIDE_SIGMAS[1]),
        )

    def for_filter(self) -> Sensors:
        setting = self._of_sensors
        # 48 bits of the hash, so that a float holds it exactly.
        names = 4.0 * ((stable_hashes(self._names) >> np.uint64(16)).astype(float) + 1.0)
        of_plots = setting("range_sigma", WIDE_SIGMAS[0]), setting("azimuth_sigma", WIDE_SIGMAS[1])
        of_fixes = setting("position_sigma", WIDE_POSITION_SIGMA)
        return Sensors(
            names,
            np.column_stack([*of_plots, of_fixes, of_fixes]),
            setting("slow_range_sigma"),
            np.radians(setting("slow_azimuth_sigma")),
            setting("slow_cross_sigma"),
            setting("time_offset"),
            np.hypot(setting("time_sigma"), setting("slow_time_sigma")),
            setting("usual_speed"),
            setting("noise_ceiling"),
            setting("tail_share"),
            setting("tail_scale", TAIL_SCALE),
        )

    def _of_sensors(self, name: str, default: float = 0.0) -> Floats:
        return np.array([getattr(radar, name) or default for radar in self.radars], float)


def to_reports(
    block: TrackRows, settings: SensorSettings, config: Config, radar: Radar, is_on_earth: bool
) -> tuple[Reports, Vertical | None]:
    """The reports and their filtered heights. `radar` has the site that the sensors share."""
    detections, count = block.detections, len(block.detections)
    is_fix = marked(detections, Mark.FIX | Mark.NO_DETECTION) | is_on_earth
    is_bearing = marked(detections, Mark.BEARING) & ~is_fix
    plots, vertical = _plots(block, settings, radar, ~(is_fix | is_bearing))
    least, stated = np.zeros((2, count))
    if is_fix.any():
        for own, rows in radars_of(sensor_ids(detections), config):
            rows = np.arange(count)[rows][is_fix[rows]]
            _, *fixes = to_fixes(detections.take(rows), block.interval_s[rows], own, is_on_earth)
            plots.sensor_x_m[rows], plots.sensor_y_m[rows] = fixes[:2]
            plots.range_sigma_m[rows], least[rows] = fixes[2:]
        plots.azimuth_rad[is_fix] = 0.0
        is_stated = is_fix & ~np.isnan(optional_numbers(detections, POSITION_SIGMA, np.nan))
        stated[is_stated] = (plots.range_sigma_m - least)[is_stated]
    reports = Reports(
        plots,
        np.select([is_fix, is_bearing], [FIX, BEARING], PLOT).astype(np.int8),
        settings.sensor,
        np.full(count, np.nan),  # These three are for `shared_rates` to fill in.
        np.ones(count),
        np.zeros(count),
        least,
        stated,
        settings.for_filter(),
        is_on_earth,
    )
    return reports, vertical


def _plots(
    block: TrackRows, settings: SensorSettings, radar: Radar, is_plot: Mask
) -> tuple[Plots, Vertical | None]:
    """Corrected for each sensor's offsets, and for slant. Rows that are no plots have no range."""
    detections, starts, tracks, interval_s, _, done = block
    slant = np.maximum(detections["range_m"].to_numpy() - settings.of_rows("range_offset"), 0.0)
    slant = np.where(is_plot, slant / settings.of_rows("range_gain", 1.0), 0.0)
    azimuth = np.nan_to_num(detections["azimuth_deg"].to_numpy())
    azimuth -= settings.of_rows("azimuth_offset")
    range_sigma, azimuth_sigma = settings.radar_sigmas()
    vertical = filter_vertical(detections, interval_s, slant, starts, tracks, done, radar)
    range_m, shift = slant, np.zeros(len(slant))
    if vertical is not None:
        range_m, range_sigma, shift = level_ranges(vertical, range_sigma, radar)
    cross_sigma = np.where(is_plot, settings.of_rows("cross_sigma"), 0.0)
    cross_angle = cross_sigma / np.maximum(np.maximum(range_m, cross_sigma), 1e-300)
    plots = Plots(
        interval_s,
        range_m,
        np.radians(np.fmod(azimuth, 360.0)),
        range_sigma,
        np.hypot(np.radians(azimuth_sigma), cross_angle),
        np.array(optional_numbers(detections, "sensor_x_m", 0.0)),
        np.array(optional_numbers(detections, "sensor_y_m", 0.0)),
        shift,
        np.zeros(len(slant), np.uint64),
    )
    return plots, vertical
