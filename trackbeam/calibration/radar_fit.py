"""A radar's errors by maximum likelihood: those under which the filter best predicts its plots.

The default filter is run over a sample of tracks, and the log densities of the plots are summed.
The search for the best sum is Berndt, Hall, Hall and Hausman's, on the logarithms of the six
parameters. It needs only each plot's slope, which one more run of the filter gives for each
parameter. The traffic is then read off the filtered tracks: see `traffic`.
"""

import dataclasses
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import numpy as np

from trackbeam.arrays import Floats, Mask
from trackbeam.calibration.traffic import traffic_of
from trackbeam.filters.blocks import (
    FilterSettings,
    Plots,
    blank_estimates,
    some_plots,
    with_cross_sigma,
)
from trackbeam.filters.default.kernel.forward import log_likelihoods
from trackbeam.filters.default.plot_noise import TAIL_SCALE, TAIL_SHARE

_RANGE, _AZIMUTH, _CROSS, _TIME, _SHARE, _SCALE = range(6)
# In that order, in metres, radians and seconds. They are wider than any real radar needs.
_LOWEST = np.array([1e-3, 1e-9, 1e-4, 1e-5, 1e-3, 1.5])
_HIGHEST = np.array([1e6, 1.0, 1e6, 3.0, 0.2, 15.0])
# Weak priors on the logarithms, centred on the first guess, hold what the plots leave open.
_PRIOR_SIGMAS = np.array([3.0, 3.0, 3.0, 3.0, 2.0, 0.7])
_ROUGH_PLOTS = 3_000  # The search comes close on these, and then takes a few steps on all.
_ROUGH_STEPS, _FINE_STEPS = 14, 5
_SETTLED = 0.3  # A step that promises less log-likelihood than this ends the search.
_WORTHWHILE = 3.0  # What a part that could be left out must add to the log-likelihood.
# Tracks filtered with wide odds take bad plots for manoeuvres, and overstate the traffic. Each
# round filters them again with what the last one found.
_TRAFFIC_ROUNDS = 2
_NUDGE = 0.02  # The step in a logarithm over which a slope is taken.
_LARGEST_SCORE = 20.0  # More comes only from a plot whose verdict the nudge changed.
_WILD_SHARE = 1e-3  # No plot scores below a wild one, so that a few cannot widen the sigmas.


class Evidence(NamedTuple):
    """Segments, one after another. Their sigmas are multiples of the radar's, or else their own."""

    plots: Plots
    scored: Mask  # All but each segment's first two plots.
    measured_range_m: Floats  # As the radar quantised it.
    has_own_range_sigma: Mask
    has_own_azimuth_sigma: Mask

    def first(self, count: int) -> "Evidence":
        others = (each[:count] for each in self[1:])
        return Evidence._make([some_plots(self.plots, slice(count)), *others])


@dataclasses.dataclass(frozen=True)
class RadarFit:
    """In metres, radians and seconds. `doubts` are the standard errors of the logarithms."""

    NAMES: ClassVar = (
        "range_sigma",
        "azimuth_sigma",
        "cross_sigma",
        "time_sigma",
        "tail_share",
        "tail_scale",
    )
    values: dict[str, float]
    doubts: dict[str, float]
    traffic: dict[str, float]  # Some of `Radar`'s fields.


def fit_radar(evidence: Evidence, settings: FilterSettings, fixed: Mapping[str, float]) -> RadarFit:
    """Fit every one of `RadarFit.NAMES` that is not `fixed`."""
    guess, lowest = _first_guess(evidence)
    values = np.array([fixed.get(name, at) for name, at in zip(RadarFit.NAMES, guess, strict=True)])
    free = np.array([name not in fixed for name in RadarFit.NAMES])
    free[_SCALE] &= values[_SHARE] > 0
    if len(evidence.scored) > _ROUGH_PLOTS:
        rough = _Search(evidence.first(_ROUGH_PLOTS), settings, guess, lowest)
        values, _ = rough.climb(values, free, _ROUGH_STEPS)
    search = _Search(evidence, settings, guess, lowest)
    search.learn_traffic(values)
    steps = _FINE_STEPS if len(evidence.scored) > _ROUGH_PLOTS else _ROUGH_STEPS + _FINE_STEPS
    values, doubts = search.climb(values, free, steps)

    best = search.densities(values).sum()
    for index in (_CROSS, _TIME):
        without = np.where(np.arange(len(values)) == index, 0.0, values)
        if free[index] and (found := search.densities(without).sum()) > best - _WORTHWHILE:
            values, best = without, found
    for _ in range(_TRAFFIC_ROUNDS):
        traffic = search.learn_traffic(values)
    fitted, doubted = (
        dict(zip(RadarFit.NAMES, each.tolist(), strict=True)) for each in (values, doubts)
    )
    return RadarFit(fitted, doubted, traffic)


class _Search:
    def __init__(
        self, evidence: Evidence, settings: FilterSettings, guess: Floats, lowest: Floats
    ) -> None:
        self._evidence, self._settings, self._guess, self._lowest = (
            evidence,
            settings,
            guess,
            lowest,
        )
        self._given = settings
        self._scratch = blank_estimates(evidence.plots, factors=True)
        # A wild plot may fall anywhere in a square that grows with its range.
        side = 1e3 + 0.2 * evidence.plots.range_m[evidence.scored]
        self._wild = np.log(_WILD_SHARE / side**2)

    def densities(self, values: Floats) -> Floats:
        """The log density of each scored plot."""
        plots, scored, _, has_range, has_azimuth = self._evidence
        azimuth_sigma = plots.azimuth_sigma_rad * np.where(has_azimuth, 1.0, values[_AZIMUTH])
        plots = plots._replace(
            range_sigma_m=plots.range_sigma_m * np.where(has_range, 1.0, values[_RANGE]),
            azimuth_sigma_rad=with_cross_sigma(azimuth_sigma, values[_CROSS], plots.range_m),
        )
        settings = self._settings._replace(
            time_sigma=values[_TIME],
            tail_share=values[_SHARE],
            tail_scale=values[_SCALE],
        )
        return np.fmax(log_likelihoods(settings, plots, self._scratch)[scored], self._wild)

    def learn_traffic(self, values: Floats) -> dict[str, float]:
        """The traffic, from tracks filtered with these values. It is used from now on."""
        self.densities(values)
        found = traffic_of(self._evidence.plots, self._scratch)
        found = {name: getattr(self._given, name) or value for name, value in found.items()}
        self._settings = FilterSettings._make((self._settings._asdict() | found).values())
        return found

    def climb(self, values: Floats, free: Mask, steps: int) -> tuple[Floats, Floats]:
        """Better values, and the standard errors of their logarithms."""
        doubts, here = np.zeros(len(values)), self.densities(values)
        precision = _PRIOR_SIGMAS[free] ** -2
        lowest, highest = self._lowest[free], np.maximum(_HIGHEST, self._lowest)[free]

        def strayed(at: Floats) -> Floats:
            return np.log(at[free] / self._guess[free])

        def merit(at: Floats, densities: Floats) -> float:
            return float(densities.sum() - precision @ strayed(at) ** 2 / 2)

        for _ in range(steps if free.any() else 0):
            nudged = values * np.exp(_NUDGE * np.eye(len(values))[free])
            scores = (np.array([self.densities(each) for each in nudged]) - here) / _NUDGE
            scores = scores.clip(-_LARGEST_SCORE, _LARGEST_SCORE)
            outer = np.einsum("in,jn->ij", scores, scores)  # BLAS's sums vary with its threads.
            information = outer + np.diag(precision)
            # A forward difference is the slope half a nudge further on.
            slope = scores.sum(axis=1) + _NUDGE / 2 * outer.diagonal() - precision * strayed(values)
            doubts[free] = np.sqrt(np.linalg.inv(information).diagonal())
            moves = ~np.where(slope < 0, values[free] <= lowest, values[free] >= highest)
            step = np.zeros(len(slope))
            step[moves] = np.linalg.solve(information[np.ix_(moves, moves)], slope[moves])
            if slope @ step / 2 < _SETTLED:
                break
            for length in (1.0, 0.4, 0.1):
                trial = values.copy()
                trial[free] = (values[free] * np.exp(length * step.clip(-1, 1))).clip(
                    lowest, highest
                )
                there = self.densities(trial)
                if merit(trial, there) > merit(values, here):
                    values, here = trial, there
                    break
            else:
                break
        return values, doubts


def _first_guess(evidence: Evidence) -> tuple[Floats, Floats]:
    """Values on the wide side, and the least that quantisation allows."""
    plots, rows = evidence.plots, np.flatnonzero(evidence.scored)
    before, after = plots.interval_s[rows - 1] + 1e-6, plots.interval_s[rows] + 1e-6
    share = before / (before + after)
    azimuth, lowest = np.unwrap(plots.azimuth_rad), _LOWEST.copy()
    guess = np.array([0.0, 0.0, 0.0, 0.0, 3 * TAIL_SHARE, TAIL_SCALE])
    for index, measured in ((_RANGE, evidence.measured_range_m), (_AZIMUTH, azimuth)):
        first, second = measured[rows - 1] - measured[rows - 2], measured[rows] - measured[rows - 1]
        # How far each plot lies from the line between its neighbours, in sigmas of one plot.
        off = (first - share * (first + second)) / np.sqrt(1 + share**2 + (1 - share) ** 2)
        guess[index] = np.quantile(np.abs(off), 0.68)
        # On a grid, second differences are whole steps, whose rounding error no sigma is below.
        bends = np.abs(second - first)
        bends = bends[bends > 1e-9 * np.abs(measured).max()]
        if len(bends) > 20:
            lowest[index] = max(lowest[index], np.quantile(bends, 0.01) / np.sqrt(12))
    radial = np.abs(plots.range_m[rows] - plots.range_m[rows - 2]) / (before + after)
    guess[_CROSS] = 0.3 * guess[_RANGE]
    guess[_TIME] = min(0.3 * guess[_RANGE] / (np.median(radial) + 1e-9), 0.1 * np.median(after))
    return np.maximum(np.minimum(guess, _HIGHEST), lowest), lowest
