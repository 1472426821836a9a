"""Smoothing for any f, which need not run backwards.

Each step leaves a link: the Gaussian of the state before the step, given the state after it. It
comes from the moments of the mixture's joint posterior, so it allows for the noise level that the
step's own measurement showed. Following the links back from the end of a window is, with one level,
the Rauch-Tung-Striebel smoother.

Both of a track's accounts (see `verdicts`) leave links, and the smoother follows whichever led to
the window's end. So a verdict that was overturned is overturned for the smoothed rows too.
"""

from typing import NamedTuple

import numpy as np

from trackbeam.arrays import Floats, Indices
from trackbeam.compiled import compiled
from trackbeam.filters.algebra.inlined import inlined
from trackbeam.filters.general.stacks import (
    cholesky,
    inverse_of_lower,
    outer,
    part,
    plus,
    repeated,
    times,
)
from trackbeam.filters.windows import Windows

# In place of an origin: the row began a segment, or it was rejected and left its track as it was.
BEGINS, SKIPPED = -1, -2


class Links(NamedTuple):
    """before = offset + gain x + N(0, rest), for each of a row's two accounts."""

    origin: Indices  # (rows, 2): the account that it was at the row before.
    offset: Floats  # (rows, 2, n)
    gain: Floats  # (rows, 2, n, n)
    rest: Floats


def blank_links(rows: int, n: int) -> Links:
    matrices = np.empty((2, rows, 2, n, n))
    return Links(np.full((rows, 2), SKIPPED), np.empty((rows, 2, n)), matrices[0], matrices[1])


@compiled
def link(links: Links, rows: Indices, accounts: Indices, mean: Floats, cov: Floats) -> None:
    """Fill in these rows' links from the joint moments of x, m and the state before."""
    n = links.offset.shape[2]
    for at in range(len(rows)):
        joint, row, account = repeated(cov[at]), rows[at], accounts[at]
        whitening = inverse_of_lower(cholesky(part(joint, 0, 0, n, n)))
        tied = outer(part(joint, 2 * n, 0, n, n), whitening)
        gain = times(tied, whitening)
        rest = plus(part(joint, 2 * n, 2 * n, n, n), outer(tied, tied), -1.0)
        for i in range(n):
            links.offset[row, account, i] = mean[at, 2 * n + i]
            for j in range(n):
                links.offset[row, account, i] -= gain[i, j, 0] * mean[at, j]
                links.gain[row, account, i, j] = gain[i, j, 0]
                links.rest[row, account, i, j] = rest[i, j, 0]


@compiled
def smooth(links: Links, windows: Windows, mean: Floats, cov: Floats) -> tuple[Floats, Floats]:
    """The forward estimates, with those replaced that a window finishes."""
    new_mean, new_cov, n = mean.copy(), cov.copy(), mean.shape[1]
    x, p, work = np.empty(n), np.empty((n, n)), np.empty((n + 1, n))
    for window in range(len(windows.first)):
        account = BEGINS
        for row in range(windows.end[window] - 1, windows.first[window] - 1, -1):
            if links.origin[row, 0] == SKIPPED:
                continue
            if account == BEGINS:  # Nothing later is known of this segment.
                account = 0
                _assign(x, p, mean[row], cov[row])
            if row < windows.finished[window]:
                _assign(new_mean[row], new_cov[row], x, p)
            if links.origin[row, account] != BEGINS:
                _step_back(links, row, account, x, p, work)
            account = links.origin[row, account]
    return new_mean, new_cov


@inlined
def _assign(mean: Floats, cov: Floats, new_mean: Floats, new_cov: Floats) -> None:
    for i in range(len(mean)):
        mean[i] = new_mean[i]
        for j in range(len(mean)):
            cov[i, j] = new_cov[i, j]


@inlined
def _step_back(links: Links, row: int, account: int, x: Floats, p: Floats, work: Floats) -> None:
    """x ← offset + G x, and P ← rest + G P G'."""
    n, gain = len(x), links.gain[row, account]
    for i in range(n):
        work[n, i] = links.offset[row, account, i]
        for j in range(n):
            work[n, i] += gain[i, j] * x[j]
            work[i, j] = 0.0
            for k in range(n):
                work[i, j] += gain[i, k] * p[k, j]
    for i in range(n):
        x[i] = work[n, i]
        for j in range(i + 1):
            entry = links.rest[row, account, i, j]
            for k in range(n):
                entry += work[i, k] * gain[j, k]
            p[i, j] = p[j, i] = max(entry, 0.0) if i == j else entry
