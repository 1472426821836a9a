"""The plots of a long recording that `calibrate` lays beside a reference."""

import numpy as np
import pyarrow as pa

from trackbeam.calibration.identities import names_in
from trackbeam.calibration.reference import LONGEST_GAP_S, ReferenceLog
from trackbeam.calibration.sample import sample_of
from trackbeam.schema.detections import DETECTIONS, join_rows, microseconds
from trackbeam.times.times_of_day import DATED
from trackbeam.times.units import DAY_MICROS, SECOND

_ROWS = 100_000  # Of each radar, in each of the three groups.


class MatchingSample:
    """Three groups are sampled apart, so that a short log of a few targets is not crowded out.

    They are the plots of the reference's time that have a name in it, the other plots of its time,
    and the plots of other times, which may show that a clock is out.
    """

    def __init__(self, log: ReferenceLog, fuse_by: str | None) -> None:
        self._log, self._fuse_by = log, fuse_by
        self._groups = [DETECTIONS.empty_table()] * 3

    def add(self, detections: pa.Table) -> None:
        is_named = np.zeros(len(detections), bool)
        for names in names_in(detections, self._fuse_by).values():
            is_named |= self._log.directory.knows(names)
        times, (first, last) = microseconds(detections), self._log.span
        margin = round(LONGEST_GAP_S * SECOND)
        since = times - first + margin
        since = np.where(np.minimum(times, first) < DATED * SECOND, since % DAY_MICROS, since)
        is_during = (since >= 0) & (since <= last - first + 2 * margin)
        for at, is_own in enumerate([is_during & is_named, is_during & ~is_named, ~is_during]):
            if is_own.any():
                self._groups[at] = _sampled(
                    join_rows([self._groups[at], detections.filter(is_own)])
                )

    def rows(self) -> pa.Table:
        return join_rows(self._groups)


def _sampled(detections: pa.Table) -> pa.Table:
    """With all their columns, which `sample_of` does not keep."""
    if len(detections) <= _ROWS:
        return detections
    at = detections.column_names.index("place")
    numbered = detections.set_column(at, "place", [np.arange(len(detections))])
    return detections.take(sample_of(numbered, _ROWS)["place"])
