"""A prediction and an update of many mixtures at once, with the calls of f and h between."""

import math
from typing import NamedTuple

import numpy as np

from trackbeam.arrays import Floats, Mask
from trackbeam.compiled import compiled
from trackbeam.filters.algebra.lanes import load, total
from trackbeam.filters.general import measurement, motion
from trackbeam.filters.general.lines import Linearise, Lines
from trackbeam.filters.general.measurement import Fits, Measured
from trackbeam.filters.general.record import (
    LOG_ODDS,
    WEIGHTS,
    Kind,
    Plan,
    copy_numbers,
    gaussians,
    row_size,
)
from trackbeam.filters.general.stacks import collapsed, part, paste

_NATURAL_GRADIENT_STEPS = 3


class Moments(NamedTuple):
    """What mixtures come to at the end of a step."""

    rows: Floats  # Of x alone, as the next step takes them.
    mean: Floats  # (mixtures, joint)
    cov: Floats  # (mixtures, joint, joint)
    q: Floats  # (mixtures, n, n): E[Q].
    level: Floats  # (mixtures,): the levels' geometric mean, by weight.
    chance: Floats  # (mixtures,): its odds, as a probability.


def predict(
    plan: Plan, rows: Floats, intervals: Floats, roots: Floats, f: Linearise
) -> tuple[Floats, Mask]:
    """The joint priors, and which mixtures f was finite for."""
    mixed = motion.mix(plan, rows, intervals)
    lines = f(*mixed[1:])
    return motion.joint_priors(plan, rows, mixed, lines, roots), lines.is_found


def update(
    plan: Plan, kind: Kind, rows: Floats, seen: Measured, misfit: Linearise
) -> tuple[Floats, Fits, Lines]:
    """Fit h(x) - y under q(x), which natural-gradient steps move from the prior, and apply y."""
    prior = measurement.priors(plan, kind, rows, seen)
    lines = misfit(*prior[:2])
    for _ in range(_NATURAL_GRADIENT_STEPS - 1):
        refitted = misfit(*measurement.posteriors(prior, lines))
        if not refitted.is_found.all() or not lines.is_found.all():
            # A wild measurement can pull q(x) out of h's domain. The last line then stands.
            stands = ~(refitted.is_found & lines.is_found)
            for new, old in zip(refitted, lines, strict=True):
                new[stands] = old[stands]
        lines = refitted
    return *measurement.updated(plan, kind, rows, seen, lines), lines


@compiled
def moments(plan: Plan, rows: Floats, roots: Floats) -> Moments:
    count, n, size = len(rows), plan.n, plan.joint
    out = Moments(
        np.empty((count, row_size(plan, n))),
        np.empty((count, size)),
        np.empty((count, size, size)),
        np.empty((count, n, n)),
        np.empty(count),
        np.empty(count),
    )
    for at in range(count):
        row, weights = rows[at], load(rows[at], WEIGHTS)
        mean, cov = gaussians(plan, row, size)
        copy_numbers(out.rows[at], row, plan.head)
        x_mean, x_cov = gaussians(plan, out.rows[at], n)
        paste(x_mean, 0, 0, part(mean, 0, 0, n, 1))
        paste(x_cov, 0, 0, part(cov, 0, 0, n, n))
        mean, cov = collapsed(mean, cov, weights)
        unit, level = motion.shaped(plan, row, roots[at]), total(weights * load(plan.levels, 0))
        for i in range(size):
            out.mean[at, i] = mean[i, 0, 0]
            for j in range(size):
                out.cov[at, i, j] = cov[min(i, j), max(i, j), 0]
                if max(i, j) < n:
                    out.q[at, i, j] = level * unit[i, j, 0]
        out.level[at] = math.exp(motion.log_level(plan, row))
        out.chance[at] = 1.0 / (1.0 + math.exp(-row[LOG_ODDS]))
    return out
