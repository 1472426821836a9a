"""The calibration that a job has learnt, read from its OUT for `trackbeam calibrate`."""

import dataclasses

from trackbeam.config import Config
from trackbeam.errors import TrackbeamError
from trackbeam.output import storage
from trackbeam.output.results import Results
from trackbeam.output.summary import SUMMARY_NAME
from trackbeam.tracking.learnt import LEAST_PLOTS, Calibration


def is_output_folder(path: str) -> bool:
    """Whether this is a folder that a job has written, rather than one of recordings."""
    try:
        summary = storage.read_json(storage.join(storage.absolute(path), SUMMARY_NAME))
    except (TrackbeamError, OSError, ValueError):
        return False
    return isinstance(summary, dict) and "trackbeam_version" in summary


def learnt_by_job(output_folder: str, config: Config) -> tuple[Config, Calibration]:
    """`config` with the job's radars as they are in force now, and the part that was learnt."""
    results = Results.find(output_folder)
    learnt = results.summary.get("calibration", {})
    has_fit = any(fields.get("plots", 0) >= LEAST_PLOTS for fields in learnt.values())
    if not (has_fit or results.summary.get("registration")):
        raise TrackbeamError(
            f"The job that writes {results.path} has learnt no calibration: it was given its "
            "sigmas, or it has had too few plots so far."
        )
    job = Config(**results.settings())
    radars = {name: job.radar(name) for name in job.radars}
    if config.site is not None:  # It replaces the job's --site, but not a radar's own.
        radars = {
            name: dataclasses.replace(radar, site=job.radars[name].site)
            for name, radar in radars.items()
        }
    return dataclasses.replace(config, radars=radars), learnt
