"""Rows to CAT062 records. The items used here are the same in editions 1.16 to 1.21.

A record is a field specification (FSPEC), whose bits say which items follow, and then those items.
Every item is encoded for all rows at once, as a matrix of bytes with a mask of the rows that have
it. A value that is unknown, or too large for its item, leaves the item out. Only an accuracy
that is too large is sent as the item's maximum, which the specification reads as "or above".
"""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from trackbeam.arrays import Floats, Indices, Mask
from trackbeam.formats.cat062.track_numbers import Numbering, TrackNumbers
from trackbeam.formats.motion import best_height, has_velocity, is_fused, numbers
from trackbeam.schema.columns import are_true
from trackbeam.schema.detections import ADDRESS, CALLSIGN, SQUAWK, microseconds, squawk_among
from trackbeam.schema.estimates import (
    FLIGHT_LEVEL,
    GARBLED,
    NOT_VALIDATED,
    ON_EARTH,
    SIMULATED,
    SQUAWK_DOUBTS,
    TRUE_HEADING,
)
from trackbeam.times.units import DAY_MICROS, DAY_SECONDS, SECOND

# The columns that are read, where a table has them. So is its squawk, in any letter case.
COLUMNS = (
    *("sensor_id", "track_id", "target_id", "sensors", "identity", "time", "status"),
    *("x_m", "y_m", "z_m", "height_m", "vx_mps", "vy_mps", "vz_mps", *ON_EARTH, TRUE_HEADING),
    *("cov_x_x", "cov_y_y", "cov_vx_vx", "cov_vy_vy", CALLSIGN, ADDRESS),
    *("segment_start", "target_kind", SIMULATED, FLIGHT_LEVEL, *SQUAWK_DOUBTS),
)
_CATEGORY = 62
_BLOCK_BYTES = 1400  # A block fits a UDP datagram on Ethernet.
_HEADER_BYTES = 3
_TICKS_A_SECOND = 128
_FOOT = 0.3048
_LETTERS = re.compile("[A-Z0-9 ]{1,8}")  # All that ICAO's six-bit alphabet can spell.
# Bits of I062/080's first two octets.
_MONOSENSOR, _TENTATIVE, _EXTENDED = 0x8000, 0x0200, 0x0100
_SIMULATED, _FIRST_MESSAGE = 0x0080, 0x0020
_NOT_VALIDATED, _GARBLED = 0x8000, 0x4000  # Of I062/060.
_EMERGENCIES = (0o7500, 0o7600, 0o7700)
# A column of numbers has lost a code's leading zeros, and pandas adds a point where one is missing.
_SQUAWK = re.compile(r"([0-7]{1,4})(\.0*)?")


class _Item(NamedTuple):
    octets: NDArray[np.uint8]  # Shape (rows, width).
    is_sent: NDArray[np.bool_]  # The same shape.


def encode(
    rows: pa.Table, track_numbers: Numbering | None = None, fuse_by: str | None = None
) -> bytes:
    """A record for each row, in the rows' order, in data blocks laid end to end.

    Successive tables of one feed need the same `track_numbers`. `fuse_by` says what a fused row's
    identity is, so that an address or a squawk can be sent as one.
    """
    return b"".join(data_blocks(rows, track_numbers, fuse_by))


def data_blocks(
    rows: pa.Table, track_numbers: Numbering | None = None, fuse_by: str | None = None
) -> list[bytes]:
    """The blocks of `encode`, apart."""
    if not len(rows):
        return []
    identity = (fuse_by or "").lower() if is_fused(rows) else ""
    records = _compound(_items(rows, track_numbers or TrackNumbers(), identity))
    content = records.octets[records.is_sent].tobytes()
    lengths = records.is_sent.sum(axis=1)
    per_block = (_BLOCK_BYTES - _HEADER_BYTES) // lengths.max()
    starts = (lengths.cumsum() - lengths)[::per_block].tolist()
    return [
        bytes([_CATEGORY]) + (_HEADER_BYTES + end - start).to_bytes(2) + content[start:end]
        for start, end in zip(starts, [*starts[1:], len(content)], strict=True)
    ]


def unreadable_squawks(rows: pa.Table) -> int:
    """How many rows have something in their column of squawks that is no Mode 3/A code."""
    return int(np.nansum(_coded(rows, squawk_among(rows.column_names), _is_no_squawk, True)))


def _items(rows: pa.Table, track_numbers: Numbering, identity: str) -> dict[int, _Item]:
    """By field reference number, which is an item's place in the FSPEC."""
    source, number = track_numbers.of(rows)
    ticks = np.rint(microseconds(rows) % DAY_MICROS * (_TICKS_A_SECOND / SECOND))
    # Estimates without a true heading had no site, so a latitude among them is a kept column.
    is_placed = is_fused(rows) or TRUE_HEADING in rows.column_names
    latitude, longitude = (
        numbers(rows, name) if is_placed else ticks * np.nan for name in ON_EARTH
    )
    feet, is_moving = best_height(rows) / _FOOT, has_velocity(rows)
    climb = np.where(is_moving, numbers(rows, "vz_mps"), np.nan) * 60 / _FOOT
    east, north = (np.where(is_moving, part, np.nan) for part in _velocity(rows))

    addresses = _coded(rows, ADDRESS, _address)
    if identity in (ADDRESS, "address"):
        addresses = np.where(np.isnan(addresses), _coded(rows, "identity", _address), addresses)
    flight_level = np.where(are_true(rows, FLIGHT_LEVEL), numbers(rows, "height_m"), np.nan)

    def accuracy(names: tuple[str, str], unit: float, width: int) -> _Item:
        sigmas = (np.sqrt(numbers(rows, f"cov_{name}_{name}").clip(0)) for name in names)
        return _unsigned([each.clip(max=unit * (256**width - 1)) for each in sigmas], unit, width)

    return {
        1: _unsigned([source], 1, 2),  # I062/010
        4: _unsigned([ticks % (DAY_SECONDS * _TICKS_A_SECOND)], 1, 3),  # I062/070
        5: _signed([latitude, longitude], 180 / 2**25, 4),  # I062/105
        6: _signed([numbers(rows, "x_m"), numbers(rows, "y_m")], 0.5, 3),  # I062/100
        7: _signed([east, north], 0.25, 2),  # I062/185
        9: _unsigned([_mode_3a(rows, identity == SQUAWK)], 1, 2),  # I062/060
        11: _compound(  # I062/380
            {1: _unsigned([addresses], 1, 3), 2: _unsigned([_coded(rows, CALLSIGN, _name)], 1, 6)}
        ),
        12: _unsigned([number], 1, 2),  # I062/040
        13: _unsigned([_status(rows, is_moving)], 1, 2),  # I062/080
        17: _signed([flight_level / _FOOT], 25, 2),  # I062/136
        18: _signed([feet], 6.25, 2),  # I062/130
        19: _signed([feet], 25, 2, bits=15),  # I062/135, whose top bit says "no QNH correction".
        20: _signed([climb], 6.25, 2),  # I062/220
        27: _compound(  # I062/500
            {1: accuracy(("x", "y"), 0.5, 2), 6: accuracy(("vx", "vy"), 0.25, 1)}
        ),
    }


def _velocity(rows: pa.Table) -> tuple[Floats, Floats]:
    """I062/185 is measured from the north at the target, which is known where there is a site."""
    vx, vy = numbers(rows, "vx_mps"), numbers(rows, "vy_mps")
    speed, heading = np.hypot(vx, vy), np.radians(numbers(rows, TRUE_HEADING))
    is_known = ~np.isnan(heading)
    return (
        np.where(is_known, speed * np.sin(heading), vx),
        np.where(is_known, speed * np.cos(heading), vy),
    )


def _status(rows: pa.Table, is_moving: Mask) -> Indices:
    if is_fused(rows):
        is_alone, is_first = pc.list_value_length(rows["sensors"]).to_numpy() < 2, ~is_moving
        if "segment_start" in rows.column_names:  # Another radar's first plot is not the first.
            is_first = is_first & np.asarray(pc.equal(rows["time"], rows["segment_start"]))
    else:
        # `as_one_sensor` gives this column to the tracks of --shared-ids.
        is_shared = "sensors" in rows.column_names and pa.types.is_list(rows["sensors"].type)
        is_alone, is_first = not is_shared, np.asarray(pc.equal(rows["status"], "init"))
    is_simulated = are_true(rows, SIMULATED) | (_coded(rows, "target_kind", _is_unreal) == 1)
    first_octet = _MONOSENSOR * is_alone + _TENTATIVE * ~is_moving + _EXTENDED
    return first_octet + _SIMULATED * is_simulated + _FIRST_MESSAGE * is_first


def _mode_3a(rows: pa.Table, is_identity: bool) -> Floats:
    """Each row's code with its V and G bits. A fused row without one has its target's."""
    codes = _coded(rows, squawk_among(rows.column_names), _squawk, True)
    if is_identity:
        codes = np.where(np.isnan(codes), _coded(rows, "identity", _squawk), codes)
    # Results from before the bits were kept must not raise an alarm that the radar doubted.
    is_known = GARBLED in rows.column_names and np.asarray(rows[GARBLED].is_valid())
    is_unproven = np.isin(codes, _EMERGENCIES) & np.logical_not(is_known)
    is_unvalidated = are_true(rows, NOT_VALIDATED) | is_unproven
    return codes + _NOT_VALIDATED * is_unvalidated + _GARBLED * are_true(rows, GARBLED)


def _signed(parts: Sequence[Floats], unit: float, width: int, bits: int | None = None) -> _Item:
    half = 2 ** ((bits or 8 * width) - 1)
    return _quantities(parts, unit, width, -half, half)


def _unsigned(parts: Sequence[NDArray], unit: float, width: int) -> _Item:
    return _quantities(parts, unit, width, 0, 256**width)


def _quantities(parts: Sequence[NDArray], unit: float, width: int, low: int, end: int) -> _Item:
    """Each part as a whole number of units, in `width` octets of two's complement."""
    units = np.rint(np.column_stack(parts) / unit)
    fits = ((units >= low) & (units < end)).all(axis=1, keepdims=True)  # NaN does not.
    wrapped = np.where(fits, units, 0).astype(np.int64) % (end - low)
    octets = wrapped.astype(">u8").view(np.uint8).reshape(len(units), len(parts), 8)[:, :, -width:]
    octets = octets.reshape(len(units), -1)
    return _Item(octets, np.broadcast_to(fits, octets.shape))


def _coded(
    rows: pa.Table, name: str | None, code: Callable[[str], int | None], or_numbers: bool = False
) -> Floats:
    """A column of text, each distinct value of which is encoded once. NaN where there is none."""
    column = rows[name] if name in rows.column_names else pa.nulls(0)
    is_number = pa.types.is_integer(column.type) or pa.types.is_floating(column.type)
    is_number = is_number or pa.types.is_decimal(column.type)
    if not (column.type in (pa.string(), pa.large_string()) or (is_number and or_numbers)):
        return np.full(len(rows), np.nan)
    texts = column.cast(pa.string()).fill_null("").combine_chunks().dictionary_encode()
    known = [code(text.strip().upper()) for text in texts.dictionary.to_pylist()]
    return np.array(known, float)[texts.indices.to_numpy()]  # 48 bits are exact in a double.


def _squawk(text: str) -> int | None:
    return int(found[1], 8) if (found := _SQUAWK.fullmatch(text)) else None


def _is_no_squawk(text: str) -> bool:
    return text not in ("", "NAN") and _squawk(text) is None


def _is_unreal(target_kind: str) -> bool:
    return target_kind in ("SIMULATED", "TEST")


def _address(text: str) -> int | None:
    return int(text, 16) if re.fullmatch("[0-9A-F]{6}", text) else None


def _name(text: str) -> int | None:
    """Eight letters, each the low six bits of its ASCII code."""
    if not _LETTERS.fullmatch(text):
        return None
    return sum((ord(letter) & 63) << 6 * at for at, letter in enumerate(text.ljust(8)[::-1]))


def _compound(items: dict[int, _Item]) -> _Item:
    """An FSPEC and the items that it announces. A row with none of them gets nothing.

    Each octet of an FSPEC has seven items' bits, and a last bit that says that another follows.
    """
    count = len(next(iter(items.values())).octets)
    fspec = np.zeros((count, (max(items) + 6) // 7), np.uint8)
    for place, item in items.items():
        octet, bit = divmod(place - 1, 7)
        fspec[:, octet] |= item.is_sent[:, 0] * np.uint8(0x80 >> bit)
    is_needed = np.logical_or.accumulate(fspec[:, ::-1] != 0, axis=1)[:, ::-1]
    fspec[:, :-1] |= is_needed[:, 1:]
    ordered = [_Item(fspec, is_needed), *(items[place] for place in sorted(items))]
    return _Item(*(np.hstack(matrices) for matrices in zip(*ordered, strict=True)))
