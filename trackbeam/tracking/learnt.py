"""What calibration learnt, and how it travels with tables through a pipeline."""

import json
from typing import Any

import pyarrow as pa

# By sensor id: the `Radar` fields that were fitted, and under "plots" how many plots they rest on.
# With --fuse-by, also what calibration/findings.py describes.
Calibration = dict[str, dict[str, Any]]

LEAST_PLOTS = 50  # They give a sigma to about a tenth. With fewer, a radar starts wide.
_KEY = b"trackbeam.calibration"


def attach(table: pa.Table, calibration: Calibration) -> pa.Table:
    """A timer cannot read a side input, so the calibration rides in the tables' metadata."""
    if not calibration:
        return table
    return table.replace_schema_metadata(
        {**(table.schema.metadata or {}), _KEY: json.dumps(calibration)}
    )


def attached(table: pa.Table) -> Calibration:
    return dict(json.loads((table.schema.metadata or {}).get(_KEY, b"{}")))


def calibration_notices(calibration: Calibration) -> list[str]:
    few = [sensor_id for sensor_id, found in calibration.items() if found["plots"] < LEAST_PLOTS]
    if not few:
        return []
    whose = "The input has"
    if few != [""]:
        named = ", ".join(map(repr, few[:5])) + (" and others" if few[5:] else "")
        whose = f"Radars {named} have" if few[1:] else f"Radar {named} has"
    remedy = "give --range-sigma and --azimuth-sigma if you know them"
    if all("position_sigma" in calibration[sensor_id] for sensor_id in few):
        remedy = "a column position_sigma_m can give each fix's own"
    return [
        f"{whose} too few plots in tracks to calibrate on, so tracks start from wide sigmas and "
        f"learn their own; {remedy}."
    ]
