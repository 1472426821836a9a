"""The values of a detection that are worked out from a table's columns, not simply copied.

A sensor id may be joined from a SAC and a SIC. A range and azimuth may be computed from x and y, or
from a latitude and longitude. A height may come from any of several columns.
"""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trackbeam.arrays import Floats, Mask
from trackbeam.errors import Warned
from trackbeam.formats import positions
from trackbeam.formats.tables import cells
from trackbeam.formats.tables.layout import NO_COLUMN, Column
from trackbeam.formats.tables.row_check import RowCheck
from trackbeam.formats.tables.vocabulary import FLIGHT_LEVELS, is_among
from trackbeam.schema.sigmas import given_sigmas, sites_of

_NO_SITE = "cannot be placed, as its radar has no site; add --site LAT,LON,HEIGHT_M"
_NO_POSITION = "stands for no position"
_NO_FIX = "with the row's latitude stands for no position"


def sensor_ids(rows: RowCheck) -> pa.Array | None:
    roles = rows.layout.roles
    named = rows.ids("sensor_id") if "sensor_id" in roles else None
    if "sac" not in roles:
        return named
    sac, sic = (_codes(rows, role) for role in ("sac", "sic"))
    joined = pc.binary_join_element_wise(sac, sic, "/", null_handling="replace")
    if sac.null_count and sic.null_count:
        joined = pc.if_else(pc.equal(joined, "/"), cells.NULL_TEXT, joined)
    joined = rows.limited(joined, roles["sac"].name)
    return joined if named is None else pc.coalesce(joined, named)


def _codes(rows: RowCheck, role: str) -> pa.Array:
    """A SAC or SIC column spelt as the ASTERIX reader spells it: 007, 7.0 and 0x07 are all 7."""
    column = rows.layout.roles[role]
    try:
        stored = cells.plain(rows.table[column.name])
        if pa.types.is_integer(stored.type):
            return stored.cast(pa.string())
        codes = cells.read_ids(stored)[0]
    except cells.ColumnTypeError:
        return pa.nulls(len(rows.table), pa.string()) if column.is_extra else rows.ids(role)
    distinct = rows.limited(codes, column.name).dictionary_encode()
    spelled = [_code(text) for text in cells.present(distinct.dictionary).to_pylist()]
    return pa.array(spelled, pa.string()).take(distinct.indices)


def _code(text: str | None) -> str | None:
    if found := re.fullmatch(r"(?i)([0-9]+)(?:[.,]0+)?|0x([0-9a-f]+)", text or ""):
        return str(int(found[1]) if found[1] else int(found[2], 16))
    return text


def callsigns(rows: RowCheck) -> pa.Array | None:
    column = rows.layout.roles.get("callsign")
    if column is None:
        return None
    try:
        stored = cells.plain(rows.table[column.name])
        text = stored if stored.type == pa.string() else cells.read_ids(stored)[0]
    except cells.ColumnTypeError:
        return None if column.is_extra else rows.ids("callsign")
    # A field of fixed width may be padded with NULs.
    return rows.limited(cells.present(pc.ascii_rtrim(text, "\0")), column.name)


def addresses(rows: RowCheck) -> pa.Array | None:
    """Mode S addresses as six hex digits in capitals; null for anything else."""
    column = rows.layout.roles.get("address")
    if column is None or not cells.is_text(rows.table[column.name].type):
        return None
    try:
        text = pc.ascii_upper(pc.utf8_trim_whitespace(cells.plain(rows.table[column.name])))
    except cells.ColumnTypeError:
        return None
    return pc.struct_field(pc.extract_regex(text, "^(?:0X)?(?P<digits>[0-9A-F]{6})$"), "digits")


def measurements(rows: RowCheck, sensors: pa.Array | None) -> tuple[dict[str, Floats], Mask | None]:
    """The numbers of checked detections, by role, with NaN where there is none.

    Also gives the rows whose height comes from an elevation, if any was read.
    """
    roles = rows.layout.roles
    pair = [
        role for role in ("range", "azimuth", "x", "y", "latitude", "longitude") if role in roles
    ]
    first, second = map(rows.numbers, pair)
    with np.errstate(all="ignore"):  # Rows that will be rejected hold anything.
        height, from_elevation = _heights(
            rows, (first, second) if "range" in roles else None, sensors
        )
    others = ("sensor_x", "sensor_y", "range_sigma", "azimuth_sigma")
    numbers = {} if height is None else {"height": height}
    numbers |= {role: rows.numbers(role) for role in others if role in roles}
    if "range" not in roles:
        with np.errstate(all="ignore"):
            first, second = _as_polar(rows, first, second, numbers, sensors)
    elif len(second) and not -360 <= second.min() <= second.max() <= 360:
        rows.blame(positions.is_filler(second), roles["azimuth"].name, _NO_POSITION)
    _warn_of_own_sigmas(rows, numbers, sensors)
    return {"range": first, "azimuth": second, **numbers}, from_elevation


def _as_polar(
    rows: RowCheck, x: Floats, y: Floats, numbers: dict[str, Floats], sensors: pa.Array | None
) -> tuple[Floats, Floats]:
    sites = sites_of(sensors, len(rows.table), rows.config)
    height = numbers.get("height", np.full(len(x), np.nan))
    if column := rows.layout.roles.get("latitude"):
        rows.blame(np.isnan(sites[0]), column.name, _NO_SITE)
        is_given = ~np.isnan(x + y)
        x, y = positions.east_north(sites, x, y, height)
        rows.blame(is_given & np.isnan(x), rows.layout.roles["longitude"].name, _NO_FIX)
    else:
        rows.blame(positions.is_filler(x, y), rows.layout.roles["x"].name, _NO_POSITION)
    x, y = x - numbers.get("sensor_x", 0.0), y - numbers.get("sensor_y", 0.0)
    return positions.slant_polar(x, y, height - sites[2])


def _heights(
    rows: RowCheck, polar: tuple[Floats, Floats] | None, sensors: pa.Array | None
) -> tuple[Floats | None, Mask | None]:
    """Each row's height from the first column that has one, and a mask of those from elevations."""
    layout = rows.layout
    sources = [("height", column) for column in (layout.roles.get("height"), *layout.spare_heights)]
    sources += [] if polar is None else [("elevation", layout.roles.get("elevation"))]
    heights = from_elevation = None
    for role, column in ((role, column) for role, column in sources if column):
        gaps = np.True_ if heights is None else np.isnan(heights)
        if not column.is_extra:
            values = rows.numbers(role)
        elif gaps.any():
            values, bad = rows.extra_numbers(role, column)
            if (bad & gaps).any():
                rows.notices.append(_bad_heights_notice(role, column, polar is not None))
        else:
            break
        if role == "elevation" and polar is not None:
            values = positions.height_from_elevation(
                sites_of(sensors, len(rows.table), rows.config), *polar, values
            )
            from_elevation = gaps & ~np.isnan(values)
        is_guess = column.is_extra or is_among(role, column.name, FLIGHT_LEVELS)
        if is_guess and role not in rows.config.columns and (gaps & ~np.isnan(values)).any():
            rows.notices += [] if polar is None else [_correction_notice(role, column)]
        heights = values if heights is None else np.where(gaps, values, heights)
    if layout.unused_heights and (heights is None or np.isnan(heights).all()):
        unused = layout.unused_heights.items()
        rows.notices += [notice for name, notice in unused if _has_numbers(rows.table[name])][:1]
    return heights, from_elevation


def _correction_notice(role: str, column: Column) -> str:
    kind = "flight levels" if column.unit == "fl" else f"{role}s"
    return (
        f"Slant ranges are corrected with the {kind} in column {column.name!r}; "
        f"--column height={NO_COLUMN} turns that off."
    )


def _bad_heights_notice(role: str, column: Column, is_slant: bool) -> str:
    notice = (
        f"Column {column.name!r} has values that cannot be read as {role}s in {column.unit}, so "
        f"their rows go without; --column {role}={column.name!r} rejects those rows, and "
        f"--column {role}={NO_COLUMN} ignores the column."
    )
    return Warned(notice) if is_slant else notice


def _has_numbers(column: pa.ChunkedArray) -> bool:
    """Whether it has a number other than zero, which a radar without heights may write."""
    try:
        values = cells.plain(column)
        if values.type == pa.string():
            return bool(cells.matches(values, r"^\s*[+-]?[0.,]*[1-9]").any())
        return bool((np.abs(cells.read_numbers(values)[0]) > 0).any())
    except cells.ColumnTypeError:
        return False


def _warn_of_own_sigmas(
    rows: RowCheck, numbers: dict[str, Floats], sensors: pa.Array | None
) -> None:
    overriding = []
    for role in ("range_sigma", "azimuth_sigma"):
        if role in numbers and role not in rows.config.columns:
            given = given_sigmas(role, sensors, len(rows.table), rows.config)
            if (np.abs(numbers[role] - given) > 1e-3 * given).any():
                overriding.append(role)
    if overriding:
        names = " and ".join(repr(rows.layout.roles[role].name) for role in overriding)
        flags = " ".join(f"--column {role}={NO_COLUMN}" for role in overriding)
        rows.notices.append(
            Warned(
                f"The input's own sigmas, in {names}, override the ones that were given; "
                f"to use those instead, add {flags}."
            )
        )
