"""Which settings may change when a stream restarts, and the record of those that did.

A checkpoint stores the terms of its job: the queue, the format and the `Config`. A restart may
change whatever its running tracks and its files can survive.
"""

import datetime as dt
from collections.abc import Mapping, Sequence
from typing import Any

from trackbeam.config import Config
from trackbeam.errors import TrackbeamError
from trackbeam.schema.estimates import estimates_schema
from trackbeam.streaming.job import StreamJob
from trackbeam.streaming.upgrades import columns_of_version_1
from trackbeam.tracking.models.users import identity_of, other_model

# One restart that changed something: {"at": its time, "changed": {name: {"was": ..., "now": ...}}}.
# A radar's own settings have names such as "radars.north.azimuth_offset".
Change = dict[str, Any]

_OTHER_STATE = "the running tracks hold the state of the filter that began them"
_OTHER_COLUMNS = "the job's files must all have the same columns"
# What may not change, and why. Any other setting only affects the detections still to come.
_FIXED = {
    "filter": _OTHER_STATE,
    "turns": _OTHER_STATE,
    **dict.fromkeys(["fixes", "bearings", "shared_ids"], "the running tracks are of another kind"),
    "keep": _OTHER_COLUMNS,
    "lean": _OTHER_COLUMNS,
    "posterior": _OTHER_COLUMNS,
    "format": "the job's files must open as one table",
    "form_tracks": "the plots that wait for an id would be lost",
    "track_by": "the running tracks have ids of the old kind",
    **dict.fromkeys(["fuse", "fuse_by"], "the fused tracks so far would not go on"),
    "date": "it is the day of the job's first message",
}
_KEPT_CHANGES = 100  # summary.json is rewritten every minute, so its history is bounded.
_SHOWN = 6  # A new calibration file may change hundreds of values. A notice names this many.


def terms_of(job: StreamJob) -> dict[str, Any]:
    """What a checkpoint stores of its job. Brokers may move, so their hosts are left out."""
    queue = f"{job.source.scheme} {job.source.name}"
    terms = {"queue": queue, "format": job.output_format, "settings": job.config.to_dict()}
    return terms | ({"model": model} if (model := identity_of(job.config)) else {})


def start_of(job: StreamJob) -> list[str]:
    """Until it has read something, a job is placed afresh if this changes."""
    return [str(job.source), job.start]


def change_since(earlier: Mapping[str, Any], job: StreamJob) -> Change | None:
    """What `job` changes of the `earlier` terms. Raises if it changes what it may not."""
    terms, where = terms_of(job), f"The checkpoint {job.checkpoint}"
    if earlier["queue"] != terms["queue"]:
        raise TrackbeamError(
            f"{where} belongs to {earlier['queue']}, not to {terms['queue']}; "
            "use a new --checkpoint and OUT."
        )
    if mismatch := other_model(earlier.get("model"), job.config):
        raise TrackbeamError(
            f"{where} has tracks of {mismatch}. Give the same --model as before, or use a new "
            "--checkpoint and OUT."
        )
    # Through Config, so that a setting which is newer than the checkpoint has its default.
    before = Config(**earlier["settings"])
    was, now = _by_name(before, earlier["format"]), _by_name(job.config, job.output_format)
    changed = {
        name: {"was": was.get(name), "now": now.get(name)}
        for name in was | now
        if was.get(name) != now.get(name)
    }
    if refused := [
        f"{_in_words(name, **values)} ({_FIXED[name]})"
        for name, values in changed.items()
        if name in _FIXED
    ]:
        raise _refusal(job, "; ".join(refused))
    if not changed:
        return None
    return {"at": dt.datetime.now(dt.UTC).isoformat(timespec="seconds"), "changed": changed}


def job_columns(job: StreamJob, stored: Mapping[str, Any] | None) -> tuple[str, ...]:
    """The estimates' columns, given the "terms" and "columns" that a used checkpoint `stored`.

    A job keeps the columns that it began with, or its files would not open as one table.
    """
    possible = estimates_schema(job.config).names
    if stored is None:
        return tuple(possible)
    columns = stored.get("columns") or columns_of_version_1(Config(**stored["terms"]["settings"]))
    if "latitude_deg" in columns and "latitude_deg" not in possible:
        raise _refusal(job, f"--site was set, and now no radar has one ({_OTHER_COLUMNS})")
    return tuple(columns)


def with_change(history: Sequence[Change] | None, change: Change | None) -> list[Change]:
    return [*(history or ()), *filter(None, [change])][-_KEPT_CHANGES:]


def in_summary(history: Sequence[Change]) -> dict[str, Any]:
    """What summary.json says of the changes."""
    return {"settings_changes": list(history)} if history else {}


def restart_notices(job: StreamJob, change: Change | None, columns: Sequence[str]) -> list[str]:
    """What to tell the user who resumes a job."""
    notices = []
    if job.starts_at is not None:
        notices.append("This job goes on from its checkpoint; --start only places a new one.")
    if change is None:
        return notices
    words = [_in_words(name, **values) for name, values in change["changed"].items()]
    if len(words) > _SHOWN:
        words[_SHOWN:] = [f"and {len(words) - _SHOWN:,} more, which summary.json lists"]
    notices.append(f"Settings have changed, and the running tracks go on: {'; '.join(words)}.")
    has_new_site = any(name.rpartition(".")[2] == "site" for name in change["changed"])
    if has_new_site and job.config.has_site and "latitude_deg" not in columns:
        notices.append(
            "This job began without a site, and its files keep their columns, so they have no "
            "latitude or longitude. trackbeam export works those out."
        )
    return notices


def _by_name(config: Config, output_format: str) -> dict[str, Any]:
    """Each setting that has a value, with those of each radar and column apart."""
    settings = config.to_dict()
    settings.update(format=output_format, keep=sorted(config.keep))
    del settings["shards"]  # Results do not depend on it.
    settings.pop("register", None)  # A stream never registers.
    settings |= {f"columns.{role}": header for role, header in settings.pop("columns").items()}
    for sensor, radar in settings.pop("radars").items():
        settings |= {f"radars.{sensor}.{name}": value for name, value in radar.items()}
    return {name: value for name, value in settings.items() if value not in (None, [])}


def _in_words(name: str, was: Any, now: Any) -> str:
    table, _, rest = name.partition(".")
    if table == "radars":
        sensor, _, setting = rest.rpartition(".")
        name = f"{setting} of radar {sensor}" if sensor else f"{setting} of the unnamed radar"
    else:
        name = f"--column {rest}" if table == "columns" else f"--{name.replace('_', '-')}"
    return f"{name} was {_shown(was)}, now {_shown(now)}"


def _shown(value: Any) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, list):
        return ",".join(map(_shown, value))
    if isinstance(value, float):
        return f"{value:.10g}"
    return "not set" if value is None else str(value)


def _refusal(job: StreamJob, what: str) -> TrackbeamError:
    return TrackbeamError(
        f"The checkpoint {job.checkpoint} cannot go on with these settings: {what}. Restore them, "
        "or use a new --checkpoint and OUT."
    )
