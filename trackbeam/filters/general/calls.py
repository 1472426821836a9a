"""Calls of a TrackModel's functions, which may raise, or give anything at all.

Compiled code checks no bounds, so every result's shape is checked here. A fault is kept to the
track that caused it, and put in words.
"""

import contextlib
import datetime as dt
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from trackbeam.arrays import Floats, Indices
from trackbeam.errors import TrackbeamError
from trackbeam.filters.algebra.model import Gaussian
from trackbeam.filters.general.lines import Evaluate, misfit
from trackbeam.filters.general.motion import noise_roots
from trackbeam.filters.general.stacks import LEVELS
from trackbeam.filters.general.track_model import Measurement, TrackModel

_ROUNDING = 1e-6  # In a matrix of correlations.
_LONGEST_MESSAGE = 300
# Errors that come of how a function is written, and not of the numbers that it was tried on.
_MISTAKES = (NameError, AttributeError, TypeError, ImportError)
_ABOUT_SHAPES = re.compile("broadcast|shape|matmul|dimension|unpack|for axis 2|truth value")

Faults = dict[int, str]  # By the index of a mixture or a row.


class WrongResultError(Exception):
    """Its message goes on from the name of the function."""


def through_f(model: TrackModel, intervals: Floats, faults: Faults) -> Evaluate:
    """f over each mixture's interval. Over no time nothing moves, and f is not asked."""

    def moved(x: Floats, which: Indices) -> Floats:
        seconds = intervals[which][:, None]
        if np.count_nonzero(seconds) == len(x):
            return _shaped(model.f(x, seconds), x.shape)
        if (moves := seconds[:, 0] != 0).any():
            x[moves] = _shaped(model.f(x[moves], seconds[moves]), x[moves].shape)
        return x

    return _guarded(moved, len(model.state), "f", faults)


def through_h(kind: Measurement, row: Mapping[str, Floats], y: Floats, faults: Faults) -> Evaluate:
    """h(x) - y, where `row` has a number for each mixture in each column."""
    m = y.shape[1]

    def missed_by(x: Floats, which: Indices) -> Floats:
        given = {name: column[which][:, None] for name, column in row.items()}
        values = _shaped(kind.h(x, given), (*x.shape[:2], m)).reshape(len(x), LEVELS, -1, m)
        return _shaped(misfit(values, y[which][:, None, None], kind.residual), values.shape)

    return _guarded(missed_by, m, f"h of {kind.label}", faults)


def _guarded(g: Evaluate, m: int, name: str, faults: Faults) -> Evaluate:
    """g, but with NaN for a mixture for which it raises, and the reason in `faults`.

    g is given (mixtures, points, n), so that NumPy's `@` multiplies each mixture's points apart.
    """

    def evaluate(points: Floats, which: Indices) -> Floats:
        shape = (*points.shape[:3], m)
        try:  # On a copy, as a function may write into its argument.
            return g(points.reshape(len(points), -1, points.shape[3]).copy(), which).reshape(shape)
        except Exception as error:
            complaint = _complaint(error)
        if half := len(which) // 2:
            halves = slice(half), slice(half, None)
            return np.concatenate([evaluate(points[some], which[some]) for some in halves])
        faults[int(which[0])] = f"The model's {name} {complaint}."
        values = np.full(shape, np.nan)
        with contextlib.suppress(Exception):  # If the centres pass, the points will be drawn in.
            centres = points[:, :, :1].repeat(shape[2], axis=2).reshape(1, -1, points.shape[3])
            values[:, :, 0] = g(centres, which).reshape(shape)[:, :, 0]
        return values

    return evaluate


def unit_roots(model: TrackModel, intervals: Floats) -> tuple[Floats, Faults]:
    """The root of the unit noise over each interval. It is zero for 0, for inf and for a fault."""
    n, (distinct, back) = len(model.state), np.unique(intervals, return_inverse=True)
    units, faults = np.zeros((len(distinct), n, n)), {}
    for at, seconds in enumerate(distinct.tolist()):
        try:
            if 0 < seconds < np.inf:
                units[at] = _shaped(model.unit_noise(seconds), (n, n))
        except Exception as error:
            faults[at] = _complaint(error)
    for at in np.flatnonzero(~_are_covariances(units)).tolist():
        units[at], faults[at] = 0.0, f"gave no covariance for a dt of {distinct[at]:g}"
    rows = np.flatnonzero(np.isin(back, list(faults))).tolist() if faults else []
    told = {row: f"The model's unit_noise {faults[back[row]]}." for row in rows}
    return noise_roots(units)[back], told


def started(model: TrackModel, row: dict[str, Any]) -> Gaussian | str:
    """The state at a first row, or else what went wrong."""
    try:
        x = _as_gaussian(model.start(row), len(model.state))
    except Exception as error:
        return f"The model's start {_complaint(error)}."
    if not (np.isfinite(x.mean).all() and _are_covariances(x.cov[None])[0]):
        return "The model's start gave a mean that is not finite, or a cov that is no covariance."
    return x


def try_out(model: TrackModel) -> None:
    """Refuse a model whose functions give the wrong shapes, by calling them on made-up numbers.

    Those may be numbers that a function rightly refuses, so not every exception counts.
    """
    n = len(model.state)
    row: dict[str, Any] = dict.fromkeys(model.inputs, 1.0)
    mean = np.arange(1.0, n + 1)
    with np.errstate(all="ignore"):
        with _on_trial(model, "start(row)", ()):
            first = {"track_id": "1", "sensor_id": "", "time": dt.datetime.now(dt.UTC)}
            mean = _as_gaussian(model.start(first | row), n).mean
        with _on_trial(model, "unit_noise(dt)"):
            _shaped(model.unit_noise(1.0), (n, n))
        x, ones = np.tile(mean, (3, LEVELS * (2 * n + 1), 1)), np.ones((3, 1))
        with _on_trial(model, f"f(x, dt), given x of shape {x.shape} and dt of {ones.shape},"):
            _shaped(model.f(x.copy(), ones.copy()), x.shape)
        for kind in model.measurements:
            shape = (*x.shape[:2], len(kind.columns))
            call = f"h(x, row) of {kind.label}, given x of shape {x.shape},"
            with _on_trial(model, call):
                _shaped(kind.h(x.copy(), _Row({name: ones.copy() for name in kind.needs})), shape)
            if kind.residual:
                with _on_trial(model, f"residual(a, b) of {kind.label}"):
                    _shaped(kind.residual(np.ones(shape), np.ones((3, 1, shape[2]))), shape)


class _Row(dict[str, Floats]):
    def __missing__(self, name: str) -> Floats:
        raise WrongResultError(f"reads the column {name!r}, which must be listed in its uses")


@contextlib.contextmanager
def _on_trial(
    model: TrackModel, call: str, mistakes: tuple[type[Exception], ...] = _MISTAKES
) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        is_of_shapes = isinstance(error, ValueError | IndexError) and _ABOUT_SHAPES.search(
            str(error)
        )
        if isinstance(error, (WrongResultError, *mistakes)) or (mistakes and is_of_shapes):
            raise TrackbeamError(f"In {model.label}, {call} {_complaint(error)}.") from error


def _shaped(result: Any, shape: tuple[int, ...], what: str = "the shape") -> Floats:
    values = np.asarray(result)
    if values.dtype.kind not in "fiub":
        raise WrongResultError(f"gave {type(result).__name__} where real numbers were expected")
    if values.shape != shape:
        raise WrongResultError(f"gave {what} {values.shape}, where {shape} was expected")
    return values.astype(np.float64, "C", copy=not values.flags.writeable)


def _as_gaussian(result: Any, n: int) -> Gaussian:
    if not (isinstance(result, tuple) and len(result) == 2):
        raise WrongResultError(f"gave {type(result).__name__} where a Gaussian was expected")
    mean, cov = np.atleast_1d(result[0]), np.atleast_2d(result[1])
    return Gaussian(_shaped(mean, (n,), "a mean of shape"), _shaped(cov, (n, n), "a cov of shape"))


def _are_covariances(matrices: Floats) -> np.ndarray:
    variances = matrices.diagonal(axis1=1, axis2=2)
    sigmas = np.sqrt(np.where(variances > 0, variances, 1.0))[..., None]
    scaled = matrices / (sigmas * sigmas.mT)
    is_sound = (np.abs(scaled - scaled.mT) <= _ROUNDING).all(axis=(1, 2)) & (variances >= 0).all(1)
    scaled[~is_sound] = 0.0
    return is_sound & (np.linalg.eigvalsh(scaled)[:, 0] >= -_ROUNDING)


def _complaint(error: Exception) -> str:
    if isinstance(error, WrongResultError):
        return str(error)
    return f"raised {type(error).__name__}({str(error)[:_LONGEST_MESSAGE]!r})"
