"""Tells times written as hhmmss, such as 145800.00, from counts of seconds."""

import numpy as np
import pyarrow as pa

from trackbeam.arrays import Floats
from trackbeam.formats.tables import cells
from trackbeam.formats.tables.times import seconds_of_hhmmss
from trackbeam.times.units import DAY_SECONDS

_LONG_RUN = 10_000  # Below this, round counts of seconds often pass for hhmmss by chance.


def hhmmss_advice(column: pa.Array, mark: str | None, ids: pa.Array, is_dated: bool) -> str | None:
    """The end of a sentence, if numbers of no stated unit are probably a clock's digits."""
    if pa.types.is_temporal(column.type):
        return None
    values = cells.read_numbers(column, mark)[0]
    as_clock = seconds_of_hhmmss(values)
    valid = ~np.isnan(as_clock)
    # As seconds, four values in ten would be impossible; a few may be a receiver's glitches.
    if not valid.any() or valid.sum() < 0.98 * np.isfinite(values).sum():
        return None
    values, as_clock = values[valid], as_clock[valid]
    is_past_midnight = is_dated and values.max() > DAY_SECONDS
    if not (is_past_midnight or _skips_at_minutes(values, as_clock, ids.filter(valid))):
        minutes = len(np.unique(values // 100))
        is_padded = column.type == pa.string() and cells.matches(column, r"^\s*0\d{5}\b").any()
        is_varied = len(np.unique(values % 100 // 1)) >= 15 and values.max() >= _LONG_RUN
        if not ((is_padded and values.max() >= 100) or (minutes >= 20 and is_varied)):
            return None
    example = f"{values.max():09.2f}".removesuffix(".00")
    return (
        f"such as {example} that look like hhmmss ({example[:2]}:{example[2:4]}:{example[4:]}): "
        "add --time-unit hhmmss, or --time-unit s if they do count seconds."
    )


def _skips_at_minutes(values: Floats, as_clock: Floats, ids: pa.Array) -> bool:
    """Whether tracks that are steady by the clock would, in seconds, pause as minutes turn."""
    tracks = ids.dictionary_encode(null_encoding="encode").indices.to_numpy()
    order = np.lexsort((values, tracks))
    counted, clocked = np.diff(values[order]), np.diff(as_clock[order])
    steps = (np.diff(tracks[order]) == 0) & (clocked > 0)
    if steps.sum() < 2:
        return False
    counted, clocked = counted[steps], clocked[steps]
    usual = [np.quantile(each, 0.5, method="lower") for each in (counted, clocked)]
    steady_count = np.abs(counted - usual[0]) <= max(0.25 * usual[0], 1.0)
    steady_clock = np.abs(clocked - usual[1]) <= max(0.25 * usual[1], 1.0)
    skips = steady_clock & ~steady_count & (counted - clocked > 1)
    turns = len(np.unique(values[order][1:][steps][skips] // 100))
    is_enough = turns >= (1 if values.max() >= _LONG_RUN else 2)
    return bool(is_enough and skips.sum() > (steady_count & ~steady_clock).sum())
