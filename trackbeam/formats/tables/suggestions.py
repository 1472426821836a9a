"""Flags that would probably make a table readable. They are shown to the user, never applied."""

import contextlib
import dataclasses
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trackbeam.config import CHOICES, Config
from trackbeam.formats.tables import cells, headers, kinds, position_columns, tshark, vocabulary
from trackbeam.formats.tables.empty import are_filled, find_rivals, is_empty_column
from trackbeam.formats.tables.layout import BEARING, GLOBE, OPTIONAL_ROLES, PLANE, POLAR, Asked, Way

# Headers too vague for a run to rely on, the likeliest first, without unit, case or spacing.
_GUESSES = {
    "track_id": "tn trn track trk trkid trknum targetid target id icao24 icao address "
    "aircraftaddress targetaddress ta mmsi hex userid deviceid vehicleid callsign squawk",
    "time": "tod epoch utc t ts seconds date",
    "range": "distance dist rng r",
    "azimuth": "bearing az azi azim brg angle",
    "latitude": "gpslat gpslatitude latdd",
    "longitude": "gpslon gpslng gpslongitude londd",
}


@dataclass
class Suggestion:
    columns: dict[str, str] = field(default_factory=dict)  # For --column.
    settings: dict[str, Any] = field(default_factory=dict)  # By Config field.
    unknown: list[str] = field(default_factory=list)  # Roles and fields that the user must give.
    advice: list[str] = field(default_factory=list)


def suggest(sample: pa.Table, config: Config) -> Suggestion:
    suggestion = Suggestion()
    found: dict[str, str] = {}
    ignored = find_rivals(sample.column_names, config).ignored_in([sample])
    usable = [name for name in sample.column_names if name not in ignored]
    if tshark.is_export(usable):
        suggestion.advice.append(f"Before you read this table: {tshark.ADVICE}.")
    config = _with_likely_kinds(sample, config, suggestion)
    position = _position_roles(usable, config)
    first = position[0]
    is_nested = not vocabulary.headers_for(first, usable) and _by_last_part(first, usable)
    for role in ("track_id", "time", *position, *OPTIONAL_ROLES):
        taken = {*found.values(), *config.columns.values()}
        free = [name for name in usable if name not in taken]
        if is_nested and role in _GUESSES:  # Prefer the plot's own id and time to the top level's.
            free = _by_last_part(role, free) or free
        if role in config.columns:
            names = vocabulary.headers_called(config.columns[role], sample.column_names)
        elif role == "track_id" and config.form_tracks:
            names = vocabulary.headers_for(role, free)
        else:
            names = _choose(role, free, sample, suggestion)
        if names:
            found[role] = names[0]
            _settle_unit(role, names[0], sample[names[0]], config, suggestion)
    return suggestion


def _with_likely_kinds(sample: pa.Table, config: Config, suggestion: Suggestion) -> Config:
    """Suggests --bearings or --fixes for a table whose plots lie among many rows of that kind."""
    found = {
        role: vocabulary.headers_called(config.columns[role], sample.column_names)
        if role in config.columns
        else vocabulary.headers_for(role, sample.column_names)
        for role in (*POLAR, *PLANE, *GLOBE)
    }
    if not all(found[role] for role in POLAR):
        return config
    filled = {
        role: are_filled(sample[names[0]]) if names else np.False_ for role, names in found.items()
    }
    has_position = (filled["x"] & filled["y"]) | (filled["latitude"] & filled["longitude"])
    signs = {
        "bearings": (filled["azimuth"], "an azimuth and no range"),
        "fixes": (has_position & ~filled["azimuth"], "a position and no range or azimuth"),
    }
    for setting, (rows, words) in signs.items():
        if (rows & ~filled["range"]).sum() > kinds.MANY * len(sample) and not getattr(
            config, setting
        ):
            suggestion.settings[setting] = True
            suggestion.advice.append(f"Many rows have {words}, which suggests --{setting}.")
            config = dataclasses.replace(config, **{setting: True})  # type: ignore[arg-type]
    return config


def _position_roles(names: list[str], config: Config) -> list[str]:
    """The measurement's roles as a run would choose them, unless a guess finds more."""
    ways = position_columns.find_ways(names, Asked.by(config))
    roles = list(dict.fromkeys(role for way in ways for role in way))
    if any(role in config.columns for role in roles):
        return roles

    def is_likely(role: str) -> bool:
        return bool(vocabulary.headers_for(role, names) or _guesses(role, names))

    def is_whole(way: Way) -> bool:
        return all(position_columns.claims(role, names, BEARING in ways) for role in way)

    is_flagged = config.fixes or config.bearings
    # A phone's log has a distance and a bearing too, beside its latitude and longitude.
    is_phone = ways == (GLOBE,) and not config.has_site and is_whole(GLOBE)
    if not (is_flagged or is_phone) and all(map(is_likely, POLAR)):
        return list(POLAR)
    has_some = any(map(is_whole, ways)) or any(vocabulary.headers_for(r, names) for r in POLAR)
    return list(GLOBE) if not has_some and all(map(is_likely, GLOBE)) else roles


def _choose(role: str, free: list[str], sample: pa.Table, suggestion: Suggestion) -> list[str]:
    names = vocabulary.headers_for(role, free)
    if role == "height" and not headers.are_plain_heights(names):
        return []  # A run uses an altitude without a flag, or explains why it cannot.
    if role == "track_id" and names and vocabulary.is_among(role, names[0], vocabulary.ADDRESSES):
        names = []  # Look for a track number under a vague header before settling for an address.
    if len(names) > 1:
        names = [max(names, key=lambda name: _distinct_values(sample[name]))]
        suggestion.columns[role] = names[0]
        suggestion.advice.append(f"Several columns could be the {role}; {names[0]!r} is finest.")
    elif role not in _GUESSES:
        pass
    elif names:
        if vocabulary.split_unit(role, names[0])[0] != vocabulary.squash(role):
            suggestion.columns[role] = names[0]
    elif names := _guesses(
        role, [name for name in free if not is_empty_column(sample[name])] or free
    ):
        suggestion.columns[role] = names[0]
        suggestion.advice.append(f"Check that {names[0]!r} is the {role}: that is a guess.")
    else:
        suggestion.unknown.append(role)
        kind = "number" if all(name.isdecimal() for name in sample.column_names) else "name"
        suggestion.advice.append(f"Replace HEADER by the {kind} of the {role} column.")
        suggestion.advice += [headers.FORM_TRACKS_ADVICE] * (role == "track_id")
    return names


def _guesses(role: str, names: list[str]) -> list[str]:
    stems = {name: vocabulary.split_unit(role, name)[0] for name in names}
    word = role.partition("_")[0]
    exact = [name for guess in _GUESSES[role].split() for name in names if stems[name] == guess]
    loose = [name for name in names if word in stems[name] and "sigma" not in stems[name]]
    return exact or _by_last_part(role, names) or loose


def _by_last_part(role: str, names: list[str]) -> list[str]:
    """The paths that end in a name for the role, as CAT048.I040.RHO and asterix.048_040_RHO do."""
    ends = {name: re.split("[._]" if tshark.is_field(name) else "[.]", name)[-1] for name in names}
    stems = {n: vocabulary.split_unit(role, end)[0] for n, end in ends.items() if end != n}
    known = [*vocabulary.STEMS[role][:2], _GUESSES.get(role, "")]
    return [name for guess in " ".join(known).split() for name in stems if stems[name] == guess]


def _distinct_values(column: pa.ChunkedArray) -> int:
    with contextlib.suppress(pa.ArrowException, cells.ColumnTypeError):
        return int(pc.count_distinct(cells.plain(column)).as_py())
    return 0


def _settle_unit(
    role: str, name: str, column: pa.ChunkedArray, config: Config, suggestion: Suggestion
) -> None:
    setting = vocabulary.UNIT_SETTINGS.get(role)
    if setting is None or role == "time" or vocabulary.stated_unit(role, name):
        return
    if getattr(config, setting) or setting in (*suggestion.unknown, *suggestion.settings):
        return
    values = _numbers(column)
    extent = f" runs from {values.min():g} to {values.max():g} and" if len(values) else ""
    if role == "azimuth" and len(values) and 2 * np.pi + 0.1 < np.abs(values).max() <= 360:
        suggestion.settings[setting] = "deg"
        suggestion.advice.append(f"{name!r}{extent} states no unit; that suggests degrees.")
    else:
        suggestion.unknown.append(setting)
        suggestion.advice.append(
            f"{name!r}{extent} states no unit: replace UNIT after "
            f"--{setting.replace('_', '-')} by one of {', '.join(CHOICES[setting])}."
        )


def _numbers(column: pa.ChunkedArray) -> np.ndarray:
    """The finite values, by whichever decimal mark reads more of them."""
    try:
        readings = [cells.read_numbers(cells.plain(column), mark)[0] for mark in ".,"]
    except cells.ColumnTypeError:
        return np.empty(0)
    return max((values[np.isfinite(values)] for values in readings), key=len)
