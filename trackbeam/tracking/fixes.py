"""Ordered position fixes as the arrays that the filters take, and their estimates on the Earth."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from trackbeam.arrays import Floats
from trackbeam.config import Radar
from trackbeam.filters.algebra import earth
from trackbeam.filters.blocks import EarthFixes, Fixes, Plots
from trackbeam.schema.detections import FIX_DEGREES, POSITION_SIGMA, optional_numbers
from trackbeam.schema.geometry import EARTH_RADIUS_M, horizontal_range
from trackbeam.schema.sigmas import WIDE_POSITION_SIGMA, position_sigmas

# A receiver's stated accuracy covers slow errors too, so a track may learn that its fixes jitter
# far less. But a fix that is stated to be over this many times worse than usual, such as a phone's
# from a mast, was made in another way, and keeps the excess whatever has been learnt.
_USUAL_ACCURACIES = 2.0
_FAR_RADAR_SIGMAS = 1e6  # See `as_plots`.


def to_fixes(
    detections: pa.Table, interval_s: Floats, radar: Radar, is_on_earth: bool
) -> Fixes | EarthFixes:
    """A bare end of track has no position, and is put at the origin."""
    sigma = position_sigmas(detections, radar)
    usual = _USUAL_ACCURACIES * (radar.position_sigma or WIDE_POSITION_SIGMA)
    errors = sigma, np.maximum(sigma - usual, 0.0)
    if is_on_earth:
        latitude, longitude = (optional_numbers(detections, name, 0.0) for name in FIX_DEGREES)
        return EarthFixes(interval_s, np.radians(longitude), np.radians(latitude), *errors)
    # A reader gave it the slant range and azimuth of its position, which this undoes.
    slant, azimuth = (
        np.nan_to_num(detections[name].to_numpy()) for name in ("range_m", "azimuth_deg")
    )
    above = optional_numbers(detections, "height_m", radar.height_m) - radar.height_m
    distance, azimuth = horizontal_range(slant, above), np.radians(azimuth)
    x = optional_numbers(detections, "sensor_x_m", 0.0) + distance * np.sin(azimuth)
    y = optional_numbers(detections, "sensor_y_m", 0.0) + distance * np.cos(azimuth)
    return Fixes(interval_s, x, y, *errors)


def as_plots(fixes: Fixes, seed: NDArray[np.uint64]) -> Plots:
    """For the filters that know only plots: each fix as seen by a radar far to the south of it.

    So far off, range and azimuth are as good as y and x, and their errors can be made equal.
    """
    sigma, zeros = fixes.sigma_m, np.zeros(len(seed))
    distance, angle = _FAR_RADAR_SIGMAS * sigma, np.full(len(seed), 1 / _FAR_RADAR_SIGMAS)
    return Plots(
        fixes.interval_s,
        distance,
        zeros,
        sigma,
        angle,
        fixes.x_m,
        fixes.y_m - distance,
        zeros,
        seed,
    )


def learnt_sigmas(fixes: Fixes | EarthFixes, factors: Floats) -> Floats:
    if not factors.size:
        return fixes.sigma_m
    return np.maximum(fixes.sigma_m * np.sqrt(factors[0]), fixes.least_sigma_m)


def unseen_variance(detections: pa.Table, fixes: Fixes | EarthFixes, factors: Floats) -> Floats:
    """The part of each stated accuracy that the fixes' jitter does not account for.

    That is an error too slow to be seen, or to be averaged away.
    """
    is_stated = ~np.isnan(optional_numbers(detections, POSITION_SIGMA, np.nan))
    usual = fixes.sigma_m - fixes.least_sigma_m
    return np.where(is_stated, usual**2 * np.maximum(1.0 - factors[0], 0.0), 0.0)


def put_on_earth(
    values: Floats, planes: Floats, z_m: Floats | None = None, posterior: Floats | None = None
) -> tuple[Floats, Floats]:
    """The latitudes and longitudes of `Estimates.values`, which are turned to east and north.

    q(m) is turned with them, and its position becomes metres east and north of the estimate.
    """
    latitude, longitude, turns = earth.to_degrees(planes, values[0], values[1])
    earth.turn_vectors(values[2:4], turns)
    earth.turn_covariances(values[4:14], turns)
    if posterior is not None and posterior.size:
        posterior[:2] -= values[:2]
        for rows in (slice(0, 2), slice(2, 4)):
            earth.turn_vectors(posterior[rows], turns)
        for rows in (slice(4, 14), slice(14, 24)):
            earth.turn_covariances(posterior[rows], turns)
    if z_m is not None:  # The plane lies at sea level, and an aircraft outruns the point below it.
        values[2:4] *= 1.0 + np.nan_to_num(z_m) / EARTH_RADIUS_M
    return latitude, longitude
