"""Which column plays which role, and in what unit.

Columns that --column names are placed first. The other roles go to the headers that `vocabulary`
knows for them. It is an error if two headers have an equal claim to a role, or if a required role
or a unit is missing. Columns that a row can do without, such as a callsign, are "extra": they are
used if they are there, and a bad value in one rejects no row.
"""

import functools
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from trackbeam.config import CHOICES, Config
from trackbeam.formats.tables import position_columns, tshark, vocabulary
from trackbeam.formats.tables.height_columns import extra_heights
from trackbeam.formats.tables.layout import (
    BEARING,
    GLOBE,
    MARKS_HEADER,
    NO_COLUMN,
    PLANE,
    POLAR,
    SHIP_ROLES,
    Asked,
    Column,
    Layout,
    Way,
)
from trackbeam.formats.tables.measurement_columns import AS_A_SPEED, extra_measurements
from trackbeam.formats.tables.model_headers import model_roles
from trackbeam.formats.tables.position_columns import claims
from trackbeam.formats.tables.problems import InputError
from trackbeam.formats.tables.vocabulary import (
    STEMS,
    UNIT_SETTINGS,
    headers_called,
    headers_for,
    is_among,
    stated_unit,
)
from trackbeam.schema.detections import SHIP_POSITION
from trackbeam.tracking.received import RECEIVED

MAX_COLUMNS = 10_000
REQUIRED_ROLES = ("track_id", "time", *POLAR)  # Another way may stand for the last two.
FORM_TRACKS_ADVICE = "If the plots have no track ids, add --form-tracks."
_POSITION_ROLES = (*POLAR, *PLANE, *GLOBE)
_ROLES_OF_AN_END = ("track_id", "time", "date", "sensor_id", "sac", "sic")  # Which track, and when.
# The roles that the unit flags are meant for, so a header that contradicts a flag is an error.
# Other roles, such as a sigma, only borrow the flag's unit if their header states none.
_MAIN_ROLES = {"time", *POLAR, *PLANE, "height", "range_rate"}


def find_layout(
    names: Iterable[str],
    config: Config,
    ignored: frozenset[str] = frozenset(),
    are_ends: bool = False,
) -> Layout:
    """Give the headers their roles. The `ignored` get none, unless --column names them.

    `are_ends` says that every row ends its track, so that the position may be left out.
    """
    return _layout(tuple(names), Asked.by(config), ignored, are_ends)


def end_header(names: Sequence[str], config: Config) -> str | None:
    """The column that says which rows end their tracks, if there is one."""
    chosen = config.columns.get("end_of_track")
    found = headers_called(chosen, names) if chosen else headers_for("end_of_track", names)
    return next(iter(unrepeated(found)), None)


@functools.lru_cache(maxsize=256)
def _layout(
    names: tuple[str, ...], asked: Asked, ignored: frozenset[str], are_ends: bool
) -> Layout:
    if len(names) > MAX_COLUMNS:
        raise InputError(f"has {len(names):,} columns; the limit is {MAX_COLUMNS:,}.")
    if asked.model_needs:
        return _model_layout(names, asked, ignored, are_ends)
    chosen = dict(asked.columns)
    is_replayed = position_columns.is_replayed(names, chosen)
    ways, headers = _choose_headers(names, asked, ignored, are_ends, is_replayed)
    roles = {role: Column(name, _unit(role, name, asked)) for role, name in headers.items()}
    free = [name for name in unrepeated(names) if name not in ignored]
    roles |= _extra_columns(roles, free, chosen)
    if addresses := headers_for("address", unrepeated(names)):  # Even if ignored as a track id.
        roles["address"] = Column(addresses[0], is_extra=True)
    free = [name for name in free if name not in headers.values()]
    heights, spares, unused = extra_heights(roles, free, asked)
    roles |= heights
    if MARKS_HEADER in free:
        roles["marks"] = Column(MARKS_HEADER)
    if RECEIVED in free:
        roles["received"] = Column(RECEIVED)
    if set(SHIP_POSITION) <= set(free):
        roles |= {role: Column(name, "deg") for role, name in SHIP_ROLES.items()}
    measurements, notices = extra_measurements(roles, ways, free, asked, is_replayed)
    roles |= measurements
    kept = _kept(asked.keep, names)
    implies_bearings = ways == (BEARING,) and not asked.bearings and "range" not in chosen
    if implies_bearings:
        taken = {column.name for column in (*roles.values(), *spares)} | {*kept.values()}
        notice = position_columns.bearings_notice(roles, [n for n in free if n not in taken])
        if notice is None:
            raise _lacking(["range"], names)
        notices.append(notice)
    return Layout(
        roles,
        ways,
        kept,
        (*_notices(roles, ways, asked, is_replayed), *notices),
        spares,
        unused,
        is_replayed,
        implies_bearings,
        any(all(headers_for(role, free) for role in pair) for pair in (PLANE, GLOBE)),
    )


def _model_layout(
    names: tuple[str, ...], asked: Asked, ignored: frozenset[str], are_ends: bool
) -> Layout:
    """For a user's model: the roles that say which track and when, and the model's columns."""
    chosen, own = dict(asked.columns), model_roles(names, asked.model_needs, are_ends)
    headers: dict[str, str] = {}
    for role, header in chosen.items():
        if not (found := headers_called(header, names)) and header != NO_COLUMN:
            raise InputError(
                f"has no column {header!r}, which --column names as the {role}; "
                f"its columns are {listed(names)}."
            )
        _assign(headers, role, found)
    taken = {*ignored, *headers.values(), *(column.name for column in own.values())}
    free = [name for name in names if name not in taken]
    for role in (role for role in ("track_id", "time", "date", "sensor_id") if role not in chosen):
        _assign(headers, role, headers_for(role, free) or [role] * (role in names))
    if missing := [role for role in ("track_id", "time") if role not in headers]:
        raise _lacking(missing, names)
    roles = {role: Column(name, _unit(role, name, asked)) for role, name in headers.items()}
    roles |= _extra_columns(roles, unrepeated(free), chosen)
    return Layout(roles | own, (), _kept(asked.keep, names), _notices(roles, (), asked, False))


def count_required_roles(names: Sequence[str], config: Config) -> int:
    """How many of the required roles these names claim: a score for a line being the header."""
    chosen = config.columns.values()
    words = [name for name in set(names) if name[:1] not in "0123456789-" or name in chosen]

    def count(roles: Iterable[str]) -> int:
        return sum(
            bool(headers_called(config.columns.get(role, ""), words) or headers_for(role, words))
            for role in roles
        )

    if config.model is not None:  # Its columns stand for the range and the azimuth.
        own = any(headers_called(name, words) for name in config.model.measured)
        return count(("track_id", "time")) + len(POLAR) * own
    # x and y, or latitude and longitude, count for less: a title line may give the radar's site.
    others = count(("track_id", "time"))
    return others + (count(POLAR) or int(others == 2 and 2 in (count(PLANE), count(GLOBE))))


def _choose_headers(
    names: Sequence[str], asked: Asked, ignored: frozenset[str], are_ends: bool, is_replayed: bool
) -> tuple[tuple[Way, ...], dict[str, str]]:
    """The ways, and the header of each role in which a bad value rejects the row."""
    chosen = dict(asked.columns)
    if is_replayed:  # Kept columns come along, and must not be taken for the measurement.
        chosen |= {role: name for role, name in position_columns.REPLAYED.items() if name in names}
    headers: dict[str, str] = {}
    needed = ("time",) if asked.form_tracks else ("track_id", "time")
    for role in (role for role in STEMS if role in chosen):
        found = headers_called(chosen[role], names)
        if not found and are_ends and role not in _ROLES_OF_AN_END:
            continue
        if not found and (chosen[role] != NO_COLUMN or role in needed):
            raise InputError(
                f"has no column {chosen[role]!r}, which --column names as the {role}; "
                f"its columns are {listed(names)}."
            )
        _assign(headers, role, found)
    free = [name for name in names if name not in ignored and name not in headers.values()]
    ways: tuple[Way, ...]
    if is_replayed:
        ways = (POLAR, GLOBE, BEARING) if set(GLOBE) <= set(headers) else (POLAR, BEARING)
    elif are_ends and not any(r in headers or claims(r, free, True) for r in _POSITION_ROLES):
        ways = ()
    else:
        ways = position_columns.find_ways(free, asked)
    required = (*needed, *dict.fromkeys(role for way in ways for role in way))
    optional = ("date", "height", "sensor_id", "sensor_x", "sensor_y")
    for role in dict.fromkeys(("track_id", *required, *optional, "range_sigma", "azimuth_sigma")):
        found = [] if role in chosen else claims(role, free, BEARING in ways and not is_replayed)
        if role != "height" or ("elevation" not in headers and are_plain_heights(found)):
            _assign(headers, role, found)
    if missing := [role for role in required if role not in headers]:
        raise _lacking(missing, names)
    if ("sensor_x" in headers) != ("sensor_y" in headers):
        role = "sensor_x" if "sensor_y" in headers else "sensor_y"
        raise InputError(f"has half of a sensor position: add --column {role}=HEADER.")
    return ways, headers


def _lacking(roles: Sequence[str], names: Sequence[str]) -> InputError:
    flags = " ".join(f"--column {role}=HEADER" for role in roles)
    advice = f"add {flags}.{position_columns.missing_advice(roles)}"
    if "track_id" in roles:
        advice += f" {FORM_TRACKS_ADVICE}"
    if tshark.is_export(names):
        advice = f"{tshark.ADVICE}. To read it as a table all the same, add {flags}."
    return InputError(f"has no {' or '.join(roles)} column among {listed(names)}: {advice}")


def are_plain_heights(names: Sequence[str]) -> bool:
    return all(is_among("height", name, "height", vocabulary.FLIGHT_LEVELS) for name in names)


def _assign(headers: dict[str, str], role: str, found: Sequence[str]) -> None:
    if len(found) > 1:
        advice = f"choose with --column {role}=HEADER" if len(set(found)) > 1 else "rename one"
        raise InputError(f"has more than one {role} column ({listed(found)}): {advice}.")
    if found and found[0] in headers.values() and role != "callsign":
        raise InputError(f"has its column {found[0]!r} named for two roles by --column.")
    if found:
        headers[role] = found[0]


def _unit(role: str, name: str, asked: Asked) -> str | None:
    setting = UNIT_SETTINGS.get(role)
    if setting is None:
        return None
    stated, given = stated_unit(role, name), getattr(asked, setting)
    flag = "--" + setting.replace("_", "-")
    if stated == vocabulary.FREQUENCY:
        raise InputError(f"has a frequency in column {name!r}, not a speed: {AS_A_SPEED}.")
    if stated and given and stated != given and role in _MAIN_ROLES:
        raise InputError(
            f"says that column {name!r} is in {stated}, but {flag} says {given}: leave that out, "
            "or correct the header."
        )
    if not (stated or given or role == "time"):
        skip = "" if role in _POSITION_ROLES else f", or --column {role}={NO_COLUMN} to ignore it"
        raise InputError(
            f"does not state the unit of column {name!r}: "
            f"add {flag} {'|'.join(CHOICES[setting])}{skip}."
        )
    return stated or given


def _extra_columns(
    roles: Mapping[str, Column], free: Sequence[str], chosen: Mapping[str, str]
) -> dict[str, Column]:
    """The extra columns other than heights. A SAC and SIC are not used if there is a sensor id."""
    found = {
        role: Column(names[0], is_extra=True)
        for role in ("callsign", "new_track", "end_of_track", "sac", "sic")
        if role not in chosen and (names := headers_for(role, free))
    }
    named = [role for role in ("sac", "sic") if role in roles]
    lacking = [role for role in ("sac", "sic") if role not in roles and role not in found]
    if named and lacking:
        raise InputError(f"has half of a SAC and SIC: add --column {lacking[0]}=HEADER.")
    if not named and (lacking or "sensor_id" in roles or "sensor_id" in chosen):
        return {role: column for role, column in found.items() if role not in ("sac", "sic")}
    return found


def _kept(keep: Sequence[str], names: Sequence[str]) -> dict[str, str]:
    found = {name: headers_called(name, names) for name in keep}
    for name, headers in found.items():
        if len(headers) > 1:
            raise InputError(f"has more than one column called {name!r}, which --keep names.")
    return {name: headers[0] for name, headers in found.items() if headers}


def _notices(
    roles: Mapping[str, Column], ways: Sequence[Way], asked: Asked, is_replayed: bool
) -> tuple[str, ...]:
    chosen = dict(asked.columns)
    notices = [
        f"Column {column.name!r} states no unit, so it is read in {column.unit}."
        for role, column in roles.items()
        if column.unit and role not in _MAIN_ROLES and not stated_unit(role, column.name)
    ]
    found = {role: column.name for role, column in roles.items() if role not in chosen}
    if is_among("track_id", found.get("track_id", ""), vocabulary.ADDRESSES):
        notices.append(
            f"Tracks are told apart by column {found['track_id']!r}; "
            "--column track_id=HEADER names another."
        )
    for way in (way for way in ways if way in (PLANE, GLOBE) and not is_replayed):
        columns = "columns " + " and ".join(repr(roles[role].name) for role in way)
        if asked.fixes and POLAR in ways:
            notices.append(f"A row with a position in {columns} is a fix, even if it has a range.")
        elif not asked.fixes and set(way) <= set(found):
            notices.append(f"With no range and azimuth, positions are read from {columns}.")
    return tuple(notices)


def unrepeated(names: Iterable[str]) -> list[str]:
    return [name for name, count in Counter(names).items() if count == 1]


def listed(names: Sequence[str], most: int = 40) -> str:
    """Names for a message, quoted so that control characters show as escapes."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(repr(name[:60]) for name in names[:most]) + more or "(none)"
