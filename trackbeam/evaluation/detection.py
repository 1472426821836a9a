"""A sensor's update period, and how often it detects the reference's targets in its cover."""

import itertools
from typing import NamedTuple

import numpy as np

from trackbeam.arrays import Floats, Indices, Mask
from trackbeam.calibration.bias import Paired
from trackbeam.calibration.planes import Points, SensorRows, points_of
from trackbeam.calibration.runs import bounds
from trackbeam.times.units import SECOND

_SHORT_INTERVALS = 0.2  # A quantile. It is one period, unless four plots in five are missed.
_ON_THE_BEAT, _MOSTLY = 0.25, 0.75  # A steady sensor has so many intervals so near whole periods.
_CELLS_ACROSS, _LEAST_STEPS_ACROSS = 50, 5
_LONGEST_SILENCE_S, _LONGEST_SILENCE_PERIODS = 60.0, 10
_ROW_OF_CELLS = 1 << 24


class Detections(NamedTuple):
    """Counts for each of the reference's targets, in the sensor's cover."""

    made: Indices
    missed: Indices


def update_period(rows: SensorRows) -> float | None:
    """In seconds. None if the sensor keeps to no period."""
    intervals = rows.interval_s[np.isfinite(rows.interval_s) & (rows.interval_s > 0)]
    if not len(intervals):
        return None
    short = np.quantile(intervals, _SHORT_INTERVALS, method="lower")
    period = float(np.median(intervals[np.abs(intervals / short - 1) < 0.5]))
    beats = intervals / period
    is_steady = (np.abs(beats - beats.round().clip(1)) <= _ON_THE_BEAT).mean() >= _MOSTLY
    return period if is_steady else None


def detections(paired: Paired, period_s: float, late_s: float) -> Detections:
    """A target is due once a period, and is missed if no plot is of it at about that time."""
    rows, targets, reference = paired
    times, count = rows.times - round(late_s * SECOND), len(reference.log.names)
    sensors = points_of(rows.table, "sensor_x_m", "sensor_y_m", 0.0)
    by_time = np.argsort(times, kind="stable")

    def places(targets: Indices, when: Indices) -> tuple[Points, Floats]:
        """From the sensor, which may move."""
        truth = reference.at(targets, when)
        return truth.position - np.interp(when, times[by_time], sensors[by_time]), truth.height_m

    seen = np.flatnonzero(targets >= 0)
    seen = seen[np.lexsort((times[seen], targets[seen]))]
    periods = (times - times.min()) / SECOND / period_s
    keys = targets[seen] + 1j * periods[seen]
    is_again = np.abs(np.diff(keys, prepend=-1)) < 0.5  # A second plot in one period adds nothing.
    points, heights = places(targets[seen], times[seen])
    is_known = np.isfinite(points)
    speed = np.median(np.abs(reference.at(targets[seen], times[seen]).velocity[is_known]))
    cover = _Cover(points[is_known], heights[is_known], speed * period_s)

    fix_times = reference.log.times
    is_near = cover.is_near(places(reference.targets, fix_times)[0])
    is_near &= (fix_times > times.min() - 60 * SECOND) & (fix_times < times.max())
    due, when = reference.ticks(period_s, is_near | np.roll(is_near, -1))
    is_missed = _is_in_gap(keys, due + 1j * (when - times.min()) / SECOND / period_s)
    is_missed &= _is_working(times[by_time], when, period_s)
    due, when = due[is_missed], when[is_missed]
    return Detections(
        np.bincount(targets[seen[is_known & ~is_again]], minlength=count),
        np.bincount(due[cover.holds(*places(due, when))], minlength=count),
    )


def _is_in_gap(plots: np.ndarray, due: np.ndarray) -> Mask:
    """Both are target + i periods. A gap of n periods holds n - 1 times that are due."""
    padded = np.concatenate([[-1], plots, [-1]])
    after = np.searchsorted(plots, due) + 1
    since, until = (
        np.where(each.real == due.real, np.abs(each.imag - due.imag), np.inf)
        for each in (padded[after - 1], padded[after])
    )
    return np.asarray((since > 0.5) & (until >= 0.5) & (since + until > 1.5))


def _is_working(plot_times: Indices, when: Indices, period_s: float) -> Mask:
    """A sensor that reports nothing at all for long is taken to be off, or not to be recorded."""
    after = np.searchsorted(plot_times, when).clip(1, len(plot_times) - 1)
    silence_s = (plot_times[after] - plot_times[after - 1]) / SECOND
    is_within = (when >= plot_times[0]) & (when <= plot_times[-1])
    return is_within & (silence_s <= max(_LONGEST_SILENCE_S, _LONGEST_SILENCE_PERIODS * period_s))


class _Cover:
    """Where a sensor has been seen to detect targets.

    A place is in cover if the detections in its cell and the eight around it lie to each side of
    it in x, in y, in range and in height. So the cover ends at the last detection, and not at the
    edge of a cell.
    """

    def __init__(self, points: Points, heights_m: Floats, step_m: float) -> None:
        across = max(np.ptp(np.quantile(each, [0.01, 0.99])) for each in (points.real, points.imag))
        self._size = max(across / _CELLS_ACROSS, _LEAST_STEPS_ACROSS * step_m, 1.0)
        # A target without a height, as on the ground, counts as low as any.
        self._floor = min(np.nanmin(heights_m, initial=0.0), 0.0)
        measures = self._measures(points, heights_m)
        cells, most = _greatest(self._cells(points), np.hstack([measures, -measures]))
        steps = [
            east * _ROW_OF_CELLS + north for east, north in itertools.product((-1, 0, 1), repeat=2)
        ]
        self._near, self._most = _greatest(
            np.add.outer(steps, cells).ravel(), np.tile(most, (9, 1))
        )

    def is_near(self, points: Points) -> Mask:
        return np.isin(self._cells(points), self._near) & np.isfinite(points)

    def holds(self, points: Points, heights_m: Floats) -> Mask:
        at = np.searchsorted(self._near, self._cells(points)).clip(0, len(self._near) - 1)
        measures = self._measures(points, heights_m)
        is_within = (np.hstack([measures, -measures]) <= self._most[at] + 1e-3).all(axis=1)
        return np.asarray(self.is_near(points) & is_within)

    def _cells(self, points: Points) -> Indices:
        scaled = np.nan_to_num(points) / self._size
        return np.asarray(np.floor(scaled.real) * _ROW_OF_CELLS + np.floor(scaled.imag), np.int64)

    def _measures(self, points: Points, heights_m: Floats) -> Floats:
        heights = np.nan_to_num(heights_m, nan=self._floor)
        return np.column_stack([points.real, points.imag, np.abs(points), heights])


def _greatest(cells: Indices, values: Floats) -> tuple[Indices, Floats]:
    """The different cells, and the greatest of each column of values in each."""
    order = np.argsort(cells)
    starts = bounds(cells[order])[0]
    return cells[order[starts]], np.maximum.reduceat(values[order], starts)
