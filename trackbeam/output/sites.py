"""Where a finished job's radars stand, and so where its estimates are on the Earth."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trackbeam.arrays import Floats, Mask
from trackbeam.config import Radar, Site
from trackbeam.errors import TrackbeamError
from trackbeam.formats.motion import best_height, numbers, with_numbers
from trackbeam.schema.estimates import ON_EARTH, TRUE_HEADING
from trackbeam.schema.geometry import compass_degrees, horizontal_range, on_earth

# What `Sites.placed` reads, where the estimates have it.
PLACING_COLUMNS = (
    *("sensor_id", "x_m", "y_m", "z_m", "vx_mps", "vy_mps", *ON_EARTH, TRUE_HEADING),
    *("range_m", "azimuth_deg", "height_m", "is_placed", "is_height_from_radar"),
)
_SAME_HEIGHT_M = 0.01  # Far below any radar's step, and above the rounding of a filtered height.
_SAME_PLACE_DEG = 0.002  # About 200 m, which is more than an unknown height can shift a place.
Sited = Mapping[str | None, Site]  # By sensor id. None stands for every other radar.


@dataclass(frozen=True)
class Sites:
    """The sites that a job ran with, and those given since, which win."""

    of_job: Sited
    given: Sited

    @classmethod
    def gather(cls, settings: Mapping[str, Any], flags: Sequence[str] = ()) -> "Sites":
        """Each flag is LAT,LON,HEIGHT_M, or the same after RADAR= for one radar."""
        holders = {None: settings, **settings.get("radars", {})}
        of_job = {name: _site(each["site"]) for name, each in holders.items() if each.get("site")}
        given: dict[str | None, Site] = {}
        for flag in flags:
            name, is_named, place = flag.rpartition("=")
            if given.setdefault(name if is_named else None, _site(place)) != _site(place):
                raise TrackbeamError(
                    "--site is given twice for one radar; name each, as in "
                    "--site RADAR=LAT,LON,HEIGHT_M."
                )
        return cls(of_job, given)

    def __bool__(self) -> bool:
        return bool(self.of_job or self.given)

    def of(self, sensor_id: str) -> Site | None:
        """As in a run, a radar's own site comes before one that is for all."""
        own = self.given.get(sensor_id) or self.of_job.get(sensor_id)
        return own or self.given.get(None) or self.of_job.get(None)

    def require_known(self, radars: Iterable[str]) -> None:
        if unknown := sorted(name for name in set(self.given) - set(radars) if name is not None):
            raise TrackbeamError(f"--site names the radar {unknown[0]!r}, which has no estimates.")

    def placed(self, estimates: pa.Table) -> pa.Table:
        """Add or change what depends on a site: latitude, longitude, true heading and heights.

        That is needed for a site given late, and for results with no true heading of their own.
        """
        if not self:
            return estimates
        heights = [name for name in ("height_m", "z_m") if name in estimates.column_names]
        names = [*ON_EARTH, TRUE_HEADING, *heights]
        columns = {name: numbers(estimates, name).copy() for name in names}
        radars = defaultdict(list)
        for sensor_id in estimates["sensor_id"].unique().to_pylist():
            before = self.of_job.get(sensor_id) or self.of_job.get(None)
            radars[self.of(sensor_id), before].append(sensor_id)
        held = estimates.select([it for it in PLACING_COLUMNS if it in estimates.column_names])
        for (site, before), sensor_ids in radars.items():
            mine = pc.is_in(estimates["sensor_id"], pa.array(sensor_ids)).to_numpy()
            mine = mine & np.asarray(
                estimates["x_m"].is_valid()
            )  # No site moves a fix on the Earth.
            if site and site != before:
                found = _placed_at(held.filter(mine), site, before[2] if before else 0.0)
                for name in names:
                    columns[name][mine] = found[name]
            elif site and (lacking := mine & np.isnan(columns[TRUE_HEADING])).any():
                columns[TRUE_HEADING][lacking] = _true_headings(held.filter(lacking), site)
        return with_numbers(estimates, columns)


def _site(value: Any) -> Site:
    site = Radar(site=value).site
    assert site
    return site


def _placed_at(rows: pa.Table, site: Site, assumed_height_m: float) -> dict[str, Floats]:
    """What a job that knew the site would have found, from one that assumed another height.

    The job corrected slant range for the target's height above the radar. That changes with the
    radar's height, except where the target's height was itself measured from the radar's.
    """
    x, y, vx, vy = (numbers(rows, name) for name in ("x_m", "y_m", "vx_mps", "vy_mps"))
    z_before = best_height(rows)
    plot_height = numbers(rows, "height_m")
    measured = np.where(np.isnan(plot_height), z_before, plot_height)
    is_level = np.abs(measured - assumed_height_m) < _SAME_HEIGHT_M
    # Results that do not say so are taken to be on the ground when level with the radar.
    is_from_radar = _flag(rows, "is_height_from_radar", is_level)
    lift = is_from_radar * (site[2] - assumed_height_m)
    # After a landing, the job's filter saw a false step in height, which is not carried over.
    z = np.where(is_level & (lift != 0), measured, z_before) + lift

    if "range_m" in rows.column_names:
        slant, azimuth = numbers(rows, "range_m"), np.radians(numbers(rows, "azimuth_deg"))
    else:
        slant, azimuth = np.hypot(np.hypot(x, y), z_before - assumed_height_m), np.arctan2(x, y)
    outwards = np.nan_to_num(
        horizontal_range(slant, z - site[2]) - horizontal_range(slant, z_before - assumed_height_m)
    )
    outwards[_flag(rows, "is_placed", np.False_)] = 0.0  # A given position had no slant to correct.
    x, y = x + outwards * np.sin(azimuth), y + outwards * np.cos(azimuth)
    *degrees, convergence = on_earth(site, x, y, z)
    return {
        **dict(zip(ON_EARTH, degrees, strict=True)),
        TRUE_HEADING: compass_degrees(np.degrees(np.arctan2(vx, vy)) + convergence),
        "height_m": plot_height + lift,
        "z_m": np.where(np.isnan(numbers(rows, "z_m")), np.nan, z),
    }


def _true_headings(rows: pa.Table, site: Site) -> Floats:
    """For rows that the job placed itself.

    If they are not where the site would put them, the radar was on a ship that has sailed on. Its
    bearings were true wherever it went, so its headings need no correction.
    """
    x, y, vx, vy = (numbers(rows, name) for name in ("x_m", "y_m", "vx_mps", "vy_mps"))
    latitude, _, convergence = on_earth(site, x, y, best_height(rows))
    has_sailed = np.abs(latitude - numbers(rows, ON_EARTH[0])) > _SAME_PLACE_DEG
    return compass_degrees(np.degrees(np.arctan2(vx, vy)) + np.where(has_sailed, 0, convergence))


def _flag(rows: pa.Table, name: str, where_unknown: Mask | np.bool_) -> Mask:
    default = np.broadcast_to(where_unknown, len(rows))
    if name not in rows.column_names:
        return default
    return np.asarray(pc.coalesce(rows[name], pa.array(default)))
