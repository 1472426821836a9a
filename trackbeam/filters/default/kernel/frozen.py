"""A plot that repeats the one before: has the target parked, or has its feed frozen?

A feed that loses a target often goes on sending its last position. A target that parks may repeat
one position too, but it slows down first. So a repeat is taken for frozen where the track was
surely moving, and either showed no braking or was too fast to have stopped. The constants were
chosen on simulated stops of walkers, cars, ships and aircraft.
"""

import math

from trackbeam.filters.algebra.inlined import inlined
from trackbeam.filters.algebra.plane import Position
from trackbeam.filters.default.bank import Traffic
from trackbeam.filters.default.kernel.bad_plots import STALEST, Evidence
from trackbeam.filters.default.kernel.estimate import Estimate
from trackbeam.filters.default.kernel.rivals import squared_sigmas

# A height that goes on changing moves a frozen position's range a little, and rounds its azimuth.
_SAME_AZIMUTH_RAD = 1e-12
_SAME_RANGE_TO_STEP = 0.05
# A coarse sensor repeats a moving target's plot by rounding, but then it is not this far behind.
_BEHIND_SIGMAS = 3.0
_MOVING_SIGMAS = 5.0  # At this many sigmas of speed, parked and frozen are equally likely.
_STEEPNESS = 4.0
_SUDDEN_STOP_MPS = 0.5  # Added to the speed's sigma, as a target at a walk can stop in one step.
_HARDEST_BRAKING = 4.0  # m/s²: an airliner's on a short runway, or a car's in traffic.
_UNUSUAL_BRAKING, _UNHEEDED_PLOTS = 0.7, 2.0  # m/s², against a level that the traffic often has.
_FASTEST_STOP_MPS = 30.0  # With many plots a second, a track's speed may lag by this much.
# Feeds give a lost target up in minutes, and a parked one stays for longer. So for each such time
# that a position lasts, the odds of parking grow by a factor of e.
LASTS_S = 60.0


@inlined
def stands_still(plot: tuple[float, float], last: tuple[float, float], squared_step: float) -> bool:
    """Whether a range and azimuth repeat the last, where the track expects this step (m²)."""
    return (
        abs(plot[1] - last[1]) < _SAME_AZIMUTH_RAD
        and (plot[0] - last[0]) ** 2 <= _SAME_RANGE_TO_STEP**2 * squared_step
    )


@inlined
def scans_behind(evidence: Evidence) -> float:
    """How far back along the predicted path the plot lies."""
    plot, e = evidence.ordinary, evidence.predicted
    step = (e.u * e.u + e.v * e.v) * evidence.dt
    return ((e.x - plot.x) * e.u + (e.y - plot.y) * e.v) / step if step > 0.0 else 0.0


@inlined
def is_left_behind(evidence: Evidence, misses: float) -> bool:
    """Whether the plot lies where the track has lately been, and is no longer."""
    plot, e = evidence.ordinary, evidence.predicted
    dx, dy = plot.x - e.x, plot.y - e.y
    reach = (e.u * e.u + e.v * e.v) * (evidence.dt * (STALEST + misses + 1.0)) ** 2
    return (
        scans_behind(evidence) > 0.0
        and dx * dx + dy * dy < reach
        and squared_sigmas(dx, dy, plot.xx, plot.xy, plot.yy)[0] > _BEHIND_SIGMAS**2
    )


@inlined
def odds_of_parking(e: Estimate, plot: Position) -> float:
    """The log odds of parked against frozen, where the plots have shown no braking.

    They fall as the speed stands clearer of its doubt, and as its braking distance stands clearer
    of the plots' noise.
    """
    slack = _SUDDEN_STOP_MPS**2
    squared = squared_sigmas(e.u, e.v, e.uu + slack, e.uv, e.vv + slack)[0]
    braking_m = _least_speed(e) ** 2 / (2.0 * _HARDEST_BRAKING)
    unseen = -0.25 * braking_m**2 / (plot.xx + plot.yy)
    return unseen - _STEEPNESS * math.log(squared / _MOVING_SIGMAS**2 + 1e-12)


@inlined
def could_have_stopped(e: Estimate, traffic: Traffic, dt: float, misses: float) -> bool:
    """Whether a target could be at rest, though its track has the speed of `e`.

    In traffic that seldom brakes so hard, the track passes over the first plots that show it.
    """
    is_unusual = traffic.newcomer_level < _UNUSUAL_BRAKING**2 * dt
    plots = max(misses, 1.0) + (_UNHEEDED_PLOTS if is_unusual else 0.0)
    return _least_speed(e) < max(_HARDEST_BRAKING * dt * plots, _FASTEST_STOP_MPS)


@inlined
def _least_speed(e: Estimate) -> float:
    return max(math.sqrt(e.u * e.u + e.v * e.v) - math.sqrt(0.5 * (e.uu + e.vv)), 0.0)
