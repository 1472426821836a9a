"""Smoothing: a second mixture runs backwards, and meets the forward one at every plot.

The weights of their product are the process noise as both sides see it. With one level this is
the Rauch-Tung-Striebel smoother.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from trackbeam.arrays import Floats, Indices
from trackbeam.compiled import compiled
from trackbeam.filters.algebra.inlined import inlined
from trackbeam.filters.algebra.sight_lines import line_of_sight
from trackbeam.filters.blocks import (
    INIT,
    UPDATED,
    Estimates,
    FilterSettings,
    Plots,
    blank_estimates,
)
from trackbeam.filters.default.bank import Bank, bank_for
from trackbeam.filters.default.kernel import forward, gaussian
from trackbeam.filters.default.kernel.estimate import LEVEL, Estimate, collapse, noise_level, write
from trackbeam.filters.default.kernel.fusion import fuse
from trackbeam.filters.default.kernel.gaussian import Mixture
from trackbeam.filters.default.kernel.lanes import WIDTH, every, load_matrix, total
from trackbeam.filters.default.kernel.measurement import corrected, weigh
from trackbeam.filters.default.kernel.motion import predict
from trackbeam.filters.default.kernel.plot_errors import at_plot, expected_tails, surplus_of
from trackbeam.filters.default.kernel.record import load_shape, load_tails
from trackbeam.filters.default.kernel.sighting import Sighting
from trackbeam.filters.default.lifecycle import Position

# A segment is smoothed in chunks counted from its start, each with a view of the plots after it.
CHUNK = 512
LOOK_AHEAD = 128
WINDOW = CHUNK + LOOK_AHEAD

_VAGUE = 1e5  # The backward mixture starts with this many times the forward one's variance.
_XX, _YY, _UU, _VV = (Estimate._fields.index(name) for name in ("xx", "yy", "uu", "vv"))


def smooth_tracks(
    settings: FilterSettings, plots: Plots, starts: Indices, states: Floats, finished: bool
) -> tuple[Estimates, Indices]:
    """See `registry.smooth_tracks`."""
    return smooth_with(bank_for(settings), plots, starts, states, finished, settings.posterior)


def smooth_with(
    bank: Bank,
    plots: Plots,
    starts: Indices,
    states: Floats,
    finished: bool,
    posterior: bool = False,
) -> tuple[Estimates, Indices]:
    """Smooth with these components. q(m), E[Q] and q(R) stay those of the forward pass."""
    out, done = blank_estimates(plots, posterior, factors=True), np.zeros(len(states), np.int64)
    # Backward weights are likelihoods, which flow against the transitions.
    banks = bank, bank._replace(transitions=bank.transitions.T.copy())
    scratch = np.empty((WINDOW, forward.TRACE_SIZE)), np.empty(states.shape[1])
    smooth = _kernel(bool(bank.turns.any()))
    smooth((banks, plots, starts, states, bool(finished), scratch, out, done))
    return out, done


_Job = tuple[
    tuple[Bank, Bank], Plots, Indices, Floats, bool, tuple[Floats, Floats], Estimates, Indices
]


@functools.cache
def _kernel(turning: bool) -> Callable[[_Job], None]:

    def smooth_block(job: _Job) -> None:
        _smooth(job, turning)

    return compiled(smooth_block)


@inlined
def _smooth(job: _Job, turning: bool) -> None:
    (bank, backward_bank), plots, starts, states, finished, (traces, spare), out, done = job
    for track in range(len(states)):
        first, track_end = starts[track], starts[track + 1]
        while first < track_end:
            end = first + 1
            while end < min(track_end, first + WINDOW) and plots.interval_s[end] < math.inf:
                end += 1
            is_full = end - first == WINDOW
            if end == track_end and not (is_full or finished):
                break
            kept = first + CHUNK if is_full else end

            # The look-ahead runs on a copy, as the state must stand at the end of the chunk.
            row = states[track]
            for begin, stop in ((first, kept), (kept, end)):
                if begin < stop:
                    free = traces[begin - first :]
                    forward.run(bank, plots, begin, stop, row, out, spare[:0], free, turning)
                for index in range(len(row) if stop < end else 0):
                    spare[index] = row[index]
                row = spare
            _run_back(backward_bank, plots, first, end, traces, out, turning)
            first = kept
        done[track] = first - starts[track]


@inlined
def _run_back(
    bank: Bank, plots: Plots, first: int, end: int, traces: Floats, out: Estimates, turning: bool
) -> None:
    """Replace the forward estimates of plots first:end wherever a later plot adds to them."""
    later, is_running = _vague(out.values, end - 1), False
    transitions = load_matrix(bank.transitions)
    for i in range(end - 1, first, -1):
        trace, dt = traces[i - first], plots.interval_s[i]
        if out.status[i] == INIT:
            is_running = False
        elif out.status[i] == UPDATED:
            if not is_running:
                later, is_running = _vague(out.values, i), True
            seen, tails = _load_sighting(trace), load_tails(trace, forward.TRACE_TAILS)
            # The forward pass has had its say on whether the plot is poor, but not the last word.
            tails = expected_tails(bank, surplus_of(bank, tails))
            later = corrected(later, seen, weigh(later, seen, tails, bank.tail_scale, 0.0, 0.0)[0])
        if not is_running:
            continue

        later = gaussian.mix(later, gaussian.centre(later), transitions, dt)
        weight = later.weight
        later = Mixture(weight * (1.0 / total(weight)), later.mean, later.cov)
        shift = plots.range_shift_m[i]
        if shift != 0.0:
            east, north = line_of_sight(plots.azimuth_rad[i])
            later = gaussian.moved(later, -shift * east, -shift * north)
        later = predict(bank, later, load_shape(trace, forward.TRACE_SHAPE), -dt, turning)

        both = fuse(gaussian.load_mixture(trace, forward.TRACE_MIXTURE, turning), later, turning)
        middle = gaussian.centre(both)
        earlier = traces[i - 1 - first]
        seen, tails = _load_sighting(earlier), load_tails(earlier, forward.TRACE_TAILS)
        write(out.values, i - 1, at_plot(collapse(both, middle), seen, tails, bank.tail_scale))
        out.values[LEVEL, i - 1] = noise_level(bank, both, middle, dt, turning)


@inlined
def _vague(values: Floats, i: int) -> Mixture:
    """Next to no knowledge, centred on estimate i so that the little there is does no harm."""
    variance = _VAGUE * (values[_XX, i] + values[_YY, i])
    where = Position(values[0, i], values[1, i], variance, 0.0, variance)
    speed_variance = _VAGUE * (values[_UU, i] + values[_VV, i])
    return forward.start(every(1.0 / WIDTH), where, values[2, i], values[3, i], speed_variance)


@inlined
def _load_sighting(r: Floats) -> Sighting:
    return Sighting(r[0], r[1], r[2], r[3], r[4], r[5], r[6], r[7], r[8])
