"""Hands CAT001's truncated times, and CAT002's whole ones, to `times.truncated`."""

import numpy as np

from trackbeam.arrays import Floats
from trackbeam.formats.asterix.uaps import (
    ABSENT,
    CATEGORY,
    KIND,
    RECORD,
    SENSOR,
    SHORT_TIME,
    TIME,
    Rows,
)
from trackbeam.times.truncated import complete
from trackbeam.times.units import DAY_SECONDS, TICKS_A_SECOND


def new_references() -> Rows:
    """For each SAC/SIC (and last, for none) its latest whole time, in ticks."""
    return np.full((1 << 16) + 1, ABSENT, np.int32)


def restore_times(rows: Rows, arrivals: Floats, references: Rows, wait: bool) -> int:
    """Fill in TIME for CAT001 rows, and give how many leading rows are done.

    With `wait`, rows from the first one that needs a later service message are not done:
    offer them again with more behind them.
    """
    relevant = np.flatnonzero((rows[:, CATEGORY] <= 2) & (rows[:, KIND] == RECORD))
    if not len(relevant):
        return len(rows)
    sensors, short = rows[relevant, SENSOR], rows[relevant, SHORT_TIME]
    is_whole = rows[relevant, CATEGORY] == 2
    times = np.where(is_whole, rows[relevant, TIME], ABSENT).astype(np.int32)
    ticks = arrivals[relevant] % DAY_SECONDS * TICKS_A_SECOND
    clock = np.nan_to_num(ticks, nan=ABSENT).astype(np.int32)
    done = complete(times, is_whole, short, sensors, clock, references, new_references(), wait)
    rows[relevant[:done], TIME] = times[:done]
    return int(relevant[done]) if done < len(relevant) else len(rows)
