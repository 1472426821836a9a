"""The longest silence within a segment, in microseconds. It is longer for fixes than for plots."""

import numpy as np
import pyarrow as pa

from trackbeam.arrays import Indices
from trackbeam.config import Config
from trackbeam.schema.measurements import TrackKind, track_kinds
from trackbeam.times.units import SECOND
from trackbeam.tracking.keys import kind_of_key

_ONLY_FIXES = (TrackKind.FIXES, TrackKind.FIXES_ON_EARTH, TrackKind.SHARED_ON_EARTH)


def gap_microseconds(config: Config, kind: int = TrackKind.PLOTS) -> int:
    has_fixes = kind in _ONLY_FIXES or (kind == TrackKind.SHARED and config.fixes)
    return round((config.fix_gap if has_fixes else config.max_gap) * SECOND)


def gaps_of_rows(detections: pa.Table, config: Config) -> int | Indices:
    """One number if it serves for every row."""
    kinds = track_kinds(detections)
    if kinds is None:
        return gap_microseconds(config)
    gaps = np.zeros(max(TrackKind) + 1, np.int64)
    gaps[list(TrackKind)] = [gap_microseconds(config, kind) for kind in TrackKind]
    return gaps[kinds]


def has_fix_gap(detections: pa.Table, config: Config) -> bool:
    """Whether any of these rows has another gap than a plot's."""
    gaps = gaps_of_rows(detections, config)
    return not isinstance(gaps, int) and bool((gaps != gap_microseconds(config)).any())


def gap_of_key(key: str, config: Config) -> int:
    return gap_microseconds(config, kind_of_key(key))
