"""Does sampling earn its cost? python -m benchmarks.sampling [--runs N] [--particles N]

ssvbakf-joint with h linearised, with its own sampled gradients, and with a far larger search,
beside a particle filter. The particle filter is told Q; the others start at it and then learn.
A cell is the RMSE as a ratio to the particle filter's, the mean NEES, and the CPU time as a ratio
to linearising. An honest NEES is 2 for a radar's position and 1 for a scalar.
Only the rows that say so have the radar filter's floor on the range sigma, which thickens the arc.
"""

import argparse
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from benchmarks import particles
from trackbeam.arrays import Floats
from trackbeam.evaluation.layout import figure, text_table
from trackbeam.filters import RADAR_MODEL, Gaussian, JointSSVBAKF, Model
from trackbeam.filters.blocks import Estimates, Plots
from trackbeam.filters.joint import radar
from trackbeam.filters.joint.algorithm import _Line
from trackbeam.filters.paper.search import Likelihood, Normal
from trackbeam.filters.paper.variational import Variational

STEPS = 60
REFERENCE, CHECK = "particle filter", "a quarter of the particles"
LINEARISED, SAMPLED, LARGE = "linearised", "sampled", "1,000 samples, 50 times"
LARGE_SEARCH: dict[str, Any] = {"samples": 1000, "iterations": 50, "tolerance": 1e-3}

RADAR_LEVEL, PERIOD_S, RANGE_M, AZIMUTH_SIGMA_DEG, HANDOVER_SIGMA_M = 10.0, 4.0, 20e3, 3.0, 20.0
SCALAR_LEVEL, SCALAR_MEMORY = 0.5, 0.9


class Run(NamedTuple):
    """One simulated track, and each filter ready to give its estimates of what is scored."""

    truth: Floats  # (STEPS, n)
    filters: dict[str, Callable[[], list[Gaussian]]]


def radar_run(range_sigma: float, random: np.random.Generator, count: int) -> Run:
    """Two fine plots hand a target over, so that every filter starts from one true Gaussian."""
    path = [np.array([0.6 * RANGE_M, 0.8 * RANGE_M, 30.0, 0.0])]
    for step in range(STEPS + 1):
        noise = RADAR_LEVEL * RADAR_MODEL.unit_noise(PERIOD_S) * (step > 0)
        path.append(random.multivariate_normal(RADAR_MODEL.f(path[-1], PERIOD_S), noise))
    sigmas = np.tile([range_sigma, math.radians(AZIMUTH_SIGMA_DEG)], (len(path), 1))
    sigmas[:2] = HANDOVER_SIGMA_M, HANDOVER_SIGMA_M / RANGE_M
    seen = random.normal(RADAR_MODEL.h(np.array(path)), sigmas)
    plots = Plots(
        np.where(np.arange(len(path)), PERIOD_S, np.inf),
        *np.vstack([seen.T, sigmas.T, np.zeros((3, len(path)))]).copy(),
        random.integers(2**63, size=len(path), dtype=np.uint64),
    )
    starts = np.array([0, len(path)])

    def joint(**search: Any) -> list[Gaussian]:
        tuning, states = radar.Tuning(RADAR_LEVEL, **search), np.empty((1, radar.STATE_SIZE))
        return _gaussians(radar.filter_tuned(tuning, plots, starts, states))

    reference = partial(particles.guided, RADAR_LEVEL, PERIOD_S, joint()[1], seen[2:], sigmas[2])
    filters: dict[str, Callable[[], list[Gaussian]]] = {
        REFERENCE: partial(reference, count),
        CHECK: partial(reference, count // 4),
        LINEARISED: partial(joint, bends=0.0, samples=0),
        SAMPLED: partial(joint, bends=0.0),
        LARGE: partial(joint, bends=0.0, **LARGE_SEARCH),
        f"{LINEARISED}, arc thickened": partial(joint, samples=0),
        f"{SAMPLED}, arc thickened": joint,
    }
    return Run(np.array(path)[2:, :2], filters)


def _gaussians(estimates: Estimates) -> list[Gaussian]:
    entries = np.array([[4, 5, 7, 8], [5, 6, 9, 10], [7, 9, 11, 12], [8, 10, 12, 13]])
    return [Gaussian(row[:4], row[entries]) for row in estimates.values.T]


class _NoDraws(Variational):
    def _draws(self, size: int, rng: np.random.Generator) -> Floats:
        return np.zeros((size, 1))


class Linearised(JointSSVBAKF):
    """The control variate alone, with nothing sampled round it: an iterated EKF's update."""

    def _fit_line(self, likelihood: Likelihood, draws: Floats) -> _Line:
        origin = np.zeros(len(draws))
        slope = likelihood.slope(Normal.of(origin, np.eye(len(draws))))
        return _Line(likelihood.residual(origin[:, None])[:, 0], slope, slope @ slope.T)

    def _iterate(self, *arguments: Any, **named: Any) -> Any:
        search = _NoDraws(self.model, iterations=self.iterations, tolerance=self.tolerance)
        return search._iterate(*arguments, **named)


def scalar_run(
    h: Callable[[Floats], Floats],
    slope: Callable[[Floats], Floats],
    sigma: float,
    random: np.random.Generator,
    count: int,
) -> Run:
    """A state that wanders round zero, with a sigma of 1.6."""
    model = Model(
        f=lambda x, dt: SCALAR_MEMORY * x,
        h=h,
        h_jacobian=lambda x: slope(x)[None],
        unit_noise=lambda dt: np.eye(1),
    )
    start, path = Gaussian(np.ones(1), np.eye(1)), [random.normal(1, 1, 1)]
    for _ in range(STEPS):
        path.append(random.normal(model.f(path[-1], 1.0), math.sqrt(SCALAR_LEVEL)))
    truth = np.array(path[1:])
    seen, rng = random.normal(h(truth), sigma), random.spawn(1)[0]

    def follow(algorithm: JointSSVBAKF) -> list[Gaussian]:
        beliefs = [algorithm.start(start)]
        for y in seen:
            beliefs.append(algorithm.step(beliefs[-1], y, sigma**2, 1.0, rng))
        return [belief.x for belief in beliefs]

    reference = partial(particles.bootstrap, model, SCALAR_LEVEL, start, seen, sigma)
    filters: dict[str, Callable[[], list[Gaussian]]] = {
        REFERENCE: partial(reference, count),
        CHECK: partial(reference, count // 4),
        LINEARISED: partial(follow, Linearised(model, SCALAR_LEVEL)),
        SAMPLED: partial(follow, JointSSVBAKF(model, SCALAR_LEVEL)),
        LARGE: partial(follow, JointSSVBAKF(model, SCALAR_LEVEL, **LARGE_SEARCH)),
    }
    return Run(truth, filters)


CASES: dict[str, Callable[[np.random.Generator, int], Run]] = {
    "3°, 50 m": partial(radar_run, 50.0),
    "3°, 5 m": partial(radar_run, 5.0),
    "3°, 1 m": partial(radar_run, 1.0),
    "x³ ± 1": partial(scalar_run, lambda x: x**3, lambda x: 3 * x**2, 1.0),
    "eˣ ± 0.5": partial(scalar_run, np.exp, np.exp, 0.5),
}


def measure(run: Run, name: str) -> tuple[float, float, float]:
    """A filter's mean squared error, its mean NEES, and its CPU seconds."""
    began = time.thread_time()
    estimates = run.filters[name]()[-STEPS:]
    seconds, size = time.thread_time() - began, run.truth.shape[1]
    errors = np.array([each.mean[:size] for each in estimates]) - run.truth
    weighed = np.linalg.solve([each.cov[:size, :size] for each in estimates], errors[..., None])
    return np.vdot(errors, errors) / STEPS, np.vdot(errors, weighed) / STEPS, seconds


def column(case: str, runs: int, count: int) -> dict[str, str]:
    tracks = [CASES[case](np.random.default_rng(seed), count) for seed in range(runs)]
    tracks[0].filters[SAMPLED]()  # Compile.
    found = {name: np.array([measure(run, name) for run in tracks]) for name in tracks[0].filters}
    cells = {}
    for name, figures in found.items():
        squared, nees, seconds = figures.mean(axis=0)
        ratio = math.sqrt(squared / found[REFERENCE][:, 0].mean())
        cost = seconds / found[LINEARISED][:, 2].mean()
        cells[name] = f"{ratio:.2f}, {figure(nees, 2)}, {figure(cost, 2)}x"
    # The runs are resampled in pairs, since both filters saw the same plots.
    again = np.random.default_rng(0).integers(runs, size=(2000, runs))
    sampled, linearised = (found[name][again, 0].sum(axis=1) for name in (SAMPLED, LINEARISED))
    low, high = np.sqrt(np.quantile(sampled / linearised, [0.025, 0.975]))
    return cells | {"RMSE, sampled / linearised (95%)": f"{low:.2f} to {high:.2f}"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=30)
    parser.add_argument("--particles", type=int, default=50_000)
    options = parser.parse_args()
    columns = [column(case, options.runs, options.particles) for case in CASES]
    rows = [[name, *(each.get(name, "-") for each in columns)] for name in columns[0]]
    print(text_table([["RMSE, NEES, cost", *CASES], *rows]))


if __name__ == "__main__":
    main()
