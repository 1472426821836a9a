"""What the forward pass leaves of each plot for the smoother, in a ring of rows."""

from trackbeam.arrays import Floats
from trackbeam.filters.algebra.inlined import inlined
from trackbeam.filters.algebra.lanes import store_all
from trackbeam.filters.default.kernel import gaussian
from trackbeam.filters.default.kernel.gaussian import Mixture
from trackbeam.filters.default.kernel.measurement import Tails
from trackbeam.filters.default.kernel.motion import Shape
from trackbeam.filters.default.kernel.range_rate import RateSighting
from trackbeam.filters.default.kernel.sighting import Pair, Sighting
from trackbeam.filters.windows import LONGEST_WINDOW

# A row holds the plot's Sighting, whether the track rests on it or jumped to it, its Tails and its
# RateSighting. Then come the shift, the Shape and the mixed Mixture from which it was predicted.
IS_USED = len(Sighting._fields)
HAS_JUMPED = IS_USED + 1
TAILS = HAS_JUMPED + 1
RATE = TAILS + len(Tails._fields)
SHIFT = RATE + len(RateSighting._fields)
SHAPE = SHIFT + 2
MIXTURE = SHAPE + len(Shape._fields)
SIZE = MIXTURE + gaussian.TURNING_SIZE


@inlined
def note_prior(
    traces: Floats, i: int, mixed: Mixture, shape: Shape, shift: Pair, turning: bool
) -> None:
    row = traces[i % LONGEST_WINDOW]
    store_all(row, SHIFT, shift)
    store_all(row, SHAPE, shape)
    gaussian.store_mixture(row, MIXTURE, mixed, turning)


@inlined
def note_plot(
    traces: Floats,
    i: int,
    seen: Sighting,
    rate: RateSighting,
    tails: Tails,
    is_used: bool,
    has_jumped: bool,
) -> None:
    row = traces[i % LONGEST_WINDOW]
    store_all(row, 0, seen)
    row[IS_USED], row[HAS_JUMPED] = is_used, has_jumped
    store_all(row, TAILS, tails)
    store_all(row, RATE, rate)


@inlined
def overturn(traces: Floats, i: int, before: Mixture, was_used: bool, turning: bool) -> None:
    """Plot i has overturned the verdict on the one before."""
    gaussian.store_mixture(traces[i % LONGEST_WINDOW], MIXTURE, before, turning)
    traces[(i - 1) % LONGEST_WINDOW, IS_USED] = was_used


@inlined
def load_sighting(r: Floats) -> Sighting:
    return Sighting(r[0], r[1], r[2], r[3], r[4], r[5], r[6], r[7], r[8])
