"""The sample, packed for the page's script."""

import base64
import json
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from trackbeam.arrays import Floats
from trackbeam.filters.blocks import STATUSES
from trackbeam.formats.estimates import ON_EARTH
from trackbeam.formats.schema import microseconds
from trackbeam.output.report.maps import Maps
from trackbeam.output.report.names import other_names
from trackbeam.output.report.sample import Sample

if TYPE_CHECKING:
    from trackbeam.output.report.findings import Findings

_LONGEST_ID, _LONGEST_CALLSIGN = 80, 24
_MOST_CALLSIGNS = 8_000


def shortened(text: str, most: int = _LONGEST_ID) -> str:
    """Both ends of a text that is too long, since ids and paths often differ only at the end."""
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def payload(findings: "Findings", sample: Sample, maps: Maps) -> str:
    """JSON that is safe inside a script element."""
    rows = sample.shown
    track = rows["track"].to_numpy()
    starts = np.searchsorted(track, np.arange(len(sample.tracks) + 1))
    segment_starts = rows["segment_start"].cast(pa.int64()).to_numpy()
    begins = (np.diff(track, prepend=-1) != 0) | (np.diff(segment_starts, prepend=0) != 0)

    def column(name: str) -> Floats:
        return np.asarray(rows[name].to_numpy())

    major, minor, tilt = ellipses(*map(column, ("cov_x_x", "cov_x_y", "cov_y_y")))
    heading = np.radians(column("heading_deg"))
    east, north = np.sin(heading), np.cos(heading)
    speed_variance = (
        column("cov_vx_vx") * east**2
        + 2 * column("cov_vx_vy") * east * north
        + column("cov_vy_vy") * north**2
    )
    singles = {
        # Offsets from the estimate, so that single precision serves far from the origin.
        "plotDx": column("plot_x_m") - column("x_m"),
        "plotDy": column("plot_y_m") - column("y_m"),
        "major": major,
        "minor": minor,
        "tilt": tilt,
        "speed": column("speed_mps"),
        "speedSigma": np.sqrt(speed_variance.clip(0)),
        "heading": column("heading_deg"),
        "noise": column("noise_level"),
        "nis": column("nis"),
        "height": column("height_m"),
    }
    if ON_EARTH[0] in rows.column_names:  # Single precision is good to a metre.
        singles |= {"latitude": column(ON_EARTH[0]), "longitude": column(ON_EARTH[1])}
    callsigns, callsign_codes = _callsigns(rows["callsign"])
    columns = {
        "time": microseconds(rows) / 1e3,
        "x": column("x_m"),
        "y": column("y_m"),
        **{name: values.clip(-1e38, 1e38).astype("f4") for name, values in singles.items()},
        "status": pc.index_in(rows["status"], pa.array(STATUSES)).to_numpy().astype("u1"),
        "begins": begins.astype("u1"),
        "callsign": callsign_codes,
    }
    content = {
        "statuses": STATUSES,
        "callsigns": callsigns,
        "coasts": [
            {name: _packed(points.astype("f4").ravel()) for name, points in coast._asdict().items()}
            for coast in maps.coasts.values()
        ],
        **_tracks_and_radars(findings, sample, starts, maps),
        "columns": {name: _packed(values) for name, values in columns.items()},
    }
    return json.dumps(content, separators=(",", ":"), ensure_ascii=False).replace("<", "\\u003c")


def ellipses(xx: Floats, xy: Floats, yy: Floats) -> tuple[Floats, Floats, Floats]:
    """The sigmas along each covariance's axes, and the major's angle anticlockwise from east."""
    middle, reach = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    minor = np.sqrt((middle - reach).clip(0))
    return np.sqrt(middle + reach), minor, np.arctan2(2 * xy, xx - yy) / 2


def _callsigns(column: pa.ChunkedArray) -> tuple[list[str], NDArray]:
    """The commonest callsigns after an empty one, and each row's place among them."""
    counts = column.drop_null().value_counts().sort("descending", by="counts")
    known = counts.field("values")[:_MOST_CALLSIGNS]
    codes = pc.index_in(column, known).fill_null(-1).to_numpy() + 1
    return ["", *(shortened(it, _LONGEST_CALLSIGN) for it in known.to_pylist())], codes.astype("u2")


def _tracks_and_radars(
    findings: "Findings", sample: Sample, starts: NDArray, maps: Maps
) -> dict[str, Any]:
    rows, names = sample.shown, other_names(sample.shown, len(sample.tracks))
    coast_of = {site: index for index, site in enumerate(maps.coasts)}
    radars = sample.tracks["sensor_id"].combine_chunks().dictionary_encode()
    radar_of_track = radars.indices.to_numpy()
    # A radar that moves, or stands off the origin, gets no range rings.
    x, y = rows["plot_x_m"].to_numpy(), rows["plot_y_m"].to_numpy()
    azimuth = np.radians(rows["azimuth_deg"].to_numpy() % 360)
    is_aside = np.abs(x * np.cos(azimuth) - y * np.sin(azimuth)) > 1e-6 * (1 + np.hypot(x, y))
    moved = set(radar_of_track[rows["track"].to_numpy()[is_aside]].tolist())
    return {
        "radars": [
            {
                "id": shortened(sensor_id),
                "atOrigin": index not in moved,
                "site": (site := findings.sites.of(sensor_id)),
                "coast": coast_of.get(site) if site else None,
                "coversSlowErrors": findings.covers_slow_errors(sensor_id),
            }
            for index, sensor_id in enumerate(radars.dictionary.to_pylist())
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
