"""Where tracks are expected to be at a chosen time, from the last estimate of each.

The motion is a constant velocity with white acceleration noise, as in the filters, at the noise
level that each track has learnt. To that is added the doubt of a manoeuvre that lasts. It works on
estimates, so it serves every filter alike.
"""

from typing import Any

import numpy as np
import pyarrow as pa

from trackbeam.arrays import Floats
from trackbeam.config import Config
from trackbeam.estimate_fields import ESTIMATE_FIELDS
from trackbeam.filters.algebra.earth import planes_at
from trackbeam.formats.motion import numbers
from trackbeam.schema.detections import (
    ADDRESS,
    CALLSIGN,
    KEPT_PREFIX,
    TIMESTAMP,
    join_rows,
    microseconds,
)
from trackbeam.schema.estimates import ON_EARTH, TRUE_HEADING, estimates_table
from trackbeam.schema.fused import COVARIANCE_FIELDS
from trackbeam.schema.geometry import EARTH_RADIUS_M
from trackbeam.times.units import SECOND
from trackbeam.tracking.fixes import put_on_earth
from trackbeam.tracking.keys import by_sensor
from trackbeam.tracking.manoeuvres import lasting_manoeuvre

# The estimates' columns that describe the target. The others describe a plot.
_OF_THE_TARGET = {
    *("track_id", "sensor_id", CALLSIGN, ADDRESS, "segment_start", "time"),
    *ESTIMATE_FIELDS,
    *("speed_mps", "heading_deg", "z_m", "vz_mps", *ON_EARTH, TRUE_HEADING),
} - {"nis"}


def predicted(estimates: pa.Table, time: int, config: Config) -> pa.Table:
    """Each estimate carried to `time`, in Unix microseconds. Its own time is `last_plot_time`."""
    radars = by_sensor(estimates) if len(estimates) else [("", estimates)]
    return join_rows(
        [
            _of_one_radar(sensor, alike, time, config)
            for sensor, rows in radars
            for alike in _by_frame(rows)
        ]
    )


def _by_frame(estimates: pa.Table) -> list[pa.Table]:
    """The rows in a plane, and those on the Earth, which have no x."""
    if estimates["x_m"].null_count in (0, len(estimates)):
        return [estimates]
    return [
        estimates.filter(estimates["x_m"].is_valid()),
        estimates.filter(estimates["x_m"].is_null()),
    ]


def _of_one_radar(sensor: str, estimates: pa.Table, time: int, config: Config) -> pa.Table:
    seconds = (time - microseconds(estimates)) / SECOND
    columns = dict(zip(estimates.column_names, estimates.columns, strict=True))
    columns |= carried_on(estimates, seconds)
    if estimates["x_m"].null_count:
        columns |= _round_the_earth(estimates, columns, seconds)
        del columns["x_m"], columns["y_m"]
    columns["time"] = pa.repeat(pa.scalar(time, TIMESTAMP), len(estimates))
    # Speed, headings, latitude and longitude then follow from the new state, as in any estimate.
    as_plots = pa.table(columns | {KEPT_PREFIX + name: columns[name] for name in config.keep})
    height_m = numbers(estimates, "height_m")
    whole = estimates_table(as_plots, columns, height_m, config, config.radar(sensor).site)
    wanted = [name for name in whole.column_names if name in (*_OF_THE_TARGET, *config.keep)]
    return whole.select(wanted).append_column("last_plot_time", estimates["time"])


def _round_the_earth(estimates: pa.Table, carried: dict[str, Any], t: Floats) -> dict[str, Floats]:
    """The `carried` columns after a straight path from each estimate, where north may differ."""
    latitude, longitude = (np.radians(numbers(estimates, name)) for name in ON_EARTH)
    moves = t * np.array([carried["vx_mps"], carried["vy_mps"]])
    moves /= 1.0 + np.nan_to_num(carried["z_m"]) / EARTH_RADIUS_M  # As seen at sea level.
    names = ESTIMATE_FIELDS[2:14]
    values = np.array([*moves, *(carried[name] for name in names)])
    degrees = put_on_earth(values, planes_at(longitude, latitude))
    return dict(zip((*ON_EARTH, *names), (*degrees, *values[2:]), strict=True))


def carried_on(estimates: pa.Table, t: Floats) -> dict[str, Floats]:
    """x = F x and P = F P F' + Q, for an interval of `t` seconds."""
    values = np.array([numbers(estimates, name) for name in ESTIMATE_FIELDS[:15]])
    x, y, u, v, xx, xy, yy, xu, xv, yu, yv, uu, uv, vv, level = values
    z, climb = numbers(estimates, "z_m"), numbers(estimates, "vz_mps")
    gained = level * np.abs(t)  # Of variance, by each component of the velocity.
    carried = {
        "x_m": x + t * u,
        "y_m": y + t * v,
        "z_m": z + t * climb,
        "vx_mps": u,
        "vy_mps": v,
        "vz_mps": climb,
        "cov_x_x": xx + t * (2 * xu + t * uu) + gained * t**2 / 3,
        "cov_x_y": xy + t * (xv + yu + t * uv),
        "cov_y_y": yy + t * (2 * yv + t * vv) + gained * t**2 / 3,
        "cov_x_vx": xu + t * uu + gained * t / 2,
        "cov_x_vy": xv + t * uv,
        "cov_y_vx": yu + t * uv,
        "cov_y_vy": yv + t * vv + gained * t / 2,
        "cov_vx_vx": uu + gained,
        "cov_vx_vy": uv,
        "cov_vy_vy": vv + gained,
    }
    added = zip(COVARIANCE_FIELDS, lasting_manoeuvre(values, t), strict=True)
    return carried | {name: carried[name] + more for name, more in added}
