"""What registration found, as it is recorded and as it is told to the user.

It travels through a pipeline in each radar's entry of the `Calibration`: the settings to apply
stand beside those learnt from the radar's own plots, and the evidence is under REGISTRATION.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from trackbeam.config import Config
from trackbeam.fusion.sightings import OFFSET_NAMES, SLOW_SIGMA_NAMES, is_registered
from trackbeam.tracking.learnt import Calibration

REGISTRATION, CORRECTED_SITE = "registration", "corrected_site"
Registration = dict[str, dict[str, Any]]  # By sensor id, as in summary.json.
_UNITS = dict(zip(OFFSET_NAMES, (" m", "", "°", " s"), strict=True))
_MOST_NAMED = 5


def split_findings(calibration: Calibration) -> tuple[Calibration, Registration]:
    """What was learnt from each radar's own plots, and what from comparing the radars."""
    shared = {*OFFSET_NAMES, *SLOW_SIGMA_NAMES, REGISTRATION, CORRECTED_SITE}
    entries: Mapping[str, Mapping[str, Any]] = calibration
    own = {
        sensor_id: {name: value for name, value in found.items() if name not in shared}
        for sensor_id, found in entries.items()
    }
    return (
        {sensor_id: found for sensor_id, found in own.items() if found},
        {name: found[REGISTRATION] for name, found in entries.items() if REGISTRATION in found},
    )


def registration_notices(registration: Registration) -> list[str]:
    notices = []
    if alone := [sensor_id for sensor_id, found in registration.items() if not found["overlaps"]]:
        notices.append(
            f"Too few targets of {radars_in_words(alone)} are seen by another radar, so "
            f"{'their' if alone[1:] else 'its'} offsets could not be measured against one."
        )
    for sensor_id, found in registration.items():
        if shift := found["site_shift"]:
            metres = math.hypot(shift["east_m"], shift["north_m"])
            notices.append(
                f"The site of radar {sensor_id!r} is {metres:,.0f} ± {shift['standard_error']:g} m "
                f"out, judging by the other radars, and was corrected to {shift['site']}."
            )
    return notices


def registration_warnings(
    registration: Registration, config: Config, fused_radars: Iterable[str] = ()
) -> list[str]:
    """What the user should mend or know, given the sensor ids that the fused rows have."""
    radars = sorted(fused_radars)
    unmeasured = [name for name in radars if not is_registered(config.radar(name))]
    if config.register or not (unmeasured and radars[1:]):
        return []
    return [
        f"With --no-register, nothing checks the site, clock and offsets of "
        f"{radars_in_words(unmeasured)}. The fused covariances allow for usual offsets only, and "
        "are too small if any of those is wrong."
    ]


def registration_lines(found: Mapping[str, Any]) -> list[str]:
    """One radar's entry of a `Registration`, in words."""
    if not found["overlaps"]:
        return []
    heading = (
        f"Against {radars_in_words(found['overlaps'])}, in {found['comparisons']:,} comparisons "
        "(± one standard error):"
    )
    lines = [heading, *offset_lines(found["offsets"], found["slow_sigmas"])]
    if shift := found["site_shift"]:
        moved = "  site moved {east_m:g} m east and {north_m:g} m north, ± {standard_error:g} m"
        lines.append(moved.format(**shift))
    change = (
        "  median disagreement {disagreement_before_m:g} m before, {disagreement_after_m:g} m after"
    )
    return [*lines, change.format(**found)]


def offset_lines(
    offsets: Mapping[str, Mapping[str, Any]], slow_sigmas: Mapping[str, float]
) -> list[str]:
    lines = []
    for name, each in offsets.items():
        if not each["standard_error"]:
            lines.append(
                f"  {name} none, as the other radars' clocks are measured against this one"
            )
            continue
        verdict = "" if each["is_kept"] else ", left out as the data cannot tell it from none"
        lines.append(
            f"  {name} {each['value']:.8g} ± {each['standard_error']:g}{_UNITS[name]}{verdict}"
        )
    slow = "  slow error left: range {:g} m, across the beam {:g} m and {:g}°"
    return [*lines, slow.format(*(slow_sigmas[name] for name in SLOW_SIGMA_NAMES))]


def radars_in_words(sensor_ids: Sequence[str]) -> str:
    named = ", ".join(map(repr, sensor_ids[:_MOST_NAMED]))
    others = " and others" if sensor_ids[_MOST_NAMED:] else ""
    return f"radars {named}{others}" if sensor_ids[1:] else f"radar {named}"
