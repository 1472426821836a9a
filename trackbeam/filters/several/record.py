"""The row of numbers in which a track is kept. Rows are stored, so this is a format.

It has a header, a slot for each sensor, and then the state. While the range is known, the state is
one mixture, with the sensors' slow errors. While it is not, the same room holds a mixture of the
motion alone for each of the `ranges`' cells.
"""

from collections.abc import Callable
from typing import Any, cast

from numba.core import types
from numba.extending import intrinsic

from trackbeam.arrays import Floats
from trackbeam.filters.algebra.inlined import inlined
from trackbeam.filters.algebra.lanes import WIDTH
from trackbeam.filters.blocks import PLANE_SIZE
from trackbeam.filters.default.plot_noise import Scale
from trackbeam.filters.several.mixture import MOTION, size_of

MOST_SENSORS = 6  # With errors of their own. Any others share the slot GUESTS.
GUESTS = MOST_SENSORS
MOST_ENTRIES = MOTION + 2 * MOST_SENSORS
CELLS = 12

(
    IS_SEARCHING,  # Whether the state is in cells.
    SLOTS,  # How many are taken.
    MISSES,  # Outliers in a row.
    TRAFFIC,  # See `levels`.
    SINCE_RANGE,  # Seconds since a plot, a fix or crossed bearings placed the target.
    USUAL_LEVEL,  # The noise level over the last minute or so in which they did.
    # The last bearing: its sensor's slot and place, its direction, and its variance.
    LAST_SLOT, LAST_X, LAST_Y, LAST_EAST, LAST_NORTH, LAST_VARIANCE,
    # The nearest cell's range, and the mean and variance of the log range before the search.
    NEAREST_M, PRIOR_LOG_RANGE, PRIOR_VARIANCE,
    PLANE,  # For fixes on the Earth, the plane that the state is in.
) = range(16)  # fmt: skip
PATH = PLANE + PLANE_SIZE  # See `parallax`.
PATH_SIZE = 9
EVIDENCE = PATH + PATH_SIZE  # For each cell, the log of how well it has predicted.
SHARES = EVIDENCE + CELLS  # Each cell's weight.

# A slot. Its coordinates are range and azimuth, or for a fix x and y, and then range rate.
(
    NAME,  # `Sensors.name` plus the kind of report.
    SILENCE,  # Seconds since its last report.
    INTERVAL,  # The usual seconds between its reports.
    WILD_CHANCE, RATE_WILD_CHANCE,
    EAST, NORTH, REACH,  # Its last line of sight, and the metres in its second coordinate's unit.
    REPORTS,  # How many it has made.
    WAS_WILD,  # Whether its last report was.
    SINCE_COMPARED,  # Seconds since it was compared with the other sensors.
    GIVEN,  # The two variances that came with its last report.
) = range(12)  # fmt: skip
SLOW = GIVEN + 2  # The variances of its two slow errors.
MISS = SLOW + 2  # Its last two misses, with its slow errors left in.
MISS_DOUBT = MISS + 2  # Their variances, without the slow errors.
DISCORD = MISS_DOUBT + 2  # The running means of how far it is from the other sensors, in sigmas.
SETTING = DISCORD + 2  # The two sigmas that the settings gave it when its Scales began.
SCALES = SETTING + 2  # A Scale for the white error of each of the three coordinates.
SCALE_SIZE = len(Scale._fields)
SLOT_SIZE = SCALES + 3 * SCALE_SIZE

FIRST_SLOT = SHARES + CELLS
# For the audits of range rates, which are made before the filter runs and which it leaves alone.
AUDITS = FIRST_SLOT + (GUESTS + 1) * SLOT_SIZE
MOST_AUDITS, AUDIT_SIZE = 3, 24
STATE = AUDITS + MOST_AUDITS * AUDIT_SIZE
CELL_SIZE = size_of(MOTION) * WIDTH
STATE_SIZE = STATE + max(CELLS * CELL_SIZE, size_of(MOST_ENTRIES) * WIDTH)


def _parts(first: int, size: int) -> Callable[[Floats, int], Floats]:
    """For compiled code, `row[first + index * size :]`, which no `inlined` function may return."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        row = context.make_array(signature.args[0])(context, builder, values[0])
        offset = builder.add(builder.mul(values[1], values[1].type(size)), values[1].type(first))
        row.data = builder.gep(row.data, [offset])
        row.nitems = builder.sub(row.nitems, offset)
        row.shape = builder.insert_value(row.shape, row.nitems, 0)
        row.meminfo = row.meminfo.type(
            None
        )  # It borrows the row's memory, and counts no reference.
        return row._getvalue()

    return cast(Any, intrinsic(lambda _, row, index: (row(row, types.intp), emit)))


slot_of = _parts(FIRST_SLOT, SLOT_SIZE)
cell_of = _parts(STATE, CELL_SIZE)  # While the range is known, the one mixture is cell 0.


@inlined
def cell_count(row: Floats) -> int:
    return CELLS if row[IS_SEARCHING] else 1


@inlined
def entry_count(row: Floats) -> int:
    return MOTION if row[IS_SEARCHING] else MOTION + 2 * int(row[SLOTS])
