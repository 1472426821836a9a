"""A radar's offsets, and the slow error that is left, from its plots beside a reference.

Each plot is compared with where the reference puts its target, along and across the line of sight.
The four offsets are fitted to those misses by robust regression. Any that the data cannot tell
from none is dropped, and the others are fitted again. Then the plots are filtered with the offsets
removed, and the slow error is whatever the estimates' covariance still fails to cover.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from trackbeam.arrays import Floats, Indices
from trackbeam.calibration.findings import REGISTERED_NAMES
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
from trackbeam.schema.detections import KEPT_PREFIX, optional_numbers
from trackbeam.tracking.ordering import put_in_order
from trackbeam.tracking.plots import to_plots
from trackbeam.tracking.step import END_OF_TIME, advance
from trackbeam.tracking.tracks import Tracks

# Each setting's value for a perfect radar, and the farthest from that which a fit may take it.
OFFSETS = {
    "range_offset": (0.0, 1e5),
    "range_gain": (1.0, 0.5),
    "azimuth_offset": (0.0, 360.0),
    "time_offset": (0.0, 60.0),
}
LEAST_MATCHES = 30  # A few for each of the groups that give the standard errors.
_PERFECT, _FARTHEST = np.array(list(OFFSETS.values())).T
_AZIMUTH = list(OFFSETS).index("azimuth_offset")
_STEPS = 6  # Of Gauss-Newton. The problem is nearly linear, and the weights settle within these.
_LEAST_SIGMA_M = 1e-3  # So that plots with no error at all still have finite weights.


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
        kept = {name: each.value for name, each in self.offsets.items() if each.is_kept}
        return kept | self.slow_sigmas


def rounded_offset(value: float, standard_error: float, is_kept: bool) -> Offset:
    """To two figures of the standard error, which also hides a maths library's last bits."""
    digits = 1 - math.floor(math.log10(standard_error or 1.0))
    return Offset(round(float(value), digits), round(float(standard_error), digits), bool(is_kept))


def rounded_slow_sigmas(sigmas: Floats) -> dict[str, float]:
    """By name, to three figures, and within the limits that `Radar` sets."""
    named = zip(SLOW_SIGMA_NAMES, sigmas.clip(0, [1e7, 1e7, 180]), strict=True)
    return {name: float(f"{round(sigma, 5):.3g}") for name, sigma in named}


def fit_bias(detections: pa.Table, reference: Reference, config: Config, sensor_id: str) -> Bias:
    """For one radar's detections. With under LEAST_MATCHES of them matched, nothing is fitted."""
    radar = dataclasses.replace(config.radar(sensor_id), **dict.fromkeys(REGISTERED_NAMES))
    matching = _Matching(detections, reference, config, radar)
    values, free = _PERFECT.copy(), np.ones(len(OFFSETS), bool)
    first = matching.misses(values)
    if len(first.groups) < LEAST_MATCHES:
        return Bias(len(first.groups), {}, {})
    values[_AZIMUTH] = np.degrees(np.angle(np.exp(1j * first.across / first.distance).sum()))

    # The least certain goes first, since the others often become certain without it.
    needed = sigmas_needed(first.groups.max() + 1)
    offsets = {}
    while free.any():
        values, doubts = _settled(matching, values, free)
        sureness = np.where(free, np.abs(values - _PERFECT) / doubts, np.inf)
        for index in np.flatnonzero(free):
            offset = rounded_offset(values[index], doubts[index], sureness.min() >= needed)
            offsets[list(OFFSETS)[index]] = offset
        if sureness.min() >= needed:
            break
        free[sureness.argmin()] = False
        values = np.where(free, values, _PERFECT)
    bias = Bias(len(first.groups), offsets, {})
    corrected = {sensor_id: dataclasses.replace(radar, **bias.settings)}  # type: ignore[arg-type]
    slow = _slow_sigmas(
        matching.rows, reference, dataclasses.replace(config, radars=corrected), radar
    )
    return bias._replace(slow_sigmas=slow)


class _Misses(NamedTuple):
    """Of the matched plots, in metres along and across the line of sight."""

    along: Floats
    across: Floats
    distance: Floats
    slopes: Floats  # (2 n, 4): how each of OFFSETS adds to `along`, then to `across`.
    groups: Indices


class _Matching:
    def __init__(
        self, detections: pa.Table, reference: Reference, config: Config, radar: Radar
    ) -> None:
        self._ordered = put_in_order(detections, Tracks())
        self.rows = detections.take(self._ordered.rows)
        self._reference, self._config, self._radar = reference, config, radar

    def misses(self, values: Floats) -> _Misses:
        radar = dataclasses.replace(self._radar, **dict(zip(OFFSETS, values.tolist(), strict=True)))
        starts, tracks = self._ordered.starts, Tracks.blank(self._ordered.keys, 0)
        plots, height = to_plots(self.rows, starts, tracks, self._config, radar)
        above = height - radar.height_m
        truth = self._reference.at(self.rows, above, radar.time_offset or 0.0)
        sight = truth.position - (plots.sensor_x_m + 1j * plots.sensor_y_m)
        distance, slant = np.abs(sight), np.hypot(plots.range_m, np.nan_to_num(above))
        # Nearly overhead, an error in the height would pass for one in the range.
        rows = np.flatnonzero((distance > 1.0) & (plots.range_m > 0.5 * slant))
        distance, sight = distance[rows], sight[rows] / distance[rows]
        turned = np.angle(sight / (1j * np.exp(-1j * plots.azimuth_rad[rows])))
        motion, steepness = truth.velocity[rows] / sight, slant[rows] / plots.range_m[rows]
        none = np.zeros(len(rows))
        slopes = np.vstack(
            [
                np.column_stack([steepness, steepness * slant[rows], none, -motion.real]),
                np.column_stack([none, none, np.radians(distance), motion.imag]),
            ]
        )
        groups = _groups(np.searchsorted(starts, rows, "right"))
        return _Misses(plots.range_m[rows] - distance, turned * distance, distance, slopes, groups)


def _groups(tracks: Indices) -> Indices:
    """Whole tracks or, where they are few, equal stretches of all the rows."""
    groups = np.unique(tracks, return_inverse=True)[1]
    if len(groups) and groups.max() + 1 >= LEAST_GROUPS:
        return groups
    return np.arange(len(tracks)) * LEAST_GROUPS // max(len(tracks), 1)


def _settled(matching: _Matching, values: Floats, free: np.ndarray) -> Solution:
    """Gauss-Newton steps on the free values."""
    values, doubts = values.copy(), np.full(len(values), np.inf)
    for _ in range(_STEPS):
        along, across, distance, slopes, groups = matching.misses(values)
        if len(groups) < LEAST_GROUPS:  # The time offset has run off the end of the reference.
            return Solution(_PERFECT.copy(), _FARTHEST)
        shapes, floor = _shapes(distance), np.full(len(along), _LEAST_SIGMA_M**2)
        variances = [
            floor + shape @ variance_parts(errors, floor, shape)
            for errors, shape in zip((along, across), shapes, strict=True)
        ]
        errors, sigmas = np.concatenate([along, across]), np.sqrt(np.concatenate(variances))
        step, doubts[free] = solve(slopes[:, free], errors, sigmas, np.tile(groups, 2))
        values[free] += step
        values = values.clip(_PERFECT - _FARTHEST, _PERFECT + _FARTHEST)
    return Solution(values, doubts)


def _shapes(distance: Floats) -> tuple[Floats, Floats]:
    """How the slow sigmas' squares add to the variances along and across the line of sight."""
    same = np.ones(len(distance))
    return same[:, None], np.column_stack([same, np.radians(distance) ** 2])


def _slow_sigmas(
    detections: pa.Table, reference: Reference, config: Config, radar: Radar
) -> dict[str, float]:
    """What the corrected estimates' covariance lacks, to be honest."""
    sensors = {
        name: optional_numbers(detections, name, 0.0) for name in ("sensor_x_m", "sensor_y_m")
    }
    for name, column in sensors.items():
        detections = detections.append_column(KEPT_PREFIX + name, pa.array(column))
    found = advance(
        Tracks(), detections, END_OF_TIME, dataclasses.replace(config, keep=list(sensors))
    ).estimates
    x, y, xx, xy, yy, sensor_x, sensor_y = (
        found[name].to_numpy() for name in ("x_m", "y_m", "cov_x_x", "cov_x_y", "cov_y_y", *sensors)
    )
    truth = reference.at(found, optional_numbers(found, "height_m", np.nan) - radar.height_m)
    sight = truth.position - (sensor_x + 1j * sensor_y)
    rows = np.flatnonzero(np.abs(sight) > 1.0)
    distance = np.abs(sight[rows])
    east, north = (sight[rows] / distance).real, (sight[rows] / distance).imag
    miss = (x + 1j * y - truth.position)[rows] / (east + 1j * north)
    along = xx[rows] * east**2 + 2 * xy[rows] * east * north + yy[rows] * north**2
    known = along, (xx + yy)[rows] - along
    parts = map(variance_parts, (miss.real, miss.imag), known, _shapes(distance))
    return rounded_slow_sigmas(np.sqrt(np.concatenate(list(parts))))
