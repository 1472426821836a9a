"""Calibration from a radar's own plots: its random errors, and its traffic.

This module turns a sample of detections into the evidence that `radar_fit` works on, holds fixed
whatever the settings give, and turns the fit into `Radar` fields. `driver.py` does the sampling.
"""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from trackbeam.arrays import Mask
from trackbeam.calibration.radar_fit import Evidence, RadarFit, fit_radar
from trackbeam.calibration.sample import RANK, by_radar, sample_of
from trackbeam.config import Config, Radar, unlisted_radar
from trackbeam.filters.algebra.sight_lines import plot_positions
from trackbeam.filters.blocks import FilterSettings, some_plots
from trackbeam.schema.detections import Mark, marked, optional_numbers
from trackbeam.schema.sigmas import SIGMA_COLUMNS, WIDE_SIGMAS, given_sigmas
from trackbeam.tracking.learnt import LEAST_PLOTS, Calibration
from trackbeam.tracking.ordering import put_in_order
from trackbeam.tracking.plots import to_plots
from trackbeam.tracking.shared_ids import is_shared
from trackbeam.tracking.tracks import Tracks

_FITTED_PLOTS = 12_000  # They give a sigma to about 1%. More would only take longer.
# A parked target repeats one quantised position, which would make the radar look perfect. A target
# counts as parked where three of nine plots in a row repeat the one before.
_PARKED_REPEATS, _PARKED_WINDOW = 3, 9
_DEGREES = np.degrees(1.0)


def may_need_calibration(config: Config) -> bool:
    """False where the settings give every radar both sigmas."""
    radar = unlisted_radar(config)
    return not (radar.range_sigma and radar.azimuth_sigma)


def needs_calibration(detections: pa.Table, config: Config) -> Mask:
    """Which detections lack a sigma, of their own or from the settings."""
    sensors = detections["sensor_id"] if "sensor_id" in detections.column_names else None
    lacks = np.zeros(len(detections), bool)
    for column, setting in zip(SIGMA_COLUMNS, ("range_sigma", "azimuth_sigma"), strict=True):
        given = given_sigmas(setting, sensors, len(detections), config)
        lacks |= np.isnan(given) & np.isnan(optional_numbers(detections, column, np.nan))
    return lacks


def calibration_sample(
    detections: pa.Table, config: Config, full_at: Mapping[str, int] | None = None
) -> pa.Table:
    """A sample of the detections that need calibration. `full_at` is as in `sample_of`."""
    lacks = needs_calibration(detections, config)
    return sample_of(detections if lacks.all() else detections.filter(lacks), full_at=full_at)


def calibrate(sample: pa.Table, config: Config) -> Calibration:
    """Fit whatever the settings leave open of each radar in the sample."""
    return {
        sensor_id: _calibrated(sample.take(rows), config, config.radar(sensor_id))
        for sensor_id, rows in by_radar(sample).items()
    }


def fit_sample(
    sample: pa.Table, config: Config, radar: Radar, scales_own: bool = False
) -> tuple[RadarFit | None, int]:
    """The fit of one radar's sample, unless that is too small, and the plots that it rests on.

    Rows' own sigmas stand, unless `scales_own`: then the fit is of their median.
    """
    evidence = _evidence(sample, config, radar)
    if scales_own and len(evidence.scored):
        plots, none = evidence.plots, np.zeros(len(evidence.scored), bool)
        plots.range_sigma_m[:] /= np.median(sample[SIGMA_COLUMNS[0]])
        plots.azimuth_sigma_rad[:] /= np.median(sample[SIGMA_COLUMNS[1]]) / _DEGREES
        evidence = evidence._replace(has_own_range_sigma=none, has_own_azimuth_sigma=none)
    count = int(evidence.scored.sum())
    if count < LEAST_PLOTS:
        return None, count
    given = {
        "range_sigma": radar.range_sigma,
        "azimuth_sigma": radar.azimuth_sigma and radar.azimuth_sigma / _DEGREES,
        "cross_sigma": 0.0 if radar.azimuth_sigma else None,
    }
    given |= {
        name: value for name in RadarFit.NAMES[2:] if (value := getattr(radar, name)) is not None
    }
    if config.filter != "ssvbakf":  # The others take all errors as Gaussian, and times as exact.
        given |= {"tail_share": 0.0, "time_sigma": 0.0}
    fixed = {name: value for name, value in given.items() if value is not None}
    settings = FilterSettings(
        noise_level=config.noise_level,
        noise_ceiling=radar.noise_ceiling,
        usual_speed=radar.usual_speed,
        top_speed=radar.top_speed,
    )
    return fit_radar(evidence, settings, fixed), count


def _calibrated(sample: pa.Table, config: Config, radar: Radar) -> dict[str, float]:
    """One radar's entry in a Calibration. With too few plots, it has the wide sigmas."""
    fit, count = fit_sample(sample, config, radar)
    found = dict(zip(RadarFit.NAMES, WIDE_SIGMAS, strict=False))
    if fit:
        found = fit.values | {"azimuth_sigma": fit.values["azimuth_sigma"] * _DEGREES}
        if config.filter == "ssvbakf":
            found |= fit.traffic
    # Three figures are all that the data gives, and they hide the last bits of a maths library.
    found = {name: float(f"{value:.3g}") for name, value in found.items()}
    given = {name: getattr(radar, name) for name in found if getattr(radar, name) is not None}
    return found | given | {"plots": count}


def _evidence(sample: pa.Table, config: Config, radar: Radar) -> Evidence:
    """Each sampled stretch as a track of its own, unless it is parked or is several targets."""
    ranks = sample[RANK].cast(pa.string())
    stretches = sample.set_column(sample.column_names.index("track_id"), "track_id", ranks)
    ordered = put_in_order(stretches, Tracks())
    rows = stretches.take(ordered.rows)
    tracks = Tracks.blank(ordered.keys, 0)
    # Sigmas of one metre and one radian, which the fit multiplies by the values that it tries.
    unit = dataclasses.replace(radar, range_sigma=1.0, azimuth_sigma=_DEGREES, cross_sigma=None)
    plots, _ = to_plots(rows, ordered.starts, tracks, config, unit)

    is_several = is_shared(*plot_positions(plots), np.isinf(plots.interval_s))
    usable = ~(_is_parked(rows) | marked(rows, Mark.NO_DETECTION) | is_several)
    plots.interval_s[1:][~usable[:-1]] = np.inf
    follows = np.isfinite(plots.interval_s)
    scored = follows & np.roll(follows, 1) & usable
    # Two plots fit any line, so a shorter segment than three says nothing.
    kept = np.flatnonzero(scored | np.roll(scored, -1) | np.roll(scored, -2))[:_FITTED_PLOTS]
    has_own = [~np.isnan(optional_numbers(rows, name, np.nan))[kept] for name in SIGMA_COLUMNS]
    measured = rows["range_m"].to_numpy()[kept]
    return Evidence(some_plots(plots, kept), scored[kept], measured, *has_own)


def _is_parked(rows: pa.Table) -> Mask:
    ranges, azimuths = rows["range_m"].to_numpy(), rows["azimuth_deg"].to_numpy()
    repeats = (np.diff(ranges, prepend=np.nan) == 0) & (np.diff(azimuths, prepend=np.nan) == 0)
    nearby = np.convolve(repeats, np.ones(_PARKED_WINDOW))[_PARKED_WINDOW // 2 :][: len(rows)]
    return np.asarray(nearby >= _PARKED_REPEATS)
