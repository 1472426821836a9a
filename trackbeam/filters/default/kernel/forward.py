"""The default filter over a block of tracks."""

import functools
import math
from collections.abc import Callable

import numpy as np

from trackbeam.arrays import Floats, Indices
from trackbeam.compiled import compiled
from trackbeam.filters.algebra.inlined import inlined
from trackbeam.filters.blocks import (
    INIT,
    UPDATED,
    Estimates,
    FilterSettings,
    Plots,
    blank_estimates,
)
from trackbeam.filters.default.bank import SHAPE_EVIDENCE, Bank, bank_for
from trackbeam.filters.default.kernel import gaussian, plot_errors, record
from trackbeam.filters.default.kernel.estimate import (
    LEVEL,
    NIS,
    collapse,
    noise_level,
    write,
    write_noise,
)
from trackbeam.filters.default.kernel.gaussian import Mixture, Symmetric, Vector
from trackbeam.filters.default.kernel.lanes import Lanes, every, load, load_matrix, store_all
from trackbeam.filters.default.kernel.measurement import Tails, corrected, learn_shape, weigh
from trackbeam.filters.default.kernel.motion import START_TURN_RATE, Shape, through_f, with_noise
from trackbeam.filters.default.kernel.sighting import Sighting, linearise
from trackbeam.filters.default.lifecycle import (
    START_SPEED_SIGMA,
    Position,
    judge,
    load_life,
    locate,
    new_life,
    squared_distance,
)
from trackbeam.filters.default.plot_noise import AS_GIVEN
from trackbeam.filters.windows import LONGEST_WINDOW

STATE_SIZE, TURNING_STATE_SIZE = record.STATE_SIZE, record.TURNING_STATE_SIZE

# For the smoother, a plot leaves a trace: its Sighting and Tails, and the Shape and the mixed
# Mixture from which it was predicted.
TRACE_TAILS = len(Sighting._fields)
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
    life, shape = load_life(row), record.load_shape(row, record.SHAPE)
    errors = record.load_errors(row)
    last_plot = row[record.LAST_PLOT], row[record.LAST_PLOT + 1]
    mixture = gaussian.load_mixture(row, record.MIXTURE, turning)
    middle, transitions = gaussian.centre(mixture), load_matrix(bank.transitions)
    wants_posterior = out.posterior.shape[1] > 0
    for i in range(first, end):
        dt, u, v = plots.interval_s[i], middle.u, middle.v
        tails = Tails(0.0, 0.0, 0.0)
        if dt == math.inf:  # A restart at the gate keeps q(R), or too small a sigma would stay.
            errors = plot_errors.at_start(bank, AS_GIVEN, AS_GIVEN)
        factors = errors.range.factor, errors.azimuth.factor
        plot, east, north = locate(plots, i, factors)
        this_plot = plots.range_m[i], plots.azimuth_rad[i]
        needs_m = wants_posterior or i == end - 1
        status, nis, m = INIT, 0.0, mixture
        seen = Sighting(plot.x, plot.y, east, north, 1.0, 1.0, 0.0, 0.0, 0.0)
        if dt < math.inf:
            mixture = gaussian.mix(mixture, middle, transitions, dt)
            if traces is not None:
                store_all(traces[i % LONGEST_WINDOW], TRACE_SHAPE, shape)
                gaussian.store_mixture(traces[i % LONGEST_WINDOW], TRACE_MIXTURE, mixture, turning)
            shift = plots.range_shift_m[i]
            m = gaussian.moved(through_f(bank, mixture, dt, turning), shift * east, shift * north)
            mixture = with_noise(bank, m, shape, dt)
            predicted = plot_errors.stretched(gaussian.position(mixture), errors.timing, u, v)
            gated = plot_errors.for_gate(plot, east, north, bank.tail_scale)
            status, life = judge(life, plots, i, gated, predicted, u, v)
            if status == UPDATED:
                seen = linearise(plots, i, plot, east, north, predicted, factors)
                seen = plot_errors.with_lag(seen, errors.timing, u, v)
                expected = plot_errors.expected_tails(bank, errors.surplus)
                by, fit = weigh(mixture, seen, expected, bank.tail_scale, u, v)
                if needs_m:
                    m = corrected(m, seen, by)
                shape = learn_shape(bank, shape, seen, by, dt)
                learnt = plot_errors.learn(bank, errors, fit, dt, this_plot == last_plot)
                mixture = plot_errors.less_sure(corrected(mixture, seen, by), seen, errors, learnt)
                errors, nis, tails = learnt, fit.nis, fit.tails
                if len(densities):
                    densities[i] = math.log(fit.likelihood / math.tau) - 0.5 * fit.least_nis
            else:
                nis = squared_distance(plot, predicted, 0.0)
        if status == INIT:
            m = mixture = start(load(bank.start, 0), plot, 0.0, 0.0, START_SPEED_SIGMA**2)
            life, shape = new_life(), Shape(1.0, 0.0, 1.0, SHAPE_EVIDENCE)
            errors = plot_errors.at_start(bank, errors.range, errors.azimuth)
            dt, nis = 0.0, 0.0

        last_plot, middle = this_plot, gaussian.centre(mixture)
        estimate = plot_errors.at_plot(collapse(mixture, middle), seen, tails, bank.tail_scale)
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
            store_all(traces[i % LONGEST_WINDOW], TRACE_TAILS, tails)

    store_all(row, 0, life)
    store_all(row, record.SHAPE, shape)
    record.store_errors(row, errors)
    store_all(row, record.LAST_PLOT, last_plot)
    gaussian.store_mixture(row, record.MIXTURE, mixture, turning)


@inlined
def start(weight: Lanes, plot: Position, u: float, v: float, speed_variance: float) -> Mixture:
    """A mixture whose components all stand at one plot."""
    zero, speed = every(0.0), every(speed_variance)
    cov = Symmetric(
        every(plot.xx), every(plot.xy), zero, zero, zero,
        every(plot.yy), zero, zero, zero,
        speed, zero, zero,
        speed, zero,
        every(START_TURN_RATE**2),
    )  # fmt: skip
    return Mixture(weight, Vector(every(plot.x), every(plot.y), every(u), every(v), zero), cov)
