"""The engine: what a release does to the tracks of a stream, a `Tracker` or a Beam key.

The filtering itself is `advance`. This module keeps each track's record from one release to the
next, decides what is late, holds the rows that --lag has not finished, ends idle tracks, and guards
the tracks against wrong clocks.
"""

import dataclasses
import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Generator, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from trackbeam.arrays import Indices
from trackbeam.config import Config
from trackbeam.live.endings import (
    CLOCK_RESET,
    ENDED,
    EXPIRED,
    Ending,
    endings_in_step,
    endings_of_tracks,
)
from trackbeam.live.held_rows import HELD, HeldRows
from trackbeam.live.release import STRAY, Bounds, Release, Reset, standings
from trackbeam.schema.detections import DETECTIONS, join_rows, microseconds
from trackbeam.schema.kinds import ESTIMATES, REJECTED
from trackbeam.tracking.gaps import gap_of_key, gaps_of_rows
from trackbeam.tracking.keys import Identified, by_sensor, identify, sensor_and_track, stable_hashes
from trackbeam.tracking.ordering import rejected_late
from trackbeam.tracking.plots import NEVER
from trackbeam.tracking.step import END_OF_TIME
from trackbeam.tracking.timeline import advance_on_timeline
from trackbeam.tracking.tracks import Tracks

REMEMBER_SECONDS = 3600.0  # How long, beyond --max-gap, a silent sensor or track is remembered.
MOST_ENDED = 1_000_000  # 32 MB.
# The state is stored in pieces of up to about a megabyte, which one tick can write without delay.
PIECE_TRACKS = 512
_PIECE_ENDED = 32_768
_ENDED = ("key_hash", "sensor_hash", "time", "touched")
_KEY, _SENSOR, _TIME, _TOUCHED = range(4)
_NONE = DETECTIONS.empty_table()
_UNKNOWN = Bounds(over=NEVER, far=END_OF_TIME)


class Track(NamedTuple):
    time: int  # Of its last detection, be that finished or held.
    touched: float  # The job's busy time then.
    record: bytes


Shelf = dict[str, Track]
Results = Iterator[tuple[str, pa.Table]]


class _Work(NamedTuple):
    """One release as it is being applied."""

    release: Release
    config: Config
    endings: list[Ending] | None  # Where to note the tracks that end, if anyone asks.


class LiveTracks:
    """Each track is `current`, `aside` or `ended`.

    A track that lies far ahead of its sensor's clock would make all its later detections late. So a
    stray is filtered on a second track of the same id, which is kept `aside`, and the tracks that a
    reset leaves in the future are moved there too. If the id's detections ever follow on from that
    track, it becomes the current one.

    A track that has been silent for --max-gap is `ended`: only its last time is kept, so that a
    straggler of it is still late.

    Only current tracks have `held` rows. Those are finished before a track stops being current.
    """

    def __init__(self) -> None:
        self.current: Shelf = {}  # The least recently updated first.
        self.aside: Shelf = {}
        self.ended = np.empty((len(_ENDED), 0), np.int64)  # By key. Replaced, never changed.
        self.held = HeldRows()

    @classmethod
    def of(cls, stored: Tracks, busy: float, held: pa.Table | None = None) -> "LiveTracks":
        """From the bare records, and the rows held for them, that earlier releases stored."""
        tracks, newest_held = cls(), _newest_times(held, identify(held)) if held else {}
        for key, time, record in stored.to_records() if len(stored) else ():
            tracks.current[key] = Track(max(time, newest_held.get(key, NEVER)), busy, record)
        for sensor, rows in () if held is None else by_sensor(held):
            tracks.held.add(sensor, rows)
        return tracks

    def apply(
        self, release: Release, config: Config, endings: list[Ending] | None = None
    ) -> Results:
        """The estimates and rejected rows that the release gives."""
        work = _Work(release, config, endings)
        for sensor, reset in release.resets.items():
            yield from self._step_back(sensor, reset, work)
        for sensor in () if config.lag else list(self.held.by_sensor):  # A restart dropped --lag.
            yield from _filter(self.current, self.held.take(sensor), work)
        detections, standing = standings(release.detections)
        if standing is not None and (is_stray := standing == STRAY).any():
            yield from self._apply_with_strays(
                detections.filter(~is_stray), detections.filter(is_stray), work
            )
        else:
            yield from self._apply(detections, work)
        if release.sweep:
            yield from self._end_idle(work)

    def end(
        self, keys: Collection[str], release: Release, config: Config, endings: list[Ending]
    ) -> Results:
        """End these tracks now, as a program asks."""
        work = _Work(release, config, endings)
        yield from self._finish_held(keys, work)
        yield from self._end([key for key in keys if key in self.current], ENDED, work)

    def records(self) -> Tracks:
        return _records(self.current, self.current)

    def remember_ended(
        self, keys: list[str], times: Iterable[int], touched: Iterable[float]
    ) -> None:
        """Remember these tracks' last times."""
        hashes = _hashes(keys), _hashes(list(map(_sensor_of, keys)))
        new = np.array([*hashes, list(times), list(map(math.ceil, touched))], np.int64)
        new = new[:, np.argsort(new[_KEY])]
        # A search finds the first of equal keys, which is the newest.
        self.ended = np.insert(self.ended, self.ended[_KEY].searchsorted(new[_KEY]), new, axis=1)

    def pieces(self) -> Iterator[pa.Table]:
        """Small tables of the state as it is now, however it changes while they are taken."""
        tracks = _pieces(self.current.copy(), self.aside.copy(), self.ended)
        return itertools.chain(tracks, self.held.pieces())

    @classmethod
    def from_pieces(cls, pieces: Iterable[pa.Table]) -> "LiveTracks":
        tracks = cls()
        ended = [tracks.ended]
        for piece in pieces:
            if piece.column_names[0] == _ENDED[0]:
                ended.append(np.array([column.to_numpy() for column in piece.columns]))
            elif piece.column_names[0] == HELD:
                tracks.held.add_piece(piece)
            else:
                keys, *columns = (column.to_pylist() for column in piece.columns)
                shelf = getattr(tracks, piece.column_names[0])
                shelf.update(zip(keys, map(Track, *columns), strict=True))
        tracks.ended = np.concatenate(ended, axis=1)
        return tracks

    def _apply_with_strays(self, others: pa.Table, strays: pa.Table, work: _Work) -> Results:
        """Each run of a track's strays comes at its own time among the other detections.

        An id has only one track aside. In a backlog a later stray must not displace it before the
        detections that resume it have come.
        """
        times, starts = microseconds(others), _run_starts(strays, work.config)
        release, done, newest = work.release, NEVER, times.max(initial=NEVER)
        for start in np.unique(starts[starts <= newest]).tolist():
            held_back = {name: min(time, start) for name, time in release.lag_watermarks.items()}
            so_far = work._replace(release=dataclasses.replace(release, lag_watermarks=held_back))
            yield from self._apply(others.filter((times >= done) & (times < start)), so_far)
            yield from self._apply_strays(strays.filter(starts == start), work)
            done = start
        yield from self._apply(others.filter(times >= done), work)
        if (starts > newest).any():
            yield from self._apply_strays(strays.filter(starts > newest), work)

    def _apply(self, detections: pa.Table, work: _Work) -> Results:
        """Reject the stragglers of ended tracks, and give the others to their current tracks."""
        if not len(detections):
            yield from self._advance(detections, work)
            return
        codes, key_array = identify(detections)
        keys = key_array.to_pylist()
        fars = _far_times(keys, work.release)
        # A wrong time is believed if nothing contradicts it, as after a silence. This undoes that.
        ahead = [
            key
            for key, far in zip(keys, fars.tolist(), strict=True)
            if (track := self.current.get(key)) and track.time > far
        ]
        yield from self._set_aside(ahead, work)
        if not self.aside and all(map(self.current.__contains__, keys)):  # As it mostly is.
            yield from self._advance(detections, work, (codes, key_array))
            return
        times = microseconds(detections)
        resumes_at = self._times_of_resuming(keys, codes, times, work.config)
        resumes = times >= resumes_at[codes]
        is_late = (times <= self._ended_at(keys, fars)[codes]) & ~resumes
        if is_late.any():
            yield REJECTED, rejected_late(detections.filter(is_late))
        if not (is_late.any() or resumes.any()):
            yield from self._advance(detections, work, (codes, key_array))
            return
        yield from self._advance(detections.filter(~(is_late | resumes)), work)
        resumed = [keys[code] for code in np.flatnonzero(resumes_at < END_OF_TIME).tolist()]
        if resumed:
            yield from self._finish_held(resumed, work)
            for key in resumed:
                self.current.pop(key, None)
                self.current[key] = self.aside.pop(key)
            yield from self._advance(detections.filter(resumes), work)

    def _apply_strays(self, strays: pa.Table, work: _Work) -> Results:
        codes, keys = identify(strays)
        earliest = np.full(len(keys), END_OF_TIME)
        np.minimum.at(earliest, codes, microseconds(strays))
        for key, time in zip(keys.to_pylist(), earliest.tolist(), strict=True):
            if key in self.aside and time < self.aside[key].time:
                del self.aside[key]
        # Which fit is the newest depends on when a stray is read, so it goes without any.
        uncalibrated = dataclasses.replace(work.release, timeline={})
        yield from _filter(self.aside, strays, _Work(uncalibrated, work.config, None))

    def _advance(
        self, detections: pa.Table, work: _Work, identified: Identified | None = None
    ) -> Results:
        """Give the rows that are final, and under --lag hold the others."""
        if not work.config.lag:
            yield from _filter(self.current, detections, work, identified=identified)
            return
        rows_of, watermarks = dict(by_sensor(detections)), work.release.lag_watermarks
        for sensor in {**rows_of, **watermarks}:
            new, watermark = rows_of.get(sensor, _NONE), watermarks.get(sensor, END_OF_TIME)
            if sensor in watermarks:
                due = self.held.take_due(sensor, new, watermark, work.config)
            else:  # Nothing more is to come of these tracks. The sensor's others go on waiting.
                due = join_rows([self.held.take(sensor, new["track_id"].unique()), new])
            self.held.add(sensor, (yield from _filter(self.current, due, work, watermark)))

    def _finish_held(self, keys: Iterable[str], work: _Work) -> Results:
        """Give these tracks' held rows now, with what look-ahead they have."""
        track_ids = defaultdict(list)
        for sensor, track_id in map(sensor_and_track, keys if self.held.by_sensor else ()):
            track_ids[sensor].append(track_id)
        for sensor, own in track_ids.items():
            rows = self.held.take(sensor, pa.array(own, pa.string()))
            yield from _filter(self.current, rows, work)

    def _times_of_resuming(
        self, keys: list[str], codes: Indices, times: Indices, config: Config
    ) -> Indices:
        """For each track, the time from which its detections continue the one aside, if they do.

        Say that the current track ends at 12:00:00, and the one aside at 15:00:00. A detection of
        15:00:04 resumes that one. If the current track gets there first, the other is dropped.
        """
        resumes_at = np.full(len(keys), END_OF_TIME)
        if not self.aside:
            return resumes_at
        aside_times = [track.time if track else END_OF_TIME for track in map(self.aside.get, keys)]
        is_after = times >= np.array(aside_times)[codes]
        first_after, last_before = resumes_at.copy(), np.full(len(keys), NEVER)
        np.minimum.at(first_after, codes[is_after], times[is_after])
        np.maximum.at(last_before, codes[~is_after], times[~is_after])
        for code in np.flatnonzero(first_after < END_OF_TIME).tolist():
            key, time = keys[code], first_after[code]
            last = max(last_before[code], self.current[key].time if key in self.current else NEVER)
            if time - aside_times[code] <= gap_of_key(key, config) < time - last:
                resumes_at[code] = time
            else:
                del self.aside[key]
        return resumes_at

    def _ended_at(self, keys: list[str], fars: Indices) -> Indices:
        """For each track, the time up to which its detections are late because it has ended.

        That is NEVER for a current or unknown track, and for one that ended far ahead of the clock.
        """
        times = np.full(len(keys), NEVER)
        gone = [code for code, key in enumerate(keys) if key not in self.current]
        if gone and self.ended.size:
            hashes = _hashes([keys[code] for code in gone])
            found = self.ended.take(self.ended[_KEY].searchsorted(hashes), axis=1, mode="clip")
            is_found = (found[_KEY] == hashes) & (found[_TIME] <= fars[gone])
            times[gone] = np.where(is_found, found[_TIME], NEVER)
        return times

    def _step_back(self, sensor: str, reset: Reset, work: _Work) -> Results:
        yield from _filter(self.current, self.held.take(sensor), work)
        own = {key: track.time for key, track in self.current.items() if _sensor_of(key) == sensor}
        # A job that was reading live has ended these already. A backlog must not continue them.
        yield from self._end([key for key in own if own[key] < reset.over], EXPIRED, work)
        ahead = [key for key in own if own[key] >= max(reset.over, reset.to)]
        _note_endings(self.current, ahead, CLOCK_RESET, work)
        yield from self._set_aside(ahead, work)
        is_ahead = (self.ended[_SENSOR] == _hashes([sensor])[0]) & (self.ended[_TIME] >= reset.to)
        self.ended = self.ended.compress(~is_ahead, axis=1)

    def _set_aside(self, keys: list[str], work: _Work) -> Results:
        yield from self._finish_held(keys, work)
        for key in keys:
            self.aside[key] = self.current.pop(key)

    def _end(self, keys: list[str], reason: str, work: _Work) -> Results:
        if keys:
            yield from self._finish_held(keys, work)
            _note_endings(self.current, keys, reason, work)
            times, touched, _ = zip(*map(self.current.pop, keys), strict=True)
            self.remember_ended(keys, times, touched)

    def _end_idle(self, work: _Work) -> Results:
        """End the tracks that nothing can continue, and forget those that ended long ago."""
        release = work.release
        long_ago = release.busy - work.config.max_gap - REMEMBER_SECONDS
        latest_over = max((bounds.over for bounds in release.sensors.values()), default=NEVER)
        over = []
        for key, track in self.current.items():
            if track.touched >= release.stale:
                break
            if track.touched < long_ago or (
                track.time < latest_over
                and track.time < release.sensors.get(_sensor_of(key), _UNKNOWN).over
            ):
                over.append(key)
        yield from self._end(over, EXPIRED, work)
        self.aside = {key: track for key, track in self.aside.items() if track.touched >= long_ago}
        ages = self.ended[_TOUCHED]
        if len(ages) > MOST_ENDED:
            long_ago = max(long_ago, np.partition(ages, -MOST_ENDED)[-MOST_ENDED])
        if (ages < long_ago).any():
            self.ended = self.ended.compress(ages >= long_ago, axis=1)


def _filter(
    shelf: Shelf,
    detections: pa.Table,
    work: _Work,
    watermark: int = END_OF_TIME,
    identified: Identified | None = None,
) -> Generator[tuple[str, pa.Table], None, pa.Table]:
    """Apply detections to their tracks on this shelf. Returns those that are not final yet."""
    if not len(detections):
        return detections
    release, config, endings = work
    identified = identified or identify(detections)
    tracks = _records(shelf, identified[1].to_pylist())
    step = advance_on_timeline(
        tracks, detections, watermark, config, release.timeline, True, identified
    )
    if endings is not None:
        endings += endings_in_step(tracks, detections, step.tracks, config)
    records = step.tracks.to_records() if len(step.tracks) else []
    if len(step.waiting):
        newest = _newest_times(detections, identified)
        records = [(key, max(time, newest[key]), record) for key, time, record in records]
    if len(step.rejected):
        # A track whose detections are all late keeps its age, and so is forgotten in the end.
        before = {(key, shelf[key].time, shelf[key].record) for key, *_ in records if key in shelf}
        records = [each for each in records if each not in before]
    for key, time, record in records:
        shelf.pop(key, None)
        shelf[key] = Track(time, release.busy, record)
    yield ESTIMATES, step.estimates
    yield REJECTED, step.rejected
    return step.waiting


def _records(shelf: Shelf, keys: Iterable[str]) -> Tracks:
    return Tracks.from_records([(key, shelf[key].record) for key in keys if key in shelf])


def _note_endings(shelf: Shelf, keys: list[str], reason: str, work: _Work) -> None:
    if work.endings is not None and keys:
        work.endings.extend(endings_of_tracks(_records(shelf, keys), reason))


def _run_starts(detections: pa.Table, config: Config) -> Indices:
    """For each row, the first time of its track's rows that follow on with no longer silence."""
    codes, times = identify(detections)[0], microseconds(detections)
    order = np.lexsort((times, codes))
    gaps = np.broadcast_to(gaps_of_rows(detections, config), len(times))[order[1:]]
    is_first = np.r_[True, (np.diff(codes[order]) != 0) | (np.diff(times[order]) > gaps)]
    starts = np.empty_like(times)
    starts[order] = times[order][is_first][is_first.cumsum() - 1]
    return starts


def _newest_times(detections: pa.Table, identified: Identified) -> dict[str, int]:
    codes, keys = identified
    newest = np.full(len(keys), NEVER)
    np.maximum.at(newest, codes, microseconds(detections))
    return dict(zip(keys.to_pylist(), newest.tolist(), strict=True))


def _pieces(current: Shelf, aside: Shelf, ended: Indices) -> Iterator[pa.Table]:
    """The first column's name says which part of the state a piece is."""
    kinds = pa.string(), pa.int64(), pa.float64(), pa.binary()
    for name, shelf in ("current", current), ("aside", aside):
        keys, tracks = iter(shelf), iter(shelf.values())
        while some := list(itertools.islice(keys, PIECE_TRACKS)):
            columns = some, *zip(*itertools.islice(tracks, PIECE_TRACKS), strict=True)
            yield pa.table(list(map(pa.array, columns, kinds)), names=[name, *Track._fields])
    for start in range(0, ended.shape[1], _PIECE_ENDED):
        yield pa.table(list(ended[:, start : start + _PIECE_ENDED]), names=_ENDED)


def _far_times(keys: list[str], release: Release) -> Indices:
    if _sensor_of(keys[0]) == _sensor_of(keys[-1]):  # They are sorted.
        return np.full(len(keys), release.sensors.get(_sensor_of(keys[0]), _UNKNOWN).far)
    return np.array([release.sensors.get(_sensor_of(key), _UNKNOWN).far for key in keys])


def _sensor_of(key: str) -> str:
    return sensor_and_track(key)[0]


def _hashes(texts: list[str]) -> Indices:
    return stable_hashes(pa.array(texts, pa.string())).view(np.int64)
