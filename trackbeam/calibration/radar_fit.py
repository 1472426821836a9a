"""A radar's errors by maximum likelihood: those under which the filter best predicts its plots.

The default filter is run over a sample of tracks, and the log densities of the plots are summed.
The search for the best sum is Berndt, Hall, Hall and Hausman's, on the logarithms of the
parameters. It needs only each plot's slope, which one more run of the filter gives for each
parameter. The traffic is then read off the filtered tracks: see `traffic`.
A sensor of fixes is fitted in the same way, with parameters of its own: see `evidence`.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from trackbeam.arrays import Floats, Mask
from trackbeam.calibration.evidence import Evidence
from trackbeam.calibration.traffic import traffic_of
from trackbeam.filters.blocks import (
    FilterSettings,
    blank_estimates,
    some_plots,
)
from trackbeam.filters.default.kernel.forward import log_likelihoods
from trackbeam.filters.default.plot_noise import TAIL_SCALE, TAIL_SHARE

# Each parameter's limits, in metres, radians and seconds, are wider than any real sensor needs.
# Then comes the sigma of a weak prior on its logarithm, which holds what the plots leave open.
_PARAMETERS = {
    "range_sigma": (1e-3, 1e6, 3.0),
    "azimuth_sigma": (1e-9, 1.0, 3.0),
    "cross_sigma": (1e-4, 1e6, 3.0),
    "position_sigma": (1e-3, 1e6, 3.0),
    "wander_time": (1e-3, 1e3, 3.0),
    "time_sigma": (1e-5, 3.0, 3.0),
    "tail_share": (1e-3, 0.2, 2.0),
    "tail_scale": (1.5, 15.0, 0.7),
}
_MAY_BE_ZERO = ("cross_sigma", "wander_time", "time_sigma")
_ROUGH_PLOTS = 3_000  # The search comes close on these, and then takes a few steps on all.
_ROUGH_STEPS, _FINE_STEPS = 14, 5
_SETTLED = 0.3  # A step that promises less log-likelihood than this ends the search.
_WORTHWHILE = 3.0  # What a part that could be left out must add to the log-likelihood.
_LONG_WANDER_INTERVALS, _PLAIN_GAIN = 2.0, 0.04  # The latter is log-likelihood for each fix.
# Tracks filtered with wide odds take bad plots for manoeuvres, and overstate the traffic. Each
# round filters them again with what the last one found.
_TRAFFIC_ROUNDS = 2
_NUDGE = 0.02  # The step in a logarithm over which a slope is taken.
_LARGEST_SCORE = 20.0  # More comes only from a plot whose verdict the nudge changed.
_WILD_SHARE = 1e-3  # No plot scores below a wild one, so that a few cannot widen the sigmas.


@dataclasses.dataclass(frozen=True)
class RadarFit:
    """In metres, radians and seconds. `doubts` are the standard errors of the logarithms."""

    NAMES: ClassVar = tuple(_PARAMETERS)  # A fit has those of its kind of sensor.
    values: dict[str, float]
    doubts: dict[str, float]
    traffic: dict[str, float]  # Some of `Radar`'s fields.


def fit_radar(evidence: Evidence, settings: FilterSettings, fixed: Mapping[str, float]) -> RadarFit:
    """Fit every parameter of the evidence's kind of sensor that is not `fixed`."""
    space = _Space.of(evidence)
    names = space.names
    values = np.array([fixed.get(name, at) for name, at in zip(names, space.guess, strict=True)])
    free = np.array([name not in fixed for name in names])
    free[names.index("tail_scale")] &= values[names.index("tail_share")] > 0
    if len(evidence.scored) > _ROUGH_PLOTS:
        rough = _Search(_first(evidence, _ROUGH_PLOTS), settings, space)
        values, _ = rough.climb(values, free, _ROUGH_STEPS)
    search = _Search(evidence, settings, space)
    search.learn_traffic(values)
    steps = _FINE_STEPS if len(evidence.scored) > _ROUGH_PLOTS else _ROUGH_STEPS + _FINE_STEPS
    values, doubts = search.climb(values, free, steps)

    best = search.densities(values).sum()
    for index in np.flatnonzero(free & np.isin(names, _MAY_BE_ZERO)):
        without = np.where(np.arange(len(values)) == index, 0.0, values)
        found = search.densities(without).sum()
        if found > best - _WORTHWHILE:
            values, best = without, found
        elif names[index] == "wander_time" and _is_idle(values[index], best - found, evidence):
            free[index] = False
            values, doubts = search.climb(without, free, _FINE_STEPS)
            best = search.densities(values).sum()
    for _ in range(_TRAFFIC_ROUNDS):
        traffic = search.learn_traffic(values)
    fitted, doubted = (dict(zip(names, each.tolist(), strict=True)) for each in (values, doubts))
    return RadarFit(fitted, doubted, traffic)


def _is_idle(wander_time: float, gain: float, evidence: Evidence) -> bool:
    """Whether a long wander has gained too little to be believed.

    Traffic that never manoeuvres gains a little from any wander, which would then make the filter
    slow to follow the first target that does.
    """
    intervals = evidence.measurements.interval_s[evidence.scored]
    is_long = wander_time > _LONG_WANDER_INTERVALS * np.median(intervals)
    return bool(is_long and gain < _PLAIN_GAIN * len(intervals))


def _first(evidence: Evidence, count: int) -> Evidence:
    others = (each[:count] for each in evidence[1:])
    columns: list[Any] = [some_plots(evidence.measurements, slice(count)), *others]
    return type(evidence)(*columns)


class _Space(NamedTuple):
    """The parameters of one kind of sensor. Their priors are centred on the guess."""

    names: tuple[str, ...]
    guess: Floats
    lowest: Floats
    highest: Floats
    prior_sigmas: Floats

    @classmethod
    def of(cls, evidence: Evidence) -> "_Space":
        guess, rounding = evidence.first_guess()
        guess = {**guess, "tail_share": 3 * TAIL_SHARE, "tail_scale": TAIL_SCALE}
        lowest, highest, prior_sigmas = np.array([_PARAMETERS[name] for name in guess]).T
        lowest = np.maximum(lowest, [rounding.get(name, 0.0) for name in guess])
        within = np.maximum(np.minimum(list(guess.values()), highest), lowest)
        return cls(tuple(guess), within, lowest, np.maximum(highest, lowest), prior_sigmas)


class _Search:
    def __init__(self, evidence: Evidence, settings: FilterSettings, space: _Space) -> None:
        self._evidence, self._space = evidence, space
        self._given = self._settings = settings
        self._scratch = blank_estimates(evidence.measurements, factors=True)
        self._wild = np.log(_WILD_SHARE / evidence.wild_square_m() ** 2)

    def densities(self, values: Floats) -> Floats:
        """The log density of each scored plot."""
        named = dict(zip(self._space.names, values, strict=True))
        settings = self._settings._replace(
            **{name: value for name, value in named.items() if name in FilterSettings._fields}
        )
        found = log_likelihoods(settings, self._evidence.with_sigmas(named), self._scratch)
        return np.fmax(found[self._evidence.scored], self._wild)

    def learn_traffic(self, values: Floats) -> dict[str, float]:
        """The traffic, from tracks filtered with these values. It is used from now on."""
        self.densities(values)
        found = traffic_of(self._evidence.measurements.interval_s, self._scratch)
        found = {name: getattr(self._given, name) or value for name, value in found.items()}
        self._settings = FilterSettings._make((self._settings._asdict() | found).values())
        return found

    def climb(self, values: Floats, free: Mask, steps: int) -> tuple[Floats, Floats]:
        """Better values, and the standard errors of their logarithms."""
        doubts, here = np.zeros(len(values)), self.densities(values)
        guess, lowest, highest, prior_sigmas = (each[free] for each in self._space[1:])
        precision = prior_sigmas**-2

        def strayed(at: Floats) -> Floats:
            return np.log(at[free] / guess)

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
