"""What `filter_table` and `Tracker` give back: their tables, and their warnings."""

import sys
import warnings
from collections.abc import Iterable
from typing import NamedTuple

import pyarrow as pa

from trackbeam.errors import in_python_terms

_OWN_MODULES = ("trackbeam.", "contextlib")


class _Accounted(NamedTuple):
    estimates: pa.Table
    rejected: pa.Table


class FilteredTable(_Accounted):
    """Unpacks as `estimates, rejected`. Each detection is one row of one of those two tables.

    With `Config.fuse_by`, the attribute `fused` has one track for each target. From a
    `Tracker`, the attribute `ended` lists the tracks that have just ended.
    """

    fused: pa.Table | None = None
    ended: pa.Table | None = None


def filtered_table(
    estimates: pa.Table, rejected: pa.Table, fused: pa.Table | None, ended: pa.Table | None = None
) -> FilteredTable:
    results = FilteredTable(estimates, rejected)
    results.fused, results.ended = fused, ended
    return results


def warn(notices: Iterable[str]) -> None:
    """Raise a run's notices as Python warnings, at the line of the program that called us."""
    for notice in notices:
        warnings.warn(str(in_python_terms(notice)), stacklevel=_own_frames() + 1)


def _own_frames() -> int:
    """How many calls deep within trackbeam, and its decorators, the caller is."""
    depth, frame = 0, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_OWN_MODULES):
        depth, frame = depth + 1, frame.f_back
    return depth
