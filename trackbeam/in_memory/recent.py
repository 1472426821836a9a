"""What `Tracker` keeps of the estimates that it has given out.

It needs each track's last one to predict from, and counts of the signs that a unit or a sigma is
wrong. Working those out costs as much as filtering a scan, so estimates are first left to gather.
"""

from collections import Counter
from collections.abc import Collection

import numpy as np
import pyarrow as pa

from trackbeam.arrays import Indices
from trackbeam.config import Config
from trackbeam.schema.columns import value_counts
from trackbeam.schema.detections import join_rows, microseconds
from trackbeam.tracking.fast_tracks import added_signs
from trackbeam.tracking.gaps import gap_microseconds, gap_of_key
from trackbeam.tracking.judgement import signs_of, verdicts
from trackbeam.tracking.keys import estimates_key, identify_estimates

# A minute or two of a busy radar. Holding this many estimates takes 5 MB. Each table takes 15 kB.
_ROWS_PER_REVIEW, _TABLES_PER_REVIEW = 16_384, 2048
_ROWS_AT_FIRST = 256  # Early reviews come sooner, so that a quiet feed gets its warnings too.


class RecentEstimates:
    def __init__(self, config: Config, latest: pa.Table, rows_since_review: int = 0) -> None:
        self._config = config
        self._latest = latest  # Each track's last estimate, up to the gathered table `_folded`.
        self._gathered: list[pa.Table] = []
        self._folded = 0
        self.rows_since_review = rows_since_review
        self._statuses: Counter[str] = Counter()
        self._signs: Counter[str] = Counter()
        self._first_time: int | None = None

    def add(self, estimates: pa.Table) -> None:
        if len(estimates):
            self._gathered.append(estimates)
            self.rows_since_review += len(estimates)

    @property
    def needs_review(self) -> bool:
        due = min(max(self._statuses.total(), _ROWS_AT_FIRST), _ROWS_PER_REVIEW)
        return self.rows_since_review >= due or len(self._gathered) >= _TABLES_PER_REVIEW

    def latest(self, *newer: pa.Table) -> pa.Table:
        """Each track's last estimate, sorted by track."""
        self._latest = _last_of_each([self._latest, *self._gathered[self._folded :]], self._config)
        self._folded = len(self._gathered)
        return _last_of_each([self._latest, *newer], self._config)

    def alive_at(self, time: int, running: pa.StringArray, newer: pa.Table) -> pa.Table:
        """The last estimates of the running tracks that are within their gap of this time."""
        latest = self.latest(newer)
        return latest.filter(
            abs(microseconds(latest) - time) <= _gaps(latest, running, self._config)
        )

    def cast(self, kept: pa.Schema) -> None:
        """Give kept columns the wider types that later estimates will have."""

        def widened(table: pa.Table) -> pa.Table:
            return table.cast(
                pa.schema(kept.field(f.name) if f.name in kept.names else f for f in table.schema)
            )

        self._latest, self._gathered = widened(self._latest), list(map(widened, self._gathered))

    def review(
        self, live_keys: pa.StringArray, calibrated: Collection[str], config: Config
    ) -> list[str]:
        """Forget the estimates of all other tracks, and return the warnings that now hold."""
        self.rows_since_review = 0
        if not self._gathered:
            return []
        gathered = join_rows(self._gathered).combine_chunks()
        latest = _last_of_each([self._latest, gathered], config)
        self._latest = latest.filter(_gaps(latest, live_keys, config) >= 0)
        self._gathered, self._folded = [], 0
        self._statuses += value_counts(gathered["status"])
        self._signs = added_signs(self._signs, signs_of(gathered, calibrated))
        time = int(np.median(microseconds(gathered)))
        self._first_time = time if self._first_time is None else self._first_time
        is_under_way = time - self._first_time > gap_microseconds(config)
        return list(verdicts(self._signs, self._statuses, config, is_under_way))


def _last_of_each(tables: list[pa.Table], config: Config) -> pa.Table:
    """The first table is sorted by track, and has one row for each."""
    if not any(map(len, tables[1:])):
        return tables[0]
    estimates = join_rows(tables)
    codes, keys = identify_estimates(estimates, config)
    last = np.zeros(len(keys), np.int64)
    np.maximum.at(last, codes, np.arange(len(codes)))
    return estimates.take(last)


def _gaps(estimates: pa.Table, keys: pa.StringArray, config: Config) -> Indices:
    """The longest gap of each estimate's track, or -1 if that has none of these keys."""
    if not len(estimates):
        return np.zeros(0, np.int64)
    gaps = {estimates_key(key): gap_of_key(key, config) for key in keys.to_pylist()}
    codes, own_keys = identify_estimates(estimates, config)
    return np.array([gaps.get(key, -1) for key in own_keys.to_pylist()])[codes]
