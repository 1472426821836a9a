"""Tells apart the tracks to which a radar's two processing chains give one number.

The chain that had the number first keeps it as its id. The other's track is set apart only if it
is somewhere else, since chains may also share their numbers, or send copies of each other's plots.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from trackbeam.arrays import Floats, Mask
from trackbeam.formats.asterix import uaps
from trackbeam.formats.asterix.fields import Fields, encoded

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
        self._last = {key: _Report(*report) for key, *report in state}

    def to_list(self) -> list[list[Any]]:
        """The state as JSON values, less the tracks that are long over."""
        # Not the newest time, which may be corrupt.
        latest = {key >> 17: report.time for key, report in self._last.items()}
        return [
            [key, *report]
            for key, report in self._last.items()
            if abs(report.time - latest[key >> 17]) <= 5 * _ALIVE
        ]

    def clashes(
        self, plots: Fields, seconds: Floats, ranges: Floats, azimuths: Floats, usable: Mask
    ) -> Mask:
        """Which of the `usable` plots, taken in order, have a number that is another track's."""
        numbers = plots.track_numbers()
        clashing = np.zeros(len(numbers), bool)
        rows = np.flatnonzero(usable & (numbers != uaps.ABSENT))
        sensors = plots.column(uaps.SENSOR).astype(np.int64)
        keys = (sensors << 17 | numbers << 1 | plots.flags.second_chain)[rows]
        distinct = encoded(keys)
        codes, present = distinct.indices.to_numpy(), distinct.dictionary.to_pylist()
        known = {*self._last, *present}
        contested = np.array(
            [
                key ^ 1 in known or (key in self._last and self._last[key].clashes)
                for key in present
            ],
            bool,
        )
        # Of a track that has its number to itself, as most do, only the last report matters.
        followed, last = contested[codes], np.zeros(len(present), int)
        last[codes] = np.arange(len(codes))
        followed[last] = True
        rows, keys = rows[followed], keys[followed]

        plots = plots.take(rows)
        ranges, azimuths = ranges[rows], np.radians(azimuths[rows])
        columns = (
            keys,
            plots.column(uaps.CATEGORY) == 10,
            seconds[rows],
            np.nan_to_num(ranges * np.sin(azimuths)),
            np.nan_to_num(ranges * np.cos(azimuths)),
            plots.flags.ends_track,
        )
        reports = zip(*(column.tolist() for column in columns), strict=True)
        clashing[rows] = [self._follow(*report) for report in reports]
        return clashing

    def _follow(
        self, key: int, on_surface: bool, time: float, x: float, y: float, ends_track: bool
    ) -> bool:
        own, other = self._alive(key, time), self._alive(key ^ 1, time)
        if own and (own.clashes or ends_track):  # An end need not have a position.
            clashes = own.clashes
        elif other and not other.clashes:
            margin, speed = _ON_THE_SURFACE if on_surface else _IN_THE_AIR
            clashes = math.hypot(x - other.x, y - other.y) > margin + speed * abs(time - other.time)
        else:
            clashes = False
        self._last.pop(key, None)  # The dictionary stays in the order of the reports.
        self._last[key] = _Report(time, x, y, ends_track, clashes)
        return clashes

    def _alive(self, key: int, time: float) -> _Report | None:
        report = self._last.get(key)
        # A copy of a track's last report is still of that track.
        is_alive = report and abs(time - report.time) <= (0 if report.ends_track else _ALIVE)
        return report if is_alive else None
