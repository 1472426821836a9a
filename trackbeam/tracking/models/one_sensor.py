"""The built-in filters on tracks of one sensor's plots or fixes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from trackbeam.arrays import Floats
from trackbeam.config import Config, Radar
from trackbeam.estimate_fields import ESTIMATE_FIELDS, HEIGHT_FIELDS, POSTERIOR_FIELDS
from trackbeam.filters import registry
from trackbeam.filters.algebra.sight_lines import plot_positions
from trackbeam.filters.blocks import INIT, STATUSES
from trackbeam.schema.estimates import LEARNT_SIGMA_COLUMNS, estimates_table
from trackbeam.schema.measurements import TrackKind
from trackbeam.schema.sigmas import SIGMA_COLUMNS, sigmas
from trackbeam.tracking.heights import finish_heights
from trackbeam.tracking.models.interface import Columns, Filtered, TrackRows
from trackbeam.tracking.plots import corrected_plots, filter_settings
from trackbeam.tracking.recalibration import follow_calibration
from trackbeam.tracking.slow_errors import allow_for_slow_errors

STATUS_NAMES = pa.array(STATUSES)


class OneSensor(NamedTuple):
    """See `interface.Model`."""

    kind: TrackKind
    config: Config
    radar: Radar

    @property
    def state_size(self) -> int:
        return registry.state_size(filter_settings(self.config, self.radar))

    @property
    def description(self) -> str:
        return f"--filter {self.config.filter}"

    def filter(self, block: TrackRows) -> Filtered:
        detections, starts, tracks, interval_s, windows, done = block
        config, radar = self.config, self.radar
        plots, vertical = corrected_plots(
            detections, interval_s, starts, tracks, done, config, radar
        )
        follow_calibration(tracks, plots, starts, done, config, radar)
        settings = filter_settings(config, radar)
        if windows is None:
            filtered = registry.filter_tracks(settings, plots, starts, tracks.states)
        else:
            filtered = registry.smooth_tracks(settings, plots, starts, tracks.states, windows)

        given, columns = sigmas(detections, radar), {}
        if vertical is not None:
            final = finish_heights(filtered.values, plots, vertical, windows, radar)
            columns = dict(zip(HEIGHT_FIELDS, final, strict=True))
        with np.errstate(all="ignore"):  # The rows that the smoother holds back hold anything.
            allow_for_slow_errors(filtered.values, plots, radar)
            learnt = _learnt_sigmas(given, filtered.factors)
        columns |= zip(ESTIMATE_FIELDS, filtered.values, strict=True)
        columns |= zip((*SIGMA_COLUMNS, *LEARNT_SIGMA_COLUMNS), (*given, *learnt), strict=True)
        columns["plot_x_m"], columns["plot_y_m"] = plot_positions(plots)
        columns["status"] = STATUS_NAMES.take(filtered.status)
        if config.posterior:
            columns |= zip(POSTERIOR_FIELDS, filtered.posterior, strict=True)
        height = np.full(len(detections), np.nan) if vertical is None else vertical.latest_m
        return Filtered(filtered.status == INIT, columns, height)

    def estimates(self, detections: pa.Table, columns: Columns, height_m: Floats) -> pa.Table:
        return estimates_table(detections, columns, height_m, self.config, self.radar.site)


def _learnt_sigmas(given: Sequence[Floats], factors: Floats) -> Sequence[Floats]:
    if not factors.size:
        return given
    return [sigma * np.sqrt(factor) for sigma, factor in zip(given, factors, strict=True)]
