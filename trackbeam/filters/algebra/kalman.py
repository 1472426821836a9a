"""The extended Kalman filter's equations for the state (x, y, vx, vy), in place.

A measurement is resolved along and across a line of sight, in metres, so that a narrow sigma
beside a wide one loses no precision.
"""

import math
from typing import NamedTuple

from trackbeam.arrays import Floats
from trackbeam.compiled import compiled

# Together these keep a covariance positive definite in floating point: no measurement counts as
# more than a million times sharper than the prediction, and no correlation quite reaches 1.
SHARPEST = 1e-12
SLACK = 1e-13
_RESOLUTION = 1e-12  # Samples of h are rounded, so no sigma may be a finer share of the range.
# Beyond either of these, range and azimuth are too far from linear about the prediction.
_NEAR_SIGMAS = 2.0
_WIDEST_TURN_RAD = 0.5


class Plot(NamedTuple):
    """One detection."""

    range_m: float
    azimuth_rad: float
    range_sigma_m: float
    azimuth_sigma_rad: float
    sensor_x_m: float
    sensor_y_m: float


class Innovation(NamedTuple):
    """A plot less the prediction, and the plot's variances, along and across a line of sight."""

    east: float  # The unit vector of the line of sight.
    north: float
    along: float
    across: float
    along_variance: float
    across_variance: float
    metres_per_rad: float


@compiled
def wrapped(angle: float) -> float:
    """The same direction, from -pi up to pi."""
    return angle - math.tau * math.floor(angle / math.tau + 0.5)


@compiled
def predict(mean: Floats, cov: Floats, dt: float, level: float) -> None:
    """x = F x and P = F P F' + level Q0(dt), at nearly constant velocity."""
    for axis in range(2):
        mean[axis] += dt * mean[axis + 2]
        for k in range(4):
            cov[axis, k] += dt * cov[axis + 2, k]
    for axis in range(2):
        for k in range(4):
            cov[k, axis] += dt * cov[k, axis + 2]
        cov[axis, axis] += level * dt**3 / 3
        cov[axis, axis + 2] += level * dt**2 / 2
        cov[axis + 2, axis + 2] += level * dt
    for row in range(4):
        cov[row, row] *= 1 + SLACK
        for column in range(row):
            cov[row, column] = cov[column, row]


@compiled
def is_linear(mean: Floats, cov: Floats, plot: Plot) -> bool:
    """Whether h may be linearised about this prediction: not so right beside the radar."""
    dx, dy = mean[0] - plot.sensor_x_m, mean[1] - plot.sensor_y_m
    if dx**2 + dy**2 <= _NEAR_SIGMAS**2 * (cov[0, 0] + cov[1, 1]):
        return False
    return abs(wrapped(plot.azimuth_rad - math.atan2(dx, dy))) < _WIDEST_TURN_RAD


@compiled
def innovation(mean: Floats, plot: Plot, linear: bool) -> Innovation:
    """h linearised at the prediction or, if not `linear`, the plot taken as a position."""
    dx, dy = mean[0] - plot.sensor_x_m, mean[1] - plot.sensor_y_m
    distance = math.hypot(dx, dy)
    if linear and distance > 0:
        east, north, arm = dx / distance, dy / distance, distance
        along = plot.range_m - distance
        across = distance * wrapped(plot.azimuth_rad - math.atan2(dx, dy))
    else:
        east, north = math.sin(plot.azimuth_rad), math.cos(plot.azimuth_rad)
        arm = math.hypot(plot.range_m, plot.range_sigma_m)
        along = plot.range_m - (dx * east + dy * north)
        across = dy * east - dx * north
    across_variance = (arm * plot.azimuth_sigma_rad) ** 2
    return Innovation(east, north, along, across, plot.range_sigma_m**2, across_variance, arm)


@compiled
def variances_for_sampling(cov: Floats, seen: Innovation) -> tuple[float, float]:
    """A plot's variances along and across, no finer than samples of h can resolve."""
    floor = SHARPEST * (cov[0, 0] + cov[1, 1] + (seen.along_variance + seen.across_variance))
    floor += (_RESOLUTION * seen.metres_per_rad) ** 2
    return max(seen.along_variance, floor), max(seen.across_variance, floor)


@compiled
def update(mean: Floats, cov: Floats, seen: Innovation) -> tuple[float, float]:
    """Apply an innovation. Returns its normalised square, and its log density plus a constant."""
    floor = SHARPEST * (cov[0, 0] + cov[1, 1] + seen.along_variance + seen.across_variance)
    x, y = mean[0], mean[1]
    along_nis, along_spread = observe(
        mean, cov, seen.east, seen.north, seen.along, max(seen.along_variance, floor)
    )
    across = seen.across - (seen.north * (mean[0] - x) - seen.east * (mean[1] - y))
    across_nis, across_spread = observe(
        mean, cov, seen.north, -seen.east, across, max(seen.across_variance, floor)
    )
    nis = along_nis + across_nis
    return nis, -0.5 * (nis + math.log(along_spread * across_spread / seen.metres_per_rad**2))


@compiled
def observe(
    mean: Floats, cov: Floats, east: float, north: float, residual: float, variance: float
) -> tuple[float, float]:
    """A scalar measurement of east x + north y. Returns residual² / S, and S."""
    cross = (
        east * cov[0, 0] + north * cov[0, 1],
        east * cov[1, 0] + north * cov[1, 1],
        east * cov[2, 0] + north * cov[2, 1],
        east * cov[3, 0] + north * cov[3, 1],
    )
    spread = east * cross[0] + north * cross[1] + variance
    for row in range(4):
        gain = cross[row] / spread
        mean[row] += gain * residual
        for column in range(row + 1):
            cov[row, column] = cov[column, row] = cov[row, column] - gain * cross[column]
    return residual**2 / spread, spread
