"""Looking back along arrays that hold one track after another."""

import numpy as np
from numpy.typing import NDArray

from trackbeam.arrays import Indices, Mask


def previous(values: NDArray, starts: Indices, carried: NDArray | np.generic) -> NDArray:
    """Each row's predecessor in its track; a track's first row gets that track's `carried`."""
    shifted = np.empty_like(values)
    shifted[1:] = values[:-1]
    shifted[starts[:-1]] = carried
    return shifted


def held(values: NDArray, is_set: Mask, starts: Indices, carried: NDArray) -> NDArray:
    """Each row's latest value that is set in its track, or else that track's `carried`."""
    firsts = starts[:-1]
    values, is_set = values.copy(), is_set.copy()
    values[firsts] = np.where(is_set[firsts], values[firsts], carried)
    is_set[firsts] = True
    at = np.flatnonzero(is_set)
    return np.repeat(values[at], np.diff(at, append=len(values)))
