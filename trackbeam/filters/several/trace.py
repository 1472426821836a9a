"""What one report leaves for the smoother: the step that led to it, and the state after it."""

from trackbeam.filters.algebra.lanes import WIDTH
from trackbeam.filters.several.mixture import size_of
from trackbeam.filters.several.record import MOST_ENTRIES

ENTRIES, TRAFFIC, SHIFT_X, SHIFT_Y, UNSEEN_LEVEL, WEIGHTS = range(6)
KEPT = WEIGHTS + WIDTH  # For each slow error, the share that the step kept.
NOISE = KEPT + MOST_ENTRIES  # And the variance that it added.
BLEND = NOISE + MOST_ENTRIES  # See `slow_errors.blend`.
MOMENTS = BLEND + 2 * MOST_ENTRIES  # The state as one Gaussian.
TRACE_SIZE = MOMENTS + size_of(MOST_ENTRIES)
