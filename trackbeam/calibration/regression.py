"""Least squares for errors that are wild at times, and that persist along a track."""

from typing import NamedTuple

import numpy as np

from trackbeam.arrays import Floats, Indices

LEAST_GROUPS = 12  # The scatter of fewer groups says too little about a standard error.
_HUBER = 2.0  # In sigmas. A larger error counts by its size, and not by its square.
_WILDEST = 6.0  # In sigmas. A larger error is a wrong match.
_TINY = 1e-12


class Solution(NamedTuple):
    values: Floats
    standard_errors: Floats


def sigmas_needed(groups: int) -> float:
    """How many standard errors from none an offset must be, to be kept.

    This approximates Student's t test at the 5% level, and errs on the strict side: with 12 groups
    it asks for 2.7 where the test asks for 2.2.
    """
    return 2.0 + 8.0 / groups


def solve(slopes: Floats, errors: Floats, sigmas: Floats, groups: Indices) -> Solution:
    """One reweighted step of Huber's regression. Shapes are (n, k), (n,), (n,) and (n,).

    Errors within a group are not independent, so the standard errors are the jackknife's, from
    leaving out one group at a time.
    """
    weights = np.minimum(1.0, _HUBER * sigmas / np.maximum(np.abs(errors), _TINY)) / sigmas**2
    weights *= np.abs(errors) < _WILDEST * sigmas
    scales = np.sqrt(weights @ slopes**2) + _TINY
    slopes = slopes / scales
    count, size = int(groups.max()) + 1, slopes.shape[1]
    normals, pulls = np.zeros((count, size, size)), np.zeros((count, size))
    np.add.at(normals, groups, np.einsum("n,ni,nj->nij", weights, slopes, slopes))
    np.add.at(pulls, groups, (weights * errors)[:, None] * slopes)
    normal, pull = normals.sum(axis=0) + 1e-10 * np.eye(size), pulls.sum(axis=0)
    without = np.linalg.solve(normal - normals, (pull - pulls)[..., None])[..., 0]
    # Where columns are alike the jackknife may see nothing, but the plain formula does.
    variances = np.maximum((count - 1) * without.var(axis=0), np.linalg.inv(normal).diagonal())
    return Solution(np.linalg.solve(normal, pull) / scales, np.sqrt(variances) / scales)


def variance_parts(errors: Floats, known: Floats, shapes: Floats) -> Floats:
    """The likeliest c ≥ 0 for errors of variance `known` + `shapes` @ c. Shapes is (n, k).

    Each step multiplies c by the ratio of the two terms of the likelihood's gradient. That ratio
    is 1 at the peak, and never makes c negative.
    """
    parts = np.median(errors**2) / np.median(shapes, axis=0).clip(_TINY) + _TINY
    for _ in range(60):
        variances = known + shapes @ parts + _TINY
        squares = np.minimum(errors**2, _WILDEST**2 * variances)
        parts = parts * ((squares / variances**2) @ shapes) / ((1 / variances) @ shapes + _TINY)
    return np.asarray(parts)
