"""Ways to run the default filter in each of its modes."""

from typing import NamedTuple

import numpy as np
import pytest

from trackbeam.filters import registry
from trackbeam.filters.blocks import STATUSES, FilterSettings, Plots
from trackbeam.filters.windows import NO_LAG, plan_windows


class Mode(NamedTuple):
    turns: bool = False
    smooth: bool = False
    lag: int = NO_LAG

    def __call__(self, *tracks, **options):
        """The estimates of these tracks, from state rows that hold rubbish."""
        settings = FilterSettings(turns=self.turns, **options)
        block = *joined(tracks), blank_states(settings, len(tracks))
        if self.smooth:
            return registry.smooth_tracks(settings, *block, whole_windows(*block[:2], self.lag))
        return registry.filter_tracks(settings, *block)


FILTER, SMOOTH = Mode(), Mode(smooth=True)
MODES = {"filter": FILTER, "smooth": SMOOTH, "turns": Mode(True), "both": Mode(True, True)}
every_mode = pytest.mark.parametrize("run", MODES.values(), ids=MODES)
with_and_without_turns = pytest.mark.parametrize("turns", [False, True])


def joined(tracks):
    starts = np.cumsum([0, *(len(track.seed) for track in tracks)])
    return Plots(*map(np.concatenate, zip(*tracks, strict=True))), starts


def whole_windows(plots, starts, lag=NO_LAG, has_ended=True):
    times = np.rint(np.nan_to_num(plots.interval_s, posinf=0).cumsum() * 1e6).astype(np.int64)
    ended = np.full(len(starts) - 1, has_ended)
    return plan_windows(times, plots.interval_s, starts, ended, 2**62 if has_ended else 0, lag)


def cut(plots, begin, end):
    return Plots(*(column[begin:end] for column in plots))


def blank_states(settings, count=1):
    return np.full((count, registry.state_size(settings)), np.nan)


def rows(estimates, status):
    return np.flatnonzero(estimates.status == STATUSES.index(status)).tolist()


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def turning(rates, period=4.0, speed=100.0, start=(20e3, 30e3)):
    """Times and positions, given the turn rate in degrees a second before each plot."""
    heading = np.radians(np.repeat(rates, 50)).cumsum() * period / 50
    path = np.column_stack([np.sin(heading), np.cos(heading)]).cumsum(axis=0) * speed * period / 50
    return np.arange(len(rates)) * period, path[49::50] + start
