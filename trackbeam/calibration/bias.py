"""A sensor's offsets, and the slow error that is left, from its plots beside a reference.

Each plot is compared with where the reference puts its target, along and across the line of sight,
and each fix likewise to the east and the north. The offsets are fitted to those misses by robust
regression. Any that the data cannot tell from none is dropped, and the others are fitted again.
Then the plots are filtered with the offsets removed, and the slow error is whatever the estimates'
covariance still fails to cover.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from trackbeam.arrays import Floats, Indices
from trackbeam.calibration.findings import REGISTERED_NAMES
from trackbeam.calibration.planes import SensorRows, points_of
from trackbeam.calibration.pose import Pose, unit
from trackbeam.calibration.reference import Reference
from trackbeam.calibration.regression import (
    LEAST_GROUPS,
    Solution,
    sigmas_needed,
    solve,
    variance_parts,
)
from trackbeam.config import Config, Radar
from trackbeam.fusion.sightings import SLOW_SIGMA_NAMES
from trackbeam.schema.detections import KEPT_PREFIX, kept_names, optional_numbers
from trackbeam.tracking.step import END_OF_TIME, advance
from trackbeam.tracking.tracks import Tracks

# Each setting's value for a perfect radar, and the farthest from that which a fit may take it.
OFFSETS = {
    "range_offset": (0.0, 1e5),
    "range_gain": (1.0, 0.5),
    "azimuth_offset": (0.0, 360.0),
    "time_offset": (0.0, 60.0),
}
SHIFTS = ("east_offset", "north_offset")
_OFFSETS_OF_FIXES = {**dict.fromkeys(SHIFTS, (0.0, 1e7)), "time_offset": OFFSETS["time_offset"]}
LEAST_MATCHES = 30  # A few for each of the groups that give the standard errors.
_STEPS = 6  # Of Gauss-Newton. The problem is nearly linear, and the weights settle within these.
_SETTLED = 0.05  # In standard errors. So small a step is the last.
_MOST_FOR_VARIANCES = 10_000  # Misses. They give a weight to about 1%.
_LEAST_SIGMA_M = 1e-3  # So that plots with no error at all still have finite weights.
_ROW = "reference_row"


class Paired(NamedTuple):
    """One sensor's rows, and the reference's target for each, or -1."""

    rows: SensorRows
    targets: Indices
    reference: Reference


class Offset(NamedTuple):
    value: float
    standard_error: float
    is_kept: bool  # Whether the data tells it from none.


class Bias(NamedTuple):
    matches: int
    offsets: dict[str, Offset]
    slow_sigmas: dict[str, float]

    @property
    def settings(self) -> dict[str, float]:
        """As fields of `Radar`. None of those shifts a sensor's fixes."""
        kept = {name: each.value for name, each in self.offsets.items() if each.is_kept}
        return {name: kept[name] for name in OFFSETS if name in kept} | self.slow_sigmas

    @property
    def shift(self) -> complex:
        """How far east and north a sensor's fixes lie from the truth."""
        east, north = (self.offsets.get(name) for name in SHIFTS)
        return complex(*(each.value if each and each.is_kept else 0 for each in (east, north)))


def rounded_offset(value: float, standard_error: float, is_kept: bool) -> Offset:
    """To two figures of the standard error, which also hides a maths library's last bits."""
    digits = 1 - math.floor(math.log10(standard_error or 1.0))
    return Offset(round(float(value), digits), round(float(standard_error), digits), bool(is_kept))


def rounded_slow_sigmas(sigmas: Floats) -> dict[str, float]:
    """By name, to three figures, and within the limits that `Radar` sets."""
    named = zip(SLOW_SIGMA_NAMES, sigmas.clip(0, [1e7, 1e7, 180]), strict=True)
    return {name: float(f"{round(sigma, 5):.3g}") for name, sigma in named}


def without_offsets(radar: Radar) -> Radar:
    return dataclasses.replace(radar, **dict.fromkeys(REGISTERED_NAMES))


def fit_bias(paired: Paired, start: Pose, config: Config, radar: Radar) -> Bias:
    """With under LEAST_MATCHES of the rows matched, nothing is fitted."""
    radar = without_offsets(radar)
    model = (_FixOffsets if paired.rows.are_fixes else _RadarOffsets)(paired, radar)
    names, (perfect, _) = list(model.limits), _limits(model)
    values, free = model.near(start), np.ones(len(names), bool)
    groups = model.misses(values).groups
    if len(groups) < LEAST_MATCHES:
        return Bias(len(groups), {}, {})

    # The least certain goes first, since the others often become certain without it.
    needed = sigmas_needed(groups.max() + 1)
    offsets = {}
    while free.any():
        values, doubts = _settled(model, values, free)
        sureness = np.where(free, np.abs(values - perfect) / doubts, np.inf)
        for index in np.flatnonzero(free):
            is_kept = sureness.min() >= needed
            offsets[names[index]] = rounded_offset(values[index], doubts[index], is_kept)
        if sureness.min() >= needed:
            break
        free[sureness.argmin()] = False
        values = np.where(free, values, perfect)
    bias = Bias(len(groups), offsets, {})
    return bias._replace(slow_sigmas=_slow_sigmas(paired, config, corrected(radar, bias.settings)))


def corrected(radar: Radar, settings: Mapping[str, float]) -> Radar:
    """The radar with these offsets in place of its own."""
    return dataclasses.replace(without_offsets(radar), **settings)  # type: ignore[arg-type]


class _Misses(NamedTuple):
    """Of the matched rows, in metres: along and across the line of sight, or east and north."""

    along: Floats
    across: Floats
    distance: Floats  # Zero for fixes, whose error is no angle.
    slopes: Floats  # (2 n, k): how each offset adds to `along`, then to `across`.
    groups: Indices


class _RadarOffsets:
    limits = OFFSETS

    def __init__(self, paired: Paired, radar: Radar) -> None:
        self._paired, self._radar = paired, radar

    def near(self, pose: Pose) -> Floats:
        gain = 1 / abs(pose.factor)
        return np.array([-pose.outward_m, gain, np.angle(pose.factor, deg=True), pose.late_s])

    def misses(self, values: Floats) -> _Misses:
        radar = corrected(self._radar, dict(zip(OFFSETS, values.tolist(), strict=True)))
        own, targets, reference = self._paired
        plots = own.placed(radar)
        truth = reference.at(targets, own.times, plots.above_m, radar.time_offset or 0.0)
        sight, ranges = truth.position - plots.sensor, np.abs(plots.sight)
        distance, slant = np.abs(sight), np.hypot(ranges, np.nan_to_num(plots.above_m))
        # Nearly overhead, an error in the height would pass for one in the range.
        rows = np.flatnonzero((distance > 1.0) & (ranges > 0.5 * slant))
        distance, sight = distance[rows], sight[rows] / distance[rows]
        turned = np.angle(sight / plots.sight[rows])
        motion, steepness = truth.velocity[rows] / sight, slant[rows] / ranges[rows]
        none = np.zeros(len(rows))
        slopes = np.vstack(
            [
                np.column_stack([steepness, steepness * slant[rows], none, -motion.real]),
                np.column_stack([none, none, np.radians(distance), motion.imag]),
            ]
        )
        groups = _groups(targets[rows])
        return _Misses(ranges[rows] - distance, turned * distance, distance, slopes, groups)


class _FixOffsets:
    limits = _OFFSETS_OF_FIXES

    def __init__(self, paired: Paired, radar: Radar) -> None:
        self._paired, self._fixes = paired, paired.rows.placed(radar)

    def near(self, pose: Pose) -> Floats:
        return np.array([-pose.shift.real, -pose.shift.imag, pose.late_s])

    def misses(self, values: Floats) -> _Misses:
        (own, targets, reference), (east, north, late) = self._paired, values
        truth = reference.at(targets, own.times, self._fixes.above_m, late)
        rows = np.flatnonzero(np.isfinite(truth.position))
        miss = ((self._fixes.position - truth.position) / own.metre_east)[rows] - east - 1j * north
        motion, ones = (truth.velocity / own.metre_east)[rows], np.ones(len(rows))
        slopes = np.column_stack([ones, 1j * ones, -motion])
        slopes = np.vstack([slopes.real, slopes.imag])
        return _Misses(miss.real, miss.imag, 0 * ones, slopes, _groups(targets[rows]))


def _limits(model: _RadarOffsets | _FixOffsets) -> Floats:
    return np.array(list(model.limits.values())).T


def _groups(targets: Indices) -> Indices:
    """Whole targets or, where they are few, equal stretches of all the rows."""
    groups = np.unique(targets, return_inverse=True)[1]
    if len(groups) and groups.max() + 1 >= LEAST_GROUPS:
        return groups
    return np.arange(len(targets)) * LEAST_GROUPS // max(len(targets), 1)


def _settled(model: _RadarOffsets | _FixOffsets, values: Floats, free: np.ndarray) -> Solution:
    """Gauss-Newton steps on the free values."""
    values, doubts = values.copy(), np.full(len(values), np.inf)
    perfect, farthest = _limits(model)
    for _ in range(_STEPS):
        along, across, distance, slopes, groups = model.misses(values)
        if len(groups) < LEAST_GROUPS:  # The time offset has run off the end of the reference.
            return Solution(perfect, farthest)
        shapes, floor = _shapes(distance), np.full(len(along), _LEAST_SIGMA_M**2)
        few = slice(None, None, len(along) // _MOST_FOR_VARIANCES + 1)
        variances = [
            floor + shape @ variance_parts(errors[few], floor[few], shape[few])
            for errors, shape in zip((along, across), shapes, strict=True)
        ]
        errors, sigmas = np.concatenate([along, across]), np.sqrt(np.concatenate(variances))
        step, doubts[free] = solve(slopes[:, free], errors, sigmas, np.tile(groups, 2))
        values[free] += step
        values = values.clip(perfect - farthest, perfect + farthest)
        if (np.abs(step) < _SETTLED * doubts[free]).all():
            break
    return Solution(values, doubts)


def _shapes(distance: Floats) -> tuple[Floats, Floats]:
    """How the slow sigmas' squares add to the variances along and across the line of sight."""
    same = np.ones(len(distance))
    return same[:, None], np.column_stack([same, np.radians(distance) ** 2])


def filtered(own: SensorRows, config: Config, radar: Radar) -> tuple[pa.Table, Indices]:
    """The estimates of one sensor with these settings, and the row that each is of."""
    kept = [KEPT_PREFIX + name for name in kept_names(own.table.column_names)]
    numbered = own.table.drop_columns(kept).append_column(KEPT_PREFIX + _ROW, [np.arange(len(own))])
    config = dataclasses.replace(config, radars={own.sensor_id: radar}, keep=[_ROW], fuse_by=None)
    estimates = advance(Tracks(), numbered, END_OF_TIME, config).estimates
    return estimates, estimates[_ROW].to_numpy()


def _slow_sigmas(paired: Paired, config: Config, radar: Radar) -> dict[str, float]:
    """What the corrected estimates' covariance lacks, to be honest."""
    own, targets, reference = paired
    found, of_rows = filtered(own, config, radar)
    above = optional_numbers(found, "height_m", np.nan) - radar.height_m
    truth = reference.at(targets[of_rows], own.times[of_rows], above).position
    sight = truth - points_of(own.table, "sensor_x_m", "sensor_y_m", 0.0)[of_rows]
    rows = np.flatnonzero(np.abs(sight) > 1.0)
    miss = ((own.positions_of(found) - truth) / own.metre_east[of_rows])[rows]
    xx, xy, yy = (found[name].to_numpy()[rows] for name in ("cov_x_x", "cov_x_y", "cov_y_y"))
    if own.are_fixes:  # Theirs is taken to be alike in all directions.
        errors, ones = np.append(miss.real, miss.imag), np.ones((2 * len(rows), 1))
        (variance,) = variance_parts(errors, np.append(xx, yy), ones)
        return rounded_slow_sigmas(np.sqrt([variance, variance, 0.0]))
    axis = unit(sight[rows])
    east, north, miss = axis.real, axis.imag, miss / axis
    along = xx * east**2 + 2 * xy * east * north + yy * north**2
    known = along, xx + yy - along
    parts = map(variance_parts, (miss.real, miss.imag), known, _shapes(np.abs(sight[rows])))
    return rounded_slow_sigmas(np.sqrt(np.concatenate(list(parts))))
