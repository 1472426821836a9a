"""Whether a radar's range rates can be trusted, and their sigma."""

import dataclasses

import numpy as np
import pyarrow as pa

from trackbeam.arrays import Floats, Indices, Mask
from trackbeam.config import Config, Radar
from trackbeam.filters import registry
from trackbeam.filters.blocks import DopplerPlots, FilterSettings, blank_estimates
from trackbeam.filters.default.kernel.forward import log_likelihoods
from trackbeam.filters.rates.audit import AGREES, UNJUDGED
from trackbeam.schema.detections import RANGE_RATE_SIGMA, optional_numbers
from trackbeam.tracking.learnt import LEAST_PLOTS
from trackbeam.tracking.plots import corrected_plots, filter_settings, intervals
from trackbeam.tracking.range_rates import DISTRUSTED, with_rates
from trackbeam.tracking.tracks import Tracks

_SIGMAS = np.geomspace(0.003, 100.0, 16)  # m/s, each twice the last.
_FINE_STEPS = 2.0 ** (np.arange(-4, 5) / 4)
# Manoeuvres may hide any sigma below some size. So the widest is taken that fits within this much
# log-likelihood of the best, which is two standard errors.
_AS_GOOD = 2.0
_WORST_DENSITY = -25.0  # A log. No plot scores less, so that a few verdicts cannot decide the sum.


def fit_rates(
    rows: pa.Table, starts: Indices, blank: Tracks, config: Config, radar: Radar
) -> dict[str, float]:
    """Some `Radar` fields, from ordered tracks. `radar` has the errors of their positions.

    It is nothing where too few rates could be judged, as when all the targets stand still.
    """
    tracks, done = Tracks.blank(blank.keys, registry.rate_size()), np.zeros(len(blank), np.int64)
    interval_s = intervals(rows, starts, tracks, config)
    plots, vertical = corrected_plots(rows, interval_s, starts, tracks, done, config, radar)
    unit = dataclasses.replace(radar, range_rate_sigma=1.0, range_rate_trust=None)
    doppler, findings = with_rates(rows, plots, vertical, starts, tracks, done, unit)
    judged = findings[findings != UNJUDGED]
    if len(judged) < LEAST_PLOTS:
        return {}
    found = {"range_rate_trust": float(np.mean(judged == AGREES))}
    has_own = ~np.isnan(optional_numbers(rows, RANGE_RATE_SIGMA, np.nan))
    is_open = ~np.isnan(doppler.rate_mps) & ~has_own
    if found["range_rate_trust"] >= DISTRUSTED and is_open.sum() >= LEAST_PLOTS:
        settings = filter_settings(config, radar)._replace(turns=False)
        rough = _likeliest(_SIGMAS, doppler, has_own, settings)
        found["range_rate_sigma"] = _likeliest(rough * _FINE_STEPS, doppler, has_own, settings)
    return found


def _likeliest(
    sigmas: Floats, doppler: DopplerPlots, has_own: Mask, settings: FilterSettings
) -> float:
    scratch, merits = blank_estimates(doppler, factors=True), []
    for sigma in sigmas:
        tried = doppler.rate_sigma_mps * np.where(has_own, 1.0, sigma)
        densities = log_likelihoods(settings, doppler._replace(rate_sigma_mps=tried), scratch)
        merits.append(np.fmax(densities, _WORST_DENSITY).sum())
    return float(sigmas[np.array(merits) >= max(merits) - _AS_GOOD].max())
