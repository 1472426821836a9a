"""The flags that commands share, and how they become a `Config`."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from trackbeam.config import CHOICES, COLUMN_ROLES, SENSOR_SIGMAS
from trackbeam.config_file import load_config
from trackbeam.errors import TrackbeamError

Command = Callable[..., None]
RADAR, FILTER, INPUT = "Radar", "Filter", "Input"

Inputs = Annotated[
    list[str],
    typer.Argument(
        metavar="INPUT...",
        help="Files, folders, globs or URLs: Parquet, Arrow, CSV, JSON Lines, ASTERIX, pcap, NMEA.",
        show_default=False,
    ),
]
Output = Annotated[
    str, typer.Option("--output", "-o", metavar="OUT", help="The folder for the results.")
]
OutputFormat = Annotated[
    str, typer.Option("--format", metavar="parquet|arrow", help="The format of the results.")
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace trackbeam's own files in an existing OUT.")
]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Print errors only.")]

_PRESETS = "; ".join(f"{name} {m:g} m, {deg:g}°" for name, (m, deg) in SENSOR_SIGMAS.items())

# Panel -> Config field -> (type, metavar, help). Fields with choices show them as their metavar.
_FLAGS: dict[str, dict[str, tuple[Any, str | None, str]]] = {
    RADAR: {
        "range_sigma": (float, "METRES", "Standard deviation of the range error. Default: learnt."),
        "azimuth_sigma": (float, "DEGREES", "The same for azimuth. Default: learnt."),
        "sensor": (str, None, f"Typical sigmas in place of the two above: {_PRESETS}."),
        "site": (str, "LAT,LON,HEIGHT_M", "Where the radar is; adds latitude and longitude."),
    },
    FILTER: {
        "filter": (str, "NAME", f"One of {', '.join(CHOICES['filter'])}. Default: ssvbakf."),
        "noise_level": (
            float,
            "M2_S3",
            "The level of ekf, the centre of imm, the start of the others.",
        ),
        "forgetting": (float, "FACTOR", "How much of the learnt noise a step keeps."),
        "max_gap": (float, "SECONDS", "A longer silence starts a new segment. Default: 120."),
        "smooth": (bool, None, "Use later detections too: more accurate, for archives only."),
        "lag": (float, "SECONDS", "Also use plots up to this much later: more accurate, but late."),
        "fuse_by": (str, "COLUMN", "Join radars' tracks that share this identity, in OUT/fused."),
        "lean": (bool, None, "Write only identity, time, status, position, velocity and height."),
        "turns": (bool, None, "Also model turns: better on aircraft and boats, but slower."),
        "posterior": (bool, None, "Also write q(m) and the learnt process noise E[Q]."),
        "seed": (int, "N", "Seeds the filters that draw at random. Default: 0."),
        "shards": (int, "N", "Key by a hash of the track id. Results do not change."),
    },
    INPUT: {
        "column": (list[str], "ROLE=HEADER", f"Name a column. Roles: {', '.join(COLUMN_ROLES)}."),
        "keep": (list[str], "COLUMN", "Copy an input column to the estimates."),
        "range_unit": (str, None, "The unit of a range whose header states none."),
        "height_unit": (str, None, "The unit of a height whose header states none."),
        "azimuth_unit": (str, None, "The unit of an azimuth whose header states none."),
        "azimuth_from": (str, None, "Clockwise from north (default), or anticlockwise from east."),
        "time_unit": (str, None, "The unit of a time that is a number. Default: s."),
        "time_zone": (str, "ZONE", "The zone of times that state none. Default: UTC."),
        "date": (str, "YYYY-MM-DD", "The day on which times of day begin."),
        "date_order": (str, None, "How to read a date such as 01/02/2024."),
        "encoding": (str, "NAME", "The code page of a text file, such as cp1252."),
        "decimal": (str, None, "The decimal mark of a text file, where that is ambiguous."),
        "track_by": (str, None, "ASTERIX track identity. Default: the first that a plot has."),
        "framing": (
            str,
            "NAME",
            "The layout round ASTERIX: raw, ioss, ioss-seq, rff, rff-seq, gps, oradis, rply, rec, "
            "rec-le, hdlc or hex. Default: recognised.",
        ),
    },
}


def with_config(*panels: str) -> Callable[[Command], Command]:
    """Replace a command's `config` parameter by --config and these panels' flags (default all)."""

    def decorate(command: Command) -> Command:
        flags = [
            _parameter(name, *spec, panel)
            for panel in panels or _FLAGS
            for name, spec in _FLAGS[panel].items()
        ]

        @functools.wraps(command)
        def wrapper(*, config: Path | None, **arguments: Any) -> None:
            given = {flag.name: arguments.pop(flag.name) for flag in flags}
            given["columns"] = _column_roles(given.pop("column", None))
            given = {name: value for name, value in given.items() if value is not None}
            command(config=load_config(config, given), **arguments)

        own = [
            parameter.replace(kind=parameter.KEYWORD_ONLY)
            for parameter in inspect.signature(command).parameters.values()
            if parameter.name != "config"
        ]
        file = _parameter("config", Path, "FILE.toml", "Settings; flags override them.", None)
        parameters = [*own, file, *flags]
        wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        wrapper.__annotations__ = {each.name: each.annotation for each in parameters}
        return wrapper

    return decorate


def _parameter(
    name: str, kind: Any, metavar: str | None, text: str, panel: str | None
) -> inspect.Parameter:
    option = typer.Option(
        "--" + name.replace("_", "-"),
        metavar=metavar or "|".join(CHOICES.get(name, ())) or None,
        help=text,
        rich_help_panel=panel,
        show_default=False,
    )
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=None,
        annotation=Annotated[kind | None, option],
    )


def _column_roles(pairs: list[str] | None) -> dict[str, str] | None:
    roles = {}
    for pair in pairs or ():
        role, _, header = pair.partition("=")
        if not header:
            raise TrackbeamError(f"--column takes ROLE=HEADER, such as range=RHO, not {pair!r}.")
        roles[role.strip()] = header
    return roles or None
