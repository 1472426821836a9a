"""Algorithm 1 of Lan, Hu, Wang and Cheng, one step at a time, for any f and h.

A step works in coordinates centred on the predicted mean and whitened by the model's unit noise
Q0(dt) = L L'. There Q is L S L', and q(S) carries over between steps of any length.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from trackbeam.arrays import Floats
from trackbeam.filters.algebra.matrices import inverse_root, root
from trackbeam.filters.algebra.model import Gaussian
from trackbeam.filters.paper import search
from trackbeam.filters.paper.search import Normal, divergence
from trackbeam.filters.paper.variational import (
    Variational,
    checked,
    checked_measurement,
    mean_level,
    unwhitened,
)


class PaperBelief(NamedTuple):
    """q(x), q(m), and q(S) = IW(degrees, scale), where Q = L S L'."""

    x: Gaussian
    m: Gaussian
    degrees: float
    scale: Floats
    nis: float = 0.0
    elbo: tuple[float, ...] = ()  # After each iteration of the step: a bound on log p(y).

    @property
    def noise_level(self) -> float:
        """The mean of the diagonal of E[S]."""
        return mean_level(self.degrees, self.scale)


@dataclass(frozen=True)
class PaperSSVBAKF(Variational):
    """The paper's filter as published, overconfidence included. docs/baselines.md describes it.

    A step ends early once an iteration changes q(x) by under `tolerance` sigmas; 0 never does.
    """

    def start(self, x: Gaussian) -> PaperBelief:
        """The belief before any step."""
        x = Gaussian(np.asarray(x.mean, float), checked(x.cov, "The covariance of x"))
        size = len(x.mean)
        return PaperBelief(x, x, self.tau + size + 1, self.tau * self.noise_level * np.eye(size))

    def step(
        self,
        belief: PaperBelief,
        y: Floats,
        noise: Floats,
        dt: float,
        rng: np.random.Generator | int | None = None,
    ) -> PaperBelief:
        """Predict over `dt`, then apply `y`, whose error has the covariance `noise`."""
        rng = np.random.default_rng(rng)
        y, noise = checked_measurement(y, noise, dt)
        size = len(belief.x.mean)
        predicted, _ = self._predict(belief.x, dt, rng.standard_normal((self.samples, size)))
        unit_noise = np.asarray(self.model.unit_noise(dt), float)
        if unit_noise.any():
            unit_noise = checked(unit_noise, "The model's unit_noise")
            basis, whiten = root(unit_noise), inverse_root(unit_noise)
            factors = _Factors(
                whiten @ predicted.cov @ whiten.T, *self._forget(belief.degrees, belief.scale)
            )
        else:
            basis = root(predicted.cov)
            factors = _NoProcessNoise(np.eye(size), belief.degrees, belief.scale)

        x = Normal.of(np.zeros(size), search.inverse(factors.predicted_cov))
        likelihood = self._likelihood(y, noise, predicted.mean, basis)
        spread, miss = likelihood.slope(x) @ x.factor.T, likelihood.residual(x.mean[:, None])[:, 0]
        surprise = inverse_root(spread @ spread.T + np.eye(len(y))) @ miss
        x, bounds = self._iterate(x, factors, likelihood, noise, rng)
        return PaperBelief(
            unwhitened(x, predicted.mean, basis),
            unwhitened(factors.m if unit_noise.any() else x, predicted.mean, basis),
            factors.degrees,
            factors.scale,
            float(surprise @ surprise),
            bounds,
        )


class _Factors:
    """q(m) and q(S) in closed form, from their priors N(0, cov) and IW(degrees, scale)."""

    def __init__(self, cov: Floats, degrees: float, scale: Floats) -> None:
        size = len(cov)
        self.m = self._prior_m = Normal.of(np.zeros(size), search.inverse(cov))
        self.degrees, self.scale = self._prior_degrees, self._prior_scale = degrees, scale
        self.predicted_cov = cov + scale / (degrees - size - 1)
        self._prior_log_det = self._set_stiffness()

    @property
    def centre(self) -> Floats:
        return self.m.mean

    def update(self, x: Normal) -> None:
        """Equations 39 and 44."""
        m = Normal.of(x.mean, self._prior_m.precision + self.stiffness)
        self.m = m.moved_to(m.factor @ (self.stiffness @ x.mean) @ m.factor)
        gap = x.mean - self.m.mean
        self.degrees = self._prior_degrees + 1
        self.scale = self._prior_scale + np.outer(gap, gap) + x.cov + m.cov
        self._log_det = self._set_stiffness()

    def bound(self, x: Normal) -> float:
        """The ELBO less E[log p(y | x)], just after `update`, when E[log |Q|] cancels out."""
        size, before = len(x.mean), self._prior_degrees
        gammas = math.lgamma((before + 1) / 2) - math.lgamma((before + 1 - size) / 2)
        wishart = gammas + (before * self._prior_log_det - self.degrees * self._log_det) / 2
        entropy = size * (1 + math.log(2)) / 2 + x.half_log_det
        return wishart + entropy - divergence(self.m, self._prior_m)

    def _set_stiffness(self) -> float:
        """Set E[S⁻¹], and return log |scale|."""
        inverse = Normal.of(self.m.mean, self.scale)
        self.stiffness = self.degrees * inverse.cov
        return -2 * inverse.half_log_det


class _NoProcessNoise(_Factors):
    """Over no time x is m itself: its prior stays N(0, I), and nothing is learnt of Q."""

    def __init__(self, cov: Floats, degrees: float, scale: Floats) -> None:
        super().__init__(cov, degrees, scale)
        self.predicted_cov = self.stiffness = cov

    def update(self, x: Normal) -> None:
        pass

    def bound(self, x: Normal) -> float:
        return -divergence(x, self.m)
