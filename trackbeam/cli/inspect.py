"""trackbeam inspect: what files hold, and the run command to try next."""

import os
import shlex
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Annotated

import typer

from trackbeam.cli.console import printable, progress_bars, time_span
from trackbeam.cli.options import INPUT, RADAR, with_config
from trackbeam.config import COLUMN_ROLES, Config, Site

if TYPE_CHECKING:
    from trackbeam.formats.contents import Contents
    from trackbeam.formats.inspection import Family, Inspection

_MOST_LINES = 60  # Of any one list.
_PLACEHOLDERS = {"decimal": "MARK", "date_order": "ORDER"}
_KINDS = {
    "plots": "a radar's plots, whose errors lie along and across its beam",
    "range_rate_mps": "plots with a range rate too",
    "fixes_on_earth": "fixes anywhere on the Earth, which need no site",
    "fixes_in_a_plane": "fixes in the plane of x and y",
    "position_sigma_m": "fixes that state their accuracy",
    "bearings": "bearings, which give a range only as the sensor moves or as others join it",
}


@with_config(RADAR, INPUT)
def inspect(
    inputs: Annotated[
        list[str], typer.Argument(metavar="INPUT...", help="Files, folders, globs or URLs.")
    ],
    config: Config,
) -> None:
    """Show what files hold, and the run command to try next."""
    from trackbeam.formats.inspection import inspect_files
    from trackbeam.output.storage import find_files, open_file

    files = find_files(inputs)
    total = sum(size for _, size in files)
    with progress_bars(quiet=False) as advance:
        found = inspect_files(files, open_file, config, lambda n: advance("Reading", n, total))
    for line in _report(found, inputs, config):
        print(printable(line).encode(errors="backslashreplace").decode())


def _report(found: "Inspection", inputs: list[str], config: Config) -> Iterator[str]:
    for family in found.families[:_MOST_LINES]:
        yield from _describe(family, found.suggestion.unknown)
        yield ""
    yield from _capped([f"Left out: {sentence}" for sentence in found.unreadable])
    if found.contents:
        yield from _counts(
            found.contents, found.sites, {"date_order", "time_unit"} & {*found.suggestion.unknown}
        )
        yield from _capped([f"Note: {notice}" for notice in found.contents.notices])
    if found.obstacle or (found.contents and not found.contents.detections):
        yield f"A run would stop: {found.obstacle or 'there are no usable detections.'}"
        return
    if found.unreadable:
        inputs = [path for family in found.families for path, _ in family.files]
    yield from ("", "Try next:", "  " + _command(inputs, config, found), "")
    yield from found.suggestion.advice
    contents = found.contents
    if (
        contents
        and contents.kinds["bearings"]
        and not config.shared_ids
        and contents.has_ids_in_common()
    ):
        yield "If a track id means one target to every sensor, add --shared-ids to join them."
    if config.radars:
        yield "Add your --config, for the settings of each radar."


def _describe(family: "Family", unknown: list[str]) -> Iterator[str]:
    more = len(family.files) - 1
    yield f"Input        {family.files[0][0]}" + (f" and {more:,} more like it" if more else "")
    yield f"Size         {sum(size for _, size in family.files):,} bytes"
    yield f"Format       {family.description}"
    if family.sample is None:
        counts = [
            f"CAT{number:03} ({n:,} blocks)" for number, n in sorted(family.categories.items())
        ]
        if counts:
            yield f"Categories   {', '.join(counts)}"
        return
    roles = {
        column.name: role + (f", in {column.unit}" if column.unit and not unsure else "")
        for role, column in family.roles.items()
        for unsure in [f"{role}_unit" in unknown]
    }
    names = family.sample.column_names
    width = min(30, max(map(len, names), default=0))
    yield f"Columns      {len(names)}, each with its first value and any role"
    lines = []
    for name in names[: _MOST_LINES + 1]:
        first = _first_value(family, name)[:32]
        lines.append(f"  {name[:60]:<{width}}  {first:<32}  {roles.get(name, '')}".rstrip())
    yield from _capped(lines, len(names))


def _first_value(family: "Family", name: str) -> str:
    assert family.sample is not None
    try:
        return "".join(str(value) for value in family.sample[name][:1] if value.is_valid)
    except (ValueError, OverflowError):  # Python's own types hold less than Arrow's.
        return "?"


def _counts(
    contents: "Contents", sites: Mapping[str, Site], unsure_times: set[str]
) -> Iterator[str]:
    from trackbeam.output.summary import counts_in_words

    radars = contents.radars()
    yield f"Detections   {contents.detections:,}"
    are_radars = set(contents.kinds) <= {"plots", "range_rate_mps"}
    if set(contents.kinds) != {"plots"}:
        for kind in (kind for kind in _KINDS if kind in contents.kinds):
            yield f"  {contents.kinds[kind]:,} are {_KINDS[kind]}"
    yield f"Tracks       {sum(radar.tracks for radar in radars):,}"
    if contents.first and contents.last and not unsure_times:
        yield f"Time span    {time_span(contents.first, contents.last)}"
    yield f"{'Radars' if are_radars else 'Sensors':<13}{len(radars):,}"
    yield from _capped(
        [
            f"  {radar.sensor_id or '(unnamed)'}: {radar.detections:,} detections, "
            f"{radar.tracks:,} tracks, {'scan period' if are_radars else 'usual interval'} "
            + (f"{radar.scan_period_s:.3g} s" if radar.scan_period_s else "unknown")
            + (", at {:.5f},{:.5f},{:.0f}".format(*site) if site else "")
            for radar in radars
            for site in [sites.get(radar.sensor_id)]
        ]
    )
    if contents.false_targets:
        yield (
            f"Not targets  {contents.false_targets:,} detections are of monitors, test or "
            "simulated targets, ghosts or reflections; --keep target_kind shows which"
        )
    for reason, count in contents.rejected.most_common():
        yield f"Rejected     {count:,} {reason}; the first is {contents.examples[reason]}"
    if contents.passed_over:
        yield f"Passed over  {counts_in_words(contents.passed_over)}"


def _capped(lines: list[str], total: int = 0) -> Iterator[str]:
    yield from lines[:_MOST_LINES]
    if len(lines) > _MOST_LINES:
        yield f"  and {(total or len(lines)) - _MOST_LINES:,} more"


def _command(inputs: list[str], config: Config, found: "Inspection") -> str:
    suggestion, defaults = found.suggestion, Config().to_dict()
    given = config.to_dict()
    if not given.pop("register", True):
        given["no_register"] = True
    settings = {name: value for name, value in given.items() if value != defaults.get(name)}
    settings |= suggestion.settings
    columns = settings.pop("columns", {}) | suggestion.columns
    for name in suggestion.unknown:
        if name in COLUMN_ROLES:
            columns[name] = "HEADER"
        else:
            settings[name] = _PLACEHOLDERS.get(name, "UNIT")
    paths = [f"./{path}" if path.startswith("-") else path for path in inputs]
    words = ["trackbeam", "run", *paths, "-o", "out"]
    for role, header in columns.items():
        words += ["--column", f"{role}={header}"]
    for name in settings.pop("keep", ()):
        words += ["--keep", name]
    settings.pop("radars", None)
    for name, value in settings.items():
        words.append("--" + name.replace("_", "-"))
        if value is not True:
            is_list = name in ("site", "read")
            words.append(",".join(map(str, value)) if is_list else str(value))
    return " ".join(map(_quoted, words))


def _quoted(word: str) -> str:
    if word.isprintable():
        return shlex.quote(word)
    return "$'" + "".join(f"\\x{byte:02x}" for byte in os.fsencode(word)) + "'"
