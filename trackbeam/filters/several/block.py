"""Run the filter over a block of tracks."""

import numpy as np

from trackbeam.arrays import Floats, Indices
from trackbeam.filters.blocks import PLANE_SIZE, Estimates, FilterSettings, blank_estimates
from trackbeam.filters.several import forward, smoother
from trackbeam.filters.several.levels import levels_for
from trackbeam.filters.several.record import STATE_SIZE
from trackbeam.filters.several.reports import Reports
from trackbeam.filters.windows import LONGEST_WINDOW, Windows


def filter_reports(
    settings: FilterSettings,
    reports: Reports,
    starts: Indices,
    states: Floats,
    windows: Windows | None = None,
) -> Estimates:
    """As `registry.filter_tracks`, or with `windows` as `registry.smooth_tracks`."""
    # Compiled code checks no bounds.
    if states.shape != (len(starts) - 1, STATE_SIZE) or not states.flags.c_contiguous:
        raise ValueError(f"states must be C-ordered, with {STATE_SIZE} numbers for each track.")
    if any(len(column) != starts[-1] for column in (*reports.plots, *reports[1:8])):
        raise ValueError(f"Each column must have the {starts[-1]} rows that starts gives.")
    levels = levels_for(settings.noise_level)
    out = blank_estimates(reports.plots, settings.posterior, factors=True)
    if reports.is_on_earth:
        out = out._replace(planes=np.empty((starts[-1], PLANE_SIZE)))
    if windows is None:
        forward.run_tracks(levels, reports, starts, states, out, forward.room(1))
    else:
        room, spare = forward.room(LONGEST_WINDOW), np.empty((3, STATE_SIZE))
        smoother.run_tracks(levels, reports, starts, states, windows, out, room, spare)
    return out
