"""How far estimates lie from the truth, and whether their covariance admits it."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trackbeam.arrays import Floats, Indices
from trackbeam.errors import TrackbeamError
from trackbeam.evaluation.scenarios import TRUE_POSITION, TRUE_VELOCITY
from trackbeam.schema.columns import encode

SETTLING_PLOTS = 2  # No filter knows a velocity before a track's second plot.


class Errors(NamedTuple):
    """One value for each estimate. NaN where the truth is unknown."""

    step: Indices  # The estimate's place in its track, from 0.
    position_squared: Floats
    velocity_squared: Floats
    nees: Floats


class Score(NamedTuple):
    """Figures over all rows with truth but each track's first two."""

    rows: int
    position_rmse_m: float
    velocity_rmse_mps: float | None  # None without a true velocity.
    nees: float  # Of position: 2 for an honest covariance, NaN without a covariance.


def score(estimates: pa.Table) -> Score:
    """Score estimates, in any order, that have kept true_x_m and true_y_m.

    Velocity is scored if they have kept true_vx_mps and true_vy_mps too.
    """
    found = errors(estimates)
    scored = (found.step >= SETTLING_PLOTS) & np.isfinite(found.position_squared)
    if not scored.any():
        raise TrackbeamError("Nothing can be scored: no track has truth beyond its second plot.")
    velocity = found.velocity_squared[scored & np.isfinite(found.velocity_squared)]
    return Score(
        rows=int(scored.sum()),
        position_rmse_m=float(np.sqrt(found.position_squared[scored].mean())),
        velocity_rmse_mps=float(np.sqrt(velocity.mean())) if len(velocity) else None,
        nees=float(found.nees[scored].mean()),
    )


def rmse_by_step(estimates: pa.Table) -> Floats:
    """The position RMSE over the tracks at each step: the paper's curves."""
    found = errors(estimates)
    return np.sqrt(np.bincount(found.step, found.position_squared) / np.bincount(found.step))


def errors(estimates: pa.Table) -> Errors:
    """The errors of the estimates, in the table's own order."""
    dx, dy = _differences(estimates, ("x_m", "y_m"), TRUE_POSITION)
    dvx, dvy = _differences(estimates, ("vx_mps", "vy_mps"), TRUE_VELOCITY)
    xx, xy, yy = (_numbers(estimates, name) for name in ("cov_x_x", "cov_x_y", "cov_y_y"))
    nees = dx**2 / xx + (dy - dx * xy / xx) ** 2 / (yy - xy**2 / xx)
    return Errors(_steps(estimates), dx**2 + dy**2, dvx**2 + dvy**2, nees)


def unfiltered(detections: pa.Table) -> pa.Table:
    """The plots of detections or of estimates, as estimates: `score` gives their raw RMSE."""
    if "plot_x_m" in detections.column_names:
        east, north = _numbers(detections, "plot_x_m"), _numbers(detections, "plot_y_m")
    else:
        ranges = _numbers(detections, "range_m")
        azimuths = np.radians(_numbers(detections, "azimuth_deg"))
        east = np.nan_to_num(_numbers(detections, "sensor_x_m")) + ranges * np.sin(azimuths)
        north = np.nan_to_num(_numbers(detections, "sensor_y_m")) + ranges * np.cos(azimuths)
    names = ("sensor_id", "track_id", "time", *TRUE_POSITION)
    kept = detections.select([name for name in names if name in detections.column_names])
    return kept.append_column("x_m", pa.array(east)).append_column("y_m", pa.array(north))


def _differences(
    table: pa.Table, names: tuple[str, str], true_names: tuple[str, str]
) -> list[Floats]:
    pairs = zip(names, true_names, strict=True)
    return [_numbers(table, name) - _numbers(table, true_name) for name, true_name in pairs]


def _numbers(table: pa.Table, name: str) -> Floats:
    if name not in table.column_names:
        return np.full(len(table), np.nan)
    try:
        return table[name].cast(pa.float64()).to_numpy()
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        raise TrackbeamError(f"The column {name} must hold numbers.") from None


def _steps(table: pa.Table) -> Indices:
    keys = [name for name in ("sensor_id", "track_id") if name in table.column_names]
    order = pc.sort_indices(table, [(name, "ascending") for name in (*keys, "time")]).to_numpy()
    rows = np.arange(len(table))
    first = rows == 0
    for name in keys:
        first[1:] |= np.diff(encode(table[name])[0][order]) != 0
    steps = np.empty_like(rows)
    steps[order] = rows - np.maximum.accumulate(np.where(first, rows, 0))
    return steps
