"""Filters side by side on one set of detections, through the code that `trackbeam run` uses."""

import dataclasses
import time
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import pyarrow as pa

from trackbeam.calibration.driver import Calibrator
from trackbeam.config import Config, with_radars
from trackbeam.evaluation.metrics import score, unfiltered
from trackbeam.evaluation.scenarios import simulate
from trackbeam.evaluation.truth import TruthSet
from trackbeam.formats.frames import check_table
from trackbeam.in_memory.results import FilteredTable
from trackbeam.in_memory.table import filter_table

UNFILTERED = "unfiltered"
TURNING, SMOOTHED, BOTH = "ssvbakf --turns", "ssvbakf --smooth", "ssvbakf --turns --smooth"
_TOLD_THE_LEVEL = ("imm", "ekf")


class Result(NamedTuple):
    """One filter on one set. A figure that does not apply is None."""

    data: str
    filter: str
    scored: int
    rejected: int
    position_rmse_m: float
    velocity_rmse_mps: float | None = None
    nees: float | None = None
    detections_per_s: float | None = None


def settings_for(name: str, data: TruthSet) -> Config:
    """The set's settings, for a filter's name. --turns, --smooth or --lag SECONDS may follow it."""
    level = data.config.noise_level or (data.known_level if name in _TOLD_THE_LEVEL else None)
    base, *words = name.split()
    return dataclasses.replace(
        data.config,
        filter=base,
        noise_level=level,
        smooth="--smooth" in words,
        turns="--turns" in words,
        lag=float(words[words.index("--lag") + 1]) if "--lag" in words else None,
        lean=False,  # Scores need the covariance,
        fuse=False,  # and are of each radar's own tracks.
        fuse_by=None,
    )


def estimates_of(name: str, data: TruthSet) -> pa.Table:
    return _unjudged(data.detections, settings_for(name, data)).estimates


def _unjudged(detections: pa.Table, config: Config) -> FilteredTable:
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # The scores say more.
        return filter_table(detections, config)


def compare(names: Sequence[str], data: TruthSet) -> list[Result]:
    """The raw plots, then each filter. Speed leaves out reading, calibrating and compiling."""
    results, checked = [], check_table(data.detections, data.config).detections
    for name in names:
        config = settings_for(name, data)
        config = with_radars(config, Calibrator(config).add(checked).fit())
        estimates_of(name, TruthSet("warm-up", simulate("S3").slice(0, 4), Config()))
        started = time.perf_counter()
        estimates, rejected = _unjudged(data.detections, config)
        speed = len(estimates) / (time.perf_counter() - started)
        scored, position, velocity, nees = score(estimates)
        left_out = data.unreadable + len(rejected)
        results.append(Result(data.name, name, scored, left_out, position, velocity, nees, speed))
    raw = score(unfiltered(estimates)).position_rmse_m
    return [Result(data.name, UNFILTERED, scored, left_out, raw), *results]
