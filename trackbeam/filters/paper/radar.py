"""The paper's Algorithm 1 on radar tracks. The algorithm itself is in paper/algorithm.py."""

import dataclasses
import itertools

import numpy as np

from trackbeam.arrays import Floats, Indices
from trackbeam.filters.algebra import kalman
from trackbeam.filters.algebra.model import Gaussian, Model
from trackbeam.filters.algebra.radar_model import RADAR_MODEL
from trackbeam.filters.baselines import track
from trackbeam.filters.blocks import Estimates, FilterSettings, Plots, blank_estimates
from trackbeam.filters.paper import posterior
from trackbeam.filters.paper.algorithm import PaperBelief, PaperSSVBAKF
from trackbeam.filters.paper.settings import PAPER_FORGETTING, PAPER_LEVEL

# The shared part has q(x). Then come the degrees and the scale of q(Q), and last q(m).
_DEGREES = track.SHARED_SIZE
_SCALE = slice(_DEGREES + 1, _DEGREES + 17)
VERSION_1_STATE_SIZE = _SCALE.stop
STATE_SIZE = VERSION_1_STATE_SIZE + track.MOMENTS_SIZE


def filter_tracks(
    settings: FilterSettings, plots: Plots, starts: Indices, states: Floats
) -> Estimates:
    algorithm = PaperSSVBAKF(
        RADAR_MODEL,
        float(settings.noise_level or PAPER_LEVEL),
        settings.forgetting or PAPER_FORGETTING,
    )
    return filter_with_bounds(algorithm, plots, starts, states, with_posterior=settings.posterior)


def from_version_1(states: Floats) -> Floats:
    """Rows of version 1 lack q(m). q(x) stands in until the next plot, whose step reads no q(m)."""
    return np.hstack([states, states[:, : track.MOMENTS_SIZE]])


def filter_with_bounds(
    algorithm: PaperSSVBAKF,
    plots: Plots,
    starts: Indices,
    states: Floats,
    bounds: dict[int, tuple[float, ...]] | None = None,
    with_posterior: bool = False,
) -> Estimates:
    """`bounds` gets the ELBO after each iteration, for each row that the algorithm updates."""
    out = blank_estimates(plots, with_posterior)
    for state, (first, stop) in zip(states, itertools.pairwise(starts.tolist()), strict=True):
        for row in range(first, stop):
            dt = track.admit(state, plots, row, algorithm.noise_level, out)
            if dt < 0:
                posterior.record_no_step(state, out, row)
                continue
            belief = _step(algorithm, state, track.plot_at(plots, row), dt, plots.seed[row])
            track.record(state, belief.nis, out, row)
            posterior.record_step(state, belief.degrees, state[_SCALE], dt, out, row)
            if bounds is not None:
                bounds[row] = belief.elbo
    return out


def _step(
    algorithm: PaperSSVBAKF, state: Floats, plot: kalman.Plot, dt: float, seed: np.uint64
) -> PaperBelief:
    mean, cov = track.moments(state)
    scale = state[_SCALE].reshape(4, 4)
    sensor = np.array([plot.sensor_x_m, plot.sensor_y_m, 0.0, 0.0])
    belief = algorithm.start(Gaussian(mean - sensor, cov.copy()))
    if state[track.UPDATES] > 1:
        belief = belief._replace(degrees=float(state[_DEGREES]), scale=scale.copy())

    kalman.predict(mean, cov, dt, belief.noise_level)
    linear = kalman.is_linear(mean, cov, plot)
    seen = kalman.innovation(mean, plot, linear)
    variances = np.array(kalman.variances_for_sampling(cov, seen))
    if linear:
        y = np.array([plot.range_m, plot.azimuth_rad])
        variances[1] /= seen.metres_per_rad**2
    else:
        y = np.array([plot.range_m, 0.0])
        algorithm = dataclasses.replace(algorithm, model=_line_of_sight(seen.east, seen.north))

    belief = algorithm.step(belief, y, np.diag(variances), dt, int(seed))
    mean[:], cov[:], scale[:] = belief.x.mean + sensor, belief.x.cov, belief.scale
    m_mean, m_cov = track.moments(state[VERSION_1_STATE_SIZE:])
    m_mean[:], m_cov[:] = belief.m.mean + sensor, belief.m.cov
    state[_DEGREES], state[track.LEVEL] = belief.degrees, belief.noise_level
    return belief


def _line_of_sight(east: float, north: float) -> Model:
    """A plot as a position, along and across its own line of sight."""
    axes = np.array([[east, north, 0.0, 0.0], [north, -east, 0.0, 0.0]])
    return dataclasses.replace(
        RADAR_MODEL, h=lambda x: x @ axes.T, h_jacobian=lambda _: axes, residual=np.subtract
    )
