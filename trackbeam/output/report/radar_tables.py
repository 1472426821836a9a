"""The page's tables of what is known about each radar: its errors, its traffic and its offsets."""

import math
from collections.abc import Mapping
from typing import Any

from trackbeam.output.report.markup import figure, table

# The settings that the table of offsets shows, with their headers and units.
OFFSETS = {
    "range_offset": ("Range", " m"),
    "range_gain": ("Range gain", " m/km"),
    "azimuth_offset": ("Azimuth", "°"),
    "time_offset": ("Time", " s"),
}
ByRadar = Mapping[str, Mapping[str, Any]]


def learnt_table(calibration: ByRadar) -> str:
    if not calibration:
        return ""
    headers = ["Radar", "Range", "Azimuth", "Across beam", "Time", "Worse azimuths"]
    headers += ["Plots", "Usual speed", "Top speed", "Position", "Range rate"]
    rows = [[name, *_learnt_in_words(learnt)] for name, learnt in calibration.items()]

    def is_learnt(name: str) -> bool:
        return any(learnt.get(name) for learnt in calibration.values())

    hidden = {
        "Radar": not any(calibration),  # A lone radar may have no id.
        **dict.fromkeys(headers[1:6], not (is_learnt("range_sigma") or is_learnt("azimuth_sigma"))),
        "Position": not is_learnt("position_sigma"),
        "Range rate": not is_learnt("range_rate_sigma"),
    }
    shown = [at for at, header in enumerate(headers) if not hidden.get(header)]
    content = table([headers[at] for at in shown], ([row[at] for at in shown] for row in rows))
    return f"<h2>Sigmas and traffic learnt from the plots</h2>{content}"


def _learnt_in_words(learnt: Mapping[str, Any]) -> list[str]:
    def amount(name: str, unit: str, scale: float = 1, absent: str = "none") -> str:
        value = learnt.get(name)
        return figure(value * scale) + unit if value else absent

    wide = "none"
    if learnt.get("tail_share"):
        wide = f"{amount('tail_share', '%', 100)}, {amount('tail_scale', ' times')}"
    units = {"range": " m", "azimuth": "°", "cross": " m", "time": " s"}
    sigmas = (amount(f"{name}_sigma", unit) for name, unit in units.items())
    speeds = (amount(name, " m/s", absent="unknown") for name in ("usual_speed", "top_speed"))
    others = amount("position_sigma", " m"), amount("range_rate_sigma", " m/s")
    return [*sigmas, wide, f"{learnt.get('plots', 0):,}", *speeds, *others]


def offsets_table(radars: ByRadar, registration: ByRadar) -> str:
    """`radars` are the job's settings, and `registration` is what it found out by itself."""
    told = [name for name, own in radars.items() if any(own.get(it) for it in OFFSETS)]
    names = sorted({*told, *registration})
    if not names:
        return ""
    headers = ["Radar", *(header for header, _ in OFFSETS.values())]
    headers += ["Site moved", "Disagreement", "Overlaps"] if registration else []
    rows = []
    for name in names:
        found = registration.get(name, {})
        fits = found.get("offsets") or {}
        suspects = found.get("uncorrected", {})
        cells = [
            _offset(it, radars.get(name, {}).get(it), fits.get(it), it in suspects)
            for it in OFFSETS
        ]
        rows.append([name or "(no id)", *cells, *(_agreement(found) if registration else ())])
    note = "Each radar reports this much too far, too late, or too far clockwise; that was removed."
    if registration:
        note += (
            " ± is a standard error. Disagreement is the median distance from the other radars'"
            " tracks, before and after."
        )
    return (
        f'<section id="offsets"><h2>Radars\' offsets</h2>{table(headers, rows)}'
        f'<p class="note">{note}</p></section>'
    )


def _offset(
    name: str, value: float | None, fit: Mapping[str, Any] | None, is_suspected: bool
) -> str:
    if name == "time_offset" and fit and fit.get("standard_error") == 0 and not is_suspected:
        return "the reference"  # The other radars' clocks are measured against this one.
    if is_suspected:
        return "suspected, not removed"
    if value is None:
        return "none found" if fit else "none"
    # A gain is so near 1 that it reads better as metres in each kilometre.
    zero, scale = (1, 1000) if name == "range_gain" else (0, 1)
    words = "+" * (value > zero) + figure((value - zero) * scale)
    if fit and fit.get("is_kept") and fit.get("standard_error"):
        words += f" ± {figure(fit['standard_error'] * scale, 2)}"
    return words + OFFSETS[name][1]


def _agreement(found: Mapping[str, Any]) -> list[str]:
    if not found:
        return ["no", "not measured", "not measured"]
    moved, disagreement = "no", "not measured"
    if shift := found.get("site_shift"):
        east, north = shift["east_m"], shift["north_m"]
        bearing = math.degrees(math.atan2(east, north)) % 360
        moved = f"{figure(math.hypot(east, north))} m towards {bearing:03.0f}°"
    elif "site" in found.get("uncorrected", {}):
        moved = "no, but suspected"
    before, after = (found.get(f"disagreement_{when}_m") for when in ("before", "after"))
    if before is not None and after is not None:
        disagreement = f"{figure(before)} m, then {figure(after)} m"
    return [moved, disagreement, ", ".join(found.get("overlaps") or ()) or "no other radar"]
