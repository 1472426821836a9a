"""The extended Kalman filter at one fixed level of process noise."""

import numpy as np

from trackbeam.arrays import Floats, Indices
from trackbeam.compiled import compiled
from trackbeam.filters.algebra import kalman
from trackbeam.filters.baselines import track
from trackbeam.filters.blocks import Estimates, FilterSettings, Plots, blank_estimates

STATE_SIZE = track.SHARED_SIZE
DEFAULT_LEVEL = 10.0


def filter_tracks(
    settings: FilterSettings, plots: Plots, starts: Indices, states: Floats
) -> Estimates:
    levels = np.full(len(plots.interval_s), settings.noise_level or DEFAULT_LEVEL, np.float64)
    return filter_at_levels(levels, plots, starts, states)


def filter_at_levels(levels: Floats, plots: Plots, starts: Indices, states: Floats) -> Estimates:
    """The filter that is told the noise level leading up to each plot."""
    out = blank_estimates(plots)
    _run(levels, plots, starts, states, out)
    return out


@compiled
def _run(levels: Floats, plots: Plots, starts: Indices, states: Floats, out: Estimates) -> None:
    for index in range(len(states)):
        state = states[index]
        mean, cov = track.moments(state)
        for row in range(starts[index], starts[index + 1]):
            state[track.LEVEL] = levels[row]
            dt = track.admit(state, plots, row, levels[row], out)
            if dt >= 0:
                plot = track.plot_at(plots, row)
                kalman.predict(mean, cov, dt, levels[row])
                seen = kalman.innovation(mean, plot, kalman.is_linear(mean, cov, plot))
                nis, _ = kalman.update(mean, cov, seen)
                track.record(state, nis, out, row)
