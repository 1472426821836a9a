"""Runs the paper's comparison. The results are plain JSON values."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from trackbeam.config import Config
from trackbeam.evaluation import metrics
from trackbeam.evaluation.compare import SMOOTHED, TURNING, UNFILTERED, estimates_of
from trackbeam.evaluation.scenarios import SCENARIOS, STEPS, true_levels
from trackbeam.evaluation.truth import SIMULATIONS, TruthSet, simulated
from trackbeam.filters.algebra.radar_model import RADAR_MODEL
from trackbeam.filters.baselines import ekf
from trackbeam.filters.blocks import ESTIMATE_FIELDS, Plots
from trackbeam.filters.paper import radar as paper_radar
from trackbeam.filters.paper.algorithm import PaperSSVBAKF

TOLD_Q, SLOW, IMM_BESIDE_SLOW = "ekf told the true Q", "ssvbakf-paper", "imm on the same runs"
_QUICK = ("vbacif", "imm", "ssvbakf", TURNING, SMOOTHED)
ELBO_STEPS = (3, 4, 6)


def measure(runs: int, slow_runs: int, seed: int, say: Callable[[str], None]) -> dict[str, Any]:
    """Every filter on S1 to S3 and the flight; ssvbakf-paper on the first `slow_runs` alone."""
    slow_runs = min(runs, slow_runs)
    config, scenarios = Config(seed=seed), {}
    for name in SIMULATIONS:
        say(f"{name}: {runs} runs, {slow_runs} of them for {SLOW}")
        data = simulated(name, runs, config)
        tables = {each: estimates_of(each, data) for each in _QUICK}
        tables = {UNFILTERED: metrics.unfiltered(tables["imm"]), **tables}
        if name in SCENARIOS:
            tables[TOLD_Q] = told_the_true_noise(data)
        if slow_runs:
            few = simulated(name, slow_runs, config)
            tables[SLOW], tables[IMM_BESIDE_SLOW] = (
                estimates_of(SLOW, few),
                estimates_of("imm", few),
            )
        scenarios[name] = {each: _summary(table) for each, table in tables.items()}
    return {
        "seed": seed,
        "runs": runs,
        "paper_filter_runs": slow_runs,
        "scenarios": scenarios,
        "elbo": {name: _bounds(simulated(name, 1, config)) for name in SCENARIOS},
    }


def told_the_true_noise(data: TruthSet) -> pa.Table:
    """The estimates of an EKF that knows each step's Q: about the best that a filter can do."""
    table = data.detections
    starts = np.arange(0, len(table) + 1, STEPS)
    levels = np.tile(true_levels(data.name), len(starts) - 1)
    states = np.zeros((len(starts) - 1, ekf.STATE_SIZE))
    estimates = ekf.filter_at_levels(levels, _plots(data), starts, states)
    for name, values in zip(ESTIMATE_FIELDS, estimates.values, strict=True):
        table = table.append_column(name, pa.array(values))
    return table


def _summary(estimates: pa.Table) -> dict[str, Any]:
    curve = metrics.rmse_by_step(estimates)
    errors = metrics.errors(estimates)
    settled = errors.step >= metrics.SETTLING_PLOTS
    by_run = errors.position_squared[settled].reshape(-1, len(curve) - metrics.SETTLING_PLOTS)
    nees = float(errors.nees[settled].mean())
    return {
        "average_rmse_m": float(curve[metrics.SETTLING_PLOTS :].mean()),
        "nees": None if np.isnan(nees) else nees,
        "rmse_by_step_m": curve.tolist(),
        "rmse_by_run_m": np.sqrt(by_run.mean(axis=1)).tolist(),
    }


def _bounds(data: TruthSet) -> dict[str, list[float]]:
    """The ELBO after each of all 500 iterations, at some early steps (counted from 1)."""
    count = max(ELBO_STEPS)
    plots = _plots(data._replace(detections=data.detections.slice(0, count)))
    bounds: dict[int, tuple[float, ...]] = {}
    states = np.zeros((1, paper_radar.STATE_SIZE))
    algorithm = PaperSSVBAKF(RADAR_MODEL, tolerance=0.0)
    paper_radar.filter_with_bounds(algorithm, plots, np.array([0, count]), states, bounds)
    return {str(step): list(bounds[step - 1]) for step in ELBO_STEPS}


def _plots(data: TruthSet) -> Plots:
    """A scenario as the filters' own arrays, for what no setting of the pipeline can ask for."""
    radar, rows = SCENARIOS[data.name].radar, np.arange(len(data.detections))
    zeros = np.zeros(len(rows))
    return Plots(
        interval_s=np.where(rows % STEPS, radar.period_s, np.inf),
        range_m=data.detections["range_m"].to_numpy().copy(),
        azimuth_rad=np.radians(data.detections["azimuth_deg"].to_numpy()),
        range_sigma_m=zeros + radar.range_sigma_m,
        azimuth_sigma_rad=zeros + radar.azimuth_sigma_rad,
        sensor_x_m=zeros,
        sensor_y_m=zeros,
        range_shift_m=zeros,
        seed=rows.astype(np.uint64) + np.uint64(data.config.seed),
    )
