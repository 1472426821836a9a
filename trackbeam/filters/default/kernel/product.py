"""Where the smoother's forward and backward mixtures meet.

They describe one state from different plots, so their product, component by component, describes
it from all the plots.
"""

import math
from typing import NamedTuple

from trackbeam.filters.algebra.inlined import inlined
from trackbeam.filters.algebra.lanes import Lanes, exp, sqrt, total
from trackbeam.filters.algebra.plane import Position
from trackbeam.filters.default.kernel.gaussian import (
    Mixture,
    Symmetric,
    Vector,
    floored,
    plus,
    plus_outer,
    reweighed,
    rows_of,
)


class _Row(NamedTuple):
    """A row of the system [A + B | A | b - a], for Gaussians N(a, A) and N(b, B)."""

    both: Vector
    own: Vector
    miss: Lanes


@inlined
def fuse(ours: Mixture, theirs: Mixture, turning: bool) -> Mixture:
    """Condition `ours` on `theirs`, one coordinate at a time, by Gaussian elimination."""
    a, b = rows_of(ours.cov), rows_of(floored(theirs.cov, theirs.cov))
    miss = plus(theirs.mean, ours.mean, -1.0)
    x = _Row(plus(a[0], b[0], 1.0), a[0], miss.x)
    y = _Row(plus(a[1], b[1], 1.0), a[1], miss.y)
    u = _Row(plus(a[2], b[2], 1.0), a[2], miss.u)
    v = _Row(plus(a[3], b[3], 1.0), a[3], miss.v)
    w = _Row(plus(a[4], b[4], 1.0), a[4], miss.w)

    by_x = 1.0 / x.both.x
    y, u = _less(y, x, x.both.y * by_x), _less(u, x, x.both.u * by_x)
    v, w = _less(v, x, x.both.v * by_x), _less(w, x, x.both.w * by_x)
    by_y = 1.0 / y.both.y
    u, v = _less(u, y, y.both.u * by_y), _less(v, y, y.both.v * by_y)
    w = _less(w, y, y.both.w * by_y)
    by_u = 1.0 / u.both.u
    v, w = _less(v, u, u.both.v * by_u), _less(w, u, u.both.w * by_u)
    by_v = 1.0 / v.both.v

    m, p = _condition(ours.mean, ours.cov, x, by_x)
    m, p = _condition(m, p, y, by_y)
    m, p = _condition(m, p, u, by_u)
    m, p = _condition(m, p, v, by_v)
    if turning:
        # Both sides hold the prior of w, so their agreement on it says nothing about the weights.
        w = _less(w, v, v.both.w * by_v)
        m, p = _condition(m, p, w, 1.0 / w.both.w)

    distance = (x.miss * x.miss * by_x + y.miss * y.miss * by_y) + (
        u.miss * u.miss * by_u + v.miss * v.miss * by_v
    )
    weight = reweighed(ours.weight * theirs.weight, by_x * by_y * by_u * by_v, distance)
    return Mixture(weight, m, floored(p, ours.cov))


@inlined
def gap_between(ours: Mixture, theirs: Mixture) -> tuple[Position, float]:
    """Their position less ours, and the density (m⁻²) of that if both are right."""
    dx, dy = theirs.mean.x - ours.mean.x, theirs.mean.y - ours.mean.y
    a, b = ours.cov, floored(theirs.cov, theirs.cov)
    xx, xy, yy = a.xx + b.xx, a.xy + b.xy, a.yy + b.yy
    by = 1.0 / (xx * yy - xy * xy)
    distance = (dx * dx * yy - 2.0 * dx * dy * xy + dy * dy * xx) * by
    w = ours.weight * theirs.weight
    w = w * (1.0 / total(w))
    gap = Position(total(w * dx), total(w * dy), total(w * xx), total(w * xy), total(w * yy))
    return gap, total(w * sqrt(by) * exp(-0.5 * distance)) * (1.0 / math.tau)


@inlined
def _less(row: _Row, pivot: _Row, factor: Lanes) -> _Row:
    factor = 0.0 - factor
    both, own = plus(row.both, pivot.both, factor), plus(row.own, pivot.own, factor)
    return _Row(both, own, row.miss + pivot.miss * factor)


@inlined
def _condition(m: Vector, p: Symmetric, row: _Row, precision: Lanes) -> tuple[Vector, Symmetric]:
    return plus(m, row.own, row.miss * precision), plus_outer(p, row.own, 0.0 - precision)
