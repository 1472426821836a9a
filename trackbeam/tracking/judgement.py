"""Whether a run's results look wrong, judged from counts that add up over its estimates.

The sentences hold no figure that moves, so that a stream says each of them once.
"""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trackbeam.arrays import Mask
from trackbeam.config import Config
from trackbeam.schema.estimates import LEARNT_SIGMA_COLUMNS
from trackbeam.schema.model_estimates import model_name
from trackbeam.schema.sigmas import SIGMA_COLUMNS, WIDE_SIGMAS
from trackbeam.tracking.fast_tracks import speed_signs, too_fast
from trackbeam.tracking.rate_signs import rate_signs, wrong_rates
from trackbeam.tracking.shared_ids import are_fixes, shared_ids, sharing_signs

_LEAST_ROWS = 30
_NEARLY_ALL, _MANY_OUTLIERS, _MANY = 0.9, 0.1, 0.3
_ABSURD_MPS = 1_200.0  # Past any aircraft.
_ABSURD_M = 5e6
_ABSURD_DEGREES = 10.0
_TOO_SMALL, _TOO_LARGE = 2.0, 4.0  # Targets differ, and too large a sigma does the less harm.
# A range that is known to a tenth, from bearings good to a tenth of a degree, gives about 60.
_NEEDLE = 100.0
_COORDINATES = ("range", "azimuth")


def signs_of(estimates: pa.Table, calibrated: Collection[str] = ()) -> Counter[str]:
    """How many rows show each sign of trouble. The sigmas of `calibrated` radars were not given.

    Merge the signs of several tables with `fast_tracks.added_signs`.
    """
    if not len(estimates) or model_name(estimates.schema):
        return Counter()
    is_fast = estimates["speed_mps"].to_numpy() > _ABSURD_MPS
    ranges, azimuth = estimates["range_m"].to_numpy(), np.abs(estimates["azimuth_deg"].to_numpy())
    signs = {}
    if is_any_sensor := estimates.schema.field("range_m").nullable:
        signs["fixes"] = is_fix = are_fixes(estimates)
        signs["fixes_on_earth"] = is_fix & np.isnan(ranges)
        signs["bearings"] = is_bearing = ~is_fix & np.isnan(ranges)
        signs["unranged"] = is_bearing & _is_a_needle(estimates)
        is_fast &= ~is_bearing  # Its speed is only a guess until its range is known.
        ranges, azimuth = np.where(is_fix, np.nan, ranges), np.where(is_fix, np.nan, azimuth)
    signs |= {
        "fast": np.asarray(pc.equal(estimates["status"].filter(is_fast), "updated")),
        "far": ranges > _ABSURD_M,
        "past_pi": azimuth > np.pi / 2,
        "past_tau": azimuth > 1.01 * 2 * np.pi,
        "past_circle": azimuth > 361,
    }
    schema = estimates.schema
    if all(pa.field(name, pa.float64(), is_any_sensor) in schema for name in LEARNT_SIGMA_COLUMNS):
        untold = pa.array(list(calibrated), pa.string())
        columns = zip(_COORDINATES, SIGMA_COLUMNS, LEARNT_SIGMA_COLUMNS, WIDE_SIGMAS, strict=True)
        for coordinate, *names, wide in columns:
            given, learnt = (estimates[name].to_numpy() for name in names)
            misfits = {"small": learnt > _TOO_SMALL * given, "large": learnt * _TOO_LARGE < given}
            for size, rows in misfits.items():
                if (rows := rows & (given != wide)).any():
                    sensors = estimates["sensor_id"].filter(rows)
                    signs[f"{coordinate}_too_{size}"] = ~np.asarray(pc.is_in(sensors, untold))
        signs["scattered"] = learnt > _ABSURD_DEGREES
    counts = Counter({name: int(np.count_nonzero(rows)) for name, rows in signs.items()})
    return counts + speed_signs(estimates) + sharing_signs(estimates) + rate_signs(estimates)


def _is_a_needle(estimates: pa.Table) -> Mask:
    """Whether a position's ellipse is far longer than it is wide."""
    xx, xy, yy = (estimates[f"cov_{axes}"].to_numpy() for axes in ("x_x", "x_y", "y_y"))
    return np.asarray((xx + yy) ** 2 > _NEEDLE**2 * (xx * yy - xy * xy))


def verdicts(
    signs: Mapping[str, int], statuses: Mapping[str, int], config: Config, is_under_way: bool
) -> Iterator[str]:
    """Warnings, each with its likely cause and remedy.

    `is_under_way` is false while a stream is so young that every track may be on its first plot.
    """
    rows, count = sum(statuses.values()), Counter({**signs, **statuses})
    if rows < _LEAST_ROWS:
        return
    if is_under_way and count["init"] > _NEARLY_ALL * rows:
        gap = config.fix_gap if count["fixes"] > 0.5 * rows else config.max_gap
        yield (
            "Nearly every row starts a new segment, so next to nothing was filtered. If times are "
            "not in seconds, give --time-unit; if plots really are more than "
            f"{gap:g} s apart, raise --max-gap; if the track id changes with every "
            "plot, name another with --column track_id=HEADER. A single scan gives this too."
        )
        return
    units = _unit_flags(count, rows)
    if config.model is not None:
        if count["outlier"] > _MANY_OUTLIERS * rows:
            yield (
                "Over a tenth of the rows are outliers. The model's f, h or start may not fit the "
                "data, its sigmas may be far too small, or targets may share a track id."
            )
        return
    mixed = "targets or radars may share a track id (--column track_id= or sensor_id=)"
    if count["past_circle"] > _MANY * rows:
        yield "Many azimuths are past 360°, so their unit looks wrong; check --azimuth-unit."
    elif not count["past_tau"] and _MANY * rows < count["past_pi"] and count["init"] >= 3:
        yield "Every azimuth is under 6.3°. If they are radians, give --azimuth-unit rad."
    elif count["far"] > _MANY * rows:
        yield "Many ranges are over 5,000 km, so their unit looks wrong; check --range-unit."
    elif count["fast"] > _MANY * max(count["updated"], 1):
        yield f"Many speeds are over {_ABSURD_MPS:,g} m/s, so a unit looks wrong; check {units}."
    elif count["outlier"] > _MANY_OUTLIERS * rows:
        yield (
            f"Over a tenth of the plots are outliers. A unit may be wrong ({units}), {mixed}, the "
            "feed may repeat old positions, or sigmas that were given may be too small (leave them "
            "out, and they are learnt)."
        )
    elif count["scattered"] > _MANY * rows:
        yield (
            f"Azimuths scatter by over {_ABSURD_DEGREES:g}° from plot to plot. Their unit may be "
            f"wrong (--azimuth-unit), or {mixed}."
        )
    else:
        yield from _misfits(count, rows)
        yield from too_fast(signs)
    yield from shared_ids(signs)
    yield from wrong_rates(signs)
    if is_under_way and count["unranged"] > _NEARLY_ALL * rows:
        yield (
            "These bearings give next to no range, so the positions are guesses along the line of "
            "sight. A range needs a sensor that manoeuvres (sensor_x_m and sensor_y_m), or several "
            "that see one target from different places (--shared-ids)."
        )
    if config.shared_ids and 0 < count["fixes_on_earth"] < rows:
        yield (
            "Latitudes and longitudes share no track with the other sensors' measurements, as "
            "nothing says where those sensors stand; add --site LAT,LON,HEIGHT_M."
        )


def _unit_flags(count: Counter[str], rows: int) -> str:
    """Those that bear on the commonest kind of row."""
    if count["fixes_on_earth"] > 0.5 * rows:
        return "--time-unit"
    if count["fixes"] > 0.5 * rows:
        return "--range-unit and --time-unit"
    if count["bearings"] > 0.5 * rows:
        return "--azimuth-unit, --azimuth-from and --time-unit"
    return "--range-unit, --azimuth-unit and --time-unit"


def _misfits(count: Counter[str], rows: int) -> Iterator[str]:
    for coordinate in _COORDINATES:
        for size, times in (("small", _TOO_SMALL), ("large", _TOO_LARGE)):
            if count[f"{coordinate}_too_{size}"] > 0.5 * rows:
                yield (
                    f"The {coordinate} sigma looks over {times:g} times too {size} for the plots, "
                    "so each track has to learn its own. Give no sigmas (by "
                    f"--{coordinate}-sigma, --sensor or a column) and the radar's are learnt."
                )
