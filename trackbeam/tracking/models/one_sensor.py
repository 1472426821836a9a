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
from trackbeam.filters.blocks import (
    INIT,
    STATUSES,
    EarthFixes,
    Estimates,
    Fixes,
    Measurements,
    Plots,
)
from trackbeam.schema.detections import (
    FIX_DEGREES,
    POSITION_SIGMA,
    RANGE_RATE,
    has_column,
    optional_numbers,
)
from trackbeam.schema.estimates import (
    FIX_AS_READ,
    LEARNT_POSITION_SIGMA,
    LEARNT_SIGMA_COLUMNS,
    ON_EARTH,
    RATE_FINDING,
    estimates_table,
)
from trackbeam.schema.measurements import TrackKind
from trackbeam.schema.sigmas import SIGMA_COLUMNS, sigmas
from trackbeam.tracking import fixes
from trackbeam.tracking.heights import Vertical, filter_vertical, final_heights, finish_heights
from trackbeam.tracking.models.interface import Columns, Filtered, Refusal, TrackRows
from trackbeam.tracking.plots import corrected_plots, filter_settings, seeds
from trackbeam.tracking.range_rates import follow_rate_sigma, with_rates
from trackbeam.tracking.recalibration import follow_calibration
from trackbeam.tracking.slow_errors import allow_for_slow_errors

STATUS_NAMES = pa.array(STATUSES)
_XX, _YY = map(ESTIMATE_FIELDS.index, ("cov_x_x", "cov_y_y"))
_CLASSES = {TrackKind.PLOTS: Plots, TrackKind.FIXES: Fixes, TrackKind.FIXES_ON_EARTH: EarthFixes}


class OneSensor(NamedTuple):
    """See `interface.Model`."""

    kind: TrackKind
    config: Config
    radar: Radar

    @property
    def state_size(self) -> int:
        kind = _CLASSES[self.kind] if self._is_default else Plots
        return registry.state_size(filter_settings(self.config, self.radar), kind)

    def spare_size(self, detections: pa.Table) -> tuple[int, bool]:
        """How many more numbers a track keeps once it has had a range rate, and if any come."""
        if self.kind != TrackKind.PLOTS or not self._is_default:
            return 0, False
        return registry.rate_size(), has_column(detections, RANGE_RATE)

    @property
    def description(self) -> str:
        return f"--filter {self.config.filter}"

    @property
    def _is_default(self) -> bool:
        return self.config.filter == "ssvbakf"

    def filter(self, block: TrackRows) -> Filtered:
        if self.kind == TrackKind.PLOTS:
            return self._filter_plots(block)
        if self.kind == TrackKind.FIXES or self._is_default:
            return self._filter_fixes(block)
        return self._refuse(len(block.detections))

    def estimates(self, detections: pa.Table, columns: Columns, height_m: Floats) -> pa.Table:
        return estimates_table(detections, columns, height_m, self.config, self.radar.site)

    def _filter_plots(self, block: TrackRows) -> Filtered:
        detections, starts, tracks, interval_s, windows, done = block
        config, radar = self.config, self.radar
        plots, vertical = corrected_plots(
            detections, interval_s, starts, tracks, done, config, radar
        )
        follow_calibration(tracks, plots, starts, done, config, radar)
        given = sigmas(detections, radar)
        columns: dict[str, Floats | pa.Array] = {}
        if (rate_states := tracks.states[:, self.state_size :]).size:
            follow_rate_sigma(rate_states, done, radar)
            doppler, columns[RATE_FINDING] = with_rates(
                detections, plots, vertical, starts, tracks, done, radar
            )
            filtered = self._run(doppler, block)
        else:
            filtered = self._run(plots, block)

        if vertical is not None:
            final = finish_heights(filtered.values, plots, vertical, windows, radar)
            columns |= zip(HEIGHT_FIELDS, final, strict=True)
        with np.errstate(all="ignore"):  # The rows that the smoother holds back hold anything.
            allow_for_slow_errors(filtered.values, plots, radar)
            learnt = _learnt_sigmas(given, filtered.factors)
        columns |= zip((*SIGMA_COLUMNS, *LEARNT_SIGMA_COLUMNS), (*given, *learnt), strict=True)
        columns["plot_x_m"], columns["plot_y_m"] = plot_positions(plots)
        return self._finished(filtered, columns, vertical)

    def _filter_fixes(self, block: TrackRows) -> Filtered:
        detections, starts, tracks, interval_s, windows, done = block
        config, radar = self.config, self.radar
        given = fixes.to_fixes(detections, interval_s, radar, self.kind != TrackKind.FIXES)
        no_range = np.zeros(len(detections))
        vertical = filter_vertical(detections, interval_s, no_range, starts, tracks, done, radar)
        follow_calibration(tracks, None, starts, done, config, radar)
        if self._is_default or isinstance(given, EarthFixes):
            filtered = self._run(given, block)
        else:
            seed = seeds(detections, starts, tracks, config)
            filtered = self._run(fixes.as_plots(given, seed), block)

        values, columns = filtered.values, {POSITION_SIGMA: given.sigma_m}
        if vertical is not None:
            columns |= zip(HEIGHT_FIELDS, final_heights(vertical, windows), strict=True)
        with np.errstate(all="ignore"):
            allow_for_slow_errors(values, None, radar)
            columns[LEARNT_POSITION_SIGMA] = fixes.learnt_sigmas(given, filtered.factors)
            if filtered.factors.size and has_column(detections, POSITION_SIGMA):
                values[[_XX, _YY]] += fixes.unseen_variance(detections, given, filtered.factors)
            if isinstance(given, Fixes):
                columns["plot_x_m"], columns["plot_y_m"] = given.x_m, given.y_m
            else:
                z_m = columns.get("z_m")
                degrees = fixes.put_on_earth(values, filtered.planes, z_m, filtered.posterior)
                as_read = (optional_numbers(detections, name, np.nan) for name in FIX_DEGREES)
                columns |= zip((*ON_EARTH, *FIX_AS_READ), (*degrees, *as_read), strict=True)
        return self._finished(filtered, columns, vertical)

    def _run(self, measurements: Measurements, block: TrackRows) -> Estimates:
        settings, states = filter_settings(self.config, self.radar), block.tracks.states
        settings = settings._replace(of_fixes=self.kind != TrackKind.PLOTS)
        if block.windows is None:
            return registry.filter_tracks(settings, measurements, block.starts, states)
        return registry.smooth_tracks(settings, measurements, block.starts, states, block.windows)

    def _finished(self, filtered: Estimates, own: Columns, vertical: Vertical | None) -> Filtered:
        """Adds the columns that every kind has to its `own`."""
        columns = {**own, "status": STATUS_NAMES.take(filtered.status)}
        columns |= zip(ESTIMATE_FIELDS, filtered.values, strict=True)
        if self.kind == TrackKind.FIXES_ON_EARTH:
            del columns["x_m"], columns["y_m"]
        if self.config.posterior:
            columns |= zip(POSTERIOR_FIELDS, filtered.posterior, strict=True)
        height = np.full(len(filtered.status), np.nan) if vertical is None else vertical.latest_m
        return Filtered(filtered.status == INIT, columns, height)

    def _refuse(self, rows: int) -> Filtered:
        every_row, nothing = np.ones(rows, bool), np.full(rows, np.nan)
        why = (
            f"--filter {self.config.filter} works in one plane, and this fix has none: give a "
            "--site near the targets, or use the default filter."
        )
        columns = dict.fromkeys(("vx_mps", "vy_mps"), nothing)
        return Filtered(every_row, columns, nothing, [Refusal(every_row, "invalid", why)])


def _learnt_sigmas(given: Sequence[Floats], factors: Floats) -> Sequence[Floats]:
    if not factors.size:
        return given
    return [sigma * np.sqrt(factor) for sigma, factor in zip(given, factors, strict=True)]
