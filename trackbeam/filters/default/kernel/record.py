"""The row of numbers in which the kernel keeps a track. Rows are stored, so this is a format."""

import numpy as np

from trackbeam.arrays import Floats
from trackbeam.filters.algebra.inlined import inlined
from trackbeam.filters.default.kernel.estimate import Estimate
from trackbeam.filters.default.kernel.gaussian import STRAIGHT_SIZE, TURNING_SIZE
from trackbeam.filters.default.kernel.lanes import store_all
from trackbeam.filters.default.kernel.measurement import Tails
from trackbeam.filters.default.kernel.motion import Shape
from trackbeam.filters.default.kernel.plot_errors import PlotErrors
from trackbeam.filters.default.lifecycle import LIFE_SIZE
from trackbeam.filters.default.plot_noise import AS_GIVEN, Scale, Timing

# After the Life: the shape of q(Q), q(R), the last plot, q(m), then the weights and q(x).
SHAPE = LIFE_SIZE
TIMING = SHAPE + len(Shape._fields)
_SURPLUS = TIMING + len(Timing._fields)
_RANGE = _SURPLUS + len(Tails._fields)
_AZIMUTH = _RANGE + len(Scale._fields)
LAST_PLOT = _AZIMUTH + len(Scale._fields)  # Its range and azimuth.
M = LAST_PLOT + 2
MIXTURE = M + len(Estimate._fields)
STATE_SIZE = MIXTURE + STRAIGHT_SIZE
TURNING_STATE_SIZE = MIXTURE + TURNING_SIZE

_VERSION_1_MIXTURE = _SURPLUS + 1  # After the timing came the running mean of the NIS.
VERSION_1_STATE_SIZES = (_VERSION_1_MIXTURE + STRAIGHT_SIZE, _VERSION_1_MIXTURE + TURNING_SIZE)


def from_version_1(states: Floats) -> Floats:
    """q(R) starts at the given sigmas, and q(m) is zero until the next plot."""
    added = np.zeros((len(states), MIXTURE - _SURPLUS))
    added[:, _RANGE - _SURPLUS : LAST_PLOT - _SURPLUS] = AS_GIVEN * 2
    return np.hstack([states[:, :_SURPLUS], added, states[:, _VERSION_1_MIXTURE:]])


@inlined
def load_shape(row: Floats, at: int) -> Shape:
    return Shape(row[at], row[at + 1], row[at + 2], row[at + 3])


@inlined
def load_tails(row: Floats, at: int) -> Tails:
    return Tails(row[at], row[at + 1], row[at + 2])


@inlined
def _load_scale(r: Floats, at: int) -> Scale:
    return Scale(
        r[at],
        r[at + 1],
        r[at + 2],
        r[at + 3],
        r[at + 4],
        r[at + 5],
        r[at + 6],
        r[at + 7],
        r[at + 8],
    )


@inlined
def load_errors(row: Floats) -> PlotErrors:
    timing, surplus = Timing(row[TIMING], row[TIMING + 1]), load_tails(row, _SURPLUS)
    return PlotErrors(timing, surplus, _load_scale(row, _RANGE), _load_scale(row, _AZIMUTH))


@inlined
def store_errors(row: Floats, errors: PlotErrors) -> None:
    store_all(row, TIMING, errors.timing)
    store_all(row, _SURPLUS, errors.surplus)
    store_all(row, _RANGE, errors.range)
    store_all(row, _AZIMUTH, errors.azimuth)
