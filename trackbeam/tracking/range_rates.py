"""The range rates of ordered plots, as the default filter takes them."""

import math

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from trackbeam.arrays import Floats, Indices
from trackbeam.config import Radar
from trackbeam.filters.blocks import DopplerPlots, Plots
from trackbeam.filters.height import climb
from trackbeam.filters.rates import audit
from trackbeam.schema.detections import RANGE_RATE, RANGE_RATE_SIGMA, optional_numbers
from trackbeam.schema.sigmas import WIDE_RATE_SIGMA
from trackbeam.tracking.heights import Vertical
from trackbeam.tracking.recalibration import SAME_SIGMA
from trackbeam.tracking.runs import previous
from trackbeam.tracking.tracks import DETECTION_VALUES, Tracks

# With a `range_rate_trust` below the first, a radar's rates are not used. From the second on they
# are used at once. Between the two, or with none, each track's must first agree with its ranges.
DISTRUSTED, VOUCHED = 0.5, 0.97
_SENSOR = ("sensor_x_m", "sensor_y_m")


def with_rates(
    detections: pa.Table,
    plots: Plots,
    vertical: Vertical | None,
    starts: Indices,
    tracks: Tracks,
    done: Indices,
    radar: Radar,
) -> tuple[DopplerPlots, NDArray[np.int8]]:
    """The plots with the rates that are fit to use, and the audit's finding on each.

    The audits end the tracks' rows of state, and are left after their first `done` plots.
    """
    rate, trust = optional_numbers(detections, RANGE_RATE, np.nan), radar.range_rate_trust
    slant = plots.range_m if vertical is None else vertical.slant_m
    sigma = np.hypot(plots.range_sigma_m, (radar.time_sigma or 0.0) * np.nan_to_num(rate))
    audits = tracks.states[:, -audit.STATE_SIZE :].copy()
    measured = np.array([plots.interval_s, slant, sigma, rate])
    is_usable, findings = audit.audit_rates(measured, starts, audits, done, (trust or 0) >= VOUCHED)
    tracks.states[:, -audit.STATE_SIZE :] = audits
    if trust is not None and trust < DISTRUSTED:
        is_usable[:] = False

    sigma = optional_numbers(
        detections, RANGE_RATE_SIGMA, radar.range_rate_sigma or WIDE_RATE_SIGMA
    )
    with np.errstate(
        all="ignore"
    ):  # What cannot be worked out is NaN or infinite, and is not used.
        sensor_vx, sensor_vy = _sensor_velocity(detections, plots, starts, tracks)
        rate, level, other = _levelled(rate, plots, vertical, radar)
        sigma = sigma / level
        is_usable &= np.isfinite(rate + sigma + other + sensor_vx + sensor_vy)
    rate = np.where(is_usable, rate, np.nan)
    return DopplerPlots(*plots, rate, sigma, other, sensor_vx, sensor_vy), findings


def follow_rate_sigma(rate_states: Floats, done: Indices, radar: Radar) -> None:
    """As `follow_calibration`: a learnt multiple of one sigma says nothing of a very different one.

    `rate_states` is the part of the tracks' rows that concerns rates.
    """
    now, audits = radar.range_rate_sigma or WIDE_RATE_SIGMA, rate_states[:, -audit.STATE_SIZE :]
    then = audits[:, audit.SIGMA_IN_FORCE]
    has_changed = np.abs(np.log(np.where(then > 0, then, now) / now)) > math.log(SAME_SIGMA)
    rate_states[has_changed & (done > 0), : -audit.STATE_SIZE] = 0.0
    then[done > 0] = now


def _levelled(
    rate: Floats, plots: Plots, vertical: Vertical | None, radar: Radar
) -> tuple[Floats, Floats, Floats]:
    """The rate of the horizontal range, the cosine of the elevation, and the variance from height.

    With s the slant range, r the horizontal one and h the height: s s' = r r' + h h'.
    """
    if vertical is None:
        return rate, np.ones(len(rate)), np.zeros(len(rate))
    filtered, slant = vertical.filtered, vertical.slant_m
    has_height = ~np.isnan(filtered[climb.Z])
    cosine = np.where(has_height, plots.range_m / slant, 1.0)
    tangent = (filtered[climb.Z] - radar.height_m) / plots.range_m
    level = rate / cosine - np.where(has_height, tangent * filtered[climb.V], 0.0)
    by_height = (level * tangent - filtered[climb.V]) / plots.range_m
    variance = tangent**2 * filtered[climb.VV] + by_height**2 * filtered[climb.ZZ]
    return level, cosine, np.where(has_height, variance, 0.0)


def _sensor_velocity(
    detections: pa.Table, plots: Plots, starts: Indices, tracks: Tracks
) -> list[Floats]:
    """Since each track's last plot. It is NaN at a first plot, if that says where the radar is."""
    velocity = []
    for name, place in zip(_SENSOR, (plots.sensor_x_m, plots.sensor_y_m), strict=True):
        last = tracks.history["detection"][:, DETECTION_VALUES.index(name)]
        step = place - previous(place, starts, np.where(np.isinf(last), 0.0, last))
        is_fixed = np.isnan(optional_numbers(detections, name, np.nan))
        has_interval = (plots.interval_s > 0) & (plots.interval_s < np.inf)
        velocity.append(
            np.where(is_fixed, 0.0, np.where(has_interval, step / plots.interval_s, np.nan))
        )
    return velocity
