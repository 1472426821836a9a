"""The offsets of several radars at once, by robust least squares on their disagreements.

Each comparison is the vector r from one radar's position of a target to another's. Its covariance
S is the two tracks' own, plus both radars' slow errors, which are fitted along with the offsets.
The errors are taken to be Student's t, so that a wrong match counts for little.

Weak priors hold whatever the overlaps leave open.
Then each site is freed in turn, to see whether one is evidently wrong. Last, the offsets that the
data cannot tell from none are dropped, the least certain first, and the others are fitted again.

A 2 by 2 covariance is held as its mean variance m and its elongation e, a complex number: it
multiplies a vector v into m v + e conj(v), and its determinant is m² - |e|².
"""

import copy
from typing import NamedTuple

import numpy as np

from trackbeam.arrays import Floats, Indices, Mask
from trackbeam.calibration.overlaps import (
    PERFECT,
    STRETCH,
    TICK,
    TIME,
    UNKNOWNS,
    Placed,
    Readings,
    apart,
    place,
)
from trackbeam.calibration.regression import LEAST_GROUPS, sigmas_needed
from trackbeam.config import Site

# One sigma of each of UNKNOWNS before any data. All are far wider than a working radar's errors,
# but for the gain: in a small network a wrong site would otherwise pass for wrong gains.
PRIOR_SIGMAS = np.array([2_000.0, 0.003, 2.0, 30.0, 5_000.0, 5_000.0])
OFFSETS, SITE = slice(0, 4), slice(4, 6)
_DEGREES_OF_FREEDOM = 5.0
_WILD = 36.0  # A squared distance of six sigmas is a wrong match.
_WORTH = 1 / 6  # Of one comparison. A track's error lasts about a minute, which is six ticks.
_LEAST_SHARE = 0.25  # Of the median radar's slow variance: no radar is given under half its sigma.
_FIRST_STEPS, _LATER_STEPS, _VARIANCE_STEPS = 6, 3, 4
# A site is moved only by this many standard errors or more. Real radars have errors that the model
# lacks, and a free site will soak up a few sigmas' worth of those.
_EVIDENT_SIGMAS = 8.0
_LEAST_SHIFT_M = 10.0  # A site given to four decimals may be this far out.
_CLEAR_LEAD = 0.5  # In chi-square, over the next site. With two radars, either explains the data.


class Prior(NamedTuple):
    """Each of the shape (radars, 6)."""

    means: Floats
    sigmas: Floats


class NetworkFit(NamedTuple):
    values: Floats  # (radars, 6). One that was dropped has the value that it had then.
    standard_errors: Floats  # Zero for the clock that the others are measured against.
    is_kept: Mask
    slow_sigmas: Floats  # (radars, 3): metres along and across the line of sight, and degrees.
    before: Floats  # Each comparison's disagreement in metres.
    after: Floats
    is_wild: Mask


class _Solved(NamedTuple):
    step: Floats  # (radars, 6)
    covariance: Floats  # Of all the unknowns in a row; zero for those that are not free.
    gain: float  # How far the step lowers chi-square.


def fit_network(
    readings: Readings, first: Indices, second: Indices, sites: list[Site | None], prior: Prior
) -> NetworkFit:
    """`first` and `second` are the readings of each comparison."""
    fit = _Fit(readings, first, second, sites, prior)
    free = np.zeros(prior.means.shape, bool)
    free[np.union1d(readings.radar[first], readings.radar[second]), OFFSETS] = True
    fit.settle(free, _FIRST_STEPS)
    while better := _with_another_site(fit, free, sites):
        fit, free = better

    for radars in _connected(readings.radar[first], readings.radar[second]):
        if (prior.sigmas[radars, TIME] == PRIOR_SIGMAS[TIME]).all():
            # No reference has the true time. Most clocks are right, so the middle one is trusted.
            middle = radars[np.argsort(fit.values[radars, TIME])[(len(radars) - 1) // 2]]
            fit.values[radars, TIME] -= fit.values[middle, TIME]
            free[middle, TIME] = False

    values, errors = fit.values.copy(), np.zeros(free.shape)
    while True:
        solved = fit.solve(free)
        values[free] = (fit.values + solved.step)[free]
        errors[free] = np.sqrt(solved.covariance.diagonal()).reshape(free.shape)[free]
        sureness = np.full(free.shape, np.inf)
        sureness[free] = np.abs(values - PERFECT)[free] / errors[free]
        sureness = sureness[:, OFFSETS]
        if sureness.min() >= sigmas_needed(fit.group_count):
            break
        free[np.unravel_index(sureness.round(6).argmin(), sureness.shape)] = False
    fit.settle(free, _LATER_STEPS)
    values[free] = fit.values[free]
    # What a corrected offset may still be out by is a slow error too.
    slow_sigmas = np.sqrt(fit.slow_variances + (errors * free)[:, :3] ** 2 * [1, 0, 1])
    return NetworkFit(
        values, errors, free, slow_sigmas, fit.before, np.abs(fit.misses), fit.is_wild
    )


def _connected(first: Indices, second: Indices) -> list[Indices]:
    """The sets of radars that overlap, directly or through others."""
    labels = np.arange(max(first.max(), second.max()) + 1)
    for one, other in set(zip(first.tolist(), second.tolist(), strict=True)):
        labels[labels == labels[one]] = labels[other]
    return [np.flatnonzero(labels == label) for label in np.unique(labels[first])]


def _with_another_site(
    fit: "_Fit", free: Mask, sites: list[Site | None]
) -> tuple["_Fit", Mask] | None:
    """The fit with the site freed that best explains the disagreement, if it is evidently wrong."""
    trials = []
    for radar in np.flatnonzero(free[:, 0] & ~free[:, SITE.start]).tolist():
        if sites[radar]:
            freer = free.copy()
            freer[radar, SITE] = True
            trials.append((fit.solve(freer).gain, radar, freer))
    trials.sort(key=lambda trial: -trial[0])
    gains = [gain for gain, _, _ in trials] + [0.0, 0.0]
    if gains[0] < _EVIDENT_SIGMAS**2 or gains[0] - gains[1] < _CLEAR_LEAD:
        return None
    _, radar, freer = trials[0]
    fit = copy.copy(fit)
    fit.slow_variances = fit.slow_variances.copy()
    fit.settle(freer, _LATER_STEPS)
    shift, at = fit.values[radar, SITE], radar * len(UNKNOWNS) + np.r_[SITE]
    sigmas_squared = shift @ np.linalg.solve(fit.solve(freer).covariance[np.ix_(at, at)], shift)
    is_evident = sigmas_squared > _EVIDENT_SIGMAS**2 and np.hypot(*shift) > _LEAST_SHIFT_M
    return (fit, freer) if is_evident else None


class _Fit:
    """The current values, and the normal equations of a step from them."""

    def __init__(
        self,
        readings: Readings,
        first: Indices,
        second: Indices,
        sites: list[Site | None],
        prior: Prior,
    ) -> None:
        used, self._pairs = np.unique([first, second], return_inverse=True)
        self._pairs = self._pairs.reshape(2, -1)
        self._readings, self._sites, self._prior = readings.take(used), sites, prior
        self._radars = self._readings.radar[self._pairs]
        self._groups = _groups(readings.identity[first], readings.tick[first])
        self.group_count = int(self._groups.max()) + 1
        self.values = np.tile(PERFECT, (len(sites), 1))
        placed = place(self._readings, sites, self.values)
        self.before = np.abs(apart(placed, *self._pairs))
        # At first, all of a radar's disagreement is taken for slow error.
        self.slow_variances = np.zeros((len(sites), 3))
        for radar in np.unique(self._radars):
            own = (self._radars == radar).any(axis=0)
            metres = np.median(self.before[own]) + 1.0
            degrees = np.degrees(metres / np.median(placed.distance[self._pairs[:, own]]))
            self.slow_variances[radar] = metres**2, metres**2 / 2, degrees**2 / 2
        self._linearise(variance_steps=0)

    def settle(self, free: Mask, steps: int) -> None:
        for _ in range(steps):
            self.values = self.values + self.solve(free).step
            self._linearise(_VARIANCE_STEPS)

    def solve(self, free: Mask) -> _Solved:
        """The Gauss-Newton step that also returns whatever is not free to a perfect radar's."""
        is_free, scales = free.ravel(), self._prior.sigmas.ravel()
        # Each unknown is counted in its prior's sigmas, which keeps the equations well scaled.
        step = (PERFECT - self.values).ravel() * ~is_free / scales
        normal = self._normal * np.outer(scales, scales) + np.eye(len(scales))
        pulls = self._pulls * scales
        pull = pulls.sum(axis=0) + (self._prior.means - self.values).ravel() / scales
        pull = (pull - normal @ step)[is_free]
        inverse = np.linalg.inv(normal[np.ix_(is_free, is_free)])
        step[is_free] = inverse @ pull
        # Errors persist along a track. The scatter of the targets' own pulls shows by how much
        # (the sandwich estimator), but it sees nothing where the priors decide. So both are used.
        spread = (pulls - pulls.mean(axis=0))[:, is_free] @ inverse
        sandwich = spread.T @ spread * self.group_count / max(self.group_count - 1, 1)
        covariance = np.zeros_like(normal)
        covariance[np.ix_(is_free, is_free)] = _larger(inverse, sandwich)
        return _Solved(
            (step * scales).reshape(free.shape),
            covariance * np.outer(scales, scales),
            float(step[is_free] @ pull),
        )

    def _linearise(self, variance_steps: int) -> None:
        placed = place(self._readings, self._sites, self.values)
        both = placed.slopes[self._pairs]
        # The noise in each radar's own velocity would seem to tell an offset that all clocks share.
        both[..., TIME] = both[..., TIME].mean(axis=0)
        lead = self.values[self._radars[0], TIME] - self.values[self._radars[1], TIME]
        self.misses = apart(placed, *self._pairs) + lead * both[0, :, TIME]
        weigh, weights = self._fit_slow_errors(placed, variance_steps)
        size, count = len(UNKNOWNS), len(self._sites) * len(UNKNOWNS)
        slopes = np.hstack([both[0], -both[1]]).T
        weighed = weigh(slopes) * (_WORTH * weights)
        columns = np.vstack([radars * size + np.arange(size)[:, None] for radars in self._radars])
        self._pulls = np.bincount(
            (self._groups * count + columns).ravel(),
            -(weighed * self.misses.conj()).real.ravel(),
            self.group_count * count,
        ).reshape(-1, count)
        self._normal = np.zeros((count, count))
        radar_pairs = self._radars[0] * len(self._sites) + self._radars[1]
        for rows in np.split(np.arange(len(radar_pairs)), np.flatnonzero(np.diff(radar_pairs)) + 1):
            block = (weighed[:, rows] @ slopes[:, rows].conj().T).real
            self._normal[np.ix_(columns[:, rows[0]], columns[:, rows[0]])] += block

    def _fit_slow_errors(self, placed: Placed, steps: int) -> tuple["_Weighing", Floats]:
        """Move the slow variances towards the likeliest. Returns S⁻¹, and the robust weights.

        A slow error of variance c in the direction g adds c g gᵀ to S. The likelihood is at its
        peak where Σ (gᵀ S⁻¹ r)² = Σ gᵀ S⁻¹ g, so each step multiplies c by the ratio of the two.
        """
        outwards, arcs = placed.outwards[self._pairs], np.radians(placed.distance[self._pairs])
        directions = np.array([outwards, 1j * outwards, 1j * outwards * arcs])  # (3, 2, n)
        lengths, squares = np.abs(directions) ** 2, directions**2
        own_mean = self._readings.variance[self._pairs].sum(axis=0)
        own_elongation = (self._readings.elongation * placed.turn**2)[self._pairs].sum(axis=0)
        for step in range(steps + 1):
            halves = self.slow_variances.T[:, self._radars] / 2
            mean = own_mean + (halves * lengths).sum(axis=(0, 1))
            weigh = _Weighing(mean, own_elongation + (halves * squares).sum(axis=(0, 1)))
            pull = weigh(self.misses)
            distances = (pull * self.misses.conj()).real
            self.is_wild = distances > _WILD
            weights = (_DEGREES_OF_FREEDOM + 2) / (_DEGREES_OF_FREEDOM + distances)
            if step == steps:
                break
            # Misses are cut off at three sigmas, or a few wrong matches would set the variance.
            pull = pull * np.sqrt(_WILD / 4 / np.maximum(distances, _WILD / 4))
            seen = (directions * pull.conj()).real ** 2
            expected = (
                mean * lengths - (weigh.elongation * squares.conj()).real
            ) / weigh.determinant
            for part in range(3):
                above, below = (
                    np.bincount(self._radars.ravel(), each[part].ravel(), len(self._sites))
                    for each in (seen, expected)
                )
                self.slow_variances[:, part] *= above / np.maximum(below, 1e-300)
            # A disagreement hardly shows whose error it is. Left alone, the fit would often give
            # all of it to one radar, and fusion would then follow the other blindly.
            usual = self.slow_variances[np.unique(self._radars)]
            self.slow_variances = np.maximum(
                self.slow_variances, _LEAST_SHARE * np.median(usual, axis=0)
            )
        return weigh, weights


class _Weighing:
    """Multiplies vectors by the inverses of some covariances."""

    def __init__(self, mean: Floats, elongation: np.ndarray) -> None:
        self._mean, self.elongation = mean, elongation
        self.determinant = np.maximum(mean**2 - np.abs(elongation) ** 2, 1e-12 * mean**2)

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        return np.asarray(
            (self._mean * vectors - self.elongation * vectors.conj()) / self.determinant
        )


def _larger(covariance: np.ndarray, other: Floats) -> Floats:
    """The first covariance, with each variance raised to the other's where that is larger."""
    factors = np.sqrt(np.maximum(other.diagonal() / covariance.diagonal(), 1.0))
    return np.asarray(covariance * np.outer(factors, factors))


def _groups(identities: Indices, ticks: Indices) -> Indices:
    """Whole targets or, where they are few, stretches of them."""
    groups = np.unique(identities, return_inverse=True)[1]
    if groups.max() + 1 >= LEAST_GROUPS:
        return groups
    return np.unique(ticks // (STRETCH // TICK) * LEAST_GROUPS + groups, return_inverse=True)[1]
