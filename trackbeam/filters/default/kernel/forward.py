"""The default filter over a block of tracks, compiled. `run` is its loop.

For each plot it predicts the mixture, asks `hypotheses` whether the plot is to be believed, and
updates. The eight components of the mixture lie side by side in one vector (see `lanes`), so the
code reads like that of a single Kalman filter. docs/paper.md has the equations.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from trackbeam.arrays import Floats, Indices
from trackbeam.compiled import compiled
from trackbeam.filters.algebra.inlined import inlined
from trackbeam.filters.algebra.lanes import (
    Lanes,
    every,
    exp,
    least,
    load,
    load_matrix,
    store_all,
    total,
)
from trackbeam.filters.algebra.plane import Position, locate, squared_distance
from trackbeam.filters.blocks import (
    INIT,
    UPDATED,
    Estimates,
    FilterSettings,
    Plots,
    blank_estimates,
)
from trackbeam.filters.default.bank import SHAPE_EVIDENCE, Bank, bank_for
from trackbeam.filters.default.kernel import frozen, gaussian, hypotheses, plot_errors, record
from trackbeam.filters.default.kernel.bad_plots import Evidence
from trackbeam.filters.default.kernel.estimate import (
    LEVEL,
    NIS,
    Estimate,
    collapse,
    noise_level,
    write,
    write_noise,
)
from trackbeam.filters.default.kernel.gaussian import Mixture, Symmetric, Vector
from trackbeam.filters.default.kernel.measurement import (
    Correction,
    Fit,
    Tails,
    corrected,
    learn_shape,
    weigh,
)
from trackbeam.filters.default.kernel.motion import START_TURN_RATE, Shape, through_f, with_noise
from trackbeam.filters.default.kernel.rivals import Rival, first_seen
from trackbeam.filters.default.kernel.sighting import Sighting, linearise
from trackbeam.filters.default.plot_noise import AS_GIVEN
from trackbeam.filters.windows import LONGEST_WINDOW

STATE_SIZE, TURNING_STATE_SIZE = record.STATE_SIZE, record.TURNING_STATE_SIZE

# For the smoother, a plot leaves a trace: its Sighting, whether the track rests on it or jumped
# to it, its Tails, and the Shape and the mixed Mixture from which it was predicted.
TRACE_IS_USED = len(Sighting._fields)
TRACE_HAS_JUMPED = TRACE_IS_USED + 1
TRACE_TAILS = TRACE_HAS_JUMPED + 1
TRACE_SHAPE = TRACE_TAILS + len(Tails._fields)
TRACE_MIXTURE = TRACE_SHAPE + len(Shape._fields)
TRACE_SIZE = TRACE_MIXTURE + gaussian.TURNING_SIZE


def filter_tracks(
    settings: FilterSettings, plots: Plots, starts: Indices, states: Floats
) -> Estimates:
    """See `registry.filter_tracks`."""
    out = blank_estimates(plots, settings.posterior, factors=True)
    kernel(settings.turns)(bank_for(settings), plots, starts, states, out, np.empty(0))
    return out


def log_likelihoods(settings: FilterSettings, plots: Plots, out: Estimates) -> Floats:
    """The log density (m⁻²) of each plot given those before it, with the radar taken as given.

    It is -inf for a plot that starts a segment or is an outlier. `out` is filled in passing.
    """
    bank = bank_for(settings)._replace(learns_plot_errors=False)
    found = np.full(len(plots.interval_s), -np.inf)
    states = np.zeros((1, TURNING_STATE_SIZE if settings.turns else STATE_SIZE))
    kernel(settings.turns)(bank, plots, np.array([0, len(found)]), states, out, found)
    return found


@functools.cache
def kernel(turning: bool) -> Callable[[Bank, Plots, Indices, Floats, Estimates, Floats], None]:
    """The compiled filter. Closing over `turning` makes that a constant in it."""

    def filter_block(
        bank: Bank, plots: Plots, starts: Indices, states: Floats, out: Estimates, densities: Floats
    ) -> None:
        for track in range(len(states)):
            first, end = starts[track], starts[track + 1]
            run(bank, plots, first, end, states[track], out, densities, None, turning)

    return compiled(filter_block)


@inlined
def run(
    bank: Bank,
    plots: Plots,
    first: int,
    end: int,
    row: Floats,
    out: Estimates,
    densities: Floats,
    traces: Floats | None,
    turning: bool,
) -> None:
    """Filter plots first:end of one track, from the state in `row` and back into it."""
    shape = record.load_shape(row, record.SHAPE)
    errors = record.load_errors(row)
    last_plot = row[record.LAST_PLOT], row[record.LAST_PLOT + 1]
    mixture = gaussian.load_mixture(row, record.MIXTURE, turning)
    middle, transitions = gaussian.centre(mixture), load_matrix(bank.transitions)
    wants_posterior = out.posterior.shape[1] > 0
    for i in range(first, end):
        dt, u, v = plots.interval_s[i], middle.u, middle.v
        tails = Tails(0.0, 0.0, 0.0)
        if dt == math.inf:  # Other restarts keep q(R), or too small a sigma would stay.
            errors = plot_errors.at_start(bank, AS_GIVEN, AS_GIVEN)
        factors = errors.range.factor, errors.azimuth.factor
        plot, east, north = locate(plots, i, factors)
        this_plot = plots.range_m[i], plots.azimuth_rad[i]
        needs_m = wants_posterior or i == end - 1
        choice, nis, m, known_plots = hypotheses.RESTART, 0.0, mixture, 1.0
        is_weighed = False
        seen = Sighting(plot.x, plot.y, east, north, 1.0, 1.0, 0.0, 0.0, 0.0)
        if dt < math.inf:
            # Predict, and weigh the plot as an ordinary one.
            mixture = gaussian.mix(mixture, middle, transitions, dt)
            if traces is not None:
                store_all(traces[i % LONGEST_WINDOW], TRACE_SHAPE, shape)
                gaussian.store_mixture(traces[i % LONGEST_WINDOW], TRACE_MIXTURE, mixture, turning)
            shift = plots.range_shift_m[i] * east, plots.range_shift_m[i] * north
            m = gaussian.moved(through_f(bank, mixture, dt, turning), shift[0], shift[1])
            mixture = with_noise(bank, m, shape, dt)
            predicted = plot_errors.stretched(gaussian.position(mixture), errors.timing, u, v)
            seen = linearise(plots, i, plot, east, north, predicted, factors)
            seen = plot_errors.with_lag(seen, errors.timing, u, v)
            expected = plot_errors.expected_tails(bank, errors.surplus)
            by, fit = weigh(mixture, seen, expected, bank.tail_scale, u, v)

            # Decide what it is.
            density = fit.likelihood * least(exp(every(-0.5 * fit.least_nis))) * (1.0 / math.tau)
            is_repeat = this_plot == last_plot
            is_still = frozen.stands_still(this_plot, last_plot, (u * u + v * v) * dt * dt)
            is_weighed = is_still or not hypotheses.is_plain(row, plot, predicted, density)
            if not is_weighed:
                hypotheses.note_plain(row)
                choice = hypotheses.USE
            else:
                ordinary = plot_errors.stretched(plot, errors.timing, u, v)
                loose = plot_errors.with_tails(ordinary, seen, expected, bank.tail_scale)
                evidence = _evidence(bank, loose, ordinary, dt, shift, mixture, seen, by, fit)
                if this_plot[0] == 0.0 and hypotheses.is_blank(row, evidence):
                    verdict = hypotheses.passed_over(row)
                elif is_still:
                    motion = collapse(m, gaussian.centre(m))
                    verdict = hypotheses.judge_repeat(row, bank.traffic, evidence, motion)
                else:
                    verdict = hypotheses.judge(row, bank.traffic, evidence)
                choice, nis, before, after = verdict
                if choice == hypotheses.FOLLOW_NEWCOMER:
                    m = mixture = all_at(load(bank.start, 0), after.state)
                    known_plots = after.plots
                elif choice == hypotheses.FOLLOW_ALTERNATIVE:
                    m = mixture = _following(bank, after)
                    if traces is not None:
                        _overturn(traces, i, _following(bank, before), before.plots > 0.0, turning)
                elif choice == hypotheses.JUMP:
                    mixture, nis = gaussian.placed(mixture, plot), fit.nis
                elif choice != hypotheses.USE:
                    nis = squared_distance(plot, predicted, 0.0)
                if choice == hypotheses.DISTRUST_AZIMUTH and bank.learns_plot_errors:
                    learnt = plot_errors.with_poor_azimuth(errors, seen, predicted)
                    if hypotheses.is_unconfirmed(row):
                        mixture = plot_errors.less_sure(mixture, seen, errors, learnt)
                    errors = learnt

            # Update q(x), q(m), q(Q) and q(R).
            if choice == hypotheses.USE:
                if needs_m:
                    m = corrected(m, seen, by)
                shape = learn_shape(bank, shape, seen, by, dt)
                learnt = plot_errors.learn(bank, errors, fit, dt, is_repeat)
                mixture = plot_errors.less_sure(corrected(mixture, seen, by), seen, errors, learnt)
                errors, nis, tails = learnt, fit.nis, fit.tails
                if len(densities):
                    densities[i] = _log_density(fit)
            else:
                seen = plot_errors.without_lag(seen)
        status = hypotheses.status_of(choice)
        if status == INIT:
            if choice == hypotheses.RESTART:
                unknown = first_seen(plot, bank.traffic.speed_sigma**2)
                m = mixture = all_at(load(bank.start, 0), unknown)
            hypotheses.begin_segment(row, known_plots)
            shape = Shape(1.0, 0.0, 1.0, SHAPE_EVIDENCE)
            errors = plot_errors.at_start(bank, errors.range, errors.azimuth)
            dt, nis = 0.0, 0.0

        last_plot, middle = this_plot, gaussian.centre(mixture)
        estimate = plot_errors.at_plot(collapse(mixture, middle), seen, tails, bank.tail_scale)
        if is_weighed:
            estimate = hypotheses.with_doubt(row, estimate, choice)
        write(out.values, i, estimate)
        out.values[LEVEL, i] = noise_level(bank, mixture, middle, dt, turning)
        out.values[NIS, i], out.status[i] = nis, status
        out.factors[0, i], out.factors[1, i] = errors.range.factor, errors.azimuth.factor
        if needs_m:
            q_m = collapse(m, gaussian.centre(m))
            store_all(row, record.M, q_m)
            if wants_posterior:
                write(out.posterior, i, q_m)
                write_noise(out.posterior, i, bank, mixture.weight, shape, dt)
        if traces is not None:
            store_all(traces[i % LONGEST_WINDOW], 0, seen)
            traces[i % LONGEST_WINDOW, TRACE_IS_USED] = status == UPDATED
            traces[i % LONGEST_WINDOW, TRACE_HAS_JUMPED] = choice == hypotheses.JUMP
            store_all(traces[i % LONGEST_WINDOW], TRACE_TAILS, tails)

    store_all(row, record.SHAPE, shape)
    record.store_errors(row, errors)
    store_all(row, record.LAST_PLOT, last_plot)
    gaussian.store_mixture(row, record.MIXTURE, mixture, turning)


@inlined
def _log_density(fit: Fit) -> float:
    return math.log(fit.likelihood / math.tau) - 0.5 * fit.least_nis


@inlined
def _evidence(
    bank: Bank,
    plot: Position,
    ordinary: Position,
    dt: float,
    shift: tuple[float, float],
    prior: Mixture,
    seen: Sighting,
    by: Correction,
    fit: Fit,
) -> Evidence:
    after, levels = gaussian.centre(corrected(prior, seen, by)), load(bank.log_level, 0)
    return Evidence(
        plot,
        ordinary,
        dt,
        shift,
        (seen.east, seen.north),
        collapse(prior, gaussian.centre(prior)),
        math.exp(total(prior.weight * levels)),
        _log_density(fit),
        math.sqrt(after.u**2 + after.v**2),
        math.exp(total(by.weight * levels)),
    )


@inlined
def _overturn(traces: Floats, i: int, before: Mixture, was_used: bool, turning: bool) -> None:
    """Tell the smoother that plot i has overturned the verdict on the one before."""
    gaussian.store_mixture(traces[i % LONGEST_WINDOW], TRACE_MIXTURE, before, turning)
    traces[(i - 1) % LONGEST_WINDOW, TRACE_IS_USED] = was_used


@inlined
def _following(bank: Bank, rival: Rival) -> Mixture:
    """The mixture that takes over from a rival, with most weight on the levels near its own."""
    apart = load(bank.log_level, 0) - math.log(rival.level)
    nearness = 1.0 / (4.0 + apart * apart)
    weight = nearness * nearness * nearness
    return all_at(weight * (1.0 / total(weight)), rival.state)


@inlined
def all_at(weight: Lanes, e: Estimate) -> Mixture:
    """A mixture whose components are all one Gaussian, and are not turning."""
    zero = every(0.0)
    cov = Symmetric(
        every(e.xx), every(e.xy), every(e.xu), every(e.xv), zero,
        every(e.yy), every(e.yu), every(e.yv), zero,
        every(e.uu), every(e.uv), zero,
        every(e.vv), zero,
        every(START_TURN_RATE**2),
    )  # fmt: skip
    return Mixture(weight, Vector(every(e.x), every(e.y), every(e.u), every(e.v), zero), cov)
