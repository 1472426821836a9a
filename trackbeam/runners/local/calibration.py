"""The job of `trackbeam calibrate`: read files once, keeping only samples, and fit those."""

import dataclasses
import datetime as dt
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from trackbeam.aliases import Progress
from trackbeam.calibration.bias import LEAST_MATCHES, Bias, fit_bias
from trackbeam.calibration.findings import REGISTERED_NAMES, Registration, split_findings
from trackbeam.calibration.overlaps import identities_in
from trackbeam.calibration.radar_fit import RadarFit
from trackbeam.calibration.reference import LONGEST_GAP_S, Reference
from trackbeam.calibration.registration import NetworkCalibrator
from trackbeam.calibration.sample import RANK, by_radar, merged, sample_of
from trackbeam.config import Config, Radar, Site, with_radars
from trackbeam.errors import TrackbeamError
from trackbeam.formats.files import ReadPlan, plan_reads
from trackbeam.fusion.sightings import SLOW_SIGMA_NAMES
from trackbeam.output import storage
from trackbeam.output.batch_job import readings
from trackbeam.output.job_calibration import is_output_folder, learnt_by_job
from trackbeam.output.summary import Tally
from trackbeam.schema.detections import Mark, Reading, join_rows, marked, microseconds
from trackbeam.schema.sigmas import SIGMA_COLUMNS
from trackbeam.tracking.learnt import LEAST_PLOTS, Calibration

MOST_REFERENCE_ROWS = 20_000_000
_MATCHED_ROWS = 100_000


class Calibrated(NamedTuple):
    config: Config  # With all that was learnt.
    calibration: Calibration
    biases: dict[str, Bias]
    registration: Registration
    notices: list[str]


def calibrate_files(
    inputs: Sequence[str], config: Config, reference_path: str | None, progress: Progress
) -> Calibrated:
    """Random errors are fitted afresh, whatever the settings or the files say of them."""
    if len(inputs) == 1 and is_output_folder(inputs[0]):
        if reference_path:
            raise TrackbeamError("--reference needs the plots themselves, not a job's OUT.")
        return Calibrated(*learnt_by_job(inputs[0], config), {}, {}, [])
    config = _without_random_errors(config)
    plan = plan_reads(storage.find_files(inputs), storage.open_file, config)
    config = plan.with_sites(config)
    sites = {config.site, *(radar.site for radar in config.radars.values())}
    references = _read_references(reference_path, config, sites) if reference_path else {}

    tally, calibrator, matched = Tally(), NetworkCalibrator(config, afresh=True), merged([])
    for reading in _readings(plan, config):
        tally.add(Tally.of_reading(reading))
        tally.add(Tally.of_rejected(reading.rejected))
        own = [name for name in SIGMA_COLUMNS if name in reading.detections.column_names]
        if own:
            tally.add(Tally(notices=["The input has sigmas of its own, which win in a run."]))
        detections = reading.detections.drop_columns(own)
        calibrator.add(detections)
        if references:
            known = _known_to(next(iter(references.values())), detections, config.fuse_by)
            matched = merged([matched, sample_of(known, _MATCHED_ROWS)], _MATCHED_ROWS)
        progress("Reading", reading.bytes_read, plan.total_bytes)
    if tally.read == tally.rejected:
        tally.require_estimates()

    calibration = calibrator.fit_own()
    fitted = {name: found for name, found in calibration.items() if found["plots"] >= LEAST_PLOTS}
    if not fitted:
        raise TrackbeamError(
            f"Calibration needs {LEAST_PLOTS} plots of one radar that each follow two others in a "
            "track, and the input has fewer; trackbeam inspect shows how it is read."
        )
    config, biases = with_radars(config, fitted), {}
    for sensor_id, rows in by_radar(matched).items():
        if reference := references.get(config.radar(sensor_id).site):
            detections = matched.take(rows).drop_columns(RANK)
            biases[sensor_id] = fit_bias(detections, reference, config, sensor_id)
    if references and not any(bias.offsets for bias in biases.values()):
        raise _unmatched(matched, next(iter(references.values())))
    config = _with_biases(config, biases)
    shared = calibrator.register(config, biases)
    registration, notices = split_findings(shared)[1], tally.notices + tally.warnings
    if config.fuse_by and not (biases or any(each["overlaps"] for each in registration.values())):
        notices.append(
            f"No two radars share enough targets with the same {config.fuse_by}, so no offsets "
            "were measured; check the radars' sites and clocks."
        )
    config = with_radars(_without_offsets(config, registration, biases), shared)
    return Calibrated(config, calibration, biases, registration, notices)


def _readings(plan: ReadPlan, config: Config) -> Iterator[Reading]:
    return (reading for task in plan.tasks for reading in readings(task, config))


def _known_to(reference: Reference, detections: pa.Table, fuse_by: str | None) -> pa.Table:
    """The detections of the reference's targets, which it may name by identity or by track id."""
    if fuse_by:
        identities = identities_in(detections, fuse_by)
        is_named = reference.knows(pa.table({"track_id": identities}))
        track_ids = pc.if_else(is_named, identities, detections["track_id"])
        at = detections.column_names.index("track_id")
        detections = detections.set_column(at, "track_id", track_ids)
    return detections.filter(reference.knows(detections))


def _without_random_errors(config: Config) -> Config:
    unset = dict.fromkeys([*RadarFit.NAMES, "noise_ceiling", "usual_speed", "top_speed"])
    radars = {name: dataclasses.replace(each, **unset) for name, each in config.radars.items()}
    return dataclasses.replace(
        config, range_sigma=None, azimuth_sigma=None, sensor=None, radars=radars, keep=()
    )


def _with_biases(config: Config, biases: dict[str, Bias]) -> Config:
    radars = dict(config.radars)
    for sensor_id, bias in biases.items():
        if bias.offsets:
            settings = dict.fromkeys(bias.offsets) | bias.settings
            radars[sensor_id] = dataclasses.replace(radars.get(sensor_id, Radar()), **settings)  # type: ignore[arg-type]
    return dataclasses.replace(config, radars=radars)


def _without_offsets(config: Config, registration: Registration, biases: dict[str, Bias]) -> Config:
    """Make room for what registration found. A slow error measured against a reference stays."""
    radars = dict(config.radars)
    for sensor_id, found in registration.items():
        if found["overlaps"] and sensor_id in radars:
            has_reference = sensor_id in biases and biases[sensor_id].offsets
            names = set(REGISTERED_NAMES) - set(SLOW_SIGMA_NAMES if has_reference else ())
            radars[sensor_id] = dataclasses.replace(radars[sensor_id], **dict.fromkeys(names))
    return dataclasses.replace(config, radars=radars)


def _read_references(
    path: str, config: Config, sites: set[Site | None]
) -> dict[Site | None, Reference]:
    """The log as each site sees it."""
    times = Config(
        time_unit=config.time_unit,
        time_zone=config.time_zone,
        date=config.date,
        date_order=config.date_order,
    )
    try:
        log = _read_log(path, dataclasses.replace(times, columns={"x": "x_m", "y": "y_m"}))
    except TrackbeamError:
        placed = sites - {None} or sites
        return {
            site: Reference(
                _read_log(path, dataclasses.replace(times, site=site)),
                Radar(site=site).height_m,
                True,
            )
            for site in placed
        }
    return dict.fromkeys(sites, Reference(log, 0.0, is_geographic=False))


def _read_log(path: str, config: Config) -> pa.Table:
    needs = "needs track_id, time, and x_m and y_m, or latitude and longitude with --site"
    try:
        plan = plan_reads(storage.find_files([path]), storage.open_file, config)
        if plan.estimated_rows > MOST_REFERENCE_ROWS:
            raise TrackbeamError(f"It is over the limit of {MOST_REFERENCE_ROWS:,} rows.")
        pieces = list(_readings(plan, config))
        log = join_rows([Reading().detections, *(piece.detections for piece in pieces)])
        if not len(log):
            tallies = [
                *map(Tally.of_reading, pieces),
                *(Tally.of_rejected(each.rejected) for each in pieces),
            ]
            Tally.total(tallies).require_estimates()
        if not marked(log, Mark.PLACED).all():
            raise TrackbeamError("It holds ranges and azimuths.")
    except TrackbeamError as error:
        raise TrackbeamError(f"The reference {needs}. {error}") from None
    return log


def _unmatched(matched: pa.Table, reference: Reference) -> TrackbeamError:
    if not len(matched):
        return TrackbeamError(
            "No track id of the reference is in the input. To match ASTERIX with an ADS-B log, "
            "give --track-by address."
        )
    times = microseconds(matched)
    spans = [
        " to ".join(
            f"{dt.datetime.fromtimestamp(at // 10**6, dt.UTC):%Y-%m-%d %H:%M}" for at in span
        )
        for span in ((int(times.min()), int(times.max())), reference.span)
    ]
    return TrackbeamError(
        f"Under {LEAST_MATCHES} plots lie between two reference positions at most "
        f"{LONGEST_GAP_S:g} s apart. The plots span {spans[0]}, and the reference {spans[1]} "
        "(UTC); check --date and --time-zone."
    )
