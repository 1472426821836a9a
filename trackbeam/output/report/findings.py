"""Everything that a report says, gathered from an output folder.

The rows may not fit in memory, so they are read twice: first to count them and list the tracks
(`track_counts`), and then to keep the rows of the tracks that the page has room for (`sample`).
"""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pyarrow as pa

from trackbeam.arrays import Floats
from trackbeam.config import Config
from trackbeam.formats.motion import with_columns
from trackbeam.fusion.sightings import SLOW_SIGMA_NAMES
from trackbeam.output.picture import Picture
from trackbeam.output.report import names, track_counts
from trackbeam.output.report.clutter import CLUTTER, sample_clutter
from trackbeam.output.report.fused_view import FusedView, fused_view
from trackbeam.output.report.layers import FUSED_ID, MEASURED_BY, as_layers, sensor_of, with_planes
from trackbeam.output.report.planes import Plane
from trackbeam.output.report.sample import (
    COVARIANCES,
    Limits,
    Sample,
    choose_tracks,
    draw_sample,
    joined,
)
from trackbeam.output.report.sigma_check import Finding, check_sigmas
from trackbeam.output.results import Results
from trackbeam.output.sites import Sited, Sites
from trackbeam.output.summary import Tally
from trackbeam.output.table_reading import damaged
from trackbeam.schema.detections import KEPT_PREFIX
from trackbeam.schema.estimates import FIX_AS_READ
from trackbeam.schema.kinds import ESTIMATES, FUSED

# What is drawn or checked, besides what `Picture` always reads. Lean results lack most of it.
_COLUMNS = (
    *(*track_counts.COLUMNS, "segment_start", "callsign", "vz_mps", *COVARIANCES),
    *("range_sigma_m", "azimuth_sigma_deg", "plot_x_m", "plot_y_m", "noise_level", "nis"),
)
_PAGE_LIMITS = Limits()


@dataclasses.dataclass(frozen=True)
class Findings:
    results: Results
    settings: dict[str, Any]
    sites: Sites
    tally: Tally
    track_counts: track_counts.TrackCounts
    sample: Sample | None  # None where a stream has no estimates yet.
    sigma_checks: list[Finding]
    missing_rows: list[str]  # Sentences, if the files hold fewer than the summary counts.
    fused: FusedView | None = None
    # By layer, for those that have no site's plane of their own.
    planes: Mapping[str, Plane] = dataclasses.field(default_factory=dict)
    clutter: Mapping[str, Floats] = dataclasses.field(default_factory=dict)

    @property
    def drawn(self) -> tuple[Sample, Sites]:
        """All that the page draws, and where each plane's origin is. There must be a sample."""
        assert self.sample
        centres: Sited = {layer: plane.centre for layer, plane in self.planes.items()}
        sites = Sites({**self.sites.of_job, **centres}, self.sites.given)
        return joined(self.fused.sample, self.sample) if self.fused else self.sample, sites

    @property
    def worlds(self) -> set[str]:
        """The layers that are drawn on a map of the whole world."""
        return {layer for layer, plane in self.planes.items() if plane.is_world}

    @property
    def warnings(self) -> list[str]:
        """The job's own, then the sigma check's, unless the job has spoken of sigmas already."""
        of_job = [str(warning) for warning in self.results.summary.get("warnings") or ()]
        of_job += self.missing_rows
        if any("sigma" in warning.lower() for warning in of_job):
            return of_job
        return of_job + [finding.warning for finding in self.sigma_checks if finding.warning]

    def covers_slow_errors(self, sensor_id: str) -> bool:
        """Whether a radar's ellipses allow for more than the error from plot to plot."""
        if sensor_id == FUSED_ID:
            return any(map(self.covers_slow_errors, self.settings.get("radars", {})))
        holders = (self.settings, self.settings.get("radars", {}).get(sensor_of(sensor_id), {}))
        return any(holder.get(name) for holder in holders for name in SLOW_SIGMA_NAMES)


def gather_findings(
    output_folder: str,
    wanted: Sequence[str] = (),
    limits: Limits = _PAGE_LIMITS,
    *,
    callsigns: Sequence[str] = (),
    site_flags: Sequence[str] = (),
) -> Findings:
    with Results.held(output_folder) as results:
        return _gather(results, wanted, limits, callsigns, site_flags)


def _gather(
    results: Results,
    wanted: Sequence[str],
    limits: Limits,
    callsigns: Sequence[str],
    site_flags: Sequence[str],
) -> Findings:
    results.refuse_a_model("A report's map")
    settings = results.settings()
    sites = Sites.gather(settings, site_flags)
    tracks, targets = names.wanted_ids(results, wanted, callsigns)
    picture = Picture(results, sites, is_fused=False)
    pieces = results.pieces(ESTIMATES, [*track_counts.COLUMNS, *["x_m"] * results.has_any_sensor])
    counted = track_counts.count_tracks((as_layers(it, picture) for it in pieces), tracks)
    tally = Tally.total([counted.tally, results.rejections()])
    fused_rows = sum(map(len, results.pieces(FUSED, ["time"])))
    missing = results.check_counts(
        estimated=tally.estimated, rejected=tally.rejected, fused=fused_rows
    )
    if not tally.estimated:
        return Findings(results, settings, sites, tally, counted, None, [], missing)
    radars = list(map(sensor_of, counted.tracks["sensor_id"].unique().to_pylist()))
    sites.require_known(radars)
    fused = None
    if fused_rows:  # It may take half of the page, and the radars' own tracks get what is left.
        half = limits._replace(rows=limits.rows // 2, tracks=limits.tracks // 2)
        fused = fused_view(Picture(results, sites, is_fused=True), radars, targets, half)
    if fused:
        rows, lines = len(fused.sample.shown), len(fused.sample.tracks)
        limits = limits._replace(rows=limits.rows - rows, tracks=limits.tracks - lines)
    sample, planes = with_planes(_sample(picture, choose_tracks(counted.tracks, limits)))
    planes |= {FUSED_ID: fused.plane} if fused and fused.plane else {}
    clutter = sample_clutter(picture, tally.reasons[CLUTTER], planes)
    checks = []
    if not (results.is_lean or picture.has_shared_ids):
        checks = check_sigmas(sample, Config(**settings), results.summary.get("calibration") or ())
    return Findings(
        results, settings, sites, tally, counted, sample, checks, missing, fused, planes, clutter
    )


def _sample(picture: Picture, tracks: pa.Table) -> Sample:
    searched = names.searchable_columns(picture.results.schema(), picture.results.settings())

    def pieces() -> Iterator[pa.Table]:
        for piece in picture.pieces([*_COLUMNS, *FIX_AS_READ, *searched]):
            texts = {KEPT_PREFIX + name: piece[name] for name in searched}
            yield as_layers(with_columns(piece.drop_columns(searched), texts), picture)

    absent = [name for name in _COLUMNS if name not in picture.columns]
    if absent and not picture.results.is_lean:
        raise damaged(picture.results.parts[ESTIMATES][0], f"it has no column {absent[0]}")
    sample = draw_sample(pieces(), tracks)
    # Only the rows that are drawn are placed, since that is slow.
    shown = picture.completed(sample.shown.append_column("sensor_id", sample.shown[MEASURED_BY]))
    return dataclasses.replace(sample, shown=shown.drop_columns("sensor_id"))
