"""Lets the readers of a batch of messages date their times of day in the order of the messages.

A time's day can depend on the times before it. But a batch is not read in order: each format, and
each layout of JSON, is read at once, for speed. So `BatchClock` notes what every reader asks. If
they asked out of order, it works the days out again in order, and on the rare occasion that one
then differs, the batch is read a second time with those answers.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from trackbeam.arrays import Floats, Indices, Mask
from trackbeam.times.stamped_days import StampedDays
from trackbeam.times.times_of_day import DATED, NO_TIME, DayClock
from trackbeam.times.units import SECOND

_UNDATED = (
    "The messages have times of day, and the broker's times do not tell the day, so they start on "
    "1970-01-01; a new job with --date would set it."
)


class _Question(NamedTuple):
    """Times of day that one reader wanted dated, and what it was told."""

    seconds: Floats
    sensors: pa.Array | None
    stamps: Floats
    messages: Indices  # The index in the batch of each time's message.
    rows: Indices  # These order the times of one message.
    answer: Indices


class BatchClock(DayClock):
    """For one batch. `stamps` are NaN where unknown; `are_old` is as for `StampedDays.stamped`."""

    def __init__(
        self, days: StampedDays, offsets: Sequence[int], stamps: Floats, are_old: Mask, source: str
    ) -> None:
        super().__init__(days.date)
        self.days, self._before, self._source = days.copy(), days, source
        self._offsets, self._stamps, self._are_old = offsets, stamps, are_old
        self._asking: tuple[Indices, Sequence[int] | None] = np.zeros(0, np.int64), None
        self._questions: list[_Question] = []
        self._answers: list[Indices] = []

    def for_rows(self, rows: Indices, places: Sequence[int] | None = None) -> DayClock:
        self._asking = rows, places
        return self

    def timestamps(
        self,
        seconds: Floats,
        sensors: pa.Array | pa.ChunkedArray | None = None,
        source: str = "the input",
        in_order: bool = True,
        utc_offsets: Callable[[Floats], Floats] | None = None,
    ) -> Indices:
        if self._answers:
            return self._answers.pop(0)
        rows, places = self._asking
        messages = np.searchsorted(self._offsets, rows if places is None else np.take(places, rows))
        stamps = self._stamps[messages]
        if utc_offsets:
            stamps = stamps + utc_offsets(stamps)
        answer = self.days.stamped(seconds, sensors, stamps, self._are_old[messages], self._source)
        self._questions.append(_Question(seconds, sensors, stamps, messages, rows, answer.copy()))
        return answer

    def put_in_order(self) -> bool:
        """Settles `days`. Says whether any answer was wrong, so that the readers must ask again."""
        if len(self._questions) < 2:
            return False
        seconds, sensors, stamps, messages, rows, given = zip(*self._questions, strict=True)
        names = pa.concat_arrays(list(map(_names, sensors, map(len, seconds))))
        order = np.lexsort((np.concatenate(rows), np.concatenate(messages)))
        self.days, right = self._before.copy(), np.empty(len(order), np.int64)
        right[order] = self.days.stamped(
            np.concatenate(seconds)[order],
            names.take(order),
            np.concatenate(stamps)[order],
            self._are_old[np.concatenate(messages)[order]],
            self._source,
        )
        if np.array_equal(right, np.concatenate(given)):
            return False
        self._answers = np.split(right, np.cumsum(list(map(len, seconds)))[:-1])
        self._questions = [
            each._replace(answer=answer)
            for each, answer in zip(self._questions, self._answers, strict=True)
        ]
        return True

    def notices(self) -> tuple[str, ...]:
        """Without a file's advice to use --date, as a stream has its own notice of a step back."""
        found = tuple(each for each in self.days.take_notices() if "--date" not in each)
        answers = (each.answer[each.answer != NO_TIME] for each in self._questions)
        is_undated = self.date is None and any((each < DATED * SECOND).any() for each in answers)
        return found + (_UNDATED,) * is_undated


def _names(sensors: pa.Array | None, length: int) -> pa.Array:
    return pa.nulls(length, pa.string()) if sensors is None else sensors.cast(pa.string())
