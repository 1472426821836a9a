"""Which estimates to export: a first pass checks what was asked for against what there is."""

import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trackbeam.aliases import Progress
from trackbeam.errors import TrackbeamError
from trackbeam.formats.motion import as_one_sensor, is_fused
from trackbeam.output.export.segments import KEY, iso_times
from trackbeam.output.picture import Picture
from trackbeam.schema.detections import microseconds
from trackbeam.schema.kinds import FUSED
from trackbeam.times.times_of_day import nearest
from trackbeam.times.units import DAY_MICROS, EPOCH, SECOND

_TIME_OF_DAY = re.compile(r"\d\d?:\d\d")


@dataclass(frozen=True)
class Selection:
    """Tracks and callsigns add up; radars and times then narrow them. Empty means all.

    A fused target is named by its own id, by its identity, or by the id of any track in it.
    """

    tracks: Sequence[str] = ()
    callsigns: Sequence[str] = ()
    radars: Sequence[str] = ()
    start: str | None = None
    end: str | None = None  # The first moment that is left out.
    is_per_radar: bool = False  # Each radar's own tracks, even where there is a fused picture.

    def __post_init__(self) -> None:
        for flag, text in (("--from", self.start), ("--until", self.end)):
            _moment(flag, text, (0, 0))


@dataclass
class Survey:
    """What a first pass found among all the rows, and then what `choose` has let through."""

    selection: Selection
    has_shared_ids: bool = False
    rows: int = 0
    span_us: tuple[int, int] = (2**63 - 1, -(2**63))
    radars: set[str] = field(default_factory=set)
    # The segments or targets that have one of the names on any row: their first often lacks it.
    called: pa.Array = field(default_factory=lambda: pa.array([], pa.string()))
    notices: list[str] = field(default_factory=list)
    chosen: int = 0  # This and the next grow as `choose` is called.
    chosen_radars: set[str] = field(default_factory=set)
    placed: int = 0  # Of the chosen, those that have a latitude,
    unplaced: int = 0  # and those that a map leaves out for having none.

    @property
    def span_in_words(self) -> str:
        return " to ".join(iso_times(np.array(self.span_us)))

    def choose(self, piece: pa.Table) -> pa.Table:
        asked, times = self.selection, microseconds(piece)
        keep = np.ones(len(piece), bool)
        if asked.tracks or asked.callsigns:
            keep = _is_in(piece["target_id" if is_fused(piece) else "track_id"], asked.tracks)
        if len(self.called):
            keep = (
                keep | pc.is_in(_segment_names(piece, self.has_shared_ids), self.called).to_numpy()
            )
        if asked.radars:
            keep = keep & _is_in(piece["sensor_id"], asked.radars)
        if (start := _moment("--from", asked.start, self.span_us)) is not None:
            keep = keep & (times >= start)
        if (end := _moment("--until", asked.end, self.span_us)) is not None:
            keep = keep & (times < end)
        piece = piece if keep.all() else piece.filter(keep)
        self.chosen += len(piece)
        self.chosen_radars.update(piece["sensor_id"].unique().to_pylist())
        return piece


def survey(picture: Picture, selection: Selection, progress: Progress) -> Survey:
    """Read the ids and times once, to refuse a name that matches nothing before any work."""
    results, found = picture.results, Survey(selection, picture.has_shared_ids)
    called: set[str] = set()
    callsigns = [name.strip().upper() for name in selection.callsigns]
    seen_tracks, seen_callsigns = set(), set()
    counted_as = FUSED if picture.is_fused else "estimated"
    ids = ["target_id", "identity", "track_id"] if picture.is_fused else ["track_id"]
    columns = [it for it in picture.columns if it in (*KEY, *ids, "time", "callsign")]
    for piece in results.pieces(picture.kind, columns):
        found.rows += len(piece)
        progress("Reading", len(piece), max(results.summary.get(counted_as, 0), found.rows))
        times, (first, last) = microseconds(piece), found.span_us
        found.span_us = min(first, int(times.min())), max(last, int(times.max()))
        found.radars.update(piece["sensor_id"].unique().to_pylist())
        for name in ids if selection.tracks else ():
            named = piece.filter(_is_in(piece[name], selection.tracks))
            seen_tracks.update(named[name].unique().to_pylist())
            called.update(named["target_id"].unique().to_pylist() if picture.is_fused else ())
        if callsigns:
            calls = piece.filter(_is_in(pc.utf8_upper(piece["callsign"]), callsigns))
            seen_callsigns.update(pc.utf8_upper(calls["callsign"]).unique().to_pylist())
            called.update(_segment_names(calls, picture.has_shared_ids).unique().to_pylist())
    found.notices = results.check_counts(**{counted_as: found.rows})
    if not found.rows:
        raise TrackbeamError(f"{results.path} has no estimates yet.")
    for what, names, seen in (
        ("track", selection.tracks, seen_tracks),
        ("callsign", callsigns, seen_callsigns),
        ("radar", selection.radars, found.radars),
    ):
        if absent := [name for name in names if name not in seen]:
            raise TrackbeamError(f"--{what} {absent[0]!r} names no {what} in these estimates.")
    found.called = pa.array(called, pa.string())
    return found


def _is_in(column: pa.Array | pa.ChunkedArray, names: Sequence[str]) -> np.ndarray:
    texts = pa.array([name.encode(errors="replace") for name in names], pa.string())
    return np.asarray(pc.is_in(column, texts))


def _segment_names(piece: pa.Table, has_shared_ids: bool) -> pa.ChunkedArray:
    """One text for each row's segment. The sensor id's length says where the track id begins."""
    if is_fused(piece):
        return piece["target_id"]
    piece = as_one_sensor(piece) if has_shared_ids else piece
    numbers = (piece["segment_start"].cast(pa.int64()), pc.binary_length(piece["sensor_id"]))
    texts = (*(each.cast(pa.string()) for each in numbers), piece["sensor_id"], piece["track_id"])
    return pc.binary_join_element_wise(*texts, ":")


def _moment(flag: str, text: str | None, span_us: tuple[int, int]) -> int | None:
    """Microseconds. A time of day takes the day that puts it nearest to the estimates."""
    if text is None:
        return None
    clock = _TIME_OF_DAY.match(text := text.strip())
    try:
        padded = f"1970-01-01T{'0' * (5 - clock.end())}{text}" if clock else text
        moment = dt.datetime.fromisoformat(padded)
    except ValueError:
        raise TrackbeamError(
            f"{flag} must be a time such as 08:15 or 2023-05-02T08:15:00, not {text!r}."
        ) from None
    at = (moment.replace(tzinfo=moment.tzinfo or dt.UTC) - EPOCH) // dt.timedelta(microseconds=1)
    if not clock:
        return at
    first, last = span_us
    if last - first >= DAY_MICROS:
        raise TrackbeamError(
            f"The estimates cover more than a day, so {flag} needs a date too, as in "
            f"{iso_times(np.array([first]))[0][:10]}T08:15."
        )
    return round(nearest(at / SECOND, (first + last) / 2 / SECOND) * SECOND)
