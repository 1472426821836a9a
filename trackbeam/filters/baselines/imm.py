"""The paper's interacting multiple model filter: five EKFs that differ in their noise level."""

import math

import numpy as np

from trackbeam.arrays import Floats, Indices
from trackbeam.compiled import compiled
from trackbeam.filters.algebra import kalman
from trackbeam.filters.baselines import track
from trackbeam.filters.baselines.ekf import DEFAULT_LEVEL
from trackbeam.filters.baselines.track import MOMENTS_SIZE
from trackbeam.filters.blocks import Estimates, FilterSettings, Plots, blank_estimates

LEVEL_FACTORS = (0.1, 0.5, 1.0, 5.0, 10.0)
STAY, SWITCH = 0.8, 0.05
_MODES = len(LEVEL_FACTORS)
# After the shared part come the modes' probabilities, then their moments. A mode's mean is held
# as an offset from the shared mean, so that it follows when that is shifted.
_FIRST_MODE = track.SHARED_SIZE + _MODES
STATE_SIZE = _FIRST_MODE + _MODES * MOMENTS_SIZE


def filter_tracks(
    settings: FilterSettings, plots: Plots, starts: Indices, states: Floats
) -> Estimates:
    out = blank_estimates(plots)
    _run(float(settings.noise_level or DEFAULT_LEVEL), plots, starts, states, out)
    return out


@compiled
def _run(centre: float, plots: Plots, starts: Indices, states: Floats, out: Estimates) -> None:
    mixed, weights = np.empty((_MODES, MOMENTS_SIZE)), np.empty((2, _MODES))
    for index in range(len(states)):
        for row in range(starts[index], starts[index + 1]):
            dt = track.admit(states[index], plots, row, centre, out)
            if dt >= 0:
                nis = _step(states[index], track.plot_at(plots, row), dt, centre, mixed, weights)
                track.record(states[index], nis, out, row)


@compiled
def _step(
    state: Floats, plot: kalman.Plot, dt: float, centre: float, mixed: Floats, scratch: Floats
) -> float:
    """Mix, predict and update each mode, and merge them. Returns the NIS of the mixture."""
    probabilities = state[track.SHARED_SIZE : _FIRST_MODE]
    modes = state[_FIRST_MODE:STATE_SIZE].reshape((_MODES, MOMENTS_SIZE))
    weights, priors = scratch[0], scratch[1]
    if state[track.UPDATES] == 1:
        for mode in range(_MODES):
            probabilities[mode] = 1 / _MODES
            for k in range(4, MOMENTS_SIZE):
                modes[mode, k] = state[k]

    for mode in range(_MODES):
        for source in range(_MODES):
            weights[source] = probabilities[source] * (STAY if source == mode else SWITCH)
        priors[mode] = _normalise(weights)
        _merge(modes, weights, mixed[mode])
        mean, cov = track.moments(mixed[mode])
        for k in range(4):
            mean[k] += state[k]
        kalman.predict(mean, cov, dt, centre * LEVEL_FACTORS[mode])

    _merge(mixed, priors, state)
    mean, cov = track.moments(state)
    linear = kalman.is_linear(mean, cov, plot)
    nis, _ = kalman.update(mean, cov, kalman.innovation(mean, plot, linear))

    best = -math.inf
    for mode in range(_MODES):
        mean, cov = track.moments(mixed[mode])
        _, weights[mode] = kalman.update(mean, cov, kalman.innovation(mean, plot, linear))
        best = max(best, weights[mode])
    for mode in range(_MODES):
        probabilities[mode] = priors[mode] * math.exp(weights[mode] - best)
    _normalise(probabilities)

    _merge(mixed, probabilities, state)
    state[track.LEVEL] = 0.0
    for mode in range(_MODES):
        state[track.LEVEL] += probabilities[mode] * centre * LEVEL_FACTORS[mode]
        for k in range(MOMENTS_SIZE):
            modes[mode, k] = mixed[mode, k] - (state[k] if k < 4 else 0.0)
    return nis


@compiled
def _normalise(weights: Floats) -> float:
    total = 0.0
    for weight in weights:
        total += weight
    for mode in range(_MODES):
        weights[mode] /= total
    return total


@compiled
def _merge(modes: Floats, weights: Floats, merged: Floats) -> None:
    """The mean and covariance of a mixture of Gaussians."""
    for k in range(MOMENTS_SIZE):
        merged[k] = 0.0
        for mode in range(_MODES):
            merged[k] += weights[mode] * modes[mode, k]
    for mode in range(_MODES):
        for i in range(4):
            for j in range(4):
                spread = (modes[mode, i] - merged[i]) * (modes[mode, j] - merged[j])
                merged[4 + 4 * i + j] += weights[mode] * spread
    for i in range(4):
        merged[4 + 5 * i] *= 1 + kalman.SLACK
