"""Where targets really were: a log of fixes, screened and then interpolated in time."""

import copy
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trackbeam.arrays import Floats, Indices, Mask
from trackbeam.calibration import screening
from trackbeam.calibration.identities import Directory
from trackbeam.calibration.planes import Points, Stereographic, degrees_of, lift, moved, points_of
from trackbeam.calibration.runs import expanded
from trackbeam.errors import TrackbeamError
from trackbeam.schema.detections import (
    ADDRESS,
    FIX_DEGREES,
    POSITION_SIGMA,
    microseconds,
    optional_numbers,
)
from trackbeam.times.units import SECOND

# No position is interpolated across a longer gap. A ship under way reports by AIS more often.
LONGEST_GAP_S = 60.0
# Besides its identities, time, height and stated accuracy, a log has FIX_DEGREES or X_Y, and these.
X_Y, VELOCITY, IS_POOR = ("x_m", "y_m"), ("vx_mps", "vy_mps"), "is_poor"
_LEAST_BASE_S = 1.0  # Over less time on each side, a difference of positions is mostly noise.
_LONGEST_CARRY_S = 2.0  # A fix without a velocity may take that of a fix so near in time.

Placing = Callable[[Floats, Floats, Floats], Points]  # From latitude, longitude and height.


class ReferenceLog:
    """The positions that can be believed, by target and time. A target is an address or an id."""

    def __init__(self, fixes: pa.Table, left_out: Counter[str], warnings: list[str]) -> None:
        """The last two are the reader's."""
        self.read, self.left_out, self.warnings = len(fixes) + left_out.total(), left_out, warnings
        if not len(fixes):
            raise self._nothing_left()
        self.is_geographic = FIX_DEGREES[0] in fixes.column_names
        ids = fixes["track_id"]
        if ADDRESS in fixes.column_names:
            ids = pc.coalesce(fixes[ADDRESS], ids)
        upper = pc.utf8_upper(ids)
        distinct = upper.unique().sort()
        self.names: list[str] = ids.take(pc.index_in(distinct, upper)).to_pylist()
        targets = pc.index_in(upper, distinct).to_numpy().astype(np.int64)
        self.directory = Directory(fixes, targets)

        times = microseconds(fixes)
        if self.is_geographic:
            points = Stereographic.amid(*degrees_of(fixes)).place(*degrees_of(fixes))
        else:
            points = points_of(fixes, *X_Y)
        seconds, speeds = (times - times.min()) / SECOND, np.abs(points_of(fixes, *VELOCITY))
        is_poor = screening.are_vague(optional_numbers(fixes, POSITION_SIGMA, np.nan))
        is_poor |= np.asarray(fixes[IS_POOR])

        rows = np.lexsort((speeds, points, times, targets))
        rows = self._without("poor", rows, is_poor[rows])
        is_repeat = (np.diff(targets[rows], prepend=-1) == 0) & (
            np.diff(times[rows], prepend=0) == 0
        )
        rows = self._without("repeated", rows, is_repeat)
        path = targets[rows], seconds[rows], points[rows]
        rows = self._without("frozen", rows, screening.are_frozen(*path, speeds[rows]))
        path = targets[rows], seconds[rows], points[rows]
        rows = self._without("wild", rows, screening.are_wild(*path))

        self.fixes, self.targets, self.times = fixes.take(rows), targets[rows], times[rows]
        self.span = int(self.times.min()), int(self.times.max())
        # Whether positions are interpolated from each fix to the next.
        self.leads_on = np.append(
            (np.diff(self.targets) == 0)
            & (np.diff(seconds[rows]) <= LONGEST_GAP_S)
            & ~screening.are_leaps(self.targets, seconds[rows], points[rows])[1:],
            False,
        )

    def _without(self, reason: str, rows: Indices, is_bad: Mask) -> Indices:
        self.left_out += {reason: int(is_bad.sum())}
        if is_bad.all():
            raise self._nothing_left()
        return rows[~is_bad]

    def _nothing_left(self) -> TrackbeamError:
        return TrackbeamError(f"The reference has no usable position. {self.losses()}")

    def later(self, micros: int) -> Self:
        shifted = copy.copy(self)
        shifted.times = self.times + micros
        shifted.span = self.span[0] + micros, self.span[1] + micros
        return shifted

    def losses(self) -> str:
        """What was left out, as a sentence. Empty if nothing was."""
        counts = ", ".join(f"{count:,} {reason}" for reason, count in self.left_out.most_common())
        return (
            counts and f"Of the reference's {self.read:,} positions, these are left out: {counts}."
        )


class Truth(NamedTuple):
    """NaN where the log does not say."""

    position: Points
    velocity: Points
    height_m: Floats
    bend: Points  # From the straight line between two fixes to the position.
    gap_s: Floats  # Between those two.
    is_reported: Mask  # Whether the velocity is the target's own, or was worked out from positions.


class Reference:
    """A log in the plane of one sensor. Times are Unix microseconds."""

    def __init__(self, log: ReferenceLog, place: Placing | None, is_radars_plane: bool) -> None:
        """`place` is for a log in degrees."""
        self.log, self.targets = log, log.targets
        self.heights_m = optional_numbers(log.fixes, "height_m", np.nan)
        velocity = points_of(log.fixes, *VELOCITY)
        if place and log.is_geographic:
            degrees = degrees_of(log.fixes)
            self.positions = place(*degrees, self.heights_m)
            velocity = place(*moved(*degrees, velocity), self.heights_m) - self.positions
        else:
            self.positions = points_of(log.fixes, *X_Y)
        self._is_lifted = np.isnan(self.heights_m) & log.is_geographic & is_radars_plane
        self._seconds = (log.times - log.span[0]) / SECOND
        # NumPy sorts complex numbers by their real parts first, so one binary search finds both the
        # target and the time.
        self._keys = self.targets + 1j * self._seconds
        self._leads_on = log.leads_on & np.isfinite(self.positions + np.roll(self.positions, -1))
        self._velocities, self._is_reported = self._filled(velocity)

    def _filled(self, reported: Points) -> tuple[Points, Mask]:
        """Each fix's velocity: its own, a close neighbour's, or that of the path around it."""
        rows = np.arange(len(reported))
        paths = np.append(0, ~self._leads_on[:-1]).cumsum()
        keys = paths + 1j * self._seconds
        if len(stating := np.flatnonzero(np.isfinite(reported))):
            after = np.searchsorted(stating, rows).clip(0, len(stating) - 1)
            for near in (stating[(after - 1).clip(0)], stating[after]):
                is_near = (paths[near] == paths) & (np.abs(keys[near] - keys) <= _LONGEST_CARRY_S)
                reported = np.where(np.isnan(reported) & is_near, reported[near], reported)
        before = np.searchsorted(keys, keys - 1j * _LEAST_BASE_S, "right") - 1
        before = np.maximum(before, np.searchsorted(paths, paths))
        after = np.searchsorted(keys, keys + 1j * _LEAST_BASE_S)
        after = np.minimum(after, np.searchsorted(paths, paths, "right") - 1)
        elapsed = (self._seconds[after] - self._seconds[before]).clip(1e-6)
        differenced = (self.positions[after] - self.positions[before]) / elapsed
        return np.where(np.isnan(reported), differenced, reported), np.isfinite(reported)

    def at(
        self,
        targets: Indices,
        times: Indices,
        above_sensor_m: Floats | None = None,
        earlier_s: float = 0.0,
    ) -> Truth:
        """The truth `earlier_s` before some times. A target of -1 is none. Shapes broadcast."""
        seconds = (times - self.log.span[0]) / SECOND - earlier_s
        before = (np.searchsorted(self._keys, targets + 1j * seconds, "right") - 1).clip(0)
        # The last fix of a path belongs to the step that leads to it.
        before -= (self._seconds[before] == seconds) & ~self._leads_on[before] & (before > 0)
        after = np.minimum(before + 1, len(self._keys) - 1)
        elapsed = seconds - self._seconds[before]
        is_known = self._leads_on[before] & (self.targets[before] == targets) & (elapsed >= 0)
        gap = np.where(is_known, self._seconds[after] - self._seconds[before], 1.0)
        share = np.where(is_known, elapsed / gap, np.nan)

        first, last = self._velocities[before], self._velocities[after]
        bend = (first - last) * (gap * share * (1 - share) / 2)  # As under a steady acceleration.
        start = self.positions[before]
        position = start + share * (self.positions[after] - start) + bend
        if above_sensor_m is not None:
            position = position * lift(above_sensor_m * self._is_lifted[before])
        low = self.heights_m[before]
        return Truth(
            position,
            first + share * (last - first),
            low + share * (self.heights_m[after] - low),
            bend,
            gap,
            self._is_reported[before] & self._is_reported[after],
        )

    def ticks(self, step_s: float, among: Mask | None = None) -> tuple[Indices, Indices]:
        """The targets and times of all the whole multiples of a step at which the truth is known.

        `among` chooses the fixes after which to look.
        """
        rows = np.flatnonzero(self._leads_on if among is None else self._leads_on & among)
        step, times = max(round(step_s * SECOND), 1), self.log.times
        owners, counts = expanded(-(-times[rows] // step), -(-times[rows + 1] // step))
        return self.targets[rows[owners]], counts * step
