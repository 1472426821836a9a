"""Slant range, and positions and headings on the Earth.

A radar's x and y lie in a plane: their length is the horizontal range, sqrt(slant² - Δh²), and
their direction is the azimuth. Heights, the site's included, are above mean sea level.
"""

import numpy as np

from trackbeam.arrays import Floats
from trackbeam.config import Site

EARTH_RADIUS_M = 6_371_000.0  # The mean radius.


def horizontal_range(slant_m: Floats, above_sensor_m: Floats) -> Floats:
    """sqrt(slant² - height²); zero where errors put a target higher than it is far."""
    return np.sqrt(np.maximum((slant_m - above_sensor_m) * (slant_m + above_sensor_m), 0.0))


def compass_degrees(degrees: Floats) -> Floats:
    """Any angles, brought into the range from 0 up to 360."""
    turned = degrees - 360.0 * np.floor(degrees / 360.0)
    turned[turned == 360.0] = 0.0  # A tiny negative angle rounds up to the full circle.
    return turned


def unrolled(longitude_rad: Floats, latitude_rad: Floats) -> tuple[Floats, Floats]:
    """An x and y for points along a path, in which each step has about its true length."""
    turned = np.diff(longitude_rad, prepend=longitude_rad[:1])
    turned -= 2 * np.pi * np.rint(turned / (2 * np.pi))
    return EARTH_RADIUS_M * (turned * np.cos(latitude_rad)).cumsum(), EARTH_RADIUS_M * latitude_rad


def on_earth(
    site: Site, x_m: Floats, y_m: Floats, height_m: Floats
) -> tuple[Floats, Floats, Floats]:
    """Latitude, longitude, and the degrees to add to a heading to measure it from true north.

    The last is needed because meridians converge: the radar's north is true only at the radar.
    Degrees are of WGS 84, and a height that is NaN is taken to be the site's.

    On a sphere, slant² - (h - h_site)² = 4 (R + h) (R + h_site) sin²(arc / 2R) exactly, which
    turns the horizontal range into an arc at sea level, to be followed along the ellipsoid.
    """
    import pyproj  # Slow to import, and most jobs have no site.

    latitude, longitude, site_height = site
    height = np.clip(np.where(np.isnan(height_m), site_height, height_m), -1e5, None)
    diameter = 2 * np.sqrt((EARTH_RADIUS_M + height) * (EARTH_RADIUS_M + site_height))
    arc = 2 * EARTH_RADIUS_M * np.arcsin(np.minimum(np.hypot(x_m, y_m) / diameter, 1.0))
    outward = np.degrees(np.arctan2(x_m, y_m))
    longitudes, latitudes, homeward = pyproj.Geod(ellps="WGS84").fwd(
        np.full(len(arc), longitude), np.full(len(arc), latitude), outward, arc
    )
    convergence = np.mod(homeward - outward, 360.0) - 180.0
    return np.asarray(latitudes), np.asarray(longitudes), convergence


def in_plane(
    site: Site | Floats, latitude: Floats, longitude: Floats, height_m: Floats
) -> tuple[Floats, Floats, Floats]:
    """The x and y that `on_earth` maps to these degrees, and the arc from the site at sea level.

    `site` may also have a column for each row.
    """
    import pyproj

    site_latitude, site_longitude, site_height = (np.full(len(latitude), each) for each in site)
    bearing, _, arc = pyproj.Geod(ellps="WGS84").inv(
        site_longitude, site_latitude, longitude, latitude
    )
    height = np.clip(np.where(np.isnan(height_m), site_height, height_m), -1e5, None)
    diameter = 2 * np.sqrt((EARTH_RADIUS_M + height) * (EARTH_RADIUS_M + site_height))
    horizontal = diameter * np.sin(arc / (2 * EARTH_RADIUS_M))
    x, y = horizontal * np.sin(np.radians(bearing)), horizontal * np.cos(np.radians(bearing))
    return x, y, np.asarray(arc)
