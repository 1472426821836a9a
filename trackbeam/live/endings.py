"""The tracks that have ended, as `Tracker` lists them for a display."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from trackbeam.config import Config
from trackbeam.schema.detections import TIMESTAMP, Mark, marked, microseconds
from trackbeam.tracking.gaps import gaps_of_rows
from trackbeam.tracking.keys import sensor_and_track
from trackbeam.tracking.ordering import put_in_order
from trackbeam.tracking.runs import previous
from trackbeam.tracking.tracks import NEVER, Tracks

# The reasons: its radar or the program said so, it was silent for --max-gap, or it lies in a future
# that its radar's clock has left.
ENDED, EXPIRED, CLOCK_RESET = "ended", "expired", "clock_reset"
_TEXT = pa.string()
NO_ENDINGS = pa.schema(
    {"track_id": _TEXT, "sensor_id": _TEXT, "time": TIMESTAMP, "reason": _TEXT}
).empty_table()


class Ending(NamedTuple):
    key: str
    time: int  # Of its last detection.
    reason: str


def endings_of_tracks(tracks: Tracks, reason: str) -> list[Ending]:
    """Leaves out those that their radar has ended, which were listed then."""
    tracks = tracks.where(tracks.history["segment_start"] != NEVER)
    return _endings(tracks.keys.to_pylist(), tracks.history["time"].tolist(), reason)


def endings_in_step(
    before: Tracks, detections: pa.Table, after: Tracks, config: Config
) -> list[Ending]:
    """The tracks that these detections ended, and those whose ids they took up after a silence."""
    times, is_last = microseconds(detections), marked(detections, Mark.ENDS_TRACK)
    earliest = before.history["time"].min(initial=times.min())
    gap = gaps_of_rows(detections, config)
    if times.max() - earliest <= (gap if isinstance(gap, int) else gap.min()) and not is_last.any():
        return []
    rows, starts, keys, _, stored = put_in_order(detections, before)
    if not len(rows):
        return []
    history = Tracks.blank(keys, 0).history
    history[stored >= 0] = before.history[stored[stored >= 0]]
    times, is_last, tracks = (
        times[rows],
        is_last[rows],
        np.repeat(range(len(keys)), np.diff(starts)),
    )
    finished = np.append(after.history["time"], NEVER)[after.rows_of(keys)]
    is_done = times <= finished[tracks]  # Under --lag, the others will be offered again.

    is_plot = ~marked(detections, Mark.NO_DETECTION)[rows]
    earlier = previous(times, starts, history["time"])
    was_open = ~previous(is_last, starts, history["segment_start"] == NEVER) & (earlier > NEVER)
    expired = is_done & was_open & (times - earlier > (gap if isinstance(gap, int) else gap[rows]))
    ended = is_done & is_last & (is_plot | (was_open & ~expired))
    found = _endings(keys.take(tracks[expired]).to_pylist(), earlier[expired].tolist(), EXPIRED)
    return found + _endings(keys.take(tracks[ended]).to_pylist(), times[ended].tolist(), ENDED)


def endings_table(endings: Sequence[Ending]) -> pa.Table:
    if not endings:
        return NO_ENDINGS
    keys, times, reasons = zip(*sorted(endings, key=lambda each: each.time), strict=True)
    sensor_ids, track_ids = zip(*map(sensor_and_track, keys), strict=True)
    return pa.table(list(map(list, (track_ids, sensor_ids, times, reasons))), NO_ENDINGS.schema)


def _endings(keys: Iterable[str], times: Iterable[int], reason: str) -> list[Ending]:
    return [Ending(key, time, reason) for key, time in zip(keys, times, strict=True)]
