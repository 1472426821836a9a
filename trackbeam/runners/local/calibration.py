"""The job of `trackbeam calibrate`: read files once, keeping only samples, and fit those."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from trackbeam.aliases import Progress
from trackbeam.calibration.against_reference import measure
from trackbeam.calibration.bias import OFFSETS, Bias
from trackbeam.calibration.findings import REGISTERED_NAMES, Registration, split_findings
from trackbeam.calibration.identities import KEPT_NAMES
from trackbeam.calibration.matching_sample import MatchingSample
from trackbeam.calibration.radar_fit import RadarFit
from trackbeam.calibration.registration import NetworkCalibrator
from trackbeam.config import Config, Radar, with_radars
from trackbeam.errors import TrackbeamError
from trackbeam.formats.files import ReadPlan, plan_reads
from trackbeam.formats.references import read_reference
from trackbeam.fusion.sightings import SLOW_SIGMA_NAMES
from trackbeam.output import storage
from trackbeam.output.batch_job import readings
from trackbeam.output.job_calibration import is_output_folder, learnt_by_job
from trackbeam.output.summary import Tally
from trackbeam.schema.detections import Reading
from trackbeam.schema.sigmas import SIGMA_COLUMNS
from trackbeam.tracking.learnt import LEAST_PLOTS, Calibration


class Calibrated(NamedTuple):
    config: Config  # With all that was learnt.
    calibration: Calibration
    biases: dict[str, Bias]
    registration: Registration
    notices: list[str]
    warnings: Sequence[str] = ()  # Of the comparison with the reference.


def calibrate_files(
    inputs: Sequence[str], config: Config, reference_path: str | None, progress: Progress
) -> Calibrated:
    """Random errors are fitted afresh, whatever the settings or the files say of them."""
    if len(inputs) == 1 and is_output_folder(inputs[0]):
        if reference_path:
            raise TrackbeamError("--reference needs the plots themselves, not a job's OUT.")
        return Calibrated(*learnt_by_job(inputs[0], config), {}, {}, [])
    config = _without_random_errors(config)
    names = KEPT_NAMES if reference_path else ()
    config = dataclasses.replace(config, keep=names)
    plan = plan_reads(storage.find_files(inputs), storage.open_file, config, may_lack=names)
    config, sample = dataclasses.replace(plan.with_sites(config), keep=plan.kept.names), None
    if reference_path:
        with storage.explained("read the reference"):
            log = read_reference(storage.find_files([reference_path]), storage.open_file, config)
        sample = MatchingSample(log, config.fuse_by)

    tally, calibrator = Tally(), NetworkCalibrator(config, afresh=True)
    for reading in _readings(plan, config):
        tally.add(Tally.of_reading(reading))
        tally.add(Tally.of_rejected(reading.rejected))
        own = [name for name in SIGMA_COLUMNS if name in reading.detections.column_names]
        if own:
            tally.add(Tally(notices=["The input has sigmas of its own, which win in a run."]))
        detections = reading.detections.drop_columns(own)
        calibrator.add(detections)
        if sample:
            sample.add(detections)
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
    notices, warnings = tally.notices + tally.warnings, []
    if sample:
        measurements = measure(sample.rows(), log, config)
        biases = {sensor_id: each.bias for sensor_id, each in measurements.found.items()}
        notices += filter(None, [log.losses()])
        warnings = log.warnings + measurements.warnings
    config = _with_biases(config, biases)
    shared = calibrator.register(config, biases)
    registration = split_findings(shared)[1]
    if config.fuse_by and not (biases or any(each["overlaps"] for each in registration.values())):
        notices.append(
            f"No two radars share enough targets with the same {config.fuse_by}, so no offsets "
            "were measured; check the radars' sites and clocks."
        )
    config = with_radars(_without_offsets(config, registration, biases), shared)
    return Calibrated(config, calibration, biases, registration, notices, warnings)


def _readings(plan: ReadPlan, config: Config) -> Iterator[Reading]:
    return (reading for task in plan.tasks for reading in readings(task, config))


def _without_random_errors(config: Config) -> Config:
    unset = dict.fromkeys([*RadarFit.NAMES, "noise_ceiling", "usual_speed", "top_speed"])
    radars = {name: dataclasses.replace(each, **unset) for name, each in config.radars.items()}
    return dataclasses.replace(
        config, range_sigma=None, azimuth_sigma=None, sensor=None, radars=radars, keep=()
    )


def _with_biases(config: Config, biases: dict[str, Bias]) -> Config:
    radars = dict(config.radars)
    for sensor_id, bias in biases.items():
        settings = dict.fromkeys(OFFSETS) | bias.settings
        radars[sensor_id] = dataclasses.replace(radars.get(sensor_id, Radar()), **settings)  # type: ignore[arg-type]
    return dataclasses.replace(config, radars=radars)


def _without_offsets(config: Config, registration: Registration, biases: dict[str, Bias]) -> Config:
    """Make room for what registration found. A slow error measured against a reference stays."""
    radars = dict(config.radars)
    for sensor_id, found in registration.items():
        if found["overlaps"] and sensor_id in radars:
            names = set(REGISTERED_NAMES) - set(SLOW_SIGMA_NAMES if sensor_id in biases else ())
            radars[sensor_id] = dataclasses.replace(radars[sensor_id], **dict.fromkeys(names))
    return dataclasses.replace(config, radars=radars)
