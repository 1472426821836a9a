"""Everything that a report says, gathered from an output folder."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa

from trackbeam.config import Config
from trackbeam.formats.estimates import ON_EARTH
from trackbeam.formats.schema import KEPT_PREFIX
from trackbeam.output.report import names, track_counts
from trackbeam.output.report.sample import Limits, Sample, choose_tracks, draw_sample
from trackbeam.output.report.sigma_check import Finding, check_sigmas
from trackbeam.output.results import Results
from trackbeam.output.sites import Sites
from trackbeam.output.summary import Tally

_NUMBERS = (
    "range_m azimuth_deg range_sigma_m azimuth_sigma_deg x_m y_m plot_x_m plot_y_m cov_x_x cov_x_y "
    "cov_y_y cov_vx_vx cov_vx_vy cov_vy_vy speed_mps heading_deg noise_level nis height_m"
)
_COLUMNS = (*track_counts.COLUMNS, "segment_start", "callsign", *_NUMBERS.split())
_SLOW_SIGMAS = ("slow_range_sigma", "slow_azimuth_sigma", "slow_cross_sigma")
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
        holders = (self.settings, self.settings.get("radars", {}).get(sensor_id, {}))
        return any(holder.get(name) for holder in holders for name in _SLOW_SIGMAS)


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
    settings = results.settings()
    sites = Sites.gather(settings, site_flags)
    wanted = [*wanted, *names.tracks_called(results, callsigns)]
    counted = track_counts.count_tracks(results.pieces("estimates", track_counts.COLUMNS), wanted)
    tally = Tally.total([counted.tally, results.rejections()])
    missing = results.check_counts(estimated=tally.estimated, rejected=tally.rejected)
    sample, findings = None, []
    if tally.estimated:
        sites.require_known(counted.tracks["sensor_id"].unique().to_pylist())
        tracks = choose_tracks(counted.tracks, limits)
        sample = draw_sample(_pieces(results, settings, sites), tracks)
        sample = dataclasses.replace(sample, shown=_placed(sample, sites))
        findings = check_sigmas(
            sample, Config(**settings), results.summary.get("calibration") or ()
        )
    return Findings(results, settings, sites, tally, counted, sample, findings, missing)


def _pieces(results: Results, settings: dict[str, Any], sites: Sites) -> Iterator[pa.Table]:
    schema = results.schema()
    own = [*_COLUMNS, *(ON_EARTH if sites.of_job else ())]
    kept = [
        it for it in names.searchable_columns(schema, settings.get("keep", ())) if it not in own
    ]
    for piece in results.pieces("estimates", own + kept):
        yield piece.rename_columns(own + [KEPT_PREFIX + name for name in kept])


def _placed(sample: Sample, sites: Sites) -> pa.Table:
    radars = sample.tracks["sensor_id"].take(sample.shown["track"])
    return sites.placed(sample.shown.append_column("sensor_id", radars)).drop_columns("sensor_id")
