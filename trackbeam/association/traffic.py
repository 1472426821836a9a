"""What the plots in tracks teach of a sensor and its traffic, and the odds that follow from it."""

import math

from trackbeam.arrays import Floats
from trackbeam.association.records import (
    CODE,
    COMPONENTS,
    HEIGHT,
    IRREGULAR,
    POOR_PLOT,
    SPEEDS,
    Record,
)
from trackbeam.filters.algebra.inlined import out_of_line

_MEMORY_PLOTS = 1000.0
_FIRST_GUESS_PLOTS = 10.0  # What the values that learning starts from are worth.
# So that a target unlike the others can still be followed, no speed has less than the first share,
# and no level of noise has less than the second share of the one below it.
_LEAST_SHARE, _LEAST_STEP_UP = 0.002, 0.05
_HALF_WITHIN = 0.6745  # Half of a Gaussian's values are within this many sigmas.
_LEAST_SIGMA_M, _LEAST_SIGMA_RAD = 1e-3, 1e-7
# Misses come in runs, so however steady a sensor is, a miss must not count heavily against a track.
_DETECTION_LIMITS = (0.3, 0.85)
_HEIGHT_SIGMA_M, _CLIMB_SIGMA_MPS = 50.0, 10.0
_RATE_SIGMA_MPS, _ACCELERATION_SIGMA = 1.0, 0.5
_MOST_AGREEMENT = 0.98
_MUCH_CLUTTER = 5.0  # False plots for each new target.
_ERRORS_A_SCAN = 3.0


@out_of_line
def detection_chance(sensor: Record) -> float:
    return min(max(1 / sensor.scans_a_plot, _DETECTION_LIMITS[0]), _DETECTION_LIMITS[1])


@out_of_line
def has_much_clutter(sensor: Record) -> bool:
    """Real clutter is less random than the scores assume, so this calls for more caution."""
    return bool(sensor.clutter_plots > _MUCH_CLUTTER * (sensor.births + 1))


@out_of_line
def roughest_level(sensor: Record) -> float:
    """The level at which a velocity changes in one scan by about the traffic's usual speed.

    In clutter, a rougher track is most likely hopping from one false plot to the next. The plots'
    errors count as a speed too, so that a target may move off where all the others stand still.
    """
    if not has_much_clutter(sensor):
        return math.inf
    speed = _ERRORS_A_SCAN * sensor.range_sigma / sensor.scan
    for component in range(POOR_PLOT):
        speed += sensor.speed_shares[component] * SPEEDS[component]
    return float(speed * speed / sensor.scan)


@out_of_line
def missed_scans(sensor: Record, dt: float) -> float:
    """How many times a target was not seen between two plots."""
    scans = dt / sensor.scan
    return max((math.floor(scans + 0.5) if sensor.timing != IRREGULAR else scans) - 1.0, 0.0)


@out_of_line
def feature_odds(track: Record, sensor: Record, plot: Record) -> float:
    """A factor of at most 1, for a height, a range rate or a code that does not fit the track.

    Each counts only as far as it agrees along this sensor's tracks, so a useless one does no harm.
    """
    odds = 1.0
    for feature in range(len(plot.features)):
        fit = _fit(track, sensor, plot, feature)
        if not math.isnan(fit):
            trust = min(sensor.agreement[feature], _MOST_AGREEMENT)
            odds *= trust * fit + 1 - trust
    return odds


@out_of_line
def learn_features(track: Record, sensor: Record, plot: Record) -> None:
    """Call it before the track is updated with the plot."""
    for feature in range(len(plot.features)):
        fit = _fit(track, sensor, plot, feature)
        if not math.isnan(fit):
            sensor.agreement[feature] += _rate(sensor) * ((fit > 0.01) - sensor.agreement[feature])


@out_of_line
def learn_errors(track: Record, sensor: Record, plot: Record) -> None:
    """Call it before the track is updated with the plot.

    The track's last plot is compared with the line between its neighbours. Each sigma steps up or
    down until half of those distances are within what it predicts, so turns barely move it.
    """
    last, (time, x, y) = track.last, track.before_last
    if not (time < last.time < plot.time <= time + 3.5 * sensor.scan):
        return
    share = (last.time - time) / (plot.time - time)
    dx, dy = last.x - x - share * (plot.x - x), last.y - y - share * (plot.y - y)
    scale = _HALF_WITHIN * math.sqrt(1 + share**2 + (1 - share) ** 2)
    step = 3 * _rate(sensor)

    is_over = abs(dx * last.east + dy * last.north) > scale * sensor.range_sigma
    sensor.range_sigma = max(
        sensor.range_sigma * math.exp(step if is_over else -step), _LEAST_SIGMA_M
    )

    of_angle, of_cross = (sensor.azimuth_sigma * last.range) ** 2, sensor.cross_sigma**2
    is_over = abs(dx * last.north - dy * last.east) > scale * math.sqrt(of_angle + of_cross)
    step, angle_share = step if is_over else -step, of_angle / (of_angle + of_cross)
    sensor.azimuth_sigma = max(
        sensor.azimuth_sigma * math.exp(2 * step * angle_share), _LEAST_SIGMA_RAD
    )
    # Or one that had shrunk to nothing could never grow again.
    least_cross = 0.1 * sensor.range_sigma
    sensor.cross_sigma = max(
        sensor.cross_sigma * math.exp(2 * step * (1 - angle_share)), least_cross
    )


@out_of_line
def learn_traffic(track: Record, sensor: Record, dt: float, chances: Floats) -> None:
    """Call it after an update, with the chance of each component given the plot."""
    rate = _rate(sensor)
    sensor.scans_a_plot += rate * (1 + missed_scans(sensor, dt) - sensor.scans_a_plot)
    total = velocity_density(track, sensor)
    for component in range(COMPONENTS):
        least = _LEAST_SHARE
        if 0 < component < POOR_PLOT:
            least = _LEAST_STEP_UP * sensor.level_shares[component - 1]
        _move_share(sensor.level_shares, component, max(chances[component], least), rate)
        if component != POOR_PLOT and total > 0:
            chance = _velocity_part(track, sensor, component) / total
            _move_share(sensor.speed_shares, component, max(chance, _LEAST_SHARE), rate)
    sensor.lessons += 1


@out_of_line
def velocity_density(track: Record, sensor: Record) -> float:
    """How usual a track's velocity is among the traffic, in s²/m²."""
    total = 0.0
    for component in range(POOR_PLOT):
        total += _velocity_part(track, sensor, component)
    return total


@out_of_line
def _velocity_part(track: Record, sensor: Record, component: int) -> float:
    variance = SPEEDS[component] ** 2 + 0.5 * (track.cov[2, 2] + track.cov[3, 3])
    speed_squared = track.mean[2] ** 2 + track.mean[3] ** 2
    peak = sensor.speed_shares[component] / (math.tau * variance)
    return peak * math.exp(-0.5 * speed_squared / variance)


@out_of_line
def _move_share(shares: Floats, component: int, chance: float, rate: float) -> None:
    shares[component] += rate * (chance - shares[component])


@out_of_line
def _rate(sensor: Record) -> float:
    return 1 / min(sensor.lessons + _FIRST_GUESS_PLOTS, _MEMORY_PLOTS)


@out_of_line
def _fit(track: Record, sensor: Record, plot: Record, feature: int) -> float:
    """From 1 for a feature that fits the track's last plot, down to 0. NaN if either lacks it."""
    last = track.last
    before, now, dt = last.features[feature], plot.features[feature], plot.time - last.time
    if math.isnan(before) or math.isnan(now) or dt <= 0:
        return math.nan
    if feature == CODE:
        return 1.0 if before == now else 0.0
    if feature == HEIGHT:
        apart, variance = now - before, _HEIGHT_SIGMA_M**2 + (_CLIMB_SIGMA_MPS * dt) ** 2
    else:  # Two range rates should average to the rate at which the range changed.
        apart = 0.5 * (before + now) - (plot.range - last.range) / dt
        variance = 2 * (sensor.range_sigma / dt) ** 2 + _RATE_SIGMA_MPS**2
        variance += (_ACCELERATION_SIGMA * dt) ** 2
    # Twice as wide as the errors are, so that a feature which fits costs next to nothing.
    return math.exp(-0.125 * apart * apart / variance)
