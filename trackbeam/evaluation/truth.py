"""Detections with their truth: a scenario by its name, or a user's files."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import pyarrow as pa

from trackbeam.config import Config
from trackbeam.errors import TrackbeamError
from trackbeam.evaluation import flight
from trackbeam.evaluation.scenarios import SCENARIOS, TRUE_POSITION, TRUE_VELOCITY, simulate
from trackbeam.formats.files import ReadPlan, plan_reads, read_task
from trackbeam.schema.detections import KEPT_PREFIX, join_tables

SIMULATIONS = (*SCENARIOS, flight.NAME)
TRUTH = TRUE_POSITION + TRUE_VELOCITY


class TruthSet(NamedTuple):
    """Detections, and the settings with which `filter_table` reads them and keeps their truth."""

    name: str
    detections: pa.Table
    config: Config
    known_level: float | None = None  # What the paper tells the filters that need a level.
    unreadable: int = 0
    notices: tuple[str, ...] = ()


def simulated(name: str, runs: int, config: Config) -> TruthSet:
    """Only the filter's settings apply: the simulation has its own radar and columns."""
    plain = Config(
        noise_level=config.noise_level,
        forgetting=config.forgetting,
        max_gap=config.max_gap,
        seed=config.seed,
        keep=TRUTH,
    )
    if name == flight.NAME:
        detections = flight.simulate_flight(runs, config.seed)
        return TruthSet(f"{name} (simulated)", detections, plain, flight.NOISE_LEVEL)
    return TruthSet(name, simulate(name, runs, config.seed), plain, SCENARIOS[name].noise_level)


def from_files(path: str, config: Config, headers: Sequence[str] = ()) -> TruthSet:
    """Read a file, folder or glob into memory. `headers` name the truth's columns, as in TRUTH."""
    from trackbeam.output.storage import explained, find_files, open_file  # Beam is slow.

    files = find_files([path])

    def plan_keeping(names: Sequence[str]) -> ReadPlan:
        try:
            return plan_reads(files, open_file, dataclasses.replace(config, keep=names))
        except TrackbeamError as error:
            hint = "should hold the truth (--truth names others)"
            raise TrackbeamError(str(error).replace("--keep names;", f"{hint};")) from None

    with explained("read the input"):
        try:
            plan = plan_keeping(headers or TRUTH)
        except TrackbeamError:
            plan = plan_keeping(headers or TRUE_POSITION)
        config = dataclasses.replace(config, keep=plan.kept.names)
        readings = [each for task in plan.tasks for each in read_task(task, open_file, config)]

    pieces = [reading.detections for reading in readings if len(reading.detections)]
    if not pieces:
        causes = [each.rejected["message"][0] for each in readings if len(each.rejected)]
        raise TrackbeamError(f"{path} has no usable detection{f': {causes[0]}' if causes else '.'}")
    kept = dict(zip(config.keep, TRUTH, strict=False))
    return TruthSet(
        path,
        join_tables(pieces).rename_columns(
            {KEPT_PREFIX + header: KEPT_PREFIX + name for header, name in kept.items()}
        ),
        dataclasses.replace(config, keep=list(kept.values())),
        unreadable=sum(len(reading.rejected) for reading in readings),
        notices=tuple(dict.fromkeys(notice for each in readings for notice in each.notices)),
    )
