"""The default filter in plain NumPy, one step at a time, for any f and h.

docs/paper.md has the equations. `kernel` is the same filter, compiled for the radar model, with
the weighing of surprising plots (`kernel.hypotheses`) before it.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from trackbeam.arrays import Floats
from trackbeam.errors import TrackbeamError
from trackbeam.filters.algebra.model import Gaussian, Model
from trackbeam.filters.algebra.moments import Line, collapse, cubature, square_root
from trackbeam.filters.default import plot_noise
from trackbeam.filters.default.bank import (
    FORGETTING,
    SHAPE_EVIDENCE,
    SHAPE_PULL,
    Bank,
    make_bank,
    pace,
)
from trackbeam.filters.default.plot_noise import AS_GIVEN, Scale, Timing

_NATURAL_GRADIENT_STEPS = 3


class NoiseBelief(NamedTuple):
    """q(R)."""

    scales: tuple[Scale, ...]  # For each coordinate of y; `factor` multiplies its given variance.
    surplus: Floats  # How much likelier than usual each tail was at the last step.
    timing: Timing
    y: Floats | None  # The last measurement.


class _Factors(NamedTuple):
    x: Gaussian
    m: Gaussian  # f of the previous state, in the light of this measurement.
    noise_level: float  # The geometric mean of the levels, by weight.
    nis: float
    weights: Floats
    components: tuple[Gaussian, ...]  # q(x) under each level.
    shape: Floats  # The mean of the inverse Wishart q(S), or of each block on its diagonal.
    evidence: float  # Its degrees of freedom, less the size of `shape` plus one.


class Belief(_Factors):
    """q(x), q(m), q(Q) and q(R). Component j has Q = level_j L S L', where L L' is the unit noise.

    `q` and `r` stand outside the tuple, which programs unpack.
    """

    q: Floats | None = None  # The last step's E[Q].
    r: NoiseBelief | None = None

    def _replace(self, **changes: Any) -> Self:  # type: ignore[override]
        extras = {name: changes.pop(name, getattr(self, name)) for name in ("q", "r")}
        changed = super()._replace(**changes)
        vars(changed).update(extras)
        return changed


class _Update(NamedTuple):
    """What one component makes of a measurement with innovation e, of covariance V."""

    x: Gaussian
    pull: Floats  # V⁻¹ e
    precision: Floats  # V⁻¹
    nis: float
    log_likelihood: float


@dataclass(frozen=True)
class SSVBAKF:
    """A nonlinear Kalman filter that learns its process noise and its measurement noise.

    `noise_level` is where the search starts; None starts on all levels from 1e-3 to 1e4.
    With `axes`, the state is taken as groups of that many numbers, such as positions and then
    velocities, and one shape of that size is learnt for all groups.
    With `learn_r` off and a `tail_share` of 0, the measurement noise is exactly as given.
    """

    model: Model
    noise_level: float | None = None
    forgetting: float = FORGETTING
    axes: int | None = None
    learn_r: bool = True
    tail_share: float = plot_noise.TAIL_SHARE
    tail_scale: float = plot_noise.TAIL_SCALE
    time_sigma: float = 0.0
    noise_ceiling: float | None = None

    def __post_init__(self) -> None:
        for name in ("noise_level", "noise_ceiling"):
            if (level := getattr(self, name)) is not None and not 0 < level < math.inf:
                raise TrackbeamError(f"{name} must be positive, not {level!r}.")
        if not 0 < self.forgetting <= 1:
            raise TrackbeamError(f"forgetting must be in (0, 1], not {self.forgetting!r}.")
        if not (0 <= self.tail_share <= 0.4 and 1 <= self.tail_scale < math.inf):
            raise TrackbeamError("tail_share must be from 0 to 0.4, and tail_scale at least 1.")

    @property
    def _bank(self) -> Bank:
        return make_bank(self.noise_level, self.forgetting, False, self.noise_ceiling)

    def start(self, x: Gaussian) -> Belief:
        """The belief before any step."""
        x = _checked(x.mean, x.cov, "x")
        axes = len(x.mean) if self.axes is None else self.axes
        if axes < 1 or len(x.mean) % axes:
            raise TrackbeamError(f"A state of {len(x.mean)} numbers has no groups of {axes} axes.")
        weights = self._bank.start.copy()
        level, components = self._level(weights), (x,) * len(weights)
        belief = Belief(x, x, level, 0.0, weights, components, np.eye(axes), SHAPE_EVIDENCE)
        return belief._replace(q=np.zeros_like(x.cov))

    def step(self, belief: Belief, y: Floats, noise: Floats, dt: float) -> Belief:
        """Predict over `dt`, then apply `y`, whose error has about the covariance `noise`."""
        y, noise = _checked(y, noise, "y")
        if not 0 <= dt < math.inf:
            raise TrackbeamError(f"dt must be finite and not negative, not {dt!r}.")
        levels = self._bank.level
        weights, mixed = _mix(belief, self._bank.transitions, pace(dt))
        moved = [self._through_f(component, dt) for component in mixed]

        # One factor of the unit noise for each group of axes.
        root = square_root(self.model.unit_noise(dt))
        roots = np.hsplit(root, len(root) // len(belief.shape))
        shaped = _shaped(belief.shape, roots)
        priors = [
            Gaussian(m.mean, m.cov + level * shaped) for m, level in zip(moved, levels, strict=True)
        ]

        # R in each case: an ordinary measurement, then each tail. A late time stamp adds `lag`.
        shares, powers = self._tails(len(y))
        r = belief.r or self._first_r(shares, len(y))
        usual = self.tail_share * shares
        tails = usual + plot_noise.TAIL_PERSISTENCE * np.maximum(r.surplus, -usual)
        sigmas = np.sqrt([scale.factor for scale in r.scales]) * self._tail_scale**powers
        noises = noise * sigmas[:, :, None] * sigmas[:, None, :]
        before = collapse(belief.weights, belief.components).mean
        rate = self.model.rate(before) if self.model.rate else np.zeros(len(before))
        lag = math.sqrt(max(r.timing.variance, 0.0)) * rate
        line = self._linearise_h(collapse(weights, priors), y, noises[0], lag)

        # Bayes' rule over components (j) and cases (k). Each component then merges its cases.
        updates = [[self._condition(x, line, y, each, lag) for each in noises] for x in priors]
        joint = np.array([[each.log_likelihood for each in row] for row in updates])
        joint = np.exp(joint - joint.max()).clip(1e-200) * np.outer(
            weights, [1 - tails.sum(), *tails]
        )
        joint /= joint.sum()
        weights, cases = joint.sum(axis=1), joint / joint.sum(axis=1, keepdims=True)
        components = [
            collapse(case, [each.x for each in row])
            for case, row in zip(cases, updates, strict=True)
        ]
        pulls = np.array([[each.pull for each in row] for row in updates])
        precisions = np.array([[each.precision for each in row] for row in updates])
        excesses = _excesses(pulls, precisions)
        pull = np.einsum("jk,jka->ja", cases, pulls) @ line.slope
        excess = line.slope.T @ np.einsum("jk,jkab->jab", cases, excesses) @ line.slope
        m = [
            Gaussian(
                each.mean + each.cov @ a, each.cov + each.cov @ (e - np.outer(a, a)) @ each.cov
            )
            for each, a, e in zip(moved, pull, excess, strict=True)
        ]

        evidence = self.forgetting * belief.evidence + 1
        shape = _learn_shape(
            belief.shape, evidence, roots, np.tensordot(weights * levels, excess, 1)
        )
        learnt = r._replace(surplus=joint.sum(axis=0)[1:] - usual, y=y)
        # A value that merely repeats says nothing of the noise.
        if self.learn_r and not np.array_equal(y, r.y):  # type: ignore[arg-type]
            push = 2 * math.log(self._tail_scale) * learnt.surplus @ powers[1:]
            learnt = self._learn_r(
                learnt, joint, pulls, precisions, noises, push, line.slope @ rate, dt
            )
            components = [_less_sure(each, line.slope, r, learnt) for each in components]

        typical = (joint.sum(axis=0) @ sigmas**-2) ** -0.5
        typical = noise * np.outer(typical, typical)
        return Belief(
            x=self._when_measured(collapse(weights, components), line, y, typical, lag),
            m=collapse(weights, m),
            noise_level=self._level(weights),
            nis=float(weights @ [row[0].nis for row in updates]),
            weights=weights,
            components=tuple(components),
            shape=shape,
            evidence=evidence,
        )._replace(q=weights @ levels * _shaped(shape, roots), r=learnt)

    def _level(self, weights: Floats) -> float:
        return math.exp(weights @ self._bank.log_level)

    @property
    def _tail_scale(self) -> float:
        return self.tail_scale if self.tail_share else 1.0

    def _tails(self, size: int) -> tuple[Floats, Floats]:
        """Each tail's share, and the powers of the tail scale for no tail and for each."""
        tails = self.model.tails or ((1.0, (1,) * size), (0.2, (3,) * size))
        if any(len(powers) != size for _, powers in tails):
            raise TrackbeamError(f"The model's tails must each give {size} powers, as y has.")
        shares, powers = zip(*tails, strict=True)
        return np.array(shares), np.array([(0,) * size, *powers], float)

    def _first_r(self, shares: Floats, size: int) -> NoiseBelief:
        surplus = plot_noise.NEW_TRACK_SURPLUS * shares
        return NoiseBelief((AS_GIVEN,) * size, surplus, Timing(self.time_sigma**2, 0.0), None)

    def _through_f(self, x: Gaussian, dt: float) -> Gaussian:
        f, jacobian = self.model.f, self.model.f_jacobian
        if jacobian:
            slope = jacobian(x.mean, dt)
            return Gaussian(f(x.mean, dt), slope @ x.cov @ slope.T)
        line = cubature(lambda points: f(points, dt), np.subtract, x)
        return Gaussian(line.value, line.slope @ x.cov @ line.slope.T + line.error)

    def _linearise_h(self, prior: Gaussian, y: Floats, noise: Floats, lag: Floats) -> Line:
        """Fit h under q(x), which full natural-gradient steps move from the prior."""
        prior = Gaussian(prior.mean, prior.cov + np.outer(lag, lag))
        line = self._fit_h(prior)
        for _ in range(_NATURAL_GRADIENT_STEPS - 1):
            line = self._fit_h(self._condition(prior, line, y, noise, 0 * lag).x)
        return line

    def _fit_h(self, x: Gaussian) -> Line:
        h, jacobian = self.model.h, self.model.h_jacobian
        if jacobian:
            return Line(x.mean, h(x.mean), jacobian(x.mean), np.zeros(1))
        return cubature(h, self.model.residual, x)

    def _innovation(self, x: Gaussian, line: Line, y: Floats) -> Floats:
        if line.value.shape != y.shape:
            raise TrackbeamError(f"h gives the shape {line.value.shape}, but y has {y.shape}.")
        return self.model.residual(y, line.value) - line.slope @ (x.mean - line.point)

    def _condition(
        self, prior: Gaussian, line: Line, y: Floats, noise: Floats, lag: Floats
    ) -> _Update:
        innovation, slope = self._innovation(prior, line, y), line.slope
        noise = noise + line.error + np.outer(slope @ lag, slope @ lag)
        spread = slope @ prior.cov @ slope.T + noise
        precision = np.asarray(np.linalg.inv(spread), np.float64)
        gain, pull = prior.cov @ slope.T @ precision, precision @ innovation
        kept = np.eye(len(gain)) - gain @ slope
        cov = kept @ prior.cov @ kept.T + gain @ noise @ gain.T  # Joseph's form stays positive.
        nis = float(innovation @ pull)
        x = Gaussian(prior.mean + gain @ innovation, (cov + cov.T) / 2)
        return _Update(x, pull, precision, nis, -(nis + np.linalg.slogdet(spread).logabsdet) / 2)

    def _learn_r(
        self,
        r: NoiseBelief,
        joint: Floats,
        pulls: Floats,
        precisions: Floats,
        noises: Floats,
        push: Floats,
        rate: Floats,
        dt: float,
    ) -> NoiseBelief:
        """The scores and information of the log variances and of the timing, over all cases."""
        excesses = _excesses(pulls, precisions)
        roots = np.sqrt(np.tensordot(joint, precisions).diagonal())
        misses, rates = np.tensordot(joint, pulls) / roots, rate * roots
        speed = float(np.linalg.norm(rates)) + plot_noise.LEAST_RATE
        along = float(rates @ misses) / speed
        misses -= plot_noise.timing_share(speed**2, dt) * along / speed * rates
        scores = np.einsum("jk,jkab,kba->a", joint, excesses, noises) / 2
        shares = np.einsum("jkab,kba->jka", precisions, noises)
        information = np.einsum("jk,jka->a", joint, shares**2) / 2
        scores += plot_noise.TAIL_PUSH * push
        excess, precision = (
            float(rate @ np.tensordot(joint, each) @ rate) for each in (excesses, precisions)
        )
        return r._replace(
            scales=tuple(map(plot_noise.learn_scale, r.scales, scores, information, misses)),
            timing=plot_noise.learn_timing(r.timing, excess, precision, along, dt, self.forgetting),
        )

    def _when_measured(
        self, path: Gaussian, line: Line, y: Floats, noise: Floats, lag: Floats
    ) -> Gaussian:
        """path + lag t, where the time stamp's error t, in sigmas, is inferred from y."""
        if not lag.any():
            return path
        weighted = np.linalg.solve(noise, line.slope @ lag)
        left = 1 / (1 + weighted @ line.slope @ lag)  # The variance of t, given the path.
        kept = np.eye(len(lag)) - left * np.outer(lag, weighted @ line.slope)
        mean = path.mean + left * (weighted @ self._innovation(path, line, y)) * lag
        return Gaussian(mean, kept @ path.cov @ kept.T + left * np.outer(lag, lag))


def _mix(belief: Belief, transitions: Floats, share: float) -> tuple[Floats, list[Gaussian]]:
    """Move weight between the levels, and give each the moments of what it now holds."""
    moves = share * transitions + (1 - share) * np.eye(len(transitions))
    flows = belief.weights[:, None] * moves
    return flows.sum(axis=0), [collapse(flow / flow.sum(), belief.components) for flow in flows.T]


def _excesses(pulls: Floats, precisions: Floats) -> Floats:
    """V⁻¹ e e' V⁻¹ - V⁻¹, which is zero on average if V is right."""
    return pulls[..., :, None] * pulls[..., None, :] - precisions


def _shaped(shape: Floats, roots: list[Floats]) -> Floats:
    return np.sum([part @ shape @ part.T for part in roots], axis=0)


def _learn_shape(shape: Floats, evidence: float, roots: list[Floats], excess: Floats) -> Floats:
    """The inverse Wishart's update by the whitened E[(x - m)(x - m)'] = Q + Q excess Q."""
    whitened = np.mean([part.T @ excess @ part for part in roots], axis=0)
    shape = shape + shape @ whitened @ shape / evidence
    shape = (shape + shape.T) / (2 * shape.diagonal().mean())  # The levels carry the scale.
    return (1 - SHAPE_PULL) * shape + SHAPE_PULL * np.eye(len(shape))


def _less_sure(x: Gaussian, slope: Floats, before: NoiseBelief, after: NoiseBelief) -> Gaussian:
    cov = x.cov
    for row, old, new in zip(slope, before.scales, after.scales, strict=True):
        tied = cov @ row
        if tied @ row > 0:
            cov = cov + plot_noise.widening(old, new) * np.outer(tied, tied) / (tied @ row)
    return Gaussian(x.mean, cov)


def _checked(mean: Floats, cov: Floats, name: str) -> Gaussian:
    mean, cov = np.array(mean, float, ndmin=1), np.array(cov, float, ndmin=2)
    if mean.ndim != 1 or cov.shape != (len(mean),) * 2:
        raise TrackbeamError(
            f"{name} must have the shape (n,) and its covariance (n, n), "
            f"not {mean.shape} and {cov.shape}."
        )
    if not (np.isfinite(mean).all() and np.isfinite(cov).all() and cov.diagonal().min() >= 0):
        raise TrackbeamError(
            f"{name} and its covariance must be finite, with no negative variance."
        )
    return Gaussian(mean, cov)
