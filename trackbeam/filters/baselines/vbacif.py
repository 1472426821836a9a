"""The variational Bayesian adaptive cubature information filter of Dong, Jing, Leung and Shen.

It keeps the process noise fixed and learns the measurement noise: q(R⁻¹) is Wishart(v, V). Here
W = V⁻¹ is held in units of each plot's own sigmas, so E[R⁻¹] = v W⁻¹ in those units. A step is

    v <- beta v + 1,  W <- beta W + E[(y - h(x))(y - h(x))'],

iterated with the update of q(x). The information form adds H' E[R⁻¹] H with H = Pxz' P⁻¹ from the
cubature rule; the same update is made here in covariance form, which inverts nothing.
"""

import math

import numpy as np

from trackbeam.arrays import Floats, Indices
from trackbeam.compiled import compiled
from trackbeam.filters.algebra import kalman
from trackbeam.filters.baselines import track
from trackbeam.filters.baselines.track import MOMENTS_SIZE
from trackbeam.filters.blocks import Estimates, FilterSettings, Plots, blank_estimates
from trackbeam.filters.paper.settings import PAPER_FORGETTING, PAPER_LEVEL

MAX_ITERATIONS = 500
_TOLERANCE = 1e-9  # Of the relative change in W.
_DEGREES, _W_ALONG, _W_CROSS, _W_ACROSS, STATE_SIZE = range(
    track.SHARED_SIZE, track.SHARED_SIZE + 5
)


def filter_tracks(
    settings: FilterSettings, plots: Plots, starts: Indices, states: Floats
) -> Estimates:
    out = blank_estimates(plots)
    level = float(settings.noise_level or PAPER_LEVEL)
    _run(level, float(settings.forgetting or PAPER_FORGETTING), plots, starts, states, out)
    return out


@compiled
def _run(
    level: float, forgetting: float, plots: Plots, starts: Indices, states: Floats, out: Estimates
) -> None:
    prior, residuals = np.empty(MOMENTS_SIZE), np.empty((2, 5))
    for index in range(len(states)):
        state = states[index]
        mean, cov = track.moments(state)
        for row in range(starts[index], starts[index + 1]):
            dt = track.admit(state, plots, row, level, out)
            if dt < 0:
                continue
            if state[track.UPDATES] == 1:  # v = 1 and V = 2 R⁻¹
                state[_DEGREES], state[_W_ALONG], state[_W_ACROSS] = 1.0, 0.5, 0.5
            for k in range(_DEGREES, STATE_SIZE):
                state[k] *= forgetting
            kalman.predict(mean, cov, dt, level)
            nis = _update(state, track.plot_at(plots, row), prior, residuals)
            track.record(state, nis, out, row)


@compiled
def _update(state: Floats, plot: kalman.Plot, prior: Floats, residuals: Floats) -> float:
    """Iterate q(x) and q(R⁻¹) to their fixed point. Returns the NIS under the prior's R."""
    mean, cov = track.moments(state)
    for k in range(MOMENTS_SIZE):
        prior[k] = state[k]
    linear = kalman.is_linear(mean, cov, plot)
    seen = kalman.innovation(mean, plot, linear)
    along_sigma, across_sigma = math.sqrt(seen.along_variance), math.sqrt(seen.across_variance)
    root = _cubature(mean, cov, plot, linear, seen.metres_per_rad, residuals)
    along, across = _regression(residuals[0], root), _regression(residuals[1], root)

    held = state[_W_ALONG], state[_W_CROSS], state[_W_ACROSS]
    degrees, nis = state[_DEGREES], 0.0
    state[_DEGREES] += 1
    for iteration in range(MAX_ITERATIONS):
        for k in range(MOMENTS_SIZE):
            state[k] = prior[k]
        noise = (
            state[_W_ALONG] * along_sigma**2 / degrees,
            state[_W_CROSS] * along_sigma * across_sigma / degrees,
            state[_W_ACROSS] * across_sigma**2 / degrees,
        )
        surprise = _apply(mean, cov, along, across, noise)
        nis = surprise if iteration == 0 else nis
        degrees = state[_DEGREES]

        _cubature(mean, cov, plot, linear, seen.metres_per_rad, residuals)
        before = state[_W_ALONG], state[_W_ACROSS]
        state[_W_ALONG], state[_W_CROSS], state[_W_ACROSS] = held
        for point in range(5):
            weight = 0.5 if point == 4 else 0.125
            first, second = residuals[0, point] / along_sigma, residuals[1, point] / across_sigma
            state[_W_ALONG] += weight * first**2
            state[_W_CROSS] += weight * first * second
            state[_W_ACROSS] += weight * second**2
        change = abs(before[0] / state[_W_ALONG] - 1) + abs(before[1] / state[_W_ACROSS] - 1)
        if change < _TOLERANCE:
            break
    return nis


@compiled
def _cubature(
    mean: Floats, cov: Floats, plot: kalman.Plot, linear: bool, arm: float, residuals: Floats
) -> tuple[float, float, float]:
    """Fill in y - h(x), in metres, at the cubature points. Returns the position's Cholesky factor.

    Four of the eight points differ from the mean in velocity alone: the last column is theirs.
    """
    xx = math.sqrt(cov[0, 0])
    yx = cov[0, 1] / xx
    yy = math.sqrt(max(cov[1, 1] - yx**2, kalman.SLACK * cov[1, 1]))
    east, north = math.sin(plot.azimuth_rad), math.cos(plot.azimuth_rad)
    offsets = ((xx, yx), (-xx, -yx), (0.0, yy), (0.0, -yy), (0.0, 0.0))
    for point in range(5):
        dx = mean[0] + 2 * offsets[point][0] - plot.sensor_x_m
        dy = mean[1] + 2 * offsets[point][1] - plot.sensor_y_m
        along, across = dx * east + dy * north, dx * north - dy * east
        if linear:
            along, across = math.hypot(dx, dy), arm * math.atan2(across, along)
        residuals[0, point], residuals[1, point] = plot.range_m - along, -across
    return xx, yx, yy


@compiled
def _regression(residuals: Floats, root: tuple[float, float, float]) -> tuple[float, float, float]:
    """One row of H, as its x and y entries, and that measurement's mean residual."""
    xx, yx, yy = root
    north = (residuals[3] - residuals[2]) / (4 * yy)
    east = ((residuals[1] - residuals[0]) / 4 - north * yx) / xx
    outer = residuals[0] + residuals[1] + residuals[2] + residuals[3]
    return east, north, outer / 8 + residuals[4] / 2


@compiled
def _apply(
    mean: Floats,
    cov: Floats,
    along: tuple[float, float, float],
    across: tuple[float, float, float],
    noise: tuple[float, float, float],
) -> float:
    """The Kalman update with correlated noise, as two independent measurements."""
    floor = kalman.SHARPEST * (cov[0, 0] + cov[1, 1] + noise[0] + noise[2])
    share = noise[1] / (noise[0] + floor)
    x, y = mean[0], mean[1]
    first, _ = kalman.observe(mean, cov, along[0], along[1], along[2], noise[0] + floor)
    east, north = across[0] - share * along[0], across[1] - share * along[1]
    residual = across[2] - share * along[2] - east * (mean[0] - x) - north * (mean[1] - y)
    variance = noise[2] - share * noise[1] + floor * (1 + share**2)
    second, _ = kalman.observe(mean, cov, east, north, residual, variance)
    return first + second
