"""A plot as a Gaussian in the plane, which is how every filter starts a track."""

from typing import NamedTuple

from trackbeam.filters.algebra.inlined import inlined
from trackbeam.filters.algebra.sight_lines import line_of_sight
from trackbeam.filters.blocks import Plots

# float64 cannot hold a covariance whose axes differ by much more than this ratio of variances,
# nor a position to a finer share of its size than RESOLUTION.
VARIANCE_FLOOR = 1e-13
RESOLUTION = 1e-14


class Position(NamedTuple):
    """A Gaussian in the plane."""

    x: float
    y: float
    xx: float
    xy: float
    yy: float


@inlined
def plot_variances(
    plots: Plots, i: int, distance: float, factors: tuple[float, float] = (1.0, 1.0)
) -> tuple[float, float]:
    """Plot i's variance along and across the line of sight, for a target at `distance`.

    `factors` multiply the variances of its range and azimuth.
    """
    along = plots.range_sigma_m[i] ** 2 * factors[0]
    across = (distance**2 + along) * (plots.azimuth_sigma_rad[i] ** 2 * factors[1])
    size = distance + abs(plots.sensor_x_m[i]) + abs(plots.sensor_y_m[i])
    floor = VARIANCE_FLOOR * (along + across) + (RESOLUTION * size) ** 2
    return along + floor, across + floor


@inlined
def locate(
    plots: Plots, i: int, factors: tuple[float, float] = (1.0, 1.0)
) -> tuple[Position, float, float]:
    """Plot i in the plane, and the east and north parts of its unit line of sight."""
    east, north = line_of_sight(plots.azimuth_rad[i])
    distance = plots.range_m[i]
    along, across = plot_variances(plots, i, distance, factors)
    # An arc of azimuths bends away from its tangent.
    along += 0.75 * across * min(plots.azimuth_sigma_rad[i] ** 2 * factors[1], 1.0)
    x, y = plots.sensor_x_m[i] + distance * east, plots.sensor_y_m[i] + distance * north
    xx, xy, yy = on_map(along, across, east, north)
    return Position(x, y, xx, xy, yy), east, north


@inlined
def on_map(along: float, across: float, east: float, north: float) -> tuple[float, float, float]:
    """Variances along and across a line of sight, as xx, xy and yy."""
    return (
        along * east * east + across * north * north,
        (along - across) * east * north,
        along * north * north + across * east * east,
    )


@inlined
def squared_distance(a: Position, b: Position, extra_variance: float) -> float:
    """The squared Mahalanobis distance between two independent positions."""
    xx, xy, yy = a.xx + b.xx + extra_variance, a.xy + b.xy, a.yy + b.yy + extra_variance
    dx, dy, slope = a.x - b.x, a.y - b.y, xy / xx
    return dx * dx / xx + (dy - slope * dx) ** 2 / (yy - slope * xy)
