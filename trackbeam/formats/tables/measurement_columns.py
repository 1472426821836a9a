"""Finds the columns that add to a position: a plot's range rate, and a fix's stated accuracy."""

import re
from collections.abc import Mapping, Sequence

from trackbeam.config import CHOICES
from trackbeam.formats.tables import vocabulary
from trackbeam.formats.tables.layout import GLOBE, NO_COLUMN, PLANE, Asked, Column, Way
from trackbeam.formats.tables.vocabulary import FREQUENCY, UNIT_SETTINGS, ranked_headers

_LIKE_RANGE_RATE = re.compile("doppler|rangerate|radialvel|radialspeed")
AS_A_SPEED = "multiply it by half the wavelength, and make it positive away from the radar"


def extra_measurements(
    roles: Mapping[str, Column],
    ways: Sequence[Way],
    free: Sequence[str],
    asked: Asked,
    is_replayed: bool,
) -> tuple[dict[str, Column], list[str]]:
    """The roles to add, and notices of what is used and what is not.

    A column whose unit or meaning is in doubt is left alone, so the table runs as without it.
    """
    chosen, found = dict(asked.columns), {}
    notices: list[str] = []
    has_positions = bool({PLANE, GLOBE} & {*ways})
    has_fixes = (has_positions and asked.fixes) or (GLOBE in ways and not asked.has_one_site)
    has_fixes |= is_replayed
    has_plots = "range" in roles or (has_positions and not has_fixes)

    def look_for(role: str) -> None:
        groups = [] if role in chosen else ranked_headers(role, free) or _beside(role, roles, free)
        for group in groups:
            usable = [name for name in group if asked.unit(role, name) not in (None, FREQUENCY)]
            if len(usable) == 1:
                found[role] = Column(usable[0], asked.unit(role, usable[0]), is_extra=True)
                return
        notices.extend(_unused(role, group[0], asked) for group in groups[:1])

    if has_fixes:
        look_for("position_sigma")
    elif has_positions and (names := vocabulary.headers_for("position_sigma", free)):
        notices.append(
            f"Column {names[0][:60]!r} is not used, as the positions are taken for a radar's; "
            "if they come from a receiver, add --fixes."
        )
    if has_plots:
        before = len(notices)
        look_for("range_rate")
        if "range_rate" in (*found, *roles):
            look_for("range_rate_sigma")
        elif "range_rate" not in chosen and len(notices) == before:
            alike = [name for name in free if _LIKE_RANGE_RATE.search(vocabulary.squash(name))]
            notices += [_unused("range_rate", name, asked) for name in alike[:1]]
    return found, notices + [
        _used(role, column)
        for role, column in found.items()
        if not vocabulary.squash(column.name).startswith(vocabulary.squash(role))
    ]


def _beside(role: str, roles: Mapping[str, Column], free: Sequence[str]) -> list[list[str]]:
    """The nested keys that claim a role from within the same object as the position."""
    places = [roles[first].name for first in ("range", "x", "latitude") if first in roles]
    parents = {name.rpartition(".")[0] for name in places} - {""}
    paths = {it.rpartition(".")[2]: it for it in free if it.rpartition(".")[0] in parents}
    return [[paths[leaf] for leaf in group] for group in ranked_headers(role, paths)]


def _used(role: str, column: Column) -> str:
    meaning = {
        "position_sigma": "each fix's sigma on each axis",
        "range_rate": "the range rate, positive away from the radar",
        "range_rate_sigma": "the sigma of the range rate",
    }[role]
    return (
        f"Column {column.name!r} is read as {meaning}, in {column.unit}; "
        f"--column {role}={NO_COLUMN} ignores it."
    )


def _unused(role: str, name: str, asked: Asked) -> str:
    opening = f"Column {name[:60]!r} looks like a {role.replace('_', ' ')} but is not used"
    unit, setting = asked.unit(role, name), UNIT_SETTINGS[role]
    if unit == FREQUENCY:
        return f"{opening}, as it is a frequency. To give it as a speed, {AS_A_SPEED}."
    is_known = vocabulary.headers_for(role, [name])
    flags = [f"--column {role}={name[:60]!r}"] if unit or not is_known else []
    flags += [] if unit else [f"--{setting.replace('_', '-')} {'|'.join(CHOICES[setting])}"]
    return f"{opening}; to use it, add {' and '.join(flags)}."
