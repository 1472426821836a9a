"""The tracks of a stream, or of one of its shards, and what a release does to them."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from trackbeam.arrays import Indices
from trackbeam.config import Config
from trackbeam.formats.schema import microseconds, reject
from trackbeam.output.table_files import ESTIMATES, REJECTED
from trackbeam.streaming.event_time import IDLE_SECONDS, REMEMBER_SECONDS
from trackbeam.streaming.release import Bounds, Release
from trackbeam.tracking.keys import identify, stable_hashes
from trackbeam.tracking.plots import NEVER, gap_microseconds
from trackbeam.tracking.step import END_OF_TIME, advance_in_parts
from trackbeam.tracking.tracks import Tracks

MOST_ENDED = 1_000_000
PIECE_TRACKS = 512
_PIECE_ENDED = 32_768
_ENDED = ("key_hash", "sensor_hash", "time", "touched")
_KEY, _SENSOR, _TIME, _TOUCHED = range(4)
_UNKNOWN = Bounds(over=NEVER, far=END_OF_TIME)


class Track(NamedTuple):
    time: int  # Of its last detection.
    touched: float  # The job's busy time then.
    record: bytes


Shelf = dict[str, Track]
Results = Iterator[tuple[str, pa.Table]]


class LiveTracks:
    """A track that lies far ahead of its sensor's clock would make all its detections late.

    So it is kept `aside`, and its id goes on from where it was or starts afresh. Only a detection
    that follows on from it goes to it there, and it comes back if the clock does.

    A track that has been silent for --max-gap is `ended`: only its last time is kept, so that a
    replayed detection is still late.
    """

    def __init__(self) -> None:
        self.current: Shelf = {}  # The least recently updated first.
        self.aside: Shelf = {}
        self.ended = np.empty((len(_ENDED), 0), np.int64)  # By key. Replaced, never changed.

    @classmethod
    def of(cls, stored: Tracks, busy: float) -> "LiveTracks":
        tracks = cls()
        for key, time, record in stored.to_records() if len(stored) else ():
            tracks.current[key] = Track(time, busy, record)
        return tracks

    def apply(self, release: Release, config: Config) -> Results:
        for sensor, bounds in release.sensors.items():
            if bounds.stepped_back_to is not None:
                self._step_back(sensor, bounds.stepped_back_to)
        if len(release.detections):
            last_busy = next(reversed(self.current.values())).touched if self.current else 0.0
            yield from self._apply(release, config)
            period = min(config.max_gap, IDLE_SECONDS)
            if release.sweep is None and release.busy // period != last_busy // period:
                self._end_idle(release, config.max_gap)
        if release.sweep:
            self._end_idle(release, config.max_gap)

    def end(self, keys: list[str], times: Iterable[int], touched: Iterable[float]) -> None:
        """Remember these tracks' last times."""
        hashes = _hashes(keys), _hashes(list(map(_sensor_of, keys)))
        new = np.array([*hashes, list(times), list(map(math.ceil, touched))], np.int64)
        new = new[:, np.argsort(new[_KEY])]
        # A search finds the first of equal keys, which is the newest.
        self.ended = np.insert(self.ended, self.ended[_KEY].searchsorted(new[_KEY]), new, axis=1)

    def pieces(self) -> Iterator[pa.Table]:
        """Small tables of the state as it is now, however it changes while they are taken."""
        return _pieces(self.current.copy(), self.aside.copy(), self.ended)

    @classmethod
    def from_pieces(cls, pieces: Iterable[pa.Table]) -> "LiveTracks":
        tracks = cls()
        ended = [tracks.ended]
        for piece in pieces:
            if piece.column_names[0] == _ENDED[0]:
                ended.append(np.array([column.to_numpy() for column in piece.columns]))
            else:
                keys, *columns = (column.to_pylist() for column in piece.columns)
                shelf = getattr(tracks, piece.column_names[0])
                shelf.update(zip(keys, map(Track, *columns), strict=True))
        tracks.ended = np.concatenate(ended, axis=1)
        return tracks

    def _apply(self, release: Release, config: Config) -> Results:
        detections, gap = release.detections, gap_microseconds(config)
        codes, key_array = identify(detections)
        keys, times = key_array.to_pylist(), microseconds(detections)
        fars = _far_times(keys, release)
        for key, far in zip(keys, fars.tolist(), strict=True):
            if (track := self.current.get(key)) and track.time > far:
                self.aside[key] = self.current.pop(key)

        parting = np.full(len(keys), END_OF_TIME)  # From when each track's detections go aside.
        unusual = fars
        if self.aside:
            apart = [
                track.time - 1 if track else END_OF_TIME for track in map(self.aside.get, keys)
            ]
            unusual = np.minimum(fars, apart)
        if len(chosen := np.unique(codes[times > unusual[codes]])):
            order = np.lexsort((times, codes))
            starts = codes[order].searchsorted([chosen, chosen + 1])
            for code, start, stop in zip(chosen.tolist(), *starts, strict=True):
                parting[code] = self._parting(keys[code], times[order[start:stop]], fars[code], gap)
        goes_aside = times >= parting[codes]

        is_late = (times <= self._last_times(keys, fars)[codes]) & ~goes_aside
        if is_late.any():
            message = "Its track had already ended with a later one."
            yield REJECTED, reject(detections.filter(is_late), "late", message)
        for shelf, wanted in (self.current, ~(goes_aside | is_late)), (self.aside, goes_aside):
            if wanted.all():
                yield from _filter(shelf, keys, detections, release.busy, config)
            elif wanted.any():
                own = key_array.take(np.unique(codes[wanted])).to_pylist()
                yield from _filter(shelf, own, detections.filter(wanted), release.busy, config)
        for code in np.flatnonzero(parting < END_OF_TIME).tolist():
            if self.aside[key := keys[code]].time <= fars[code]:
                self.current.pop(key, None)
                self.current[key] = self.aside.pop(key)

    def _parting(self, key: str, times: Indices, far: int, gap: int) -> int:
        """The first of a track's times that starts a segment, and is apart from the clock."""
        last = self.current[key].time if key in self.current else NEVER
        firsts = times[np.diff(np.maximum(times, last), prepend=last) > gap]
        if key in self.aside and times[-1] >= self.aside[key].time:
            follower = times[times >= self.aside[key].time][0]
            if follower in firsts:
                return int(follower)
            del self.aside[key]  # The current track has caught up with it.
        if not (firsts > far).any():
            return END_OF_TIME
        self.aside.pop(key, None)
        return int(firsts[firsts > far][0])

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

    def _end_idle(self, release: Release, max_gap: float) -> None:
        long_ago = release.busy - max_gap - REMEMBER_SECONDS
        stale = itertools.takewhile(
            lambda each: each[1].touched < release.stale, self.current.items()
        )
        over = {
            key: track
            for key, track in stale
            if track.time < release.sensors.get(_sensor_of(key), _UNKNOWN).over
            or track.touched < long_ago
        }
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
    shelf: Shelf, keys: list[str], detections: pa.Table, busy: float, config: Config
) -> Results:
    tracks = Tracks.from_records([(key, shelf[key].record) for key in keys if key in shelf])
    for step in advance_in_parts(tracks, detections, END_OF_TIME, config, keep_idle=True):
        for key, time, record in step.tracks.to_records() if len(step.tracks) else ():
            # A track whose detections are all late keeps its age, and so is forgotten in the end.
            if (before := shelf.get(key)) is None or before.record != record:
                shelf.pop(key, None)
                shelf[key] = Track(time, busy, record)
        yield ESTIMATES, step.estimates
        yield REJECTED, step.rejected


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
    length, _, rest = key.partition(":")
    return rest.encode()[: int(length)].decode()


def _hashes(texts: list[str]) -> Indices:
    return stable_hashes(pa.array(texts, pa.string())).view(np.int64)
