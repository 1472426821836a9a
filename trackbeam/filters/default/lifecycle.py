"""What every filter does round its update: place a plot, gate it, start and restart a track."""

import math
from typing import NamedTuple

from trackbeam.arrays import Floats
from trackbeam.filters.algebra.inlined import inlined
from trackbeam.filters.algebra.sight_lines import line_of_sight
from trackbeam.filters.blocks import INIT, OUTLIER, UPDATED, Plots

START_SPEED_SIGMA = 300.0  # m/s on each axis, before a second plot says more.
GATE = 40.0  # On the squared distance from the prediction, in sigmas.
SURPRISE_ACCELERATION = 4.0  # m/s², one sigma of a manoeuvre that nothing foretold.
MISSES_TO_RESTART = 3
# float64 cannot hold a covariance whose axes differ by much more than this ratio of variances,
# nor a position to a finer share of its size than RESOLUTION.
VARIANCE_FLOOR = 1e-13
RESOLUTION = 1e-14
_SPEED_OF_LIGHT = 3e8


class Position(NamedTuple):
    """A Gaussian in the plane."""

    x: float
    y: float
    xx: float
    xy: float
    yy: float


class Life(NamedTuple):
    """What is remembered of a segment in order to judge its next plot. Times are in seconds."""

    used: float  # Plots used so far.
    age: float  # Since the first plot.
    silence: float  # Since the last plot used.
    misses: float  # Outliers in a row.
    # The first of those: its offset from the prediction, and the silence up to it.
    miss_x: float
    miss_y: float
    miss_silence: float


LIFE_SIZE = len(Life._fields)


@inlined
def new_life() -> Life:
    """A segment that has just its first plot."""
    return Life(1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)


@inlined
def load_life(row: Floats) -> Life:
    """From the first LIFE_SIZE numbers of a state row."""
    return Life(row[0], row[1], row[2], row[3], row[4], row[5], row[6])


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


@inlined
def judge(
    life: Life, plots: Plots, i: int, plot: Position, predicted: Position, vx: float, vy: float
) -> tuple[int, Life]:
    """The status of plot i, which follows others in its segment, and the life after it."""
    interval = plots.interval_s[i]
    age, silence = life.age + interval, life.silence + interval
    dx, dy = plot.x - predicted.x, plot.y - predicted.y
    surprise = 0.5 * SURPRISE_ACCELERATION * interval**2
    # A wide arc of azimuths has a far longer tail off its tangent than a Gaussian has.
    bend = 3.0 * plots.range_m[i] * plots.azimuth_sigma_rad[i] ** 2
    distance = squared_distance(plot, predicted, surprise**2 + bend**2)
    if not math.isfinite(distance) or vx * vx + vy * vy > _SPEED_OF_LIGHT**2:
        return INIT, new_life()
    if distance <= GATE or (life.misses > 0.0 and _is_pulling_away(life, dx, dy, silence)):
        return UPDATED, Life(life.used + 1.0, age, 0.0, 0.0, 0.0, 0.0, 0.0)

    if life.misses == 0.0:
        if life.used == 2.0 and (
            _is_slower(dx, dy, vx, vy, age) or _is_slower(dx, dy, vx, vy, silence)
        ):
            return INIT, new_life()
        return OUTLIER, Life(life.used, age, silence, 1.0, dx, dy, silence)

    misses = life.misses + 1.0
    if misses >= MISSES_TO_RESTART or misses > life.used:
        return INIT, new_life()
    return OUTLIER, Life(
        life.used, age, silence, misses, life.miss_x, life.miss_y, life.miss_silence
    )


@inlined
def _is_pulling_away(life: Life, dx: float, dy: float, silence: float) -> bool:
    """Whether the first miss has grown as a manoeuvre or an unforeseen speed would make it.

    Those grow with the square of time or in step with it. A jump stays the same size, and
    wild plots point anywhere.
    """
    size = life.miss_x**2 + life.miss_y**2
    along = (dx * life.miss_x + dy * life.miss_y) / size
    across = (dx * life.miss_y - dy * life.miss_x) / size
    growth = silence / life.miss_silence
    return max(1.25, 0.5 + 0.5 * growth) < along < 2.0 * growth**2 and abs(across) < 0.5 * along


@inlined
def _is_slower(dx: float, dy: float, vx: float, vy: float, elapsed: float) -> bool:
    """Whether reaching a plot from the track's position `elapsed` ago takes half its speed or less.

    Any two plots fit a line, so when a third does not, only speed says which of them is wild.
    """
    reach = (dx + vx * elapsed) ** 2 + (dy + vy * elapsed) ** 2
    return 4.0 * reach < (vx * vx + vy * vy) * elapsed**2
