"""The fused picture, which the page draws as if it were one more radar's tracks.

Its plane is centred among the radars, and keeps true distances and bearings from that centre.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trackbeam.arrays import Floats
from trackbeam.config import Site
from trackbeam.formats.motion import numbers, with_columns
from trackbeam.output.picture import Picture, as_tracks
from trackbeam.output.report import track_counts
from trackbeam.output.report.sample import COVARIANCES, Limits, Sample, choose_tracks, draw_sample
from trackbeam.schema.detections import KEPT_PREFIX
from trackbeam.schema.estimates import ON_EARTH, TRUE_HEADING

FUSED_ID = "\0fused"  # Stands in for a sensor id, and cannot be mistaken for one.
_COUNTED = ("target_id", "segment_start", "time", "latitude_deg")
_DRAWN = (*_COUNTED, *COVARIANCES, "vz_mps", "callsign", "identity", "sensors")


@dataclass(frozen=True)
class FusedView:
    counts: track_counts.TrackCounts
    sample: Sample
    centre: Site | None  # None where the radars share a frame whose origin is unknown.
    radar_places: list[tuple[float, float]]  # Metres east and north of the centre.


def fused_view(
    picture: Picture, radars: Sequence[str], targets: Sequence[str], limits: Limits
) -> FusedView | None:
    """A sample with these targets among those drawn, or None if there is nothing to draw."""
    counted = (_as_radar(picture, it) for it in picture.results.pieces(picture.kind, _COUNTED))
    counts = track_counts.count_tracks(filter(len, counted), targets)
    if not counts.tally.estimated:
        return None
    pieces = (_as_radar(picture, picture.completed(it)) for it in picture.pieces(_DRAWN))
    sample = draw_sample(_drawn_columns(pieces), choose_tracks(counts.tracks, limits))
    sites = np.array(list({site for name in radars if (site := picture.sites.of(name))}))
    if not picture.sites.of_job or not len(sites):
        return FusedView(counts, sample, picture.sites.given.get(None), [])
    centre = _centre(sites)
    places = list(zip(*_in_plane(centre, sites[:, 0], sites[:, 1])[:2], strict=True))
    return FusedView(
        counts, replace(sample, shown=_projected(sample.shown, centre)), centre, places
    )


def _as_radar(picture: Picture, rows: pa.Table) -> pa.Table:
    if picture.sites.of_job:  # A radar without a site has no place among those that have one.
        rows = rows.filter(rows["latitude_deg"].is_valid())
    status = pc.if_else(pc.equal(rows["time"], rows["segment_start"]), "init", "updated")
    return with_columns(as_tracks(rows, FUSED_ID), {"status": status})


def _drawn_columns(pieces: Iterator[pa.Table]) -> Iterator[pa.Table]:
    for rows in pieces:
        columns = {
            KEPT_PREFIX + "identity": rows["identity"],
            "sensor_count": pc.list_value_length(rows["sensors"]).cast(pa.float64()),
            "sensors": pc.binary_join(rows["sensors"], ", "),
        }
        yield with_columns(rows, columns).drop_columns(["identity", "target_id"])


def _centre(sites: Floats) -> Site:
    """The mean direction from the Earth's centre, which is right across the antimeridian too."""
    latitude, longitude = np.radians(sites[:, :2].T)
    across = (np.cos(latitude) * np.exp(1j * longitude)).mean()
    north = np.arctan2(np.sin(latitude).mean(), abs(across))
    return float(np.degrees(north)), float(np.angle(across, deg=True)), 0.0


def _in_plane(centre: Site, latitude: Floats, longitude: Floats) -> tuple[Floats, Floats, Floats]:
    """x, y, and the radians by which the plane's y axis lies clockwise of north there."""
    import pyproj  # Slow to import, and most jobs have no site.

    outward, homeward, distance = pyproj.Geod(ellps="WGS84").inv(
        np.full(len(latitude), centre[1]), np.full(len(latitude), centre[0]), longitude, latitude
    )
    bearing = np.radians(outward)
    convergence = np.radians(homeward - outward + 180)
    return distance * np.sin(bearing), distance * np.cos(bearing), convergence


def _projected(rows: pa.Table, centre: Site) -> pa.Table:
    """A fused row's covariance is east and north at the target, so its ellipse must be turned."""
    x, y, convergence = _in_plane(centre, *(numbers(rows, name) for name in ON_EARTH))
    columns = {"x_m": x, "y_m": y, "ellipse_turn_rad": convergence}
    own = {name: pa.array(values) for name, values in columns.items()}
    return with_columns(rows, own | {TRUE_HEADING: rows["heading_deg"]})
