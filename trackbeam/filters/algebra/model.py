"""A state-space model of the user's own, for the filters that run one step at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from trackbeam.arrays import Floats


class Gaussian(NamedTuple):
    """A normal distribution."""

    mean: Floats  # (n,)
    cov: Floats  # (n, n)


@dataclass(frozen=True, kw_only=True)
class Model:
    """x' = f(x, dt) + N(0, Q) and y = h(x) + N(0, R), where Q is unknown and R is given roughly.

    `f`, `h` and `residual` work on the last axis, so that one call serves many states.
    A Jacobian takes one state. Where it is left out, the filters do without.
    """

    f: Callable[[Floats, float], Floats]  # (..., n), dt -> (..., n)
    h: Callable[[Floats], Floats]  # (..., n) -> (..., m)
    unit_noise: Callable[[float], Floats]  # dt -> (n, n): Q at a noise level of 1.
    residual: Callable[[Floats, Floats], Floats] = np.subtract  # Of measurements; wraps angles.
    f_jacobian: Callable[[Floats, float], Floats] | None = None  # (n,), dt -> (n, n)
    h_jacobian: Callable[[Floats], Floats] | None = None  # (n,) -> (m, n)
    # (n,) -> (n,): dx/dt. With it, SSVBAKF allows for errors in the time stamps.
    rate: Callable[[Floats], Floats] | None = None
    # The ways in which y can be poor, laid out as `plot_noise.RADAR_TAILS`. Default: all at once.
    tails: Sequence[tuple[float, Sequence[int]]] | None = None
