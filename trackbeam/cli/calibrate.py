"""trackbeam calibrate"""

import dataclasses
import shlex
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from trackbeam.cli.console import (
    RANDOM_ERROR_ONLY,
    calibration_lines,
    compilation_notice,
    print_warnings,
    printable,
    progress_bars,
)
from trackbeam.cli.options import INPUT, Inputs, Quiet, with_config
from trackbeam.config import Config
from trackbeam.config_file import config_text

if TYPE_CHECKING:
    from trackbeam.runners.local.calibration import Calibrated


@with_config(INPUT)
def calibrate(
    inputs: Inputs,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="RADAR.toml", help="The file for --config.")
    ],
    config: Config,
    reference: Annotated[
        str | None,
        typer.Option(
            metavar="FILE",
            help="ADS-B, AIS, a centre's tracks or a table of positions, to measure the radar's "
            "bias against.",
        ),
    ] = None,
    site: Annotated[
        str | None, typer.Option(metavar="LAT,LON,HEIGHT_M", help="Where the radar is.")
    ] = None,
    fuse_by: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMN", help="Register the radars by targets that share this identity."
        ),
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace RADAR.toml.")] = False,
    quiet: Quiet = False,
) -> None:
    """Learn each radar's errors from a recording, and save them for --config.

    With --fuse-by, the radars' offsets are measured against each other. Given a job's OUT in
    place of a recording, it saves what that job has learnt.

    Example: trackbeam calibrate radar.ast -o radar.toml --reference adsb.ast
    """
    from trackbeam.calibration.findings import registration_notices, registration_warnings
    from trackbeam.fusion.sightings import is_registered
    from trackbeam.output import saving
    from trackbeam.runners.local.calibration import calibrate_files
    from trackbeam.tracking.learnt import calibration_notices

    saving.refuse_existing(output, overwrite)
    if site is not None:
        config = dataclasses.replace(config, site=site)  # type: ignore[arg-type]
    if fuse_by is not None:
        config = dataclasses.replace(config, fuse_by=fuse_by)
    with compilation_notice(quiet), progress_bars(quiet) as progress:
        found = calibrate_files(inputs, config, reference, progress)
    findings = _findings(found)
    # The date and the column to fuse by are the recording's, not the radars'.
    radars_only = dataclasses.replace(found.config, date=None, fuse=False, fuse_by=None, keep=())
    saving.write_text(output, config_text(radars_only, findings).rstrip())

    notices = (
        *found.notices,
        *calibration_notices(found.calibration),
        *registration_notices(found.registration),
    )
    lines = [f"Note: {each}" for each in notices]
    for sensor_id, learnt in found.calibration.items():
        lines += calibration_lines({sensor_id: learnt})
        lines += [f"  {line}" for line in findings.get(sensor_id, ())]
    if not any(map(is_registered, found.config.radars.values())):
        lines.append(RANDOM_ERROR_ONLY)
    fusing = ["--fuse-by", config.fuse_by] if config.fuse_by else []
    fusing += ["--fuse"] if config.fuse else []
    lines.append(f"Use it with {shlex.join(['--config', str(output), *fusing])}")
    if not quiet:
        print("\n".join(map(printable, lines)))
        print_warnings([*found.warnings, *registration_warnings(found.registration, config)])


def _findings(found: "Calibrated") -> dict[str, list[str]]:
    """What the reference and the other radars say of each radar."""
    from trackbeam.calibration.bias import OFFSETS
    from trackbeam.calibration.findings import offset_lines, registration_lines

    lines: dict[str, list[str]] = defaultdict(list)
    for sensor_id, bias in found.biases.items():
        offsets = {name: each._asdict() for name, each in bias.offsets.items() if name in OFFSETS}
        heading = f"Against the reference, on {bias.matches:,} plots (± one standard error):"
        lines[sensor_id] += [heading, *offset_lines(offsets, bias.slow_sigmas)]
        if bias.shift:
            lines[sensor_id].append(
                f"  fixes lie {bias.shift.real:g} m east and {bias.shift.imag:g} m north of the "
                "reference, which is not corrected and counts as slow error"
            )
    for sensor_id, evidence in found.registration.items():
        lines[sensor_id] += registration_lines(evidence)
    return lines
