"""The records that the compiled code works on. They are stored, so they are a format.

Times are seconds from a moment that the `Former` chooses. A scan is the usual time from one plot of
a target to its next, whether or not the sensor has an antenna that turns.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Record: TypeAlias = Any  # One element of an array of these types. numba reads its fields by name.
Records: TypeAlias = NDArray[np.void]

# A prediction is a mixture. Its components are levels of process noise in m²/s³, or for a track's
# second plot the sigmas of its speed in m/s. The last one stands for a poor plot.
LEVELS = np.array([1e-3, 1e-2, 0.1, 1.0, 10.0, 100.0, 1e3, 1e4, 0.0])
SPEEDS = np.array([0.1, 0.3, 1.0, 3.0, 9.0, 27.0, 80.0, 200.0, 0.0])
COMPONENTS = len(LEVELS)
POOR_PLOT = COMPONENTS - 1

HEIGHT, RANGE_RATE, CODE = range(3)  # What a plot may say besides its position.
LONGEST_CHAIN = 12

# A sensor's timing. A target's plots come at any time, a whole number of scans apart, or in frames
# whose plots all have one time.
IRREGULAR, SWEEPS, FRAMES = range(3)

# What became of a plot. A positive number is that of its track.
UNDECIDED, CLUTTER, TOO_DENSE = 0, -1, -2

PLOT = np.dtype(
    [
        *((name, "<f8") for name in ("time", "x", "y", "range")),
        *((name, "<f8") for name in ("east", "north")),  # The unit line of sight.
        ("features", "<f8", 3),  # NaN where it has none.
    ]
)

# What the compiled code has found of a plot so far.
VERDICT = np.dtype(
    [
        ("track", "<i8"),
        ("is_delayed", "<i8"),  # Whether it waited for its track to be confirmed.
        ("needed_at", "<f8"),  # The last window in which some chain had it.
    ]
)

_STATE = [
    ("mean", "<f8", 4),  # x, y and their rates, at the time of the last plot.
    ("cov", "<f8", (4, 4)),
    ("weights", "<f8", COMPONENTS),
    ("last", PLOT),
    ("noise", "<f8", 3),  # The covariance of that plot: xx, xy and yy.
    ("clutter", "<f8"),  # The density of clutter there, in plots a scan and square metre.
    ("score", "<f8"),  # The log of the odds that it is a target.
    ("count", "<i8"),  # Of its plots.
    ("gate", "<f8"),  # The radius within which its next plot is looked for,
    ("gate_until", "<f8"),  # up to this many seconds after its last.
]
# A track, or a chain of plots that may become one. They share a type so that code is compiled once.
TRACK = np.dtype(
    [
        *_STATE,
        ("number", "<i8"),  # Zero for a chain.
        ("before_last", "<f8", 3),  # The time, x and y of the plot before the last.
        ("plots", "<i8", LONGEST_CHAIN),  # A chain's plots, as rows of the array of plots.
    ]
)

# What is known of a sensor.
SENSOR = np.dtype(
    [
        ("scan", "<f8"),  # Seconds.
        ("timing", "<i8"),
        ("cell", "<f8"),  # The side of the clutter map's smallest cells, in metres.
        ("gap", "<f8"),  # How long a lost track may be rejoined.
        # The rest are learnt as plots come.
        *((name, "<f8") for name in ("range_sigma", "azimuth_sigma", "cross_sigma")),  # m, rad, m.
        ("scans_a_plot", "<f8"),  # One over the chance of detection.
        ("level_shares", "<f8", COMPONENTS),
        ("speed_shares", "<f8", COMPONENTS),
        ("agreement", "<f8", 3),  # How often each feature agrees along a track.
        ("lessons", "<f8"),  # How many plots all that rests on.
        # Three counts that fade together with the clutter map.
        *((name, "<f8") for name in ("scans", "clutter_plots", "births")),
        ("evidence", "<f8"),  # The sum of the log likelihood ratios of the plots in tracks.
        ("window_start", "<f8"),  # Of the last window.
        ("last_number", "<i8"),
    ]
)
