"""Where tracks are expected to be at a chosen time, from the last estimate of each.

The motion is a constant velocity with white acceleration noise, as in the filters, at the noise
level that each track has learnt. To that is added the doubt of a manoeuvre that lasts. It works on
estimates, so it serves every filter alike.
"""

import numpy as np
import pyarrow as pa

from trackbeam.arrays import Floats
from trackbeam.config import Config
from trackbeam.estimate_fields import ESTIMATE_FIELDS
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
from trackbeam.times.units import SECOND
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
    return join_rows([_of_one_radar(sensor, rows, time, config) for sensor, rows in radars])


def _of_one_radar(sensor: str, estimates: pa.Table, time: int, config: Config) -> pa.Table:
    seconds = (time - microseconds(estimates)) / SECOND
    columns = dict(zip(estimates.column_names, estimates.columns, strict=True))
    columns |= carried_on(estimates, seconds)
    columns["time"] = pa.repeat(pa.scalar(time, TIMESTAMP), len(estimates))
    # Speed, headings, latitude and longitude then follow from the new state, as in any estimate.
    as_plots = pa.table(columns | {KEPT_PREFIX + name: columns[name] for name in config.keep})
    height_m = numbers(estimates, "height_m")
    whole = estimates_table(as_plots, columns, height_m, config, config.radar(sensor).site)
    wanted = [name for name in whole.column_names if name in (*_OF_THE_TARGET, *config.keep)]
    return whole.select(wanted).append_column("last_plot_time", estimates["time"])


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
