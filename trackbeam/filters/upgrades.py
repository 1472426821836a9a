"""The filters' stored rows from earlier versions of the track record, in today's layout.

A row's length tells which filter it belongs to. The numbers here describe old layouts, so they
must never follow a change to today's.
"""

import numpy as np

from trackbeam.arrays import Floats
from trackbeam.filters.default.kernel import hypotheses, record
from trackbeam.filters.default.plot_noise import AS_GIVEN
from trackbeam.filters.paper import radar as paper

_MIXTURE_SIZES = (120, 168)  # Without and with turns.
# Both versions begin with seven numbers for the old gate, the shape (4) and the timing (2).
_USED, _MISSES, _SHAPE, _AFTER_TIMING = 0, 3, 7, 13
_VERSION_1_MIXTURE, _VERSION_2_MIXTURE = 14, 50


def from_version_1(states: Floats) -> Floats:
    """To version 2. q(R) starts at the given sigmas, and q(m) is zero until the next plot."""
    if states.shape[1] - _VERSION_1_MIXTURE in _MIXTURE_SIZES:
        added = np.zeros((len(states), _VERSION_2_MIXTURE - _AFTER_TIMING))
        added[:, 3:21] = AS_GIVEN * 2  # After the three tails.
        return np.hstack([states[:, :_AFTER_TIMING], added, states[:, _VERSION_1_MIXTURE:]])
    return paper.from_version_1(states) if states.shape[1] == paper.VERSION_1_STATE_SIZE else states


def from_version_2(states: Floats) -> Floats:
    """To version 3. The gate becomes hypotheses with no rivals, and the timing gains a zigzag."""
    if states.shape[1] - _VERSION_2_MIXTURE not in _MIXTURE_SIZES:
        return states
    head = np.zeros((len(states), record.SHAPE))
    head[:, [hypotheses.USED, hypotheses.MISSES]] = states[:, [_USED, _MISSES]]
    head[:, hypotheses.WILD_CHANCE] = hypotheses.WILD
    head[:, [hypotheses.ALTERNATIVE, hypotheses.NEWCOMER]] = hypotheses.NO_RIVAL
    zigzag = np.zeros((len(states), 2))
    return np.hstack([head, states[:, _SHAPE:_AFTER_TIMING], zigzag, states[:, _AFTER_TIMING:]])
