"""Filtering with calibrations that change as a stream goes on.

A timeline gives each radar's fits, each with the watermark from which it is in force. To follow
one, `advance` is run up to each change under the calibration before it. The changes fall at fixed
event times, so the estimates do not depend on how the detections were cut into calls.
"""

from typing import NamedTuple

import pyarrow as pa

from trackbeam.config import Config, with_radars
from trackbeam.schema.detections import join_rows, microseconds
from trackbeam.tracking.keys import Identified
from trackbeam.tracking.learnt import Calibration, attach
from trackbeam.tracking.step import END_OF_TIME, Step, advance
from trackbeam.tracking.tracks import Tracks


class Fit(NamedTuple):
    since: int  # Unix microseconds.
    fields: dict[str, float]  # As in a Calibration. Empty while the radar's sigmas are wide.


# By sensor id, oldest first. A radar's first fit also stands for any earlier time.
Timeline = dict[str, list[Fit]]


def advance_on_timeline(
    tracks: Tracks,
    detections: pa.Table,
    watermark: int,
    config: Config,
    timeline: Timeline,
    keep_idle: bool = False,
    identified: Identified | None = None,
) -> Step:
    """`advance`, with each radar's calibration changing where the timeline says."""
    if not timeline:
        return advance(tracks, detections, watermark, config, keep_idle, identified)
    earliest = microseconds(detections).min(initial=END_OF_TIME)
    changes = {fit.since for fits in timeline.values() for fit in fits[1:]}
    estimates, rejected = [], []
    for until in [*sorted(time for time in changes if earliest < time < watermark), watermark]:
        calibrated = with_radars(config, in_force_before(timeline, until))
        step = advance(tracks, detections, until, calibrated, keep_idle, identified)
        tracks, detections, identified = step.tracks, step.waiting, None
        estimates.append(step.estimates)
        rejected.append(step.rejected)
    # From this, the warnings know whose sigmas were learnt rather than given.
    newest = in_force_before(timeline, END_OF_TIME)
    return Step(tracks, detections, attach(join_rows(estimates), newest), join_rows(rejected))


def in_force_before(timeline: Timeline, time: int) -> Calibration:
    """The calibration that is in force just before this time."""
    in_force = {name: from_time(fits, time - 1)[0].fields for name, fits in timeline.items()}
    return {name: fields for name, fields in in_force.items() if fields}


def from_time(fits: list[Fit], time: int) -> list[Fit]:
    """A radar's fits, less those that had been replaced by this time."""
    return fits[sum(fit.since <= time for fit in fits[1:]) :]


def timeline_of(stored: dict[str, list]) -> Timeline:
    """A timeline that has been through JSON."""
    return {sensor_id: [Fit(*fit) for fit in fits] for sensor_id, fits in stored.items()}
