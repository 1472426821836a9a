"""The light filter that says where a track's next plot may fall.

It has constant velocity, and keeps one Gaussian. Each step tries several levels of process noise,
and merges the results by their weights. The real filter runs later, on the plots that get an id.
"""

import math

from trackbeam.arrays import Floats
from trackbeam.association import traffic
from trackbeam.association.records import COMPONENTS, LEVELS, POOR_PLOT, SPEEDS, Record
from trackbeam.filters.algebra.inlined import out_of_line

_POOR_PLOT_VARIANCE = 16.0  # As a multiple of an ordinary plot's.
_SWITCH = 0.25  # The share of a track's weights that goes back to the traffic's at each plot.
ROOM = (6, COMPONENTS)  # The shape of the scratch array that some functions here take.
_WIDEST_GATE = 30.0  # A squared Mahalanobis distance.


@out_of_line
def plot_noise(sensor: Record, plot: Record) -> tuple[float, float, float]:
    """The covariance of a plot's position: xx, xy and yy."""
    along = sensor.range_sigma**2
    across = (sensor.azimuth_sigma * plot.range) ** 2 + sensor.cross_sigma**2
    east, north = plot.east, plot.north
    return (
        along * east * east + across * north * north,
        (along - across) * east * north,
        along * north * north + across * east * east,
    )


@out_of_line
def begin(track: Record, sensor: Record, plot: Record, clutter: float) -> None:
    """Make a chain of one plot."""
    xx, xy, yy = plot_noise(sensor, plot)
    for row in range(4):
        track.mean[row] = 0.0
        for column in range(4):
            track.cov[row, column] = 0.0
    track.mean[0], track.mean[1] = plot.x, plot.y
    track.cov[0, 0], track.cov[0, 1], track.cov[1, 0], track.cov[1, 1] = xx, xy, xy, yy
    for component in range(COMPONENTS):
        track.weights[component] = sensor.speed_shares[component]
    track.score, track.count, track.number = 0.0, 0, 0
    track.last.time, track.last.x, track.last.y = plot.time, plot.x, plot.y
    for feature in range(len(plot.features)):
        track.last.features[feature] = math.nan
    _note_plot(track, sensor, plot, clutter)


@out_of_line
def reach(track: Record, soonest: float, latest: float, least_density: float) -> float:
    """How far from its prediction a plot's density can exceed `least_density` between two times."""
    rxx, rxy, ryy = track.noise[0], track.noise[1], track.noise[2]
    furthest, middle = 0.0, 0.5 * (soonest + latest)
    xx, xy, yy = _carried(track, middle)
    last_xx, last_xy, last_yy = _carried(track, latest)
    for component in range(COMPONENTS):
        a, b, c = _spread(track, component, middle, xx, xy, yy, rxx, rxy, ryy)
        peak = track.weights[component] / (math.tau * math.sqrt(a * c - b * b))
        if peak > least_density:
            a, b, c = _spread(track, component, latest, last_xx, last_xy, last_yy, rxx, rxy, ryy)
            longest = 0.5 * (a + c) + math.sqrt(0.25 * (a - c) ** 2 + b * b)
            distance = min(2 * math.log(peak / least_density), _WIDEST_GATE)
            furthest = max(furthest, longest * distance)
    return math.sqrt(furthest)


@out_of_line
def density(track: Record, sensor: Record, plot: Record, parts: Floats) -> float:
    """The density of a plot given the track, in m⁻². `parts` gets each component's share of it."""
    dt = plot.time - track.last.time
    xx, xy, yy = _carried(track, dt)
    rxx, rxy, ryy = plot_noise(sensor, plot)
    dx = plot.x - track.mean[0] - dt * track.mean[2]
    dy = plot.y - track.mean[1] - dt * track.mean[3]
    total = 0.0
    for component in range(COMPONENTS):
        a, b, c = _spread(track, component, dt, xx, xy, yy, rxx, rxy, ryy)
        determinant = a * c - b * b
        distance = (c * dx * dx - 2 * b * dx * dy + a * dy * dy) / determinant
        parts[component] = 0.0
        if distance < _WIDEST_GATE:
            peak = track.weights[component] / (math.tau * math.sqrt(determinant))
            parts[component] = peak * math.exp(-0.5 * distance)
        total += parts[component]
    return total


@out_of_line
def update(
    track: Record, sensor: Record, plot: Record, clutter: float, belief: float, room: Floats
) -> None:
    """Update with a plot that is the track's own with the probability `belief`.

    The first row of `room` is left holding the chance of each component given the plot.
    """
    parts, shift, merged = room[0], room[1], room[2:]
    total, dt = density(track, sensor, plot, parts), plot.time - track.last.time
    mean, cov = track.mean, track.cov
    xx, xy, yy = _carried(track, dt)
    _predict(mean, cov, dt)
    rxx, rxy, ryy = plot_noise(sensor, plot)
    dx, dy = plot.x - mean[0], plot.y - mean[1]
    for row in range(4):
        shift[row] = 0.0
        for column in range(4):
            merged[row, column] = 0.0
    for component in range(COMPONENTS):
        parts[component] /= total
        own, other = belief * parts[component], (1 - belief) * track.weights[component]
        position, both, velocity = _added(track, component, dt)
        # The covariances of the state with x and with y, and from those the Kalman gain.
        with_x = cov[0, 0] + position, cov[1, 0], cov[2, 0] + both, cov[3, 0]
        with_y = cov[0, 1], cov[1, 1] + position, cov[2, 1], cov[3, 1] + both
        a, b, c = _spread(track, component, dt, xx, xy, yy, rxx, rxy, ryy)
        inverse = 1 / (a * c - b * b)
        for row in range(4):
            merged[row, row] += (own + other) * (position if row < 2 else velocity)
            merged[row, (row + 2) % 4] += (own + other) * both
            if own < 1e-9:
                continue
            gain_x = (c * with_x[row] - b * with_y[row]) * inverse
            gain_y = (a * with_y[row] - b * with_x[row]) * inverse
            step = gain_x * dx + gain_y * dy
            shift[row] += own * step
            # The spread of the components' steps, less what the plot has told.
            on_x = step * (c * dx - b * dy) * inverse - gain_x
            on_y = step * (a * dy - b * dx) * inverse - gain_y
            for column in range(4):
                merged[row, column] += own * (on_x * with_x[column] + on_y * with_y[column])
    for row in range(4):
        mean[row] += shift[row]
        for column in range(row + 1):
            cov[row, column] += merged[row, column] - shift[row] * shift[column]
            cov[column, row] = cov[row, column]
    kept, roughest = 0.0 if track.count == 1 else 1 - _SWITCH, traffic.roughest_level(sensor)
    for component in range(COMPONENTS):
        chance = belief * parts[component] + (1 - belief) * track.weights[component]
        if component != POOR_PLOT:  # One poor plot says nothing of the next, nor of the motion.
            chance += belief * parts[POOR_PLOT] * track.weights[component]
        else:
            chance = track.weights[component] * (1 - belief + belief * parts[POOR_PLOT])
        track.weights[component] = kept * chance + (1 - kept) * sensor.level_shares[component]
        if LEVELS[component] > roughest:
            track.weights[component] *= (roughest / LEVELS[component]) ** 2
    _note_plot(track, sensor, plot, clutter)


@out_of_line
def density_of_state(track: Record, sensor: Record, chain: Record, room: Floats) -> float:
    """The density of a chain's position and velocity, given an earlier track. It is in m⁻⁴s²."""
    dt, apart, spread = chain.last.time - track.last.time, room[1], room[2:]
    total = 0.0
    for component in range(POOR_PLOT):
        for row in range(4):
            apart[row] = track.mean[row]
            for column in range(4):
                spread[row, column] = track.cov[row, column]
        _predict(apart, spread, dt)
        position, both, velocity = _added(track, component, dt)
        for row in range(4):
            apart[row] -= chain.mean[row]
            spread[row, row] += position if row < 2 else velocity
            spread[row, (row + 2) % 4] += both
            for column in range(4):
                spread[row, column] += chain.cov[row, column]
        # A track is most often lost in a manoeuvre, so its own weights count for half.
        weight = 0.5 * (track.weights[component] + sensor.level_shares[component])
        total += weight * _gaussian(apart, spread)
    return total


@out_of_line
def _gaussian(apart: Floats, spread: Floats) -> float:
    """The density of a Gaussian, by elimination, which overwrites both arrays."""
    distance, determinant = 0.0, 1.0
    for pivot in range(4):
        distance += apart[pivot] ** 2 / spread[pivot, pivot]
        determinant *= math.tau * spread[pivot, pivot]
        for row in range(pivot + 1, 4):
            ratio = spread[row, pivot] / spread[pivot, pivot]
            apart[row] -= ratio * apart[pivot]
            for column in range(pivot + 1, 4):
                spread[row, column] -= ratio * spread[pivot, column]
    return math.exp(-0.5 * distance) / math.sqrt(determinant)


@out_of_line
def _note_plot(track: Record, sensor: Record, plot: Record, clutter: float) -> None:
    last = track.last
    track.before_last[0], track.before_last[1], track.before_last[2] = last.time, last.x, last.y
    last.time, last.x, last.y, last.range = plot.time, plot.x, plot.y, plot.range
    last.east, last.north = plot.east, plot.north
    for feature in range(len(plot.features)):
        last.features[feature] = plot.features[feature]
    track.noise[0], track.noise[1], track.noise[2] = plot_noise(sensor, plot)
    track.clutter, track.gate_until = clutter, -1.0
    track.count += 1


@out_of_line
def _predict(mean: Floats, cov: Floats, dt: float) -> None:
    """In place, and with no process noise."""
    for axis in range(2):
        mean[axis] += dt * mean[axis + 2]
        for other in range(4):
            cov[axis, other] += dt * cov[axis + 2, other]
    for axis in range(2):
        for other in range(4):
            cov[other, axis] += dt * cov[other, axis + 2]


@out_of_line
def _carried(track: Record, dt: float) -> tuple[float, float, float]:
    """The covariance of the position after `dt`, with no process noise: xx, xy and yy."""
    cov = track.cov
    return (
        cov[0, 0] + dt * (2 * cov[0, 2] + dt * cov[2, 2]),
        cov[0, 1] + dt * (cov[0, 3] + cov[1, 2] + dt * cov[2, 3]),
        cov[1, 1] + dt * (2 * cov[1, 3] + dt * cov[3, 3]),
    )


@out_of_line
def _added(track: Record, component: int, dt: float) -> tuple[float, float, float]:
    """What a component adds on each axis to the variance of position, of both, and of velocity."""
    if track.count == 1:
        variance = SPEEDS[component] ** 2
        return variance * dt * dt, variance * dt, variance
    level = LEVELS[component]
    return level * dt**3 / 3, level * dt * dt / 2, level * dt


@out_of_line
def _spread(
    track: Record,
    component: int,
    dt: float,
    xx: float,
    xy: float,
    yy: float,
    rxx: float,
    rxy: float,
    ryy: float,
) -> tuple[float, float, float]:
    """A component's innovation covariance, from the carried covariance and the plot's."""
    added = _added(track, component, dt)[0]
    scale = _POOR_PLOT_VARIANCE if component == POOR_PLOT else 1.0
    return xx + added + scale * rxx, xy + scale * rxy, yy + added + scale * ryy
