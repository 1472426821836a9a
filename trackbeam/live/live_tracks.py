"""The tracks of a stream, or of one of its shards, and what a release does to them.

The filtering itself is `advance`. This module keeps each track's record from one release to the
next, holds the rows that --lag has not finished, and guards the tracks against wrong clocks.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Generator, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from trackbeam.arrays import Indices
from trackbeam.calibration.sample import by_radar
from trackbeam.config import Config
from trackbeam.live.held_rows import HELD, HeldRows
from trackbeam.live.release import Bounds, Release
from trackbeam.schema.detections import microseconds, reject
from trackbeam.schema.kinds import ESTIMATES, REJECTED
from trackbeam.tracking.keys import identify, stable_hashes
from trackbeam.tracking.plots import NEVER, gap_microseconds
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
_UNKNOWN = Bounds(over=NEVER, far=END_OF_TIME)


class Track(NamedTuple):
    time: int  # Of its last detection, be that finished or held.
    touched: float  # The job's busy time then.
    record: bytes


Shelf = dict[str, Track]
Results = Iterator[tuple[str, pa.Table]]


class LiveTracks:
    """Each track is `current`, `aside` or `ended`.

    A track that lies far ahead of its sensor's clock would make all its later detections late. So
    it is put `aside`, and its id goes on from where it was, or starts afresh. A detection goes to
    the track that is aside only if it follows on from it. If the clock catches up with that track,
    it becomes current again.

    A track that has been silent for --max-gap is `ended`: only its last time is kept, so that a
    replayed detection is still late.

    Only current tracks have `held` rows. Those are finished before a track stops being current.
    """

    def __init__(self) -> None:
        self.current: Shelf = {}  # The least recently updated first.
        self.aside: Shelf = {}
        self.ended = np.empty((len(_ENDED), 0), np.int64)  # By key. Replaced, never changed.
        self.held = HeldRows()

    @classmethod
    def of(cls, stored: Tracks, busy: float) -> "LiveTracks":
        tracks = cls()
        for key, time, record in stored.to_records() if len(stored) else ():
            tracks.current[key] = Track(time, busy, record)
        return tracks

    def apply(self, release: Release, config: Config) -> Results:
        """The estimates and rejected rows that the release gives."""
        for sensor, bounds in release.sensors.items():
            if bounds.stepped_back_to is not None:
                yield from _filter(self.current, self.held.take(sensor), release, config)
                self._step_back(sensor, bounds.stepped_back_to)
        for sensor in () if config.lag else list(self.held.by_sensor):  # A restart dropped --lag.
            yield from _filter(self.current, self.held.take(sensor), release, config)
        if len(release.detections):
            yield from self._apply(release, config)
        elif release.lag_watermarks:
            yield from self._look_ahead(release.detections, release, config)
        if release.sweep:
            yield from self._end_idle(release, config)

    def end(self, keys: list[str], times: Iterable[int], touched: Iterable[float]) -> None:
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

    def _apply(self, release: Release, config: Config) -> Results:
        """Send each detection to its current track or to the one aside, or reject it as late."""
        detections = release.detections
        codes, key_array = identify(detections)
        keys, times = key_array.to_pylist(), microseconds(detections)
        fars = _far_times(keys, release)
        for key, far in zip(keys, fars.tolist(), strict=True):
            if (track := self.current.get(key)) and track.time > far:
                yield from self._finish_held([key], release, config)
                self.aside[key] = self.current.pop(key)
        aside_from = self._aside_from(keys, codes, times, fars, gap_microseconds(config))
        goes_aside = times >= aside_from[codes]

        is_late = (times <= self._last_times(keys, fars)[codes]) & ~goes_aside
        if is_late.any():
            message = "Its track had already ended with a later one."
            yield REJECTED, reject(detections.filter(is_late), "late", message)
        is_current = ~(goes_aside | is_late)
        current = detections if is_current.all() else detections.filter(is_current)
        if config.lag:
            yield from self._look_ahead(current, release, config)
            # No watermark would reach a row that lies far ahead of the clock.
            ahead = np.unique(codes[is_current & (times > fars[codes])]).tolist()
            yield from self._finish_held([keys[code] for code in ahead], release, config)
        else:
            yield from _filter(self.current, current, release, config)
        if goes_aside.any():
            yield from _filter(self.aside, detections.filter(goes_aside), release, config)
        for code in np.flatnonzero(aside_from < END_OF_TIME).tolist():
            if self.aside[key := keys[code]].time <= fars[code]:
                yield from self._finish_held([key], release, config)
                self.current.pop(key, None)
                self.current[key] = self.aside.pop(key)

    def _look_ahead(self, detections: pa.Table, release: Release, config: Config) -> Results:
        """Give the rows that their sensors' watermarks make final, and hold the others."""
        rows_of = by_radar(detections, most=None)
        for sensor in {**rows_of, **release.lag_watermarks}:
            new = detections.take(rows_of[sensor]) if sensor in rows_of else detections.slice(0, 0)
            watermark = release.lag_watermarks.get(sensor, END_OF_TIME)
            due = self.held.take_due(sensor, new, watermark, config)
            unfinished = yield from _filter(self.current, due, release, config, watermark)
            self.held.add(sensor, unfinished)

    def _finish_held(self, keys: Iterable[str], release: Release, config: Config) -> Results:
        """Give these tracks' held rows now, with what look-ahead they have."""
        track_ids = defaultdict(list)
        for sensor, track_id in map(_sensor_and_track, keys if self.held.by_sensor else ()):
            track_ids[sensor].append(track_id)
        for sensor, own in track_ids.items():
            rows = self.held.take(sensor, pa.array(own, pa.string()))
            yield from _filter(self.current, rows, release, config)

    def _aside_from(
        self, keys: list[str], codes: Indices, times: Indices, fars: Indices, gap: int
    ) -> Indices:
        """For each track, the time from which its detections go aside, or END_OF_TIME."""
        aside_from = np.full(len(keys), END_OF_TIME)
        usual_until = fars
        if self.aside:
            before_aside = [
                track.time - 1 if track else END_OF_TIME for track in map(self.aside.get, keys)
            ]
            usual_until = np.minimum(fars, before_aside)
        if len(unusual := np.unique(codes[times > usual_until[codes]])):
            order = np.lexsort((times, codes))
            starts = codes[order].searchsorted([unusual, unusual + 1])
            for code, start, stop in zip(unusual.tolist(), *starts, strict=True):
                own = times[order[start:stop]]
                aside_from[code] = self._first_time_aside(keys[code], own, fars[code], gap)
        return aside_from

    def _first_time_aside(self, key: str, times: Indices, far: int, gap: int) -> int:
        """The first of one track's new times that must not go to its current track, if any.

        That is a time which would start a new segment there, and which either follows on from the
        track that is aside or is far ahead of the clock. Say that the clock reads 12:00, and the
        times are 11:59:56, 12:00:00 and 15:00:00. The first two continue the current track. The
        third goes aside, so that a plot of 12:00:04 will not be late.
        """
        last = self.current[key].time if key in self.current else NEVER
        segment_starts = times[np.diff(np.maximum(times, last), prepend=last) > gap]
        if key in self.aside and times[-1] >= self.aside[key].time:
            follower = times[times >= self.aside[key].time][0]
            if follower in segment_starts:
                return int(follower)
            del self.aside[key]  # The current track has caught up with it.
        if not (segment_starts > far).any():
            return END_OF_TIME
        self.aside.pop(key, None)
        return int(segment_starts[segment_starts > far][0])

    def _last_times(self, keys: list[str], fars: Indices) -> Indices:
        """Those of the tracks that have ended, unless they lie far ahead; NEVER for the others."""
        times = np.full(len(keys), NEVER)
        gone = [code for code, key in enumerate(keys) if key not in self.current]
        if gone and self.ended.size:
            hashes = _hashes([keys[code] for code in gone])
            found = self.ended.take(self.ended[_KEY].searchsorted(hashes), axis=1, mode="clip")
            is_found = (found[_KEY] == hashes) & (found[_TIME] <= fars[gone])
            times[gone] = np.where(is_found, found[_TIME], NEVER)
        return times

    def _step_back(self, sensor: str, time: int) -> None:
        for key, track in list(self.current.items()):
            if track.time >= time and _sensor_of(key) == sensor:
                self.aside[key] = self.current.pop(key)
        is_ahead = (self.ended[_SENSOR] == _hashes([sensor])[0]) & (self.ended[_TIME] >= time)
        self.ended = self.ended.compress(~is_ahead, axis=1)

    def _end_idle(self, release: Release, config: Config) -> Results:
        """End the tracks that nothing can continue, and forget those that ended long ago."""
        long_ago = release.busy - config.max_gap - REMEMBER_SECONDS
        stale = itertools.takewhile(
            lambda each: each[1].touched < release.stale, self.current.items()
        )
        over = {
            key: track
            for key, track in stale
            if track.time < release.sensors.get(_sensor_of(key), _UNKNOWN).over
            or track.touched < long_ago
        }
        yield from self._finish_held(over, release, config)
        for key in over:
            del self.current[key]
        if over:
            times, touched, _ = zip(*over.values(), strict=True)
            self.end(list(over), times, touched)
        self.aside = {key: track for key, track in self.aside.items() if track.touched >= long_ago}
        ages = self.ended[_TOUCHED]
        if len(ages) > MOST_ENDED:
            long_ago = max(long_ago, np.partition(ages, -MOST_ENDED)[-MOST_ENDED])
        if (ages < long_ago).any():
            self.ended = self.ended.compress(ages >= long_ago, axis=1)


def _filter(
    shelf: Shelf,
    detections: pa.Table,
    release: Release,
    config: Config,
    watermark: int = END_OF_TIME,
) -> Generator[tuple[str, pa.Table], None, pa.Table]:
    """Apply detections to their tracks on this shelf. Returns those that are not final yet."""
    if not len(detections):
        return detections
    keys = identify(detections)[1].to_pylist()
    tracks = Tracks.from_records([(key, shelf[key].record) for key in keys if key in shelf])
    step = advance_on_timeline(tracks, detections, watermark, config, release.timeline, True)
    newest_held = _newest_times(step.waiting)
    for key, finished, record in step.tracks.to_records() if len(step.tracks) else ():
        time, before = max(finished, newest_held.get(key, NEVER)), shelf.get(key)
        # A track whose detections are all late keeps its age, and so is forgotten in the end.
        if before is None or (before.time, before.record) != (time, record):
            shelf.pop(key, None)
            shelf[key] = Track(time, release.busy, record)
    yield ESTIMATES, step.estimates
    yield REJECTED, step.rejected
    return step.waiting


def _newest_times(detections: pa.Table) -> dict[str, int]:
    if not len(detections):
        return {}
    codes, keys = identify(detections)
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


def _sensor_and_track(key: str) -> tuple[str, str]:
    """The ids from which `identify` made this key."""
    length, _, rest = key.partition(":")
    sensor = rest.encode()[: int(length)].decode()
    return sensor, rest[len(sensor) + 1 :]


def _sensor_of(key: str) -> str:
    return _sensor_and_track(key)[0]


def _hashes(texts: list[str]) -> Indices:
    return stable_hashes(pa.array(texts, pa.string())).view(np.int64)
