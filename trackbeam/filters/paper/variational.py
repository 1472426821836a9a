"""The parts of Algorithm 1 that the paper's filter and its joint form have in common."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from trackbeam.arrays import Floats
from trackbeam.errors import TrackbeamError
from trackbeam.filters.algebra.matrices import inverse_root, root
from trackbeam.filters.algebra.model import Gaussian, Model
from trackbeam.filters.paper import search
from trackbeam.filters.paper.search import Likelihood, Normal
from trackbeam.filters.paper.settings import (
    PAPER_FORGETTING,
    PAPER_LEVEL,
    PAPER_TAU,
    RATE_HALVES_AFTER,
)


class Factors(Protocol):
    """q(m) and q(Q), which have closed forms. They pull x towards `centre`."""

    stiffness: Floats  # The precision of that pull.

    @property
    def centre(self) -> Floats: ...

    def update(self, x: Normal) -> None: ...

    def bound(self, x: Normal) -> float:
        """The ELBO less E[log p(y | x)], just after `update`."""


@dataclass(frozen=True)
class Variational:
    """The settings, the Monte Carlo prediction, and the loop that climbs the ELBO."""

    model: Model
    noise_level: float = PAPER_LEVEL
    forgetting: float = PAPER_FORGETTING
    tau: float = PAPER_TAU
    samples: int = 1000
    iterations: int = 500
    tolerance: float = 1e-3

    def __post_init__(self) -> None:
        for name in ("noise_level", "forgetting", "tau", "samples", "iterations"):
            if not 0 < getattr(self, name) < math.inf:
                raise TrackbeamError(f"{name} must be positive, not {getattr(self, name)!r}.")
        if self.forgetting > 1:
            raise TrackbeamError(f"forgetting must be at most 1, not {self.forgetting!r}.")

    def _draws(self, size: int, rng: np.random.Generator) -> Floats:
        """Standard normal, (size, samples)."""
        return rng.standard_normal((size, self.samples))

    def _predict(self, x: Gaussian, dt: float, draws: Floats) -> tuple[Gaussian, Floats]:
        """The prior of m, from draws (N, n) of x, and the samples of m less their mean."""
        moved = self.model.f(x.mean + draws @ root(x.cov).T, dt)
        mean = moved.mean(axis=0)
        offsets = moved - mean
        rounding = np.diag(np.spacing(mean) ** 2)  # Samples any closer are all the same number.
        return Gaussian(mean, offsets.T @ offsets / len(draws) + rounding), offsets

    def _forget(self, degrees: float, scale: Floats) -> tuple[float, Floats]:
        """The prior of q(Q): equation 20."""
        size = len(scale)
        return self.forgetting * (degrees - size - 1) + size + 1, self.forgetting * scale

    def _likelihood(self, y: Floats, noise: Floats, origin: Floats, basis: Floats) -> Likelihood:
        model = self.model
        whiten = inverse_root(noise)

        def residual(points: Floats) -> Floats:
            return whiten @ model.residual(y, model.h((basis @ points + origin[:, None]).T)).T

        def slope(q: Normal) -> Floats:
            if model.h_jacobian:
                return whiten @ model.h_jacobian(basis @ q.mean + origin) @ basis
            # Secants one sigma wide serve: no choice of slope biases the gradients.
            rise = residual((q.mean - q.factor).T) - residual((q.mean + q.factor).T)
            return rise @ q.factor @ q.precision / 2

        return Likelihood(residual, slope)

    def _iterate(
        self,
        x: Normal,
        factors: Factors,
        likelihood: Likelihood,
        noise: Floats,
        rng: np.random.Generator,
    ) -> tuple[Normal, tuple[float, ...]]:
        """Update q(x), q(m) and q(Q) in turn. Each draw serves the last ELBO and the next step."""
        constant = -np.log(math.sqrt(math.tau) * root(noise).diagonal()).sum()
        bounds, change = [], math.inf
        for done in range(self.iterations + 1):
            draws = self._draws(len(x.mean), rng)
            towards = search.gradients(x, likelihood, factors.centre, factors.stiffness, draws)
            if done:
                bounds.append(float(towards.expected_fit + factors.bound(x) + constant))
            if done == self.iterations or change < self.tolerance:
                break
            rate = 1 / (1 + done / RATE_HALVES_AFTER)
            before, x = x, search.natural_step(x, towards, rate)
            factors.update(x)
            move = x.mean - before.mean
            change = math.sqrt(abs(np.vdot(move, x.precision @ move)))
            change += abs(x.half_log_det - before.half_log_det)
        return x, tuple(bounds)


def mean_level(degrees: float, scale: Floats) -> float:
    """The mean of the diagonal of E[S], where S is inverse Wishart."""
    return float(scale.diagonal().mean() / (degrees - len(scale) - 1))


def unwhitened(q: Normal, origin: Floats, basis: Floats) -> Gaussian:
    """The distribution of origin + basis z, where z follows q."""
    factor = root((q.factor @ basis.T).T @ (q.factor @ basis.T))
    return Gaussian(origin + basis @ q.mean, factor @ factor.T)


def checked(matrix: Floats, what: str) -> Floats:
    matrix = np.array(matrix, float, order="C", ndmin=2)
    square = matrix.shape == (len(matrix),) * 2 and np.isfinite(matrix).all()
    if not (square and (root(matrix).diagonal() > 0).all()):
        raise TrackbeamError(f"{what} must be a positive definite matrix.")
    return matrix


def checked_measurement(y: Floats, noise: Floats, dt: float) -> tuple[Floats, Floats]:
    y, noise = np.atleast_1d(y), checked(noise, "The covariance of y")
    if not (np.isfinite(y).all() and 0 <= dt < math.inf):
        raise TrackbeamError("y and dt must be finite, and dt not negative.")
    return y, noise
