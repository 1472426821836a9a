"""The fused picture, which the page draws as if it were one more radar's tracks.

Its plane is centred among the radars, or among the targets if no sensor has a site.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trackbeam.formats.motion import with_columns
from trackbeam.output.picture import Picture, as_tracks
from trackbeam.output.report import track_counts
from trackbeam.output.report.layers import FUSED_ID
from trackbeam.output.report.planes import Plane, centre_of, plane_for, projected
from trackbeam.output.report.sample import COVARIANCES, Limits, Sample, choose_tracks, draw_sample
from trackbeam.schema.detections import KEPT_PREFIX
from trackbeam.schema.estimates import TRUE_HEADING

_COUNTED = ("target_id", "segment_start", "time", "latitude_deg")
_DRAWN = (*_COUNTED, *COVARIANCES, "vz_mps", "callsign", "identity", "sensors")


@dataclass(frozen=True)
class FusedView:
    counts: track_counts.TrackCounts
    sample: Sample
    plane: Plane | None  # None where the radars share a frame whose origin is unknown.
    radar_places: list[tuple[float, float]]  # Metres east and north of the centre.


def fused_view(
    picture: Picture, radars: Sequence[str], targets: Sequence[str], limits: Limits
) -> FusedView | None:
    """A sample with these targets among those drawn, or None if there is nothing to draw."""
    is_on_earth = bool(picture.sites.of_job) or (
        picture.results.has_any_sensor and _has_degrees(picture)
    )
    counted = (_as_radar(it, is_on_earth) for it in picture.results.pieces(picture.kind, _COUNTED))
    counts = track_counts.count_tracks(filter(len, counted), targets)
    if not counts.tally.estimated:
        return None
    pieces = (_as_radar(picture.completed(it), is_on_earth) for it in picture.pieces(_DRAWN))
    sample = draw_sample(_drawn_columns(pieces), choose_tracks(counts.tracks, limits))
    if not is_on_earth:
        origin = picture.sites.given.get(None)
        return FusedView(counts, sample, Plane(origin) if origin else None, [])
    sites = np.reshape([*{site for name in radars if (site := picture.sites.of(name))}], (-1, 3)).T
    plane = plane_for(sample.shown, centre_of(*sites[:2]) if sites.size else None)
    shown = projected(sample.shown, plane)
    shown = with_columns(shown, {TRUE_HEADING: shown["heading_deg"]})
    places = list(zip(*plane.place(*sites[:2])[:2], strict=True))
    return FusedView(counts, replace(sample, shown=shown), plane, places)


def _has_degrees(picture: Picture) -> bool:
    pieces = picture.results.pieces(picture.kind, ["latitude_deg"])
    return any(piece["latitude_deg"].null_count < len(piece) for piece in pieces)


def _as_radar(rows: pa.Table, is_on_earth: bool) -> pa.Table:
    if is_on_earth:  # A radar without a site has no place among those that have one.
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
