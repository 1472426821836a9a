"""Run any filter, by name, over a block of tracks."""

import importlib
from types import ModuleType

import numpy as np

from trackbeam.arrays import Floats, Indices, Mask
from trackbeam.filters.blocks import Estimates, FilterSettings, Measurements, Plots
from trackbeam.filters.windows import Windows

_MODULES = {
    "ssvbakf": "default.kernel.forward",
    "ssvbakf-joint": "joint.radar",
    "ssvbakf-paper": "paper.radar",
    "imm": "baselines.imm",
    "vbacif": "baselines.vbacif",
    "ekf": "baselines.ekf",
}


def state_size(settings: FilterSettings, kind: type = Plots) -> int:
    """How many numbers the filter keeps for a track of this class of measurements."""
    if settings.name == "ssvbakf":
        return int(_module("default.kernel.record").state_size(kind, settings.turns))
    if kind is not Plots:
        raise ValueError(f"Only ssvbakf takes {kind.__name__}, not {settings.name}.")
    return int(_module(_MODULES[settings.name]).STATE_SIZE)


def rate_size() -> int:
    """How many more numbers the default filter keeps for a track whose plots have range rates."""
    return int(_module("default.kernel.record").RATE_SIZE)


def filter_tracks(
    settings: FilterSettings, plots: Measurements, starts: Indices, states: Floats
) -> Estimates:
    """Filter each track's plots, carrying on from its row of `states` and updating that in place.

    A row is ignored where the track's first interval is infinite. Results are bit-identical
    however a track is cut between calls, and whichever tracks share a call.
    """
    _check(settings, plots, starts, states)
    return _module(_MODULES[settings.name]).filter_tracks(settings, plots, starts, states)


def smooth_tracks(
    settings: FilterSettings, plots: Measurements, starts: Indices, states: Floats, windows: Windows
) -> Estimates:
    """As `filter_tracks`, but each estimate also draws on later plots. Default filter only.

    Only the rows that `windows` finishes get estimates, and `states` stand after them. Offer the
    rest again with more plots behind them: the results are bit-identical to those of one call.
    """
    if settings.name != "ssvbakf":
        raise ValueError(f"Only ssvbakf can smooth, not {settings.name}.")
    _check(settings, plots, starts, states)
    smoother = _module("default.kernel.smoother")
    return smoother.smooth_tracks(settings, plots, starts, states, windows)


def recalibrated(
    settings: FilterSettings, states: Floats, turn_rad: Floats, about: Floats, forgets: Mask
) -> Floats:
    """These rows, turned clockwise about the points `about` (n, 2) for a new azimuth offset.

    `forgets` (n, 2) says whose learnt sigmas of range and azimuth go back to the given ones. The
    other filters' rows are returned as they are, and their gates deal with the change.
    """
    if settings.name != "ssvbakf":
        return states
    return _module("default.kernel.record").recalibrated(
        states, turn_rad, about, forgets, settings.turns
    )


def _module(name: str) -> ModuleType:
    return importlib.import_module(f"trackbeam.filters.{name}")


def _check(settings: FilterSettings, plots: Measurements, starts: Indices, states: Floats) -> None:
    """Compiled code checks no bounds, so arrays that do not fit must stop here."""
    shape = (len(starts) - 1, state_size(settings, type(plots)))
    if states.shape != shape or states.dtype != np.float64 or not states.flags.c_contiguous:
        raise ValueError(f"states must be a C-ordered float64 array of shape {shape}.")
    if starts[0] != 0 or np.any(starts[1:] < starts[:-1]):
        raise ValueError("starts must rise from 0.")
    if any(len(column) != starts[-1] for column in plots):
        raise ValueError(f"Each column of plots must have the {starts[-1]} rows that starts gives.")
