"""The stochastic search for q(x) in Algorithm 1: the ELBO's gradients, and a step along them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from trackbeam.arrays import Floats
from trackbeam.filters.algebra.matrices import inverse_root
from trackbeam.filters.paper.settings import MEAN_TRUST, PRECISION_TRUST


def inverse(matrix: Floats) -> Floats:
    factor = inverse_root(matrix)
    return factor.T @ factor


class Normal(NamedTuple):
    """A Gaussian by its precision, with a factor of its covariance: P = factor' factor."""

    mean: Floats
    precision: Floats
    factor: Floats

    @classmethod
    def of(cls, mean: Floats, precision: Floats) -> "Normal":
        return cls(mean, precision, inverse_root(precision))

    def moved_to(self, mean: Floats) -> "Normal":
        return Normal(mean, self.precision, self.factor)

    @property
    def cov(self) -> Floats:
        return self.factor.T @ self.factor

    @property
    def half_log_det(self) -> float:
        """Half the log determinant of the covariance."""
        return sum(map(math.log, self.factor.diagonal().tolist()))


def divergence(q: Normal, prior: Normal) -> float:
    """KL(q || prior), for a prior whose mean is 0."""
    spread = np.vdot(prior.precision, q.cov) + q.mean @ prior.precision @ q.mean
    return float(spread - len(q.mean)) / 2 + prior.half_log_det - q.half_log_det


class Likelihood(NamedTuple):
    """S(x) = -|residual(x)|² / 2. Its control variate G has h linearised at the mean of q(x)."""

    residual: Callable[[Floats], Floats]  # y - h(x) in sigmas, a column a state: (n, N) -> (m, N)
    slope: Callable[[Normal], Floats]  # Of h in sigmas, about the mean: (m, n)


class Gradients(NamedTuple):
    """Of the ELBO in the mean and covariance P of q(x). Each has an exact and a sampled part.

    The exact part in P is (P⁻¹ - target) / 2. It is kept as `target` because that difference
    cancels badly where the precision falls by many orders.
    """

    expected_fit: float  # The estimate of E[S].
    exact_mean: Floats
    target: Floats
    sampled_mean: Floats
    sampled_cov: Floats


def gradients(
    q: Normal, likelihood: Likelihood, centre: Floats, stiffness: Floats, draws: Floats
) -> Gradients:
    """The paper's equation 34, with `centre` for E[m] and `stiffness` for E[Q⁻¹].

    `draws` are standard normal, (n, N). S - G is sampled, with score-function gradients; G, the
    prior and the entropy have closed forms.
    """
    size, count = draws.shape
    points = np.empty((size, count + 1))  # The last is the mean itself.
    points[:, :-1], points[:, -1] = q.factor.T @ draws, 0.0
    residuals, slope = likelihood.residual(points + q.mean[:, None]), likelihood.slope(q)
    actual, miss = residuals[:, :-1], residuals[:, -1]
    spread = slope @ q.factor.T
    linear = miss[:, None] - spread @ draws
    excess = ((linear - actual) * (linear + actual)).sum(axis=0) / (2 * count)
    mean_excess = excess.sum()
    to_score = q.precision @ q.factor.T  # From a draw to P⁻¹ (x - mean).
    second_moment = to_score @ ((draws * excess) @ draws.T) @ to_score.T
    return Gradients(
        expected_fit=mean_excess - (miss @ miss + np.vdot(spread, spread)) / 2,
        exact_mean=miss @ slope - stiffness @ (q.mean - centre),
        target=slope.T @ slope + stiffness,
        sampled_mean=to_score @ (draws @ excess),
        sampled_cov=(second_moment - mean_excess * q.precision) / 2,
    )


def natural_step(q: Normal, towards: Gradients, rate: float) -> Normal:
    """P⁻¹ -= 2 rate ∇P, then mean += rate P ∇mean, with the sampled part kept within trust."""
    exact = Normal.of(q.mean, (1 - rate) * q.precision + rate * towards.target)
    change = -rate * (towards.sampled_cov + towards.sampled_cov.T)
    change *= _within(exact.factor @ change @ exact.factor.T, PRECISION_TRUST)
    stepped = Normal.of(q.mean, exact.precision + change)
    exact_move = rate * stepped.factor @ towards.exact_mean
    sampled_move = rate * stepped.factor @ towards.sampled_mean
    sampled_move *= _within(sampled_move, MEAN_TRUST)
    return stepped.moved_to(q.mean + (exact_move + sampled_move) @ stepped.factor)


def _within(change: Floats, limit: float) -> float:
    return limit / max(math.sqrt(np.vdot(change, change)), limit)
