"""The work of the stateful DoFn as a plain function. No Beam."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trackbeam.arrays import Floats, Indices
from trackbeam.config import Config, Radar, with_radars
from trackbeam.errors import TrackbeamError
from trackbeam.estimate_fields import ESTIMATE_FIELDS, HEIGHT_FIELDS, POSTERIOR_FIELDS
from trackbeam.filters import registry
from trackbeam.filters.algebra.sight_lines import plot_positions
from trackbeam.filters.blocks import (
    INIT,
    STATUSES,
)
from trackbeam.schema.detections import (
    BARE_END,
    NO_REJECTED,
    TIMESTAMP,
    Mark,
    join_rows,
    join_tables,
    kept_schema,
    marked,
    microseconds,
    reject,
    sensor_ids,
)
from trackbeam.schema.estimates import LEARNT_SIGMA_COLUMNS, estimates_table, no_estimates
from trackbeam.schema.sigmas import SIGMA_COLUMNS, sigmas
from trackbeam.tracking.heights import finish_heights
from trackbeam.tracking.keys import Identified, identify
from trackbeam.tracking.learnt import attach, attached
from trackbeam.tracking.lookahead import looks_ahead, windows_of
from trackbeam.tracking.ordering import Ordered, detection_values, put_in_order
from trackbeam.tracking.plots import corrected_plots, filter_settings, gap_microseconds, intervals
from trackbeam.tracking.recalibration import follow_calibration
from trackbeam.tracking.runs import held
from trackbeam.tracking.slow_errors import allow_for_slow_errors
from trackbeam.tracking.tracks import NEVER, Tracks

END_OF_TIME = 2**62
_SLICE_ROWS, _SLICE_TRACKS = 1 << 16, 1 << 14
_STATUS_NAMES = pa.array(STATUSES)


class Step(NamedTuple):
    """The state after a step, and its output."""

    tracks: Tracks
    waiting: pa.Table
    estimates: pa.Table
    rejected: pa.Table


def advance(
    tracks: Tracks,
    detections: pa.Table,
    watermark: int,
    config: Config,
    keep_idle: bool = False,
    identified: Identified | None = None,
) -> Step:
    """Apply the checked detections from before `watermark` (Unix microseconds), in order.

    A track is dropped once any detection from the watermark on would start it afresh anyway.
    With `smooth` or `lag`, rows that are not yet final come back as waiting: see `lookahead`.
    `identified` is `identify(detections)`, if the caller has that already.
    """
    parts = list(advance_in_parts(tracks, detections, watermark, config, keep_idle, identified))
    return Step(
        Tracks.join([part.tracks for part in parts]),
        join_rows([part.waiting for part in parts]),
        join_rows([part.estimates for part in parts]),
        join_rows([part.rejected for part in parts]),
    )


def advance_in_parts(
    tracks: Tracks,
    detections: pa.Table,
    watermark: int,
    config: Config,
    keep_idle: bool = False,
    identified: Identified | None = None,
) -> Iterator[Step]:
    """`advance`, some tracks at a time, so that their estimates need not all be held at once."""
    calibration = attached(detections)
    if calibration:
        config = with_radars(config, calibration)
    is_due = microseconds(detections) < watermark
    due = detections if is_due.all() else detections.filter(is_due)
    not_due = detections.slice(0, 0) if due is detections else detections.filter(~is_due)
    keep_from = NEVER if keep_idle else watermark - gap_microseconds(config)
    left_alone, rejected = tracks.history["time"] >= keep_from, NO_REJECTED

    if len(due):
        due = due.combine_chunks()  # Or every `take` below would do so.
        ordered = put_in_order(due, tracks, identified if not len(not_due) else None)
        rejected = join_tables([rejected, *ordered.rejected])
        stored_rows = ordered.stored_rows
        left_alone[stored_rows[stored_rows >= 0]] = False
        for first, stop, radar in _slices(ordered, due, config):
            starts = ordered.starts[first : stop + 1]
            resumed = _resume(ordered.keys[first:stop], tracks, stored_rows[first:stop], config)
            rows = pc.take(due, ordered.rows[starts[0] : starts[-1]], boundscheck=False)
            step = _apply(rows, starts - starts[0], resumed, watermark, config, radar)
            yield step._replace(
                tracks=_still_needed(resumed, keep_from, step.waiting),
                estimates=attach(step.estimates, calibration),
            )

    nothing = no_estimates(config, kept_schema(detections))
    yield Step(tracks.where(left_alone), not_due, nothing, rejected)


def _still_needed(tracks: Tracks, keep_from: int, held_back: pa.Table) -> Tracks:
    last_times = tracks.history["time"]
    needed = last_times >= keep_from
    if len(held_back) and not needed.all():
        rows = tracks.rows_of(identify(held_back)[1])
        needed[rows] = True
    return tracks.where(needed)


def _slices(ordered: Ordered, due: pa.Table, config: Config) -> Iterator[tuple[int, int, Radar]]:
    """Runs of whole tracks that share a radar's settings, few enough to take little memory."""
    tracks = len(ordered.keys)
    by_rows = np.searchsorted(ordered.starts, np.arange(0, len(ordered.rows), _SLICE_ROWS))
    cuts = {*by_rows.tolist(), *range(0, tracks, _SLICE_TRACKS), tracks}
    has_sensors = bool(config.radars) and "sensor_id" in due.column_names
    if has_sensors:  # Keys begin with the sensor, so each one's tracks lie together.
        sensors = sensor_ids(due).take(ordered.rows[ordered.starts[:-1]])
        listed = pc.index_in(sensors, pa.array(list(config.radars))).fill_null(-1).to_numpy()
        cuts |= {*(np.flatnonzero(np.diff(listed)) + 1).tolist()}
    for first, stop in itertools.pairwise(sorted(cuts)):
        yield first, stop, config.radar(sensors[first].as_py() if has_sensors else None)


def _resume(keys: pa.StringArray, stored: Tracks, rows: Indices, config: Config) -> Tracks:
    """Writable copies of the stored `rows`, and a blank for each -1."""
    size = registry.state_size(filter_settings(config, Radar()))
    known = rows >= 0
    if known.any() and stored.states.shape[1] != size:
        raise TrackbeamError(f"The stored tracks are not those of --filter {config.filter}.")
    if known.all():
        return stored.take(rows, keys)
    tracks = Tracks.blank(keys, size)
    if known.any():
        tracks.history[known] = stored.history[rows[known]]
        tracks.states[known] = stored.states[rows[known]]
    return tracks


def _learnt_sigmas(given: Sequence[Floats], factors: Floats) -> Sequence[Floats]:
    if not factors.size:
        return given
    return [sigma * np.sqrt(factor) for sigma, factor in zip(given, factors, strict=True)]


def _apply(
    detections: pa.Table,
    starts: Indices,
    tracks: Tracks,
    watermark: int,
    config: Config,
    radar: Radar,
) -> Step:
    """Update `tracks` in place. Only the smoother leaves detections waiting."""
    times = microseconds(detections)
    counts, interval_s = np.diff(starts), intervals(detections, starts, tracks, config)
    windows, done = None, counts
    if looks_ahead(config):
        windows = windows_of(detections, interval_s, starts, watermark, config)
        done = windows.done
    plots, vertical = corrected_plots(detections, interval_s, starts, tracks, done, config, radar)
    follow_calibration(tracks, plots, starts, done, config, radar)
    settings = filter_settings(config, radar)
    if windows is None:
        filtered = registry.filter_tracks(settings, plots, starts, tracks.states)
    else:
        filtered = registry.smooth_tracks(settings, plots, starts, tracks.states, windows)
    height = np.full(len(times), np.nan) if vertical is None else vertical.latest_m

    history = tracks.history
    segment_starts = held(times, filtered.status == INIT, starts, history["segment_start"])
    moved = done > 0
    last = (starts[:-1] + done - 1)[moved]
    history["time"][moved] = times[last]
    history["segment_start"][moved] = np.where(
        marked(detections, Mark.ENDS_TRACK)[last], NEVER, segment_starts[last]
    )
    history["height_m"][moved] = height[last]
    history["detection"][moved] = detection_values(detections, last)

    given, columns = sigmas(detections, radar), {}
    if vertical is not None:
        final = finish_heights(filtered.values, plots, vertical, windows, radar)
        columns = dict(zip(HEIGHT_FIELDS, final, strict=True))
    with np.errstate(all="ignore"):  # The rows that the smoother holds back hold anything.
        allow_for_slow_errors(filtered.values, plots, radar)
        learnt = _learnt_sigmas(given, filtered.factors)
    columns |= zip(ESTIMATE_FIELDS, filtered.values, strict=True)
    columns |= zip((*SIGMA_COLUMNS, *LEARNT_SIGMA_COLUMNS), (*given, *learnt), strict=True)
    columns["segment_start"] = pa.array(segment_starts, TIMESTAMP)
    columns["plot_x_m"], columns["plot_y_m"] = plot_positions(plots)
    columns["status"] = _STATUS_NAMES.take(filtered.status)
    if config.posterior:
        columns |= zip(POSTERIOR_FIELDS, filtered.posterior, strict=True)
    is_bare = marked(detections, Mark.NO_DETECTION)
    if (done == counts).all() and not is_bare.any():
        estimates = estimates_table(detections, columns, height, config, radar.site)
        return Step(tracks, detections.slice(0, 0), estimates, NO_REJECTED)
    is_done = np.arange(len(times)) < np.repeat(starts[:-1] + done, counts)
    rows = np.flatnonzero(is_done & ~is_bare)
    columns = {name: column.take(rows) for name, column in columns.items()}
    estimates = estimates_table(detections.take(rows), columns, height[rows], config, radar.site)
    rejected = NO_REJECTED
    if is_bare.any():
        rejected = reject(detections.filter(is_done & is_bare), "no_detection", BARE_END)
    return Step(tracks, detections.filter(~is_done), estimates, rejected)
