"""Finds the columns that can fill in for a missing height: altitudes and elevation angles."""

import re
from collections.abc import Mapping, Sequence

from trackbeam.config import CHOICES
from trackbeam.errors import Warned
from trackbeam.formats.tables import vocabulary
from trackbeam.formats.tables.layout import NO_COLUMN, Asked, Column
from trackbeam.formats.tables.vocabulary import UNIT_SETTINGS, headers_for, stated_unit


def extra_heights(
    roles: Mapping[str, Column], free: Sequence[str], asked: Asked
) -> tuple[dict[str, Column], tuple[Column, ...], dict[str, str]]:
    """The height and elevation roles to add, then `Layout.spare_heights` and `unused_heights`.

    There are none if --column chose the height or elevation, or if the range is a ground range,
    which needs no slant correction.
    """
    chosen, is_polar = dict(asked.columns), "range" in roles
    is_ground_range = is_polar and re.search("ground|gnd|horiz", roles["range"].name.lower())
    if "height" in chosen or "elevation" in roles or is_ground_range:
        return {}, (), {}

    def usable(role: str) -> list[Column]:
        names = [name for group in vocabulary.ranked_headers(role, free) for name in group]
        return [Column(n, unit, is_extra=True) for n in names if (unit := asked.unit(role, n))]

    found, spares = {}, usable("height")
    if spares and "height" not in roles:
        found["height"] = spares.pop(0)
    if is_polar and "elevation" not in chosen and (angles := usable("elevation")):
        found["elevation"] = angles[0]
    taken = {column.name for column in (*found.values(), *spares)}
    unused = {
        name: _unused_height(name, asked, is_polar)
        for name in free
        if name not in taken and vocabulary.looks_like_height(name)
        if not (_is_angle(name) and ("elevation" in chosen or not is_polar))
    }
    return found, tuple(spares), unused


def _is_angle(name: str) -> bool:
    is_elevation = bool({"el", "elev", "elevation"} & {*vocabulary.words(name)})
    return is_elevation and not stated_unit("height", name)


def _unused_height(name: str, asked: Asked, is_polar: bool) -> str:
    role, kind = ("elevation", "an elevation angle") if _is_angle(name) else ("height", "a height")
    flags = [] if headers_for(role, [name]) else [f"--column {role}={name[:60]!r}"]
    if not asked.unit(role, name):
        setting = UNIT_SETTINGS[role]
        flags.append(f"--{setting.replace('_', '-')} {'|'.join(CHOICES[setting])}")
    advice = " and ".join(flags) or f"--column {role}={name[:60]!r}"
    opening = f"Column {name[:60]!r} looks like {kind} but is not used"
    if not is_polar:  # The positions are right without it.
        return f"{opening}; to have heights in the estimates, add {advice}."
    return Warned(
        f"{opening}, so slant ranges are not corrected: add {advice}, "
        f"or --column height={NO_COLUMN} if they need no correction."
    )
