"""trackbeam calibrate"""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from trackbeam.cli.console import (
    RANDOM_ERROR_ONLY,
    calibration_lines,
    compilation_notice,
    printable,
    progress_bars,
)
from trackbeam.cli.options import INPUT, Inputs, Quiet, with_config
from trackbeam.config import Config
from trackbeam.config_file import config_text

if TYPE_CHECKING:
    from trackbeam.calibration.bias import Bias

_UNITS = {"range_offset": " m", "range_gain": "", "azimuth_offset": "°", "time_offset": " s"}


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
            help="A GNSS, AIS or ADS-B log, to measure the radar's bias against: track_id, time, "
            "and x_m and y_m or latitude and longitude.",
        ),
    ] = None,
    site: Annotated[
        str | None, typer.Option(metavar="LAT,LON,HEIGHT_M", help="Where the radar is.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace RADAR.toml.")] = False,
    quiet: Quiet = False,
) -> None:
    """Learn each radar's errors from a recording, and save them for --config.

    Example: trackbeam calibrate radar.ast -o radar.toml --reference adsb.csv
    """
    from trackbeam.output import saving
    from trackbeam.runners.local.calibration import calibrate_files
    from trackbeam.tracking.learnt import calibration_notices

    saving.refuse_existing(output, overwrite)
    if site is not None:
        config = dataclasses.replace(config, site=site)  # type: ignore[arg-type]
    with compilation_notice(quiet), progress_bars(quiet) as progress:
        found = calibrate_files(inputs, config, reference, progress)
    findings = {sensor_id: _bias_lines(bias) for sensor_id, bias in found.biases.items()}
    # The date is the recording's, not the radar's.
    text = config_text(dataclasses.replace(found.config, date=None), findings)
    saving.write_text(output, text.rstrip())

    lines = [f"Note: {each}" for each in (*found.notices, *calibration_notices(found.calibration))]
    for sensor_id, learnt in found.calibration.items():
        lines += calibration_lines({sensor_id: learnt})
        lines += [f"  {line}" for line in findings.get(sensor_id, ())]
    lines += [RANDOM_ERROR_ONLY] * (reference is None)
    if not quiet:
        print("\n".join(map(printable, [*lines, f"Use it with --config {output}"])))


def _bias_lines(bias: "Bias") -> list[str]:
    if not bias.offsets:
        return [f"Only {bias.matches} plots match the reference, too few to measure a bias."]
    lines = [f"Against the reference, on {bias.matches:,} plots (± one standard error):"]
    for name, (value, doubt, is_kept) in bias.offsets.items():
        verdict = "" if is_kept else ", left out as the data cannot tell it from none"
        lines.append(f"  {name} {value:.8g} ± {doubt:g}{_UNITS[name]}{verdict}")
    slow = "  slow error left: range {:g} m, across the beam {:g} m and {:g}°"
    return [*lines, slow.format(*bias.slow_sigmas.values())]
