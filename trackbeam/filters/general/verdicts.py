"""Whether a surprising measurement is wild, or the start of a manoeuvre.

One measurement seldom settles that, so a track keeps two accounts, each a whole mixture: the one
that its estimates follow, and a rival that gave the opposite verdict on a recent measurement. Each
may use the next measurement or refuse it. Bayes' rule scores the four choices, and the best two
become the accounts. So a manoeuvre that was refused is taken up as soon as it is confirmed, and a
wild value that was used is taken back.

A user's state has no known units, so everything here is relative: a miss is in sigmas, and a noise
level is a multiple of the track's usual one.

An account's row says of it:

- LOG_ODDS, against the leading account. NO_RIVAL marks an empty place.
- AGE: how many measurements the leader has used since this account parted from it.
- MISSES: how many steps in a row have used no measurement.
- USUAL_LOG_LEVEL: a slow mean of its noise level, or NaN at first.
- ORIGIN: which of the two accounts it was at the start of this step.
"""

import math

import numpy as np

from trackbeam.arrays import Floats, Indices
from trackbeam.compiled import compiled
from trackbeam.filters.general.measurement import Fits
from trackbeam.filters.general.motion import log_level
from trackbeam.filters.general.record import (
    AGE,
    LOG_ODDS,
    NIS,
    USUAL_LOG_LEVEL,
    WEIGHTS,
    WILD_CHANCE,
    Kind,
    Plan,
    copy_numbers,
)
from trackbeam.filters.general.stacks import LEVELS, allocating

NO_RIVAL = -math.inf
# The chances are those of the radar's filter: see `kernel.hypotheses` and `kernel.bad_plots`.
WILD_AT_START = 0.02
_WILD, _WILD_AGAIN, _WILD_FADING = 1e-3, 0.5, 0.4
_WILD_SPAN = 8.0  # A wild miss is as likely to be 10 to 100 sigmas as 100 to 1,000, over e⁸.

_RARE_RISE = 100.0  # A level this many times the usual one is doubted, the more the higher it is.
_USUAL_PACE = 0.05  # The newest level's weight in the usual one.
_LOG_DOUBTFUL = -5.0  # A measurement that is less likely than this to be wild leaves no rival.
_LOG_NEGLIGIBLE = -20.0
_OLDEST = 8.0  # By then the two accounts agree, and the rival only costs time.


@compiled
def judge(
    plan: Plan, kind: Kind, accounts: Floats, places: Indices, used: Floats, fits: Fits
) -> None:
    """Replace each track's two accounts, which are adjacent rows, with the best two after them.

    `used` and `fits` are what the accounts at `places` become if they use the measurement.
    """
    choices, scores = np.empty((4, accounts.shape[1])), np.empty(4)
    at = 0
    while at < len(places):
        leader = places[at]
        count = 2 if at + 1 < len(places) and places[at + 1] == leader + 1 else 1
        for choice in range(4):
            scores[choice] = NO_RIVAL
        for account in range(count):  # Even choices use the measurement, and odd ones refuse it.
            uses, refuses = choices[2 * account], choices[2 * account + 1]
            copy_numbers(uses, used[at + account], len(uses))
            copy_numbers(refuses, accounts[leader + account], len(refuses))
            scores[2 * account] = _use(plan, kind, refuses, uses, fits.log_density[at + account])
            scores[2 * account + 1] = _refuse(kind, refuses, fits, at + account)
        _keep_best(choices, scores, accounts[leader], accounts[leader + 1])
        at += count


@allocating
def _use(plan: Plan, kind: Kind, before: Floats, after: Floats, log_density: float) -> float:
    """The score of using the measurement, which is also noted in `after`."""
    chance, usual = before[kind.at + WILD_CHANCE], before[USUAL_LOG_LEVEL]
    old, new = log_level(plan, before), log_level(plan, after)
    if math.isnan(usual):
        usual = old
    # The top levels can explain almost anything, and would open the gate to every wild value.
    rare = _RARE_RISE * math.exp(usual)
    rarity = min(math.log((rare + math.exp(old)) / (rare + math.exp(new))), 0.0)
    after[USUAL_LOG_LEVEL] = usual + _USUAL_PACE * (new - usual)
    after[kind.at + WILD_CHANCE] = max(_WILD_FADING * chance, min(chance, _WILD))
    score = before[LOG_ODDS] + math.log1p(-chance) + log_density + rarity
    return score if math.isfinite(score) else NO_RIVAL


@allocating
def _refuse(kind: Kind, row: Floats, fits: Fits, at: int) -> float:
    """The score of refusing the measurement, which is also noted in `row`."""
    m, density = kind.powers.shape[1], 0.0
    for level in range(LEVELS):
        weight, nis = row[WEIGHTS + level], fits.nis[at, level]
        density += weight * math.exp(-fits.log_volume[at, level] - 0.5 * m * math.log(nis + m))
        row[NIS] += weight * nis
    sphere = 2.0 * math.pi ** (0.5 * m) / math.gamma(0.5 * m)
    score = row[LOG_ODDS] + math.log(row[kind.at + WILD_CHANCE] * density / (_WILD_SPAN * sphere))
    row[kind.at + WILD_CHANCE] = _WILD_AGAIN
    return score if math.isfinite(score) else NO_RIVAL


@allocating
def _keep_best(choices: Floats, scores: Floats, leader: Floats, rival: Floats) -> None:
    best = 1  # If the arithmetic gave out for every choice, the leader refuses.
    for choice in range(4):
        if scores[choice] > scores[best]:
            best = choice
    second, log_odds, age = best, NO_RIVAL, 0.0
    for choice in range(4):
        odds, is_twin = scores[choice] - scores[best], choice // 2 == best // 2
        its_age = 0.0 if is_twin or best > 0 else choices[choice, AGE] + 1.0
        least = _LOG_DOUBTFUL if is_twin and choice % 2 else _LOG_NEGLIGIBLE
        if choice != best and odds > max(log_odds, least) and its_age <= _OLDEST:
            second, log_odds, age = choice, odds, its_age
    copy_numbers(leader, choices[best], len(leader))
    copy_numbers(rival, choices[second], len(rival))
    leader[LOG_ODDS], leader[AGE], rival[LOG_ODDS], rival[AGE] = 0.0, 0.0, log_odds, age
