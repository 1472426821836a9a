"""Sorted estimates as lines on the Earth: one for each segment, however long it is."""

import itertools
import math
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from trackbeam.arrays import Floats
from trackbeam.formats.motion import best_height, numbers
from trackbeam.schema.columns import run_starts
from trackbeam.schema.detections import microseconds

KEY = ("sensor_id", "track_id", "segment_start")
# What is read, where the rows have it.
COLUMNS = (*KEY, "time", "longitude_deg", "latitude_deg", "z_m", "height_m", "vz_mps", "callsign")
FUSED_COLUMNS = (*COLUMNS, "identity", "sensors")
VERTEX = np.dtype([("time", "i8"), ("longitude", "f8"), ("latitude", "f8"), ("height", "f8")])
_CHUNK_BYTES = VERTEX.itemsize << 15  # A longer segment spills to disk.
_MOST_CALLSIGNS = 100  # Only the commonest are remembered, so that memory is bounded.


class _Stretch(NamedTuple):
    """The rows that one segment has in one table."""

    key: tuple[str, str, int]
    vertices: NDArray
    climb_rates: Floats
    callsigns: list[str | None]
    fused: pa.Table | None  # The sensors of a track that has several, and a fused one's identity.


class Segment:
    """One line. Its vertices wait in `store`, which may be on disk, until all have been seen.

    A file gives a line's properties, such as its greatest height, before its vertices.
    """

    def __init__(self, key: tuple[str, str, int], store: IO[bytes]) -> None:
        self.sensor_id, self.track_id, self._segment_start = key
        self.estimates = 0
        self.is_cut = False  # Whether it crosses the antimeridian.
        self._store = store
        self._callsigns: Counter[str] = Counter()
        self._start = 0
        self._last = np.zeros(0, VERTEX)
        self._first_height, self._lowest, self._highest = np.nan, np.inf, -np.inf
        self._least_climb, self._most_climb = np.inf, -np.inf
        self._identities: Counter[str] | None = None  # Only a fused target has them.
        self._sensors: set[str] | None = None  # So has a track of several sensors.
        store.seek(0)
        store.truncate()

    def add(self, stretch: _Stretch) -> None:
        vertices = stretch.vertices
        if not self.estimates:
            self._start = vertices["time"][0]
        self.estimates += len(vertices)
        self._store.write(vertices.tobytes())
        self.is_cut = self.is_cut or len(_crossings(_after(self._last, vertices))) > 0
        self._last = vertices[-1:]
        if len(heights := vertices["height"][~np.isnan(vertices["height"])]):
            self._first_height = self._first_height if self.has_heights else heights[0]
            self._lowest = min(self._lowest, heights.min())
            self._highest = max(self._highest, heights.max())
        self._least_climb = np.fmin.reduce(stretch.climb_rates, initial=self._least_climb)
        self._most_climb = np.fmax.reduce(stretch.climb_rates, initial=self._most_climb)
        if stretch.fused is not None:
            sensors = pc.list_flatten(stretch.fused["sensors"]).unique().to_pylist()
            self._sensors = {*(self._sensors or ()), *sensors}
        if stretch.fused is not None and "identity" in stretch.fused.column_names:
            self._identities = self._identities or Counter()
            self._identities.update(filter(None, stretch.fused["identity"].to_pylist()))
        self._callsigns.update(filter(None, stretch.callsigns))
        if len(self._callsigns) > 2 * _MOST_CALLSIGNS:
            self._callsigns = Counter(dict(self._callsigns.most_common(_MOST_CALLSIGNS)))

    @property
    def has_heights(self) -> bool:
        return bool(self._lowest <= self._highest)

    def properties(self) -> dict[str, Any]:
        """The callsign is the commonest, as a garbled one is rare."""
        callsign = max(self._callsigns, key=self._callsigns.__getitem__, default=None)
        times = iso_times(np.array([self._segment_start, self._start, self._last["time"][0]]))
        names: dict[str, Any] = {"track_id": self.track_id, "sensor_id": self.sensor_id}
        sensors = sorted(self._sensors or ())
        if self._identities is not None:
            identity = max(self._identities, key=self._identities.__getitem__, default=None)
            names = {"target_id": self.track_id, "identity": identity, "sensors": sensors}
        elif self._sensors is not None:
            names = {"track_id": self.track_id, "sensors": sensors}
        extremes = {
            "min_height_m": self._lowest,
            "max_height_m": self._highest,
            "min_vz_mps": self._least_climb,
            "max_vz_mps": self._most_climb,
        }
        return {
            "name": callsign or self.track_id,
            **names,
            "callsign": callsign,
            **dict(zip(("segment_start", "start_time", "end_time"), times, strict=True)),
            "estimates": self.estimates,
            **{
                it: round(float(at), 2) if math.isfinite(at) else None
                for it, at in extremes.items()
            },
        }

    def chunks(self) -> Iterator[tuple[bool, NDArray]]:
        """The vertices in chunks, each with whether it begins a new line at the antimeridian."""
        self._store.seek(0)
        before, height = np.zeros(0, VERTEX), self._first_height
        while content := self._store.read(_CHUNK_BYTES):
            vertices = np.frombuffer(content, VERTEX).copy()
            if self.has_heights:
                vertices["height"] = _filled(vertices["height"], height)
                height = vertices["height"][-1]
            yield from _cut(before, vertices) if self.is_cut else [(False, vertices)]
            before = vertices[-1:]

    def coordinates(self, vertices: NDArray) -> Floats:
        """Longitude, latitude and any height, to about a centimetre."""
        columns = [vertices["longitude"].round(7), vertices["latitude"].round(7)]
        if self.has_heights:
            columns.append(vertices["height"].round(2))
        return np.column_stack(columns)


def of(pieces: Iterable[pa.Table], scratch: str) -> Iterator[Segment]:
    """The segments of rows sorted by KEY and time. Each is valid only until the next one."""
    with tempfile.SpooledTemporaryFile(_CHUNK_BYTES, dir=scratch) as store:
        stretches = itertools.chain.from_iterable(map(_stretches, pieces))
        for key, group in itertools.groupby(stretches, key=lambda stretch: stretch.key):
            segment = Segment(key, store)
            for stretch in group:
                segment.add(stretch)
            yield segment


def iso_times(times_us: NDArray) -> list[str]:
    return list(np.datetime_as_string(times_us.astype("M8[us]"), timezone="UTC").tolist())


def _stretches(piece: pa.Table) -> Iterator[_Stretch]:
    vertices = np.empty(len(piece), VERTEX)
    vertices["time"] = microseconds(piece)
    vertices["longitude"], vertices["latitude"] = piece["longitude_deg"], piece["latitude_deg"]
    vertices["height"], climb_rates = best_height(piece), numbers(piece, "vz_mps")
    joint = [name for name in ("identity", "sensors") if name in piece.column_names]
    fused = piece.select(joint) if joint else None
    keys = [piece["sensor_id"], piece["track_id"], piece["segment_start"].cast(pa.int64())]
    starts = run_starts(*keys).tolist()
    names = zip(*(key.take(starts).to_pylist() for key in keys), strict=True)
    callsigns = piece["callsign"].to_numpy().tolist()
    for name, start, end in zip(names, starts, [*starts[1:], len(piece)], strict=True):
        own = slice(start, end)
        yield _Stretch(name, vertices[own], climb_rates[own], callsigns[own], fused and fused[own])


def _after(before: NDArray, vertices: NDArray) -> NDArray:
    return np.concatenate([before, vertices]) if len(before) else vertices


def _filled(heights: Floats, before: float) -> Floats:
    """Each unknown height replaced by the last known one."""
    if not (unknown := np.isnan(heights)).any():
        return heights
    last_known = np.maximum.accumulate(np.where(unknown, -1, np.arange(len(heights))))
    return np.append(heights, before)[last_known]


def _crossings(vertices: NDArray) -> NDArray:
    """The vertices whose next one is beyond the antimeridian."""
    longitude = vertices["longitude"]
    return (np.abs(longitude[1:] - longitude[:-1]) > 180).nonzero()[0]


def _cut(before: NDArray, vertices: NDArray) -> Iterator[tuple[bool, NDArray]]:
    """End a line on the antimeridian, and begin another there, as RFC 7946 asks."""
    path, start = _after(before, vertices), len(before)
    for at in _crossings(path):
        here, there = path[at], path[at + 1]
        side = np.copysign(180.0, here["longitude"])
        step = there["longitude"] + 2 * side - here["longitude"]
        share = (side - here["longitude"]) / step if step else 0.0
        edge = np.array([here, here])
        edge["time"] += round(share * (there["time"] - here["time"]))
        for name in ("latitude", "height"):
            edge[name] += share * (there[name] - here[name])
        edge["longitude"] = side, -side
        yield False, np.concatenate([path[start : at + 1], edge[:1]])
        yield True, edge[1:]
        start = at + 1
    yield False, path[start:]
