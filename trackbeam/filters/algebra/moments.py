"""The moments of mixtures, and of Gaussians passed through functions, in NumPy."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from trackbeam.arrays import Floats
from trackbeam.errors import TrackbeamError
from trackbeam.filters.algebra.model import Gaussian

_MOST_HALVINGS = 30


class Line(NamedTuple):
    """g(x) ≈ value + slope (x - point) + N(0, error)"""

    point: Floats
    value: Floats
    slope: Floats
    error: Floats


def collapse(weights: Floats, components: Sequence[Gaussian]) -> Gaussian:
    means = np.array([component.mean for component in components])
    mean = weights @ means
    within = np.tensordot(weights, [component.cov for component in components], 1)
    return Gaussian(mean, within + (weights * (means - mean).T) @ (means - mean))


def cubature(
    g: Callable[[Floats], Floats], subtract: Callable[[Floats, Floats], Floats], x: Gaussian
) -> Line:
    """The least-squares line through g at the 2n spherical cubature points of x."""
    spokes = math.sqrt(len(x.mean)) * square_root(x.cov).T
    # The high levels spread the points widely, so they are drawn in where g is not defined.
    for _ in range(_MOST_HALVINGS):
        with np.errstate(all="ignore"):
            centre = g(x.mean)
            ahead, behind = (subtract(g(x.mean + side * spokes), centre) for side in (1, -1))
        if np.isfinite([ahead, behind]).all():
            break
        spokes = spokes / 2
    else:
        raise TrackbeamError(f"f or h is not finite around the state {x.mean.tolist()}.")
    lengths = _sigmas(x.cov)
    slope = np.linalg.lstsq(spokes / lengths, (ahead - behind) / 2)[0].T / lengths
    bends = (ahead + behind) / 2
    bend = bends.mean(axis=0)
    return Line(x.mean, centre + bend, slope, (bends - bend).T @ (bends - bend) / len(bends))


def square_root(cov: Floats) -> Floats:
    """L with L L' = cov, which may be singular. Rescaling a coordinate rescales only its row."""
    sigmas = _sigmas(cov)
    values, vectors = np.linalg.eigh(cov / np.outer(sigmas, sigmas))
    return sigmas[:, None] * (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def _sigmas(cov: Floats) -> Floats:
    return np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), 1.0))
