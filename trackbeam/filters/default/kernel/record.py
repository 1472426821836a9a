"""The row of numbers in which the kernel keeps a track. Rows are stored, so this is a format."""

import numpy as np

from trackbeam.arrays import Floats, Mask
from trackbeam.filters.algebra.inlined import inlined
from trackbeam.filters.algebra.lanes import WIDTH, store_all
from trackbeam.filters.blocks import PLANE_SIZE, DopplerPlots, EarthFixes, Plots
from trackbeam.filters.default.kernel import hypotheses
from trackbeam.filters.default.kernel.estimate import Estimate
from trackbeam.filters.default.kernel.gaussian import (
    COV_ROWS,
    MEAN_ROWS,
    STRAIGHT_SIZE,
    TURNING_SIZE,
)
from trackbeam.filters.default.kernel.measurement import Tails
from trackbeam.filters.default.kernel.motion import Shape
from trackbeam.filters.default.kernel.plot_errors import PlotErrors
from trackbeam.filters.default.plot_noise import AS_GIVEN, Scale, Timing
from trackbeam.filters.rates import audit

# After the hypotheses: the shape of q(Q), q(R), the last plot, q(m), then the weights and q(x).
SHAPE = hypotheses.HYPOTHESES_SIZE
TIMING = SHAPE + len(Shape._fields)
_SURPLUS = TIMING + len(Timing._fields)
_RANGE = _SURPLUS + len(Tails._fields)
_AZIMUTH = _RANGE + len(Scale._fields)
LAST_PLOT = _AZIMUTH + len(Scale._fields)  # Its range and azimuth, or a fix's two numbers.
M = LAST_PLOT + 2
MIXTURE = M + len(Estimate._fields)
STATE_SIZE = MIXTURE + STRAIGHT_SIZE
TURNING_STATE_SIZE = MIXTURE + TURNING_SIZE
# Some kinds of measurement end the row with more: a plane, or the Scale of the range rates and
# their audit. Those last are all zero until the track has had a rate.
RATE_SIZE = len(Scale._fields) + audit.STATE_SIZE
_MORE = {EarthFixes: PLANE_SIZE, DopplerPlots: RATE_SIZE}


def state_size(kind: type, turning: bool) -> int:
    return (TURNING_STATE_SIZE if turning else STATE_SIZE) + _MORE.get(kind, 0)


def recalibrated(
    states: Floats, turn_rad: Floats, about: Floats, forgets: Mask, turning: bool
) -> Floats:
    """See `registry.recalibrated`. q(m) is left, since no step reads it."""
    for at, rows in zip((_RANGE, _AZIMUTH), forgets.T, strict=True):
        states[rows, at : at + len(AS_GIVEN)] = AS_GIVEN
    if turn_rad.any():
        for rival in (hypotheses.ALTERNATIVE, hypotheses.NEWCOMER):
            states[turn_rad != 0, rival] = hypotheses.NO_RIVAL
        lanes = np.zeros((len(states), TURNING_SIZE // WIDTH, WIDTH))
        end = state_size(Plots, turning)
        stored = lanes.reshape(len(states), -1)[:, : end - MIXTURE]
        stored[:] = states[:, MIXTURE:end]
        cos, sin = np.cos(turn_rad), np.sin(turn_rad)
        turn = np.tile(np.eye(5), (len(states), 1, 1))
        turn[:, :2, :2] = turn[:, 2:4, 2:4] = np.array([[cos, -sin], [sin, cos]]).T
        centre = np.pad(about, ((0, 0), (0, 3)))[..., None]
        lanes[:, MEAN_ROWS] = np.einsum("nab,nbl->nal", turn, lanes[:, MEAN_ROWS] - centre) + centre
        lanes[:, COV_ROWS] = np.einsum("nab,nbcl,ndc->nadl", turn, lanes[:, COV_ROWS], turn)
        states[turn_rad != 0, MIXTURE:end] = stored[turn_rad != 0]
    return states


@inlined
def load_shape(row: Floats, at: int) -> Shape:
    return Shape(row[at], row[at + 1], row[at + 2], row[at + 3])


@inlined
def load_tails(row: Floats, at: int) -> Tails:
    return Tails(row[at], row[at + 1], row[at + 2])


@inlined
def load_scale(r: Floats, at: int) -> Scale:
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
    timing, surplus = (
        Timing(row[TIMING], row[TIMING + 1], row[TIMING + 2], row[TIMING + 3]),
        load_tails(row, _SURPLUS),
    )
    return PlotErrors(timing, surplus, load_scale(row, _RANGE), load_scale(row, _AZIMUTH))


@inlined
def store_errors(row: Floats, errors: PlotErrors) -> None:
    store_all(row, TIMING, errors.timing)
    store_all(row, _SURPLUS, errors.surplus)
    store_all(row, _RANGE, errors.range)
    store_all(row, _AZIMUTH, errors.azimuth)
