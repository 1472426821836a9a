"""What registration found, as it is recorded and as it is told to the user.

It travels through a pipeline in each radar's entry of the `Calibration`: the settings to apply
stand beside those learnt from the radar's own plots, and the evidence is under REGISTRATION.
"""

import math
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from typing import Any

from trackbeam.config import Config
from trackbeam.fusion.sightings import OFFSET_NAMES, SLOW_SIGMA_NAMES, is_registered
from trackbeam.tracking.learnt import Calibration

REGISTRATION, CORRECTED_SITE = "registration", "corrected_site"
Registration = dict[str, dict[str, Any]]  # By sensor id, as in summary.json.
_UNITS = dict(zip(OFFSET_NAMES, (" m", "", "°", " s"), strict=True))
_MOST_NAMED = 5
SLOW_TIME_SIGMA = "slow_time_sigma"
REGISTERED_NAMES = (*OFFSET_NAMES, *SLOW_SIGMA_NAMES, SLOW_TIME_SIGMA)  # The settings it finds.
# What may be wrong with a radar: its name in the record, its name in a sentence, and its unit.
_KINDS = {
    "range_offset": ("range", " m"),
    "range_gain": ("range scale", "%"),
    "azimuth_offset": ("azimuth", "°"),
    "time_offset": ("clock", " s"),
    "site": ("site", " m"),
}
KIND_NAMES = tuple(_KINDS)
# A clock is corrected by carrying estimates along their velocities. Over more than about one scan,
# that loses accuracy in turns.
_LONG_CARRY_S = 5.0


def split_findings(calibration: Calibration) -> tuple[Calibration, Registration]:
    """What was learnt from each radar's own plots, and what from comparing the radars."""
    shared = {*REGISTERED_NAMES, REGISTRATION, CORRECTED_SITE}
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
            f"{'their' if alone[1:] else 'its'} offsets could not be measured against one. If "
            "there should be more, check the sites and clocks."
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
    if config.register or registration or not (unmeasured and radars[1:]):
        return [*_astray(registration), *_uncorrected(registration), *_carried_far(registration)]
    return [
        f"With --no-register, nothing checks the site, clock and offsets of "
        f"{radars_in_words(unmeasured)}. The fused covariances allow for usual offsets only, and "
        "are too small if any of those is wrong."
    ]


def _astray(registration: Registration) -> Iterator[str]:
    if names := [sensor_id for sensor_id, found in registration.items() if found.get("is_astray")]:
        yield (
            f"Most targets of {radars_in_words(names)} have an identity that another radar reports "
            "at the same time, but somewhere else. If they are the same targets, a site, a clock, "
            "a unit or the direction of north is far out, and the covariances do not allow for it."
        )


def _uncorrected(registration: Registration) -> Iterator[str]:
    for kind, (what, _) in _KINDS.items():
        suspects = {}
        for sensor_id, found in registration.items():
            if (fault := found.get("uncorrected", {}).get(kind)) and fault["is_proven"]:
                yield _beyond_correction(sensor_id, kind, fault["size"])
            elif fault:
                suspects[sensor_id] = abs(fault["size"])
        amount, radars = _amount(kind, max(suspects.values(), default=0)), list(suspects)
        if radars[1:]:
            yield (
                f"The {what}s of {radars_in_words(radars)} disagree by about {amount}, and the "
                "geometry cannot tell which is wrong. None was corrected, and their covariances "
                f"were widened to allow for it; check their {what}s."
            )
        elif radars:
            yield (
                f"The {what} of {radars_in_words(radars)} may be {amount} out, but the geometry "
                "cannot tell that from other faults. It was not corrected, and the radar's "
                "covariances were widened to allow for it."
            )


def _beyond_correction(sensor_id: str, kind: str, size: float) -> str:
    way = "out" if kind != "time_offset" else "fast" if size > 0 else "slow"
    why = "sensor_x_m and sensor_y_m are never corrected"
    return (
        f"The {_KINDS[kind][0]} of radar {sensor_id!r} is {_amount(kind, size)} {way}, judging by "
        f"the other radars, and {why if kind == 'site' else 'that is too much to correct'}. Its "
        "covariances were widened to allow for it; mend the input."
    )


def _carried_far(registration: Registration) -> Iterator[str]:
    for sensor_id, found in registration.items():
        clock = found["offsets"].get("time_offset")
        if clock and clock["is_kept"] and abs(clock["value"]) > _LONG_CARRY_S:
            yield (
                f"The clock of radar {sensor_id!r} is {_amount('time_offset', clock['value'])} "
                f"{'fast' if clock['value'] > 0 else 'slow'}, judging by the other radars. Its "
                "estimates were carried to their time stamps, which costs accuracy in turns; "
                "mend the input's times."
            )


def _amount(kind: str, size: float) -> str:
    size = abs(size) * (100 if kind == "range_gain" else 1)
    return (f"{size:,.0f}" if size >= 100 else f"{size:.3g}") + _KINDS[kind][1]


def registration_lines(found: Mapping[str, Any]) -> list[str]:
    """One radar's entry of a `Registration`, in words."""
    if not found["overlaps"]:
        return []
    heading = (
        f"Against {radars_in_words(found['overlaps'])}, in {found['comparisons']:,} comparisons "
        "(± one standard error):"
    )
    lines = [heading, *offset_lines(found["offsets"], found["slow_sigmas"], found["uncorrected"])]
    if shift := found["site_shift"]:
        moved = "  site moved {east_m:g} m east and {north_m:g} m north, ± {standard_error:g} m"
        lines.append(moved.format(**shift))
    change = (
        "  median disagreement {disagreement_before_m:g} m before, {disagreement_after_m:g} m after"
    )
    return [*lines, change.format(**found)]


def offset_lines(
    offsets: Mapping[str, Mapping[str, Any]],
    slow_sigmas: Mapping[str, float],
    uncorrected: Container[str] = (),
) -> list[str]:
    lines = []
    for name, each in offsets.items():
        if not each["standard_error"] and name not in uncorrected:
            lines.append(
                f"  {name} none, as the other radars' clocks are measured against this one"
            )
            continue
        verdict = "" if each["is_kept"] else ", left out as the data cannot tell it from none"
        if name in uncorrected:
            verdict = ", not corrected"
        lines.append(
            f"  {name} {each['value']:.8g} ± {each['standard_error']:g}{_UNITS[name]}{verdict}"
        )
    slow = "  slow error left: range {:g} m, across the beam {:g} m and {:g}°"
    if seconds := slow_sigmas.get(SLOW_TIME_SIGMA):
        slow += f", time {seconds:g} s"
    return [*lines, slow.format(*(slow_sigmas[name] for name in SLOW_SIGMA_NAMES))]


def radars_in_words(sensor_ids: Sequence[str]) -> str:
    named = ", ".join(map(repr, sensor_ids[:_MOST_NAMED]))
    others = " and others" if sensor_ids[_MOST_NAMED:] else ""
    return f"radars {named}{others}" if sensor_ids[1:] else f"radar {named}"
