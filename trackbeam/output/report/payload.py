"""The sample, packed for the page's script."""

import base64
import functools
import json
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from trackbeam.arrays import Floats
from trackbeam.filters.blocks import STATUSES
from trackbeam.formats.motion import best_height, numbers
from trackbeam.output.report.findings import Findings
from trackbeam.output.report.layers import FUSED_ID, MEASURED_BY, layer_name
from trackbeam.output.report.maps import Maps
from trackbeam.output.report.markup import shortened
from trackbeam.output.report.names import other_names
from trackbeam.output.report.sample import Sample
from trackbeam.output.sites import Sites
from trackbeam.schema.columns import encode
from trackbeam.schema.detections import microseconds
from trackbeam.schema.estimates import ON_EARTH, TRUE_HEADING

_LONGEST_CALLSIGN, _LONGEST_SENSORS = 24, 120
_MOST_TEXTS = 8_000


def payload(findings: Findings, sample: Sample, sites: Sites, maps: Maps) -> str:
    """JSON that is safe inside a script element. Optional columns with no value are left out."""
    rows = sample.shown
    track = rows["track"].to_numpy()
    starts = np.searchsorted(track, np.arange(len(sample.tracks) + 1))
    segment_starts = rows["segment_start"].cast(pa.int64()).to_numpy()
    begins = (np.diff(track, prepend=-1) != 0) | (np.diff(segment_starts, prepend=0) != 0)

    column = functools.partial(numbers, rows)
    major, minor, tilt = ellipses(*map(column, ("cov_x_x", "cov_x_y", "cov_y_y")))
    heading = np.radians(column("heading_deg"))
    east, north = np.sin(heading), np.cos(heading)
    speed_variance = (
        column("cov_vx_vx") * east**2
        + 2 * column("cov_vx_vy") * east * north
        + column("cov_vy_vy") * north**2
    )
    true_heading = column(TRUE_HEADING)
    singles = {
        # Offsets from the estimate, so that single precision serves far from the origin.
        "plotDx": column("plot_x_m") - column("x_m"),
        "plotDy": column("plot_y_m") - column("y_m"),
        "major": major,
        "minor": minor,
        "tilt": tilt + np.nan_to_num(column("ellipse_turn_rad")),
        "speed": column("speed_mps"),
        "speedSigma": np.sqrt(speed_variance.clip(0)),
        "heading": np.where(np.isnan(true_heading), column("heading_deg"), true_heading),
        "noise": column("noise_level"),
        "nis": column("nis"),
        "height": best_height(rows),
        "plotHeight": np.where(np.isnan(column("z_m")), np.nan, column("height_m")),
        "climb": column("vz_mps"),
        "sensorCount": column("sensor_count"),
        "bearing": np.where(np.isnan(column("range_m")), column("azimuth_deg") % 360, np.nan),
        "latitude": column(ON_EARTH[0]),  # Single precision is good to a metre.
        "longitude": column(ON_EARTH[1]),
    }
    empty = [name for name in singles if name != "height" and np.isnan(singles[name]).all()]
    singles = {name: values for name, values in singles.items() if name not in empty}
    callsigns, callsign_codes = _coded(rows["callsign"], _LONGEST_CALLSIGN)
    columns = {
        "time": microseconds(rows) / 1e3,
        "x": column("x_m"),
        "y": column("y_m"),
        **{name: values.clip(-1e38, 1e38).astype("f4") for name, values in singles.items()},
        "status": pc.index_in(rows["status"], pa.array(STATUSES)).to_numpy().astype("u1"),
        "begins": begins.astype("u1"),
        "callsign": callsign_codes,
    }
    sensor_lists: list[str] = []
    if findings.fused:
        sensor_lists, columns["sensors"] = _coded(rows["sensors"], _LONGEST_SENSORS)
    elif findings.settings.get("shared_ids"):
        sensor_lists, columns["sensors"] = _coded(rows[MEASURED_BY], _LONGEST_SENSORS)
    if "unrolled_x_m" in rows.column_names:
        for axis in "xy":
            unrolled = column(f"unrolled_{axis}_m")
            columns[f"near{axis.upper()}"] = np.where(np.isnan(unrolled), columns[axis], unrolled)
    content = {
        "hasSharedIds": bool(findings.settings.get("shared_ids")),
        "emptyColumns": empty,
        "sensorLists": sensor_lists,
        "statuses": STATUSES,
        "callsigns": callsigns,
        "coasts": [
            {name: _packed(points.astype("f4").ravel()) for name, points in coast._asdict().items()}
            for coast in maps.coasts.values()
        ],
        **_tracks_and_radars(findings, sample, sites, starts, maps),
        "columns": {name: _packed(values) for name, values in columns.items()},
    }
    return json.dumps(content, separators=(",", ":"), ensure_ascii=False).replace("<", "\\u003c")


def ellipses(xx: Floats, xy: Floats, yy: Floats) -> tuple[Floats, Floats, Floats]:
    """The sigmas along each covariance's axes, and the major's angle anticlockwise from east."""
    middle, reach = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    minor = np.sqrt((middle - reach).clip(0))
    return np.sqrt(middle + reach), minor, np.arctan2(2 * xy, xx - yy) / 2


def _coded(column: pa.ChunkedArray, longest: int) -> tuple[list[str], NDArray]:
    """The commonest texts after an empty one, and each row's place among them."""
    counts = column.drop_null().value_counts().sort("descending", by="counts")
    known = counts.field("values")[:_MOST_TEXTS]
    codes = pc.index_in(column, known).fill_null(-1).to_numpy() + 1
    return ["", *(shortened(it, longest) for it in known.to_pylist())], codes.astype("u2")


def _tracks_and_radars(
    findings: Findings, sample: Sample, sites: Sites, starts: NDArray, maps: Maps
) -> dict[str, Any]:
    rows, names = sample.shown, other_names(sample.shown, len(sample.tracks))
    coast_of = {site: index for index, site in enumerate(maps.coasts)}
    radar_of_track, radars = encode(sample.tracks["sensor_id"])
    # A radar that moves, or stands off the origin, gets no range rings. Nor does one whose plots
    # are not there to show where it is.
    x, y = numbers(rows, "plot_x_m"), numbers(rows, "plot_y_m")
    azimuth = np.radians(numbers(rows, "azimuth_deg") % 360)
    is_in_line = np.abs(x * np.cos(azimuth) - y * np.sin(azimuth)) <= 1e-6 * (1 + np.hypot(x, y))
    is_in_line &= ~np.isnan(numbers(rows, "azimuth_sigma_deg"))  # A fix is no radar's.
    moved = set(radar_of_track[rows["track"].to_numpy()[~is_in_line]].tolist())
    layers = radars.to_pylist()
    places = findings.fused.radar_places if findings.fused else []
    return {
        "radars": [
            {
                "id": layer_name(sensor_id, layers),
                "isFused": sensor_id == FUSED_ID,
                "radarPlaces": places if sensor_id == FUSED_ID else [],
                "atOrigin": index not in moved,
                "isWorld": sensor_id in findings.worlds,
                "clutter": _packed(findings.clutter.get(sensor_id, np.empty(0)).ravel()),
                "site": (site := sites.of(sensor_id)),
                "coast": coast_of.get(site) if site else None,
                "coversSlowErrors": findings.covers_slow_errors(sensor_id),
            }
            for index, sensor_id in enumerate(layers)
        ],
        "tracks": [
            {
                "id": shortened(track["track_id"]),
                "names": names[index],
                "radar": int(radar_of_track[index]),
                "first": int(starts[index]),
                "end": int(starts[index + 1]),
                **{name: track[name] for name in ("rows", "outliers", "wanted")},
            }
            for index, track in enumerate(sample.tracks.to_pylist())
        ],
    }


def _packed(values: NDArray) -> dict[str, str]:
    little_endian = values.astype(values.dtype.newbyteorder("<"))
    return {"type": values.dtype.name, "bytes": base64.b64encode(little_endian.data).decode()}
