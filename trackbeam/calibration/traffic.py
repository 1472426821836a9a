"""How fast a radar's targets go, and how hard they manoeuvre.

The figures are quantiles, so one jet among ships changes little. They are widened where the
sample is small, as it is in a stream's first minutes. The multiples were chosen on
benchmarks/rough_radars.py.
"""

import numpy as np

from trackbeam.arrays import Floats
from trackbeam.estimate_fields import ESTIMATE_FIELDS
from trackbeam.filters.algebra.earth import to_degrees
from trackbeam.filters.blocks import INIT, UPDATED, Estimates
from trackbeam.schema.geometry import unrolled

_BASELINE_PLOTS = 10  # Speed is taken over up to so many plots, so that noise adds little to it.
_LEAST_SPEEDS = 20
_USUAL_SHARE, _TOP_SHARE, _MANOEUVRE_SHARE = 0.9, 0.99, 0.95
_HEADROOM = 1.25  # A sample does not hold the fastest target that the radar will ever see.
_MOST_TO_USUAL = (
    4.0  # Faster targets than this are strangers, though they give one plot in a hundred.
)
_CEILING_TO_LEVEL = 10.0
_AMPLE_PLOTS = 200  # The ceiling from so many is doubled, and from more it is raised less.
_SPEED_LIMITS = (1.0, 1e5)  # m/s. A radar that has seen only buoys should still expect motion.
_GENTLE_TURN = 0.02  # rad/s. Any target may turn so, even if all in the sample went straight.
# No target changes its velocity by its whole speed in less time than this. What looks like it is
# noise, such as a position that is renewed only at every other plot.
_QUICKEST_STOP_S = 2.0
_HIGHEST_CEILING = 1e9


def traffic_of(interval_s: Floats, filtered: Estimates) -> dict[str, float]:
    """The `Radar` fields of the traffic, or nothing if too few tracks are long enough."""
    rows = np.arange(len(filtered.status))
    segment_start = np.maximum.accumulate(np.where(filtered.status == INIT, rows, 0))
    earlier = np.maximum(rows - _BASELINE_PLOTS, segment_start)
    clock = np.where(np.isfinite(interval_s), interval_s, 0.0).cumsum()
    seconds = clock - clock[earlier]
    counts = (filtered.status == UPDATED) & (rows - earlier >= 2) & (seconds > 0)
    if counts.sum() < _LEAST_SPEEDS:
        return {}

    x, y = filtered.values[:2]
    if len(filtered.planes):
        latitude, longitude, _ = to_degrees(filtered.planes, x, y)
        x, y = unrolled(np.radians(longitude), np.radians(latitude))
    speeds = np.hypot(x - x[earlier], y - y[earlier])[counts] / seconds[counts]
    quantiles = np.quantile(speeds, [_USUAL_SHARE, _TOP_SHARE])
    usual, top = np.clip(quantiles, *_SPEED_LIMITS).tolist()
    targets = len(np.unique(segment_start[counts]))

    levels = filtered.values[ESTIMATE_FIELDS.index("noise_level"), counts]
    seen = _CEILING_TO_LEVEL * np.quantile(levels, _MANOEUVRE_SHARE)
    turning = (_GENTLE_TURN * usual) ** 2 * np.median(interval_s[counts])
    ceiling = max(min(seen, usual**2 / _QUICKEST_STOP_S), turning) * (
        1 + _AMPLE_PLOTS / len(levels)
    )
    return {
        "usual_speed": usual,
        "top_speed": min(top, _MOST_TO_USUAL * usual) * (_HEADROOM + 1 / targets),
        "noise_ceiling": float(min(ceiling, _HIGHEST_CEILING)),
    }
