"""The report as HTML."""

import importlib.resources
import json
import os
import string
from typing import Any

import numpy as np
import pyarrow.compute as pc

from trackbeam.config import Config
from trackbeam.output.report.clutter import CLUTTER
from trackbeam.output.report.findings import Findings
from trackbeam.output.report.maps import draw_maps
from trackbeam.output.report.markup import MOST_ROWS, shortened, table, text
from trackbeam.output.report.payload import payload
from trackbeam.output.report.radar_tables import OFFSETS, learnt_table, offsets_table
from trackbeam.output.report.sample import Sample
from trackbeam.output.report.sigma_check import MAX_RADARS
from trackbeam.output.report.track_counts import TrackCounts

_SCRIPTS = "data view charts colours earth plan closeup history chooser main"


def render(findings: Findings, plotly_js: str) -> str:
    viewer, summary = "", findings.results.summary
    if findings.sample:
        sample, sites = findings.drawn
        maps = draw_maps(sample, sites, findings.worlds)
        viewer = string.Template(_asset("viewer.html")).substitute(
            sampling=text(sampling_in_words(findings)),
            map_note=text(maps.note),
            payload=payload(findings, sample, sites, maps),
            plotly=plotly_js,
            script="\n".join(_asset(f"{name}.js") for name in _SCRIPTS.split()),
        )
    return string.Template(_asset("page.html")).substitute(
        style=_asset("page.css"),
        name=text(os.path.basename(findings.results.path)),
        subtitle=text(_subtitle(findings)),
        tiles=_tiles(findings),
        warnings="".join(f'<p class="warning">{text(each)}</p>' for each in findings.warnings),
        viewer=viewer,
        offsets=offsets_table(
            findings.settings.get("radars", {}), summary.get("registration") or {}
        ),
        learnt=learnt_table(summary.get("calibration") or {}),
        sigmas=_sigmas(findings),
        coverage=text(_coverage(findings)),
        inputs=_inputs(findings),
        rejections=_rejections(findings),
        run=_run(findings),
    )


def sampling_in_words(findings: Findings) -> str:
    """What is drawn, out of what there is."""
    if not findings.sample:
        return "There are no estimates yet."
    words = _sampling(findings.sample, findings.track_counts)
    if findings.fused and len(findings.fused.sample.shown) < findings.fused.counts.tally.estimated:
        return f"Fused: {_sampling(findings.fused.sample, findings.fused.counts)} Radars: {words}"
    return words


def _sampling(sample: Sample, counts: TrackCounts) -> str:
    tracks, shown, total = sample.tracks, len(sample.shown), counts.tally.estimated
    if shown == total:
        return "Every estimate of every track is drawn."
    words = f"Sampled: {shown:,} of {total:,} estimates are drawn"
    if len(tracks) < counts.track_count:
        words += f", from {len(tracks):,} of {_track_count(counts)} tracks, chosen at random"
        if len(tracks["sensor_id"].unique()) > 1:
            words += " from each radar in turn"
        words += " (--track or --callsign adds one)"
    strides = np.maximum(tracks["stride"], tracks["outlier_stride"])
    if thinned := np.count_nonzero(strides > 1):
        which = "One long track is" if thinned == 1 else f"{thinned:,} long tracks are"
        words += f". {which} thinned, to as few as one estimate in {strides.max():,}"
    return words + ". The counts cover every row."


def _asset(name: str) -> str:
    return (importlib.resources.files(__package__) / "assets" / name).read_text("utf-8")


def _subtitle(findings: Findings) -> str:
    parts = [f"Filter {findings.settings.get('filter')}"]
    if findings.settings.get("smooth"):
        parts[0] += ", smoothed"
    if inputs := _input_paths(findings):
        more = f" and {len(inputs) - 1:,} more" * (len(inputs) > 1)
        parts.insert(0, shortened(os.path.basename(inputs[0].rstrip("/"))) + more)
    if findings.tally.estimated:
        first, last = (
            str(np.datetime64(at // 10**6, "s")).replace("T", " ")
            for at in findings.track_counts.span_us
        )
        parts.append(f"{first} to {last.removeprefix(first[:11])} UTC")
    if findings.results.is_stream:
        parts.append("a stream, as far as it had been written")
    return " · ".join(parts)


def _track_count(counts: TrackCounts) -> str:
    count = counts.track_count
    return f"{count:,}" if counts.is_count_exact else f"about {float(f'{count:.2g}'):,.0f}"


def _share(part: int, whole: int) -> str:
    share = 100 * part / max(whole, 1)
    return "under 0.01%" if 0 < share < 0.01 else f"{round(share, 2):g}%"


def _tiles(findings: Findings) -> str:
    tally = findings.tally
    read, outliers = tally.estimated + tally.rejected, tally.statuses["outlier"]
    starts, clutter = tally.statuses["init"], tally.reasons[CLUTTER]
    faulty = tally.rejected - clutter
    tiles = [
        ("Detections", f"{read:,}", "estimated or rejected"),
        ("Estimated", f"{tally.estimated:,}", f"{_share(tally.estimated, read)} of detections"),
        ("Rejected", f"{faulty:,}", f"{_share(faulty, read)} of detections"),
        (
            "Tracks",
            _track_count(findings.track_counts),
            f"in {starts:,} segment{'s' * (starts != 1)}",
        ),
        ("Outliers", f"{outliers:,}", f"{_share(outliers, tally.estimated)} of estimates"),
    ]
    if clutter:
        tiles.insert(3, ("Clutter", f"{clutter:,}", f"{_share(clutter, read)} of detections"))
    if findings.fused:
        counts = findings.fused.counts
        tiles.append(("Targets", _track_count(counts), f"in {counts.tally.estimated:,} fused rows"))
    return "".join(
        f"<div><dt>{name}</dt><dd><b>{value}</b>{detail}</dd></div>"
        for name, value, detail in tiles
    )


def _input_paths(findings: Findings) -> list[str]:
    return [str(path) for path in findings.results.summary.get("inputs") or ()]


def _inputs(findings: Findings) -> str:
    paths = _input_paths(findings)
    return table(("Input",), ([path] for path in paths)) if paths else ""


def _coverage(findings: Findings) -> str:
    if findings.results.is_lean:
        return ""
    radars = findings.sample.tracks["sensor_id"].unique().to_pylist() if findings.sample else []
    covered = list(map(findings.covers_slow_errors, radars))
    words = "These sigmas cover random error only, from plot to plot, and not a bias or a drift. "
    if covered and all(covered):
        return words + "The ellipses also cover the slow errors that were given or learnt."
    if any(covered):
        return words + "So do the ellipses, but for radars with slow errors in their settings."
    return words + "So do the ellipses; trackbeam calibrate measures the rest against a reference."


def _sigmas(findings: Findings) -> str:
    if not findings.sample:
        return "<h2>Sigma check</h2><p>There are no estimates yet.</p>"
    if findings.results.is_lean:
        return (
            "<p>These results are lean, so they have no plots, covariances or NIS to draw or to "
            "check. Run without --lean for those.</p>"
        )
    radars = findings.sample.tracks["sensor_id"].unique().to_pylist()
    skip = 0 if any(radars) else 1
    rows = (
        (each.sensor_id, each.coordinate, each.given_in_words, each.measured_in_words, each.verdict)
        for each in findings.sigma_checks
    )
    headers = ("Radar", "Sigma", "Given", "Scatter", "Verdict")
    words = ""
    if findings.sigma_checks:  # A radar whose sigmas were learnt has none to check.
        words = "<h2>Sigma check</h2>" + table(headers[skip:], (row[skip:] for row in rows))
    rows_checked = findings.sample.stretches
    rows_checked = rows_checked.filter(pc.not_equal(rows_checked["status"], "init"))
    is_bearing = pc.and_(rows_checked["range_m"].is_null(), rows_checked["azimuth_deg"].is_valid())
    # The medians of chi-squared with two degrees of freedom, and with one.
    for own, of_what, ideal in (
        (pc.invert(is_bearing), "", 1.39),
        (is_bearing, " for bearings", 0.455),
    ):
        if len(nis := rows_checked["nis"].filter(own)):
            median = f"{np.median(nis):.3g}"
            words += f"<p>The filter's median NIS{of_what} is {median}; {ideal} is ideal.</p>"
    if findings.sigma_checks and len(radars) > MAX_RADARS:
        words += f"<p>Only the {MAX_RADARS} radars with the most plots drawn were checked.</p>"
    return words


def _rejections(findings: Findings) -> str:
    tally = findings.tally
    if not tally.rejected:
        return "<p>No detection was rejected.</p>"
    rows = ((why, f"{count:,}", tally.examples[why]) for why, count in tally.reasons.most_common())
    return table(("Reason", "Rows", "Example"), rows)


def _not_learnt(findings: Findings) -> dict[str, Any]:
    """Each radar's settings, without those that the tables of sigmas and offsets show."""
    learnt = findings.results.summary.get("calibration") or {}
    radars: dict[str, Any] = {}
    for name, own in findings.settings.get("radars", {}).items():
        shown = {*OFFSETS, *learnt.get(name, ())}
        given = {it: value for it, value in own.items() if value and it not in shown}
        radars |= {name: given} if given else {}
    return radars


def _run(findings: Findings) -> str:
    summary, defaults = findings.results.summary, Config().to_dict()
    rows = [
        (name, value if isinstance(value, str) else json.dumps(value, ensure_ascii=False))
        for name, value in findings.settings.items()
        if name in ("filter", "max_gap") or (name != "radars" and value != defaults.get(name))
    ]
    for radar, own in _not_learnt(findings).items():
        settings = ", ".join(f"{name} = {json.dumps(value)}" for name, value in own.items())
        rows.append((f"radar {shortened(radar, 24)}", settings))
    if version := summary.get("trackbeam_version"):
        rows.append(("trackbeam", version))
    passed_over = summary.get("passed_over", {})
    notes = [*summary.get("notices", ())]
    notes += [f"Passed over {count:,} {what}." for what, count in passed_over.items()]
    return table(("Setting", "Value"), rows) + "".join(
        f'<p class="note">{text(note)}</p>' for note in notes[:MOST_ROWS]
    )
