"""The life of a track under a comparison filter: its start, wild plots, and starting afresh.

The gate looks at the plots alone, never at the filter. So all these filters use the same plots,
and one whose noise level is wrong lags as the textbook says instead of being rescued.

A filter's loop calls `admit` for each plot, and if that leaves the plot to it, updates the
state's moments and calls `record`. Its own part of the state follows the first `SHARED_SIZE`.
"""

import math

from trackbeam.arrays import Floats
from trackbeam.compiled import compiled
from trackbeam.filters.algebra.kalman import Plot, innovation, predict, update
from trackbeam.filters.algebra.plane import Position, locate
from trackbeam.filters.blocks import INIT, OUTLIER, UPDATED, Estimates, Plots

START_SPEED_SIGMA = 1e4  # m/s. So vague that the second plot gives the two-point start.
GATE_SIGMAS = 6.0
GATE_ACCELERATION = 50.0  # m/s²
GATE_SPEED = 8e3  # m/s, for a track's second plot.
OUTLIERS_BEFORE_RESTART = 2

MOMENTS_SIZE = 20  # A mean and a covariance.
# A fix is a plot as a Position. The gate holds the last two that it let in.
_FIX_SIZE = len(Position._fields)
_LAST_FIX, _EARLIER_FIX = MOMENTS_SIZE, MOMENTS_SIZE + _FIX_SIZE
# LEVEL is the noise level in force, and UPDATES counts the filter's own steps since the start.
LEVEL, UPDATES, _BETWEEN_FIXES_S, SINCE_FIX_S, _MISSES, SHARED_SIZE = range(30, 36)
COV_ROWS = (0, 0, 1, 0, 0, 1, 1, 2, 2, 3)
COV_COLUMNS = (0, 1, 1, 2, 3, 2, 3, 2, 3, 3)


@compiled
def moments(state: Floats) -> tuple[Floats, Floats]:
    """Views of the mean (4,) and the covariance (4, 4) with which a state begins."""
    return state[:4], state[4:MOMENTS_SIZE].reshape((4, 4))


@compiled
def plot_at(plots: Plots, row: int) -> Plot:
    return Plot(
        plots.range_m[row],
        plots.azimuth_rad[row],
        plots.range_sigma_m[row],
        plots.azimuth_sigma_rad[row],
        plots.sensor_x_m[row],
        plots.sensor_y_m[row],
    )


@compiled
def admit(state: Floats, plots: Plots, row: int, start_level: float, out: Estimates) -> float:
    """The seconds over which the filter must now predict, or -1 if the plot is dealt with."""
    plot = plot_at(plots, row)
    fix, east, north = locate(plots, row)
    if math.isinf(plots.interval_s[row]):
        _start(state, fix, start_level, out, row)
        return -1.0

    if plots.range_shift_m[row] != 0:
        for position in (0, _LAST_FIX, _EARLIER_FIX):
            state[position] += plots.range_shift_m[row] * east
            state[position + 1] += plots.range_shift_m[row] * north
    state[SINCE_FIX_S] += plots.interval_s[row]
    dt = state[SINCE_FIX_S]
    if _is_wild(state, fix, dt):
        state[_MISSES] += 1
        if state[_MISSES] > OUTLIERS_BEFORE_RESTART:
            _start(state, fix, start_level, out, row)
        else:
            _coast(state, plot, dt, out, row)
        return -1.0

    knows_velocity = state[_BETWEEN_FIXES_S] > 0
    _remember(state, fix, dt)
    if knows_velocity:
        state[UPDATES] += 1
        return dt
    mean, cov = moments(state)
    predict(mean, cov, dt, 0.0)
    nis, _ = update(mean, cov, innovation(mean, plot, False))
    record(state, nis, out, row)
    return -1.0


@compiled
def record(state: Floats, nis: float, out: Estimates, row: int) -> None:
    """Write the state as this row's estimate, with the status `updated`."""
    for k in range(4):
        out.values[k, row] = state[k]
    for k in range(10):
        out.values[4 + k, row] = state[4 + 4 * COV_ROWS[k] + COV_COLUMNS[k]]
    out.values[14, row] = state[LEVEL]
    out.values[15, row] = nis
    out.status[row] = UPDATED


@compiled
def _start(state: Floats, fix: Position, level: float, out: Estimates, row: int) -> None:
    for k in range(len(state)):
        state[k] = 0.0
    mean, cov = moments(state)
    mean[0], mean[1], cov[0, 0], cov[0, 1], cov[1, 1] = fix
    cov[1, 0] = cov[0, 1]
    cov[2, 2] = cov[3, 3] = START_SPEED_SIGMA**2
    state[LEVEL] = level
    _remember(state, fix, 0.0)
    record(state, 0.0, out, row)
    out.status[row] = INIT


@compiled
def _remember(state: Floats, fix: Position, dt: float) -> None:
    for k in range(_FIX_SIZE):
        if dt > 0:
            state[_EARLIER_FIX + k] = state[_LAST_FIX + k]
        state[_LAST_FIX + k] = fix[k]
    if dt > 0:
        state[_BETWEEN_FIXES_S] = dt
    state[SINCE_FIX_S] = state[_MISSES] = 0.0


@compiled
def _is_wild(state: Floats, fix: Position, dt: float) -> bool:
    """Whether neither noise nor a manoeuvre leads from the line of the last two fixes to this."""
    between = state[_BETWEEN_FIXES_S]
    onward = dt / between if between > 0 else 0.0
    reach = GATE_ACCELERATION * dt * (dt + between) / 2 if between > 0 else GATE_SPEED * dt
    reach += 1.0  # Timestamps and positions are rounded, whatever the sigmas claim.
    last, earlier = state[_LAST_FIX:], state[_EARLIER_FIX:]
    dx = fix[0] - last[0] - onward * (last[0] - earlier[0])
    dy = fix[1] - last[1] - onward * (last[1] - earlier[1])
    last_weight, earlier_weight = (1 + onward) ** 2, onward**2
    xx = GATE_SIGMAS**2 * (fix[2] + last_weight * last[2] + earlier_weight * earlier[2]) + reach**2
    xy = GATE_SIGMAS**2 * (fix[3] + last_weight * last[3] + earlier_weight * earlier[3])
    yy = GATE_SIGMAS**2 * (fix[4] + last_weight * last[4] + earlier_weight * earlier[4]) + reach**2
    return yy * dx**2 - 2 * xy * dx * dy + xx * dy**2 > xx * yy - xy**2


@compiled
def _coast(state: Floats, plot: Plot, dt: float, out: Estimates, row: int) -> None:
    """Report the prediction, and leave the state at the last plot that was used."""
    ahead = state[:SHARED_SIZE].copy()
    mean, cov = moments(ahead)
    predict(mean, cov, dt, ahead[LEVEL])
    nis, _ = update(mean.copy(), cov.copy(), innovation(mean, plot, False))
    record(ahead, nis, out, row)
    out.status[row] = OUTLIER
