"""Algorithm 1 with two changes, one step at a time, for any f and h.

Read it beside paper/algorithm.py. Both run the loop and the sampled gradients of
paper/variational.py, and both hold Q as L S L', where L L' is the model's unit noise.

1. q(x, m) is joint: `_JointFactors` stands for the paper's `_Factors`.
2. The scale of q(Q) steps under the measurement's own information: `_step_scale`.

A step works in coordinates in which the prediction of x is N(0, I). Wherever the bound needs one
value of S, that is E[S⁻¹]⁻¹ = scale / degrees.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from trackbeam.arrays import Floats
from trackbeam.errors import TrackbeamError
from trackbeam.filters.algebra.matrices import inverse_root, root
from trackbeam.filters.algebra.model import Gaussian
from trackbeam.filters.joint import settings
from trackbeam.filters.paper.search import Likelihood, Normal, divergence, inverse
from trackbeam.filters.paper.variational import (
    Variational,
    checked,
    checked_measurement,
    mean_level,
    unwhitened,
)


class JointBelief(NamedTuple):
    """The marginals q(x) and q(m), and q(S) = IW(degrees, scale), where Q = L S L'."""

    x: Gaussian
    m: Gaussian
    degrees: float
    scale: Floats
    process_noise: Floats  # E[Q] over the last step.
    sensitivity: Floats  # D: how the covariance of x grows with the log of Q's scale.
    information: float = settings.LEAST_INFORMATION  # What recent steps say about that log.
    nis: float = 0.0
    elbo: tuple[float, ...] = ()  # After each iteration: a bound on log p(y) at the new scale.

    @property
    def noise_level(self) -> float:
        """The mean of the diagonal of E[S]."""
        return mean_level(self.degrees, self.scale)


class _Line(NamedTuple):
    """h under the prediction, in sigmas of the measurement."""

    miss: Floats  # The mean of y - h(x).
    slope: Floats
    spread: Floats  # The covariance of h(x).


@dataclass(frozen=True)
class JointSSVBAKF(Variational):
    """The paper's filter, repaired so that it tracks. docs/paper.md describes it.

    `noise_level` is only where the search starts. A step ends early once an iteration changes q(x)
    by under `tolerance` sigmas; 0 never does.
    """

    samples: int = settings.SAMPLES
    iterations: int = settings.ITERATIONS
    tolerance: float = settings.TOLERANCE

    def start(self, x: Gaussian) -> JointBelief:
        """The belief before any step."""
        x = Gaussian(np.array(x.mean, float, ndmin=1), checked(x.cov, "The covariance of x"))
        size = len(x.cov)
        if x.mean.shape != (size,) or not np.isfinite(x.mean).all():
            raise TrackbeamError(f"The mean of x must be {size} finite numbers, to fit its cov.")
        if self.samples < 4 * size:
            raise TrackbeamError(f"A state of {size} numbers needs samples={4 * size} or more.")
        scale = self.tau * self.noise_level * np.eye(size)
        return JointBelief(x, x, self.tau + size + 1, scale, *np.zeros((2, size, size)))

    def step(
        self,
        belief: JointBelief,
        y: Floats,
        noise: Floats,
        dt: float,
        rng: np.random.Generator | int | None = None,
    ) -> JointBelief:
        """Predict over `dt`, then apply `y`, whose error has the covariance `noise`."""
        rng = np.random.default_rng(rng)
        y, noise = checked_measurement(y, noise, dt)
        size = len(belief.x.mean)
        draws = self._draws(size, rng).T
        predicted, offsets = self._predict(belief.x, dt, draws)
        self._check_model(predicted, y, noise)
        f_slope = offsets.T @ draws @ inverse_root(belief.x.cov) / len(draws)
        degrees, scale = self._forget(belief.degrees, belief.scale)
        unit_root = self._unit_root(dt)

        cov = predicted.cov + unit_root @ scale @ unit_root.T / degrees
        basis, whiten = root(cov), inverse_root(cov)
        likelihood = self._likelihood(y, noise, predicted.mean, basis)
        carried = whiten @ f_slope @ belief.sensitivity @ f_slope.T @ whiten.T
        kicks = whiten @ unit_root

        # Change 2. It comes first, so that the measurement that shows a manoeuvre is followed.
        growth = carried + kicks @ scale @ kicks.T / degrees
        line = self._fit_line(likelihood, draws.T)
        log_step, information, nis = _step_scale(line, growth, belief.information)
        scale = self._rescaled(degrees, scale, log_step)

        # Change 1.
        factors = _JointFactors(whiten @ root(predicted.cov), kicks, degrees, scale)
        x = Normal.of(np.zeros(size), factors.stiffness)
        x, bounds = self._iterate(x, factors, likelihood, noise, rng)
        _check_finite(np.array(bounds), "h")

        kept = basis @ x.cov @ factors.stiffness  # I - K H, and back to the model's coordinates.
        return JointBelief(
            x=unwhitened(x, predicted.mean, basis),
            m=factors.m(x, predicted.mean, basis),
            degrees=factors.degrees,
            scale=factors.scale,
            process_noise=unit_root @ factors.scale @ unit_root.T / (factors.degrees - size - 1),
            sensitivity=kept @ (carried + factors.noise_root @ factors.noise_root.T) @ kept.T,
            information=information,
            nis=nis,
            elbo=bounds,
        )

    def _draws(self, size: int, rng: np.random.Generator) -> Floats:
        """In opposite pairs, scaled to a covariance of exactly I.

        So few plain draws would shake the estimate at every step. These pass a linear f exactly.
        """
        half = rng.standard_normal((size, self.samples // 2))
        half = inverse_root(half @ half.T / half.shape[1]) @ half
        return np.hstack([half, -half])

    def _fit_line(self, likelihood: Likelihood, draws: Floats) -> _Line:
        """By regression on draws from the prediction. A tangent would take h's bend for motion."""
        residuals = likelihood.residual(draws)
        _check_finite(residuals, "h")
        miss = residuals.mean(axis=1)
        offsets, count = miss[:, None] - residuals, draws.shape[1]
        return _Line(miss, offsets @ draws.T / count, offsets @ offsets.T / count)

    def _unit_root(self, dt: float) -> Floats:
        unit_noise = np.array(self.model.unit_noise(dt), float, ndmin=2)
        if not unit_noise.any():
            return unit_noise
        return root(checked(unit_noise, "The model's unit_noise"))

    def _rescaled(self, degrees: float, scale: Floats, log_step: float) -> Floats:
        level = mean_level(degrees, scale) / self.noise_level
        reach = settings.LEVEL_REACH
        return scale * (min(max(level * math.exp(log_step), 1 / reach), reach) / level)

    def _check_model(self, predicted: Gaussian, y: Floats, noise: Floats) -> None:
        _check_finite(predicted.cov, "f")
        shape = np.shape(self.model.h(predicted.mean))
        if not shape == y.shape == (len(noise),):
            raise TrackbeamError(
                f"h gives the shape {shape}, but y has {y.shape} and its covariance {noise.shape}."
            )


class _JointFactors:
    """Change 1: q(m | x) and q(S) in closed form, where the paper has q(m) and q(S).

    The paper pulls x towards E[m] with the precision E[Q⁻¹], as if m were known. Here m is
    integrated out, so x is pulled towards the prediction with the precision (Σ + Q)⁻¹.
    `m_root` is a factor of Σ, the prior covariance of m, and Q is `kicks` S `kicks`'.
    """

    def __init__(self, m_root: Floats, kicks: Floats, degrees: float, scale: Floats) -> None:
        self._m_root, self._kicks = m_root, kicks
        self.centre = np.zeros(len(scale))
        self.degrees, self.scale = self._prior_degrees, self._prior_scale = degrees, scale
        self._set_stiffness()

    def update(self, x: Normal) -> None:
        """Equation 44, with E[(x - m)(x - m)'] taken under the joint."""
        shape = self.scale / self.degrees
        gain = shape @ self._kicks.T @ self.stiffness
        unseen = root(shape) - gain @ self.noise_root  # Joseph's form, which stays positive.
        parts = np.column_stack([gain @ x.mean, gain @ x.factor.T, gain @ self._m_root, unseen])
        self.degrees = self._prior_degrees + 1
        self.scale = self._prior_scale + parts @ parts.T
        self._set_stiffness()

    def m(self, x: Normal, origin: Floats, basis: Floats) -> Gaussian:
        """The marginal q(m): equation 39, plus the doubt that x passes on."""
        gain = basis @ self._m_root @ self._m_root.T @ self.stiffness
        rest = basis @ self.noise_root @ self.noise_root.T @ self.stiffness
        parts = np.hstack([rest @ self._m_root, gain @ self.noise_root, gain @ x.factor.T])
        return Gaussian(origin + gain @ x.mean, parts @ parts.T)

    def bound(self, x: Normal) -> float:
        """The ELBO less E[log p(y | x)], just after `update`, when E[log |Q|] cancels out."""
        size, before, after = len(x.mean), self._prior_degrees, self.degrees
        gammas = math.lgamma(after / 2) - math.lgamma((after - size) / 2)
        shrunk = inverse_root(self.scale) @ root(self._prior_scale)
        wishart = before * np.log(shrunk.diagonal()).sum() + size * math.log(2 / after) / 2
        wishart += gammas + after * (size - np.vdot(shrunk, shrunk)) / 2
        return float(wishart) - divergence(x, Normal.of(self.centre, self.stiffness))

    def _set_stiffness(self) -> None:
        self.noise_root = self._kicks @ root(self.scale / self.degrees)
        roots = np.hstack([self._m_root, self.noise_root])
        self.stiffness = inverse(roots @ roots.T)


def _step_scale(line: _Line, growth: Floats, information: float) -> tuple[float, float, float]:
    """Change 2: a natural-gradient step in the log of Q's scale, the new information, and the NIS.

    Equation 44 is such a step under the information of an observed x - m. A measurement carries a
    small share of that, so Q hardly moves. This step is under the measurement's own.

    The innovation e has the covariance V, which grows with that log by W = H `growth` H'. With
    a = V⁻¹ e, the gradient of log p(y) is (a' W a - tr V⁻¹W) / 2, and its information is
    tr (V⁻¹W)² / 2.
    """
    whiten = inverse_root(line.spread + np.eye(len(line.miss)))
    surprise, seen = whiten @ line.miss, whiten @ line.slope
    share = seen @ growth @ seen.T
    gradient = (surprise @ share @ surprise - share.trace()) / 2
    least = settings.LEAST_INFORMATION
    information = least + settings.INFORMATION_KEPT * (information - least)
    information += float(np.vdot(share, share)) / 2
    log_step = min(max(gradient / information, settings.LOWEST_STEP), settings.HIGHEST_STEP)
    return log_step, information, float(surprise @ surprise)


def _check_finite(values: Floats, function: str) -> None:
    if not np.isfinite(values).all():
        raise TrackbeamError(f"{function} is not finite at every state that the search drew.")
