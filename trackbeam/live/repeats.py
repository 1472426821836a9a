"""Deduplication, the first step of event time: recognising a detection that has come before.

Producers resend after a restart, and a redundant feed sends everything twice. Such repeats must be
taken out before they can move a clock, or three minutes sent again look like a clock reset.

A detection is known by its fingerprint, a 64-bit hash of what also makes two detections duplicates
in a batch run. The fingerprints are held in a few hash tables, called generations. New ones go
into the youngest. When that is full another is begun, and the oldest is forgotten whole.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from trackbeam.arrays import Indices, Mask
from trackbeam.compiled import compiled
from trackbeam.live.fingerprints import NO_FINGERPRINT, Fingerprints, fingerprints
from trackbeam.schema.detections import (
    microseconds,
)
from trackbeam.tracking.received import RECEIVED
from trackbeam.tracking.step import END_OF_TIME
from trackbeam.tracking.tracks import NEVER

STORED_FINGERPRINT = np.dtype("<u8")

REMEMBERED = 8_000_000  # At least this many of the latest: an hour at 2,000 a second, and a tenth.
_FULL_GENERATIONS = 5  # With more, less is forgotten at once, but a resend is slower to look up.
_FULLEST = 0.85  # The share of its slots that a generation may use, with searches still short.
_SLICES = 25  # Rows are taken in slices of this part of a generation, which may overfill by one.


class FingerprintLog(Protocol):
    """Where fingerprints are kept for a restart. They are numbered from 0 over the job's life."""

    def append(self, first: int, fingerprints: Fingerprints) -> None: ...

    def forget(self, before: int) -> None: ...

    def read(self) -> Iterable[tuple[int, Fingerprints]]:
        """Runs of fingerprints, each with the number of its first."""


@dataclass
class _Generation:
    slots: Fingerprints
    first: int  # The number of its first fingerprint.
    size: int = 0
    # The span of its detections' times. No other time need be looked up in it, so a live feed
    # seldom touches any generation but the youngest.
    earliest: int = END_OF_TIME
    latest: int = NEVER
    closing_time: int = NEVER  # A typical time among its last detections. `latest` may be wild.
    # Up to this time, it may know a detection by its values though it says what was received.
    # Releases that had no such column stored their fingerprints so.
    by_values_until: int = NEVER


class Deduplicator:
    """Remembers the latest detections. `state` is from `to_dict`, and `log` has the rest."""

    def __init__(
        self,
        state: Mapping[str, Any] | None = None,
        log: FingerprintLog | None = None,
        remembered: int = REMEMBERED,
    ) -> None:
        state, self._log = state or {}, log
        self._generation_size = math.ceil(remembered / _FULL_GENERATIONS)
        self._slice_rows = math.ceil(self._generation_size / _SLICES)
        # A repeat of a detection from before this time may go unrecognised.
        self.forgotten_until: int = state.get("forgotten_until", NEVER)
        self._generations = [
            self._generation(**{"by_values_until": each["latest"], **each})
            for each in state.get("generations", ())
        ]
        if log is not None and self._generations:
            self._load(log.read())

    def check(self, detections: pa.Table) -> Mask:
        """Which rows repeat an earlier one, here or in an earlier call. Remembers the others."""
        prints, times = fingerprints(detections), microseconds(detections)
        is_repeat = self._known_by_values(detections, times)
        for start in range(0, len(prints), self._slice_rows):
            rows = slice(start, start + self._slice_rows)
            self._check(prints[rows], times[rows], is_repeat[rows])
        return is_repeat

    def to_dict(self) -> dict[str, Any]:
        """All but the fingerprints, as JSON values."""
        generations = [
            {name: value for name, value in vars(each).items() if name != "slots"}
            for each in self._generations
        ]
        return {"forgotten_until": self.forgotten_until, "generations": generations}

    def to_table(self) -> pa.Table:
        """The fingerprints, for a caller that keeps no log."""
        held = [each.slots[each.slots != NO_FINGERPRINT] for each in self._generations]
        return pa.table({"fingerprint": pa.chunked_array(held, pa.uint64())})

    @classmethod
    def restored(
        cls, state: Mapping[str, Any], table: pa.Table, remembered: int = REMEMBERED
    ) -> "Deduplicator":
        """The one whose `to_dict` and `to_table` these were."""
        restored = cls(state, remembered=remembered)
        if restored._generations:
            restored._load([(restored._generations[0].first, table["fingerprint"].to_numpy())])
        return restored

    def _known_by_values(self, detections: pa.Table, times: Indices) -> Mask:
        """Which rows an earlier release remembered, under another fingerprint than today's."""
        is_known = np.zeros(len(times), bool)
        for generation in self._generations if RECEIVED in detections.column_names else ():
            if len(rows := np.flatnonzero(times <= generation.by_values_until)):
                found, prints = is_known[rows], fingerprints(detections.drop(RECEIVED).take(rows))
                _look_up(generation.slots, prints, found, False)
                is_known[rows] = found
        return is_known

    def _check(self, prints: Fingerprints, times: Indices, is_repeat: Mask) -> None:
        youngest = self._generation_with_room()
        earliest, latest = int(times.min()), int(times.max())
        for older in self._generations[:-1]:
            if earliest <= older.latest and latest >= older.earliest:
                rows = np.flatnonzero((times >= older.earliest) & (times <= older.latest))
                found = is_repeat[rows]
                _look_up(older.slots, prints[rows], found, False)
                is_repeat[rows] = found
        _look_up(youngest.slots, prints, is_repeat, True)
        if is_repeat.all():
            return
        prints, times = prints[~is_repeat], times[~is_repeat]
        if self._log is not None:
            self._log.append(youngest.first + youngest.size, prints)
        youngest.size += len(prints)
        youngest.earliest = min(youngest.earliest, int(times.min()))
        youngest.latest = max(youngest.latest, int(times.max()))
        youngest.closing_time = int(times[len(times) // 2])

    def _generation_with_room(self) -> _Generation:
        generations = self._generations
        if not generations:
            generations.append(self._generation(first=0))
        elif generations[-1].size >= self._generation_size:
            if len(generations) > _FULL_GENERATIONS:
                self.forgotten_until = generations.pop(0).closing_time
                if self._log is not None:
                    self._log.forget(before=generations[0].first)
            generations.append(self._generation(first=generations[-1].first + generations[-1].size))
        return generations[-1]

    def _generation(self, **stored: int) -> _Generation:
        most = max(self._generation_size + self._slice_rows, stored.get("size", 0))
        slots = 1 << math.ceil(math.log2(most / _FULLEST))
        return _Generation(np.zeros(slots, np.uint64), **stored)

    def _load(self, runs: Iterable[tuple[int, Fingerprints]]) -> None:
        loaded = [0] * len(self._generations)
        for first, run in runs:
            for index, generation in enumerate(self._generations):
                start = generation.first - first
                if len(own := run[max(start, 0) : max(start + generation.size, 0)]):
                    # Copied: numba would compile a second time for a read-only array.
                    _look_up(generation.slots, own.copy(), np.zeros(len(own), bool), True)
                    loaded[index] += len(own)
        for generation, count in zip(self._generations, loaded, strict=True):
            if count < generation.size:  # Part of the log is gone.
                self.forgotten_until = generation.closing_time


@compiled
def _look_up(slots: Fingerprints, prints: Fingerprints, is_found: Mask, adds: bool) -> None:
    """Search by linear probing for those not found yet. With `adds`, put in any that is absent."""
    last_slot = len(slots) - 1  # All ones, as the length is a power of two.
    for row in range(len(prints)):
        if is_found[row]:
            continue
        at = np.int64(prints[row] & np.uint64(last_slot))
        while slots[at] != NO_FINGERPRINT and slots[at] != prints[row]:
            at = (at + 1) & last_slot
        if slots[at] != NO_FINGERPRINT:
            is_found[row] = True
        elif adds:
            slots[at] = prints[row]
