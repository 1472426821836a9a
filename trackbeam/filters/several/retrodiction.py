"""One step of the Rauch-Tung-Striebel smoother, on Gaussians laid out as in `mixture`."""

import numpy as np

from trackbeam.arrays import Floats
from trackbeam.filters.algebra.inlined import inlined, out_of_line
from trackbeam.filters.several.mixture import MOTION, U, cov_at, mean_at
from trackbeam.filters.several.record import MOST_ENTRIES
from trackbeam.filters.several.trace import KEPT, NOISE, SHIFT_X

_LEAST_PIVOT = 1e-14  # A smaller share of a variance is rounding error.


def room() -> Floats:
    """The matrices that `step_back` works in."""
    return np.empty((5, MOST_ENTRIES, MOST_ENTRIES))


@inlined
def _kept(step: Floats, i: int) -> float:
    """The diagonal of F."""
    return 1.0 if i < MOTION else step[KEPT + i]


@inlined
def _add_noise(p: Floats, entries: int, step: Floats, level: float, dt: float) -> None:
    for i in range(U):
        p[i, i] += level * dt * dt * dt / 3.0
        p[i, i + U] += level * dt * dt / 2.0
        p[i + U, i] += level * dt * dt / 2.0
        p[i + U, i + U] += level * dt
    for i in range(MOTION, entries):
        p[i, i] += step[NOISE + i]


@inlined
def _divide(rows: Floats, count: int, by: Floats, size: int) -> None:
    """Multiply `rows` by the inverse of a covariance, which is left factored as L D L'.

    An entry that has no variance of its own, such as a bearing's slow range error, is left out.
    """
    for i in range(size):
        whole = by[i, i]
        for j in range(i + 1):
            rest = by[i, j]
            for k in range(j):
                rest -= by[k, i] * by[j, k]
            by[j, i] = rest  # The upper triangle takes L D.
            if j < i:
                by[i, j] = rest * by[j, j]
        by[i, i] = 1.0 / by[i, i] if by[i, i] > _LEAST_PIVOT * whole else 0.0
    for row in range(count):
        for i in range(size):
            for k in range(i):
                rows[row, i] -= by[i, k] * rows[row, k]
        for i in range(size - 1, -1, -1):
            rows[row, i] *= by[i, i]
            for k in range(i + 1, size):
                rows[row, i] -= by[k, i] * rows[row, k]


@inlined
def _add_sandwich(
    a: Floats, p: Floats, count: int, size: int, spare: Floats, moments: Floats
) -> None:
    """Add A P A' to a Gaussian's covariance."""
    for i in range(count):
        for j in range(size):
            whole = 0.0
            for k in range(size):
                whole += a[i, k] * p[j, k]
            spare[j] = whole
        for j in range(i + 1):
            whole = 0.0
            for k in range(size):
                whole += spare[k] * a[j, k]
            moments[mean_at(i) + 1 + j] += whole


@out_of_line
def step_back(
    moments: Floats,
    entries: int,
    later: Floats,
    later_entries: int,
    step: Floats,
    level: float,
    dt: float,
    matrices: Floats,
) -> None:
    """Revise a filtered Gaussian in place, given what is now known of the state one `step` later.

    The covariance is a sum of squares. A search's first rows are a million times vaguer than their
    smoothed selves, and the usual difference would leave only rounding error.
    """
    own, gain, other, rest, spare = matrices[0], matrices[1], matrices[2], matrices[3], matrices[4]
    shared, miss = min(entries, later_entries), spare[1]
    for i in range(entries):
        for j in range(entries):
            own[i, j] = moments[cov_at(i, j)]
        for j in range(shared):  # P F'
            gain[i, j] = own[i, j] * _kept(step, j) + (dt * own[i, j + U] if j < U else 0.0)
    for i in range(shared):
        miss[i] = later[mean_at(i)] - _kept(step, i) * moments[mean_at(i)]
        if i < U:
            miss[i] -= dt * moments[mean_at(i + U)] + step[SHIFT_X + i]
        for j in range(shared):  # F P F'
            other[i, j] = gain[i, j] * _kept(step, i) + (dt * gain[i + U, j] if i < U else 0.0)
    _add_noise(other, shared, step, level, dt)
    _divide(gain, entries, other, shared)

    for i in range(shared):
        for j in range(shared):
            other[i, j] = later[cov_at(i, j)]
    _add_noise(other, shared, step, level, dt)
    for i in range(entries):
        for j in range(entries):  # I - gain F
            rest[i, j] = 1.0 if i == j else 0.0
            moments[cov_at(i, j)] = 0.0
        for j in range(shared):
            moments[mean_at(i)] += gain[i, j] * miss[j]
            rest[i, j] -= gain[i, j] * _kept(step, j)
            if j < U:
                rest[i, j + U] -= gain[i, j] * dt
    _add_sandwich(rest, own, entries, entries, spare[0], moments)
    _add_sandwich(gain, other, entries, shared, spare[0], moments)
