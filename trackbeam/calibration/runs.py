"""Runs of rows, as matching against a reference cuts and joins them."""

import numpy as np

from trackbeam.arrays import Floats, Indices


def expanded(starts: Indices, stops: Indices) -> tuple[Indices, Indices]:
    """Every index of some ranges, after the range that it is of: 0 0 1 and 4 5 9 for 4:6, 9:10."""
    sizes = np.maximum(stops - starts, 0)
    owners = np.repeat(np.arange(len(sizes)), sizes)
    return owners, np.arange(len(owners)) + (starts - (sizes.cumsum() - sizes))[owners]


def bounds(codes: Indices) -> tuple[Indices, Indices]:
    """The first row of each run of equal codes, and the row after its last."""
    starts = np.flatnonzero(np.diff(codes, prepend=codes[:1] - 1))
    return starts, np.append(starts[1:], len(codes))[: len(starts)]


def row_medians(values: Floats) -> Floats:
    """The lower median of each row's numbers, or infinity. NumPy's nanmedian is slow, and warns."""
    ordered = np.sort(np.nan_to_num(values, nan=np.inf, posinf=np.inf), axis=1)
    return ordered[np.arange(len(values)), (np.isfinite(values).sum(axis=1) - 1) // 2]


def least_of_each(groups: Indices, costs: Floats) -> Indices:
    """The row with the least cost in each group."""
    order = np.lexsort((costs, groups))
    return order[bounds(groups[order])[0]]
