"""What is done to finished estimates for a radar's late clock and its slow errors."""

import math

import numpy as np

from trackbeam.arrays import Floats
from trackbeam.config import Radar
from trackbeam.filters.algebra.plane import on_map
from trackbeam.filters.blocks import ESTIMATE_FIELDS, Plots

# An acceleration holds for about this long. Over less, a velocity changes in proportion to the
# time; over more, to its root, as under the filter's white noise.
_MANOEUVRE_S = 10.0
_USUAL_SHARE = 0.25  # Of the noise ceiling: the mean level of simulated traffic.


def allow_for_slow_errors(values: Floats, plots: Plots | None, radar: Radar) -> None:
    """Change `Estimates.values` in place. Fixes have no `plots`, and no line of sight."""
    x, y, u, v, xx, xy, yy, xu, xv, yu, yv, uu, uv, vv = values[
        : ESTIMATE_FIELDS.index("noise_level")
    ]
    if late := radar.time_offset:  # An estimate is of where the target is at its time stamp.
        x += late * u
        y += late * v
        xx += late * (2 * xu + late * uu)
        xy += late * (xv + yu + late * uv)
        yy += late * (2 * yv + late * vv)
        xu += late * uu
        xv += late * uv
        yu += late * uv
        yv += late * vv
    if doubt := radar.slow_time_sigma:
        xx += (doubt * u) ** 2
        xy += doubt**2 * u * v
        yy += (doubt * v) ** 2
    if seconds := math.hypot(late or 0.0, doubt or 0.0):
        # The target may have manoeuvred between the plot and its time stamp, unseen by the filter.
        # The longer that is, the less its present noise level says.
        share = seconds / (seconds + _MANOEUVRE_S)
        usual = _USUAL_SHARE * (radar.noise_ceiling or 0.0)
        present = values[ESTIMATE_FIELDS.index("noise_level")]
        of_velocity = np.fmax(present, share**2 * usual) * share * seconds
        for position, velocity in ((xx, uu), (yy, vv)):
            position += of_velocity * seconds**2 / 3
            velocity += of_velocity
    if plots is None:
        if sigma := max(radar.slow_range_sigma or 0.0, radar.slow_cross_sigma or 0.0):
            xx += sigma**2
            yy += sigma**2
    elif radar.slow_range_sigma or radar.slow_azimuth_sigma or radar.slow_cross_sigma:
        arc = plots.range_m * np.radians(radar.slow_azimuth_sigma or 0.0)
        along, across = (radar.slow_range_sigma or 0.0) ** 2, (radar.slow_cross_sigma or 0.0) ** 2
        east, north = np.sin(plots.azimuth_rad), np.cos(plots.azimuth_rad)
        slow = on_map(along, across + arc**2, east, north)  # type: ignore[arg-type]
        for entry, added in zip((xx, xy, yy), slow, strict=True):
            entry += added
