"""Keeps a job's watcher informed.

A runner calls `note` after each attempt to read or publish, and `report` after each step. The
reporter passes on a fresh status every time, but each notice, warning and outage only once.
"""

import copy
import time

from trackbeam.errors import TrackbeamError
from trackbeam.output.summary import Tally
from trackbeam.queues.interface import FIRST_CONTACT_SECONDS
from trackbeam.schema.lateness import late_advice
from trackbeam.streaming.job import StreamJob
from trackbeam.streaming.status import Status, Vitals, Watcher
from trackbeam.tracking.learnt import Calibration

_JUDGING_SECONDS = 5.0  # Looking for warnings costs too much to do at every step.


class Reporter:
    def __init__(self, job: StreamJob, watcher: Watcher, earlier: Tally) -> None:
        """`earlier` is the tally that the job resumes from, whose news has been told."""
        self._config, self._watcher = job.config, watcher
        self._news = {"read": f"Reading {job.source}.", "publish": f"Publishing to {job.publish}."}
        self._judged = time.monotonic()
        self._first_tried: dict[str, float] = {}
        self._at_start = _snapshot(earlier)
        self._told = {*earlier.notices, *earlier.examples, *late_advice(earlier.lateness)}
        self._calibration: Calibration = {}  # As last told.
        self._has_had_answer = set(self._news) if earlier.read else set()
        # For each task, its trouble when last noted, and whether that was an outage.
        self._troubles: dict[str, tuple[str | None, bool]] = {}
        watcher.update(Status(self._at_start, self._at_start))  # Counters must not dip to zero.

    def note(self, task: str, trouble: object, is_outage: bool) -> None:
        """Note how "read" or "publish" went. Trouble that is no outage is a missing topic."""
        trying = time.monotonic() - self._first_tried.setdefault(task, time.monotonic())
        if not is_outage:
            self._has_had_answer.add(task)
        elif task not in self._has_had_answer and trying > FIRST_CONTACT_SECONDS:
            raise TrackbeamError(str(trouble))  # The address is more likely mistyped than down.
        before = self._troubles.get(task)
        self._troubles[task] = str(trouble) if trouble else None, is_outage
        # An outage's wording changes while it lasts, so only a change of kind is news.
        if before and (bool(before[0]), before[1]) == (bool(trouble), is_outage):
            return
        if trouble:
            self._watcher.warn(f"{trouble} Waiting for it.")
        else:
            self._watcher.notice(self._news[task])

    def pass_on(self, notices: list[str]) -> None:
        """Tell these, and empty the list."""
        while notices:
            self._watcher.notice(notices.pop(0))

    def report(self, tally: Tally, vitals: Vitals, is_last: bool = False) -> None:
        news = {notice: notice for notice in tally.notices}
        news |= {why: f"First `{why}` row: {example}" for why, example in tally.examples.items()}
        if is_last or time.monotonic() - self._judged >= _JUDGING_SECONDS:
            self._judged = time.monotonic()
            news |= {warning: warning for warning in tally.all_warnings(self._config)}
        for key, text in news.items():
            if key not in self._told:
                self._told.add(key)
                self._watcher.warn(text)
        if tally.calibration != self._calibration:
            self._watcher.calibrated(
                {s: new for s, new in tally.calibration.items() if new != self._calibration.get(s)}
            )
            self._calibration = copy.deepcopy(tally.calibration)
        outage = next((text for text, is_outage in self._troubles.values() if is_outage), None)
        self._watcher.update(Status(_snapshot(tally), self._at_start, vitals, outage, True))


def _snapshot(tally: Tally) -> Tally:
    """A copy that the job's later counting leaves alone."""
    return Tally(**{name: copy.copy(value) for name, value in vars(tally).items()})
