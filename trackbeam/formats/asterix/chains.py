"""Tells apart the tracks to which a radar's two processing chains give one number.

The chain that had the number first keeps it as its id. The other's track is set apart only if it
is somewhere else, since chains may also share their numbers, or send copies of each other's plots.
"""

import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from trackbeam.arrays import Floats, Indices, Mask
from trackbeam.formats.asterix import uaps
from trackbeam.formats.asterix.fields import Fields
from trackbeam.formats.asterix.texts import encoded
from trackbeam.times.units import SECOND

_ALIVE = 120.0  # Seconds after its last report for which a track holds its number.
# How far apart two reports of one target may be: metres, and more for each second between them.
_IN_THE_AIR, _ON_THE_SURFACE = (1000.0, 400.0), (100.0, 100.0)


class _Report(NamedTuple):
    time: float
    x: float
    y: float
    ends_track: bool
    clashes: bool


class Chains:
    """Remembers each numbered track's last report. `state` is from `to_list`."""

    def __init__(self, state: Iterable[list[Any]] = ()) -> None:
        # A key has the bits of the sensor, then of the number, then one for the chain.
        # A value is a _Report, but as a plain tuple, which is far quicker to make.
        self._last: dict[int, tuple[Any, ...]] = {key: tuple(report) for key, *report in state}
        self._apart = {key for key, report in self._last.items() if _Report(*report).clashes}

    def to_list(self) -> list[list[Any]]:
        """The state as JSON values, less the tracks that are long over."""
        # Not the newest time, which may be corrupt.
        latest = {key >> 17: time for key, (time, *_) in self._last.items()}
        return [
            [key, *report]
            for key, report in self._last.items()
            if abs(report[0] - latest[key >> 17]) <= 5 * _ALIVE
        ]

    def clashes(
        self, plots: Fields, micros: Indices, ranges: Floats, azimuths: Floats, usable: Mask
    ) -> Mask:
        """Which of the `usable` plots, taken in order, have a number that is another track's."""
        numbers, flags = plots.track_numbers(), plots.flags
        rows = np.flatnonzero(usable & (numbers != uaps.ABSENT))
        keys = plots.column(uaps.SENSOR).astype(np.int64) << 17 | numbers << 1 | flags.second_chain
        distinct = encoded(keys[rows])
        codes, present = distinct.indices.to_numpy(), distinct.dictionary.to_numpy()
        known = np.concatenate([present, np.fromiter(self._last, np.int64, len(self._last))])
        is_contested = np.isin(present ^ 1, known) | np.isin(present, list(self._apart))

        def reports(chosen: Indices) -> list[list[Any]]:
            distances, angles = (
                np.nan_to_num(ranges[chosen]),
                np.radians(np.nan_to_num(azimuths[chosen])),
            )
            x, y = distances * np.sin(angles), distances * np.cos(angles)
            columns = keys[chosen], micros[chosen] / SECOND, x, y, flags.ends_track[chosen]
            return [column.tolist() for column in columns]

        # Of a track that has its number to itself, as most do, only the last report matters.
        last = np.zeros(len(present), np.int64)
        last[codes] = rows
        alone, *values = reports(np.sort(last[~is_contested]))
        for key in self._last.keys() & alone:
            del self._last[key]  # The dictionary stays in the order of the reports.
        self._last.update(zip(alone, zip(*values, itertools.repeat(False)), strict=True))

        clashing = np.zeros(len(numbers), bool)
        if is_contested.any():
            rows = rows[is_contested[codes]]
            on_surface = (plots.column(uaps.CATEGORY)[rows] == 10).tolist()
            clashing[rows] = list(map(self._follow, on_surface, *reports(rows)))
        return clashing

    def _follow(
        self, on_surface: bool, key: int, time: float, x: float, y: float, ends_track: bool
    ) -> bool:
        own, other = self._alive(key, time), self._alive(key ^ 1, time)
        if own and (own.clashes or ends_track):  # An end need not have a position.
            clashes = own.clashes
        elif other and not other.clashes:
            margin, speed = _ON_THE_SURFACE if on_surface else _IN_THE_AIR
            clashes = math.hypot(x - other.x, y - other.y) > margin + speed * abs(time - other.time)
        else:
            clashes = False
        self._last.pop(key, None)
        (self._apart.add if clashes else self._apart.discard)(key)
        self._last[key] = _Report(time, x, y, ends_track, clashes)
        return clashes

    def _alive(self, key: int, time: float) -> _Report | None:
        report = _Report(*self._last[key]) if key in self._last else None
        # A copy of a track's last report is still of that track.
        is_alive = report and abs(time - report.time) <= (0 if report.ends_track else _ALIVE)
        return report if is_alive else None
