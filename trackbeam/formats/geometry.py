"""Slant range, and positions and headings on the Earth.

A radar's x and y lie in a plane: their length is the horizontal range, sqrt(slant² - Δh²), and
their direction is the azimuth. Heights, the site's included, are above mean sea level.
"""

from typing import NamedTuple

import numpy as np

from trackbeam.arrays import Floats
from trackbeam.config import Site

EARTH_RADIUS_M = 6_371_000.0  # The mean radius.


def horizontal_range(slant_m: Floats, above_sensor_m: Floats) -> Floats:
    """sqrt(slant² - height²); zero where errors put a target higher than it is far."""
    return np.sqrt(np.maximum((slant_m - above_sensor_m) * (slant_m + above_sensor_m), 0.0))


def horizontal_sigma(slant_m: Floats, above_sensor_m: Floats, sigma_m: Floats) -> Floats:
    """The range sigma on the horizontal, which grows as a target passes overhead.

    It is the effect of one sigma of slant range, not the derivative, which is infinite there.
    """
    near = np.maximum(slant_m, np.abs(above_sensor_m))
    far = near + sigma_m
    span = horizontal_range(near, above_sensor_m) + horizontal_range(far, above_sensor_m)
    return sigma_m * np.divide(near + far, span, out=np.ones_like(span), where=span > 0)


def compass_degrees(signed: Floats) -> Floats:
    """Angles in degrees, from 0 up to 360."""
    turned = signed - 360.0 * np.floor(signed / 360.0)
    turned[turned == 360.0] = 0.0  # A tiny negative angle rounds up to the full circle.
    return turned


def latitude_longitude(
    site: Site, x_m: Floats, y_m: Floats, height_m: Floats
) -> tuple[Floats, Floats]:
    """WGS 84 degrees of positions east and north of a site. An unknown height is NaN."""
    path = _path_from(site, x_m, y_m, height_m)
    return path.latitude, path.longitude


def on_earth(
    site: Site, x_m: Floats, y_m: Floats, height_m: Floats, vx_mps: Floats, vy_mps: Floats
) -> tuple[Floats, Floats, Floats]:
    """Latitude, longitude and true heading, in degrees.

    The y axis points north only at the site, because meridians converge. So the velocity is
    measured against the line from the site, whose true bearing at the target is known. Across
    that line, the radar's plane stretches the ground by 1 / cos²(half the arc).
    """
    path = _path_from(site, x_m, y_m, height_m)
    east, north = np.sin(path.leaving_rad), np.cos(path.leaving_rad)
    along = vx_mps * east + vy_mps * north
    across = (vx_mps * north - vy_mps * east) * (1 - path.sine_of_half_arc**2)
    heading = compass_degrees(path.arriving_deg + np.degrees(np.arctan2(across, along)))
    return path.latitude, path.longitude, heading


class _Path(NamedTuple):
    """The geodesic from a site to the point below each target."""

    latitude: Floats
    longitude: Floats
    leaving_rad: Floats  # Its bearing at the site.
    arriving_deg: Floats  # Its bearing at the target.
    sine_of_half_arc: Floats


def _path_from(site: Site, x_m: Floats, y_m: Floats, height_m: Floats) -> _Path:
    """On a sphere, slant² - (h - h_site)² = 4 (R + h) (R + h_site) sin²(arc / 2R) exactly.

    That turns the horizontal range into an arc at sea level, which is followed along the ellipsoid.
    """
    import pyproj  # Slow to import, and most jobs have no site.

    latitude, longitude, site_height = site
    height = np.clip(np.where(np.isnan(height_m), site_height, height_m), -1e5, None)
    diameter = 2 * np.sqrt((EARTH_RADIUS_M + height) * (EARTH_RADIUS_M + site_height))
    sine, leaving = np.minimum(np.hypot(x_m, y_m) / diameter, 1.0), np.arctan2(x_m, y_m)
    longitudes, latitudes, back = pyproj.Geod(ellps="WGS84").fwd(
        np.full(len(sine), longitude),
        np.full(len(sine), latitude),
        np.degrees(leaving),
        2 * EARTH_RADIUS_M * np.arcsin(sine),
    )
    arriving = np.asarray(back) + 180.0
    return _Path(np.asarray(latitudes), np.asarray(longitudes), leaving, arriving, sine)
