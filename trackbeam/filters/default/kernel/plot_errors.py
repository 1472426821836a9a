"""How the kernel keeps and uses what a track has learnt of its plots' errors, q(R).

`plot_noise` has the model and the learning steps, which the NumPy form shares.

The components follow the smooth path p, and a plot is made at p + v t, where t is the error in
its time stamp. Unlearnt, that would pass for manoeuvres in every direction.
"""

import math
from typing import NamedTuple

from trackbeam.filters.algebra.inlined import inlined
from trackbeam.filters.algebra.plane import VARIANCE_FLOOR, Position, on_map
from trackbeam.filters.algebra.radar_model import RADAR_TAILS
from trackbeam.filters.default.bank import Bank
from trackbeam.filters.default.kernel.estimate import Estimate
from trackbeam.filters.default.kernel.gaussian import Mixture, floored, widened
from trackbeam.filters.default.kernel.measurement import Fit, Tails
from trackbeam.filters.default.kernel.sighting import Sighting
from trackbeam.filters.default.plot_noise import (
    LEAST_RATE,
    NEW_TRACK_SURPLUS,
    TAIL_PERSISTENCE,
    TAIL_PUSH,
    Scale,
    Timing,
    learn_scale,
    learn_timing,
    next_round_zigzag,
    next_zigzag,
    raised,
    rescaled,
    timing_share,
    widening,
)

# Here, since `plot_noise` also serves the NumPy form and does not import numba.
inlined(learn_scale)
inlined(learn_timing)
inlined(next_round_zigzag)
inlined(next_zigzag)
inlined(rescaled)
inlined(timing_share)
inlined(raised)
inlined(widening)

_ORDINARY_SIGMAS = 1.5  # Two independent errors of one sigma differ by about this.
_SHARES = tuple(share for share, _ in RADAR_TAILS)


class PlotErrors(NamedTuple):
    timing: Timing
    surplus: Tails  # How much likelier than usual each tail was at the last plot.
    range: Scale
    azimuth: Scale


@inlined
def stretched(predicted: Position, timing: Timing, u: float, v: float) -> Position:
    """A position, with the doubt added along the path that the time stamp's error causes."""
    x, y, xx, xy, yy = predicted
    variance = max(timing.variance, 0.0)
    xx, xy, yy = xx + variance * u * u, xy + variance * u * v, yy + variance * v * v
    floor = VARIANCE_FLOOR * (xx + yy)
    return Position(x, y, xx + floor, xy, yy + floor)


@inlined
def with_tails(
    plot: Position, seen: Sighting, tails: Tails, tail_scale: float, is_round: bool = False
) -> Position:
    """The plot with the variances that it has on average, over the tails that it may fall in."""
    wide = tail_scale * tail_scale
    along = seen.along * (wide - 1.0) * (tails.both + tails.range)
    across = seen.across * ((wide - 1.0) * tails.azimuth + (wide**3 - 1.0) * tails.both)
    if is_round:
        along = across = across + seen.across * (wide * wide - 1.0) * tails.range
    xx, xy, yy = on_map(along, across, seen.east, seen.north)
    return Position(plot.x, plot.y, plot.xx + xx, plot.xy + xy, plot.yy + yy)


@inlined
def with_lag(seen: Sighting, timing: Timing, u: float, v: float) -> Sighting:
    """The plot as a measurement of the path of a target with velocity (u, v)."""
    x, y, east, north, along, across, bend = seen[:7]
    sigma = math.sqrt(max(timing.variance, 0.0))
    lag_along, lag_across = sigma * (u * east + v * north), sigma * (u * north - v * east)
    return Sighting(x, y, east, north, along, across, bend, lag_along, lag_across)


@inlined
def without_lag(seen: Sighting) -> Sighting:
    """For a plot that the mixture did not weigh: it must not pull the estimate along the path."""
    x, y, east, north, along, across, bend = seen[:7]
    return Sighting(x, y, east, north, along, across, bend, 0.0, 0.0)


@inlined
def _shifted(tails: Tails, times: float, share: float) -> Tails:
    """`times` each probability, plus that tail's part of `share`."""
    return Tails(
        times * tails.azimuth + share * _SHARES[0],
        times * tails.both + share * _SHARES[1],
        times * tails.range + share * _SHARES[2],
    )


@inlined
def surplus_of(bank: Bank, tails: Tails) -> Tails:
    return _shifted(tails, 1.0, -bank.tail_share)


@inlined
def expected_tails(bank: Bank, surplus: Tails) -> Tails:
    """A surplus that was stored under an earlier calibration may lie below any of this one's."""
    least = _shifted(Tails(0.0, 0.0, 0.0), 0.0, -bank.tail_share)
    surplus = Tails(max(surplus[0], least[0]), max(surplus[1], least[1]), max(surplus[2], least[2]))
    return _shifted(surplus, TAIL_PERSISTENCE, bank.tail_share)


@inlined
def at_start(bank: Bank, in_range: Scale, in_azimuth: Scale) -> PlotErrors:
    surplus = _shifted(Tails(0.0, 0.0, 0.0), 0.0, NEW_TRACK_SURPLUS)
    return PlotErrors(Timing(bank.time_sigma**2, 0.0, 0.0, 0.0), surplus, in_range, in_azimuth)


@inlined
def learn(
    bank: Bank, errors: PlotErrors, fit: Fit, dt: float, is_repeat: bool, is_round: bool = False
) -> PlotErrors:
    """A parked target repeats one quantised value, which says nothing of the radar's errors."""
    timing, _, in_range, in_azimuth = errors
    surplus = surplus_of(bank, fit.tails)
    if bank.learns_plot_errors and not is_repeat:
        rate = math.sqrt(fit.range_rate**2 + fit.azimuth_rate**2) + LEAST_RATE
        along = (fit.range_rate * fit.range_miss + fit.azimuth_rate * fit.azimuth_miss) / rate
        timing = learn_timing(
            timing, fit.timing_excess, fit.timing_precision, along, dt, bank.forgetting
        )
        late_s = timing_share(rate * rate, dt) * along / rate
        push = TAIL_PUSH * 2.0 * math.log(bank.tail_scale)
        misses = (
            fit.range_miss - late_s * fit.range_rate,
            fit.azimuth_miss - late_s * fit.azimuth_rate,
        )
        if is_round:
            pushed = 2.0 * push * (surplus.azimuth + 2.0 * surplus.range + 3.0 * surplus.both)
            in_range, in_azimuth = _learn_as_one(errors, fit, pushed, misses)
        else:
            score = fit.range_score + push * (surplus.both + surplus.range)
            in_range = learn_scale(in_range, score, fit.range_information, misses[0])
            score = fit.azimuth_score + push * (surplus.azimuth + 3.0 * surplus.both)
            in_azimuth = learn_scale(in_azimuth, score, fit.azimuth_information, misses[1])
    return PlotErrors(timing, surplus, in_range, in_azimuth)


@inlined
def _learn_as_one(
    errors: PlotErrors, fit: Fit, pushed: float, misses: tuple[float, float]
) -> tuple[Scale, Scale]:
    """A fix has one variance, of which both axes tell. The two Scales differ only in last_miss."""
    last = errors.range.last_miss, errors.azimuth.last_miss
    misses, zigzag = next_round_zigzag(errors.range.zigzag, last, misses)
    score = fit.range_score + fit.azimuth_score + pushed
    information = fit.range_information + fit.azimuth_information
    s = rescaled(errors.range, score, information, misses[0], zigzag, 2.0)
    return s, Scale(s[0], s[1], s[2], s[3], s[4], s[5], s[6], misses[1], zigzag)


@inlined
def with_poor_azimuth(errors: PlotErrors, seen: Sighting, predicted: Position) -> PlotErrors:
    """q(R) with an azimuth sigma at which this plot's miss would have been ordinary."""
    miss = (seen.x - predicted.x) * seen.north - (seen.y - predicted.y) * seen.east
    times = max(miss * miss / (_ORDINARY_SIGMAS**2 * seen.across), 1.0)
    return PlotErrors(errors.timing, errors.surplus, errors.range, raised(errors.azimuth, times))


@inlined
def less_sure(mixture: Mixture, seen: Sighting, before: PlotErrors, after: PlotErrors) -> Mixture:
    in_range, in_azimuth = (
        widening(before.range, after.range),
        widening(before.azimuth, after.azimuth),
    )
    if in_range == 0.0 and in_azimuth == 0.0:
        return mixture
    p = widened(mixture.cov, seen.east, seen.north, in_range)
    p = widened(p, seen.north, -seen.east, in_azimuth)
    return Mixture(mixture.weight, mixture.mean, floored(p, p))


@inlined
def at_plot(
    e: Estimate, seen: Sighting, tails: Tails, tail_scale: float, is_round: bool = False
) -> Estimate:
    """An estimate of the path as one of where the target was when the plot was made."""
    if seen.lag_along == 0.0 and seen.lag_across == 0.0:
        return e
    kept = 1.0 / (tail_scale * tail_scale)
    once, thrice = 1.0 - kept, 1.0 - kept * kept * kept
    of_along = 1.0 - once * (tails.both + tails.range)
    of_across = 1.0 - once * tails.azimuth - thrice * tails.both
    if is_round:
        of_along = of_across = of_across - (1.0 - kept * kept) * tails.range
    along = seen.lag_along * of_along / seen.along
    across = seen.lag_across * of_across / seen.across
    lx = seen.lag_along * seen.east + seen.lag_across * seen.north
    ly = seen.lag_along * seen.north - seen.lag_across * seen.east
    gx, gy = along * seen.east + across * seen.north, along * seen.north - across * seen.east
    left = 1.0 / (1.0 + gx * lx + gy * ly)
    gx, gy = gx * left, gy * left
    # In sigmas, t has mean g'(plot - p) and variance `left`, given p.
    t = gx * (seen.x - e.x) + gy * (seen.y - e.y)
    tx, ty = gx * e.xx + gy * e.xy, gx * e.xy + gy * e.yy
    tu, tv = gx * e.xu + gy * e.yu, gx * e.xv + gy * e.yv
    tt = left + gx * tx + gy * ty
    floor = VARIANCE_FLOOR * (e.xx + e.yy) * (1.0 + (lx * lx + ly * ly) * (gx * gx + gy * gy))
    return Estimate(
        e.x + lx * t, e.y + ly * t, e.u, e.v,
        e.xx + lx * (lx * tt - 2.0 * tx) + floor,
        e.xy + lx * (ly * tt - ty) - ly * tx,
        e.yy + ly * (ly * tt - 2.0 * ty) + floor,
        e.xu - lx * tu, e.xv - lx * tv, e.yu - ly * tu, e.yv - ly * tv,
        e.uu, e.uv, e.vv,
    )  # fmt: skip
