"""Items that few records have, decoded in Python: extended range, Doppler, WGS 84, a site."""

import numpy as np

from trackbeam.config import Site
from trackbeam.formats.asterix.uaps import (
    ABSENT,
    CATEGORY,
    DESCRIPTOR,
    DOPPLER,
    KIND,
    OTHER_POSITION,
    OTHER_POSITION_END,
    RARE_ITEM,
    RECORD,
    RHO,
    SENSOR,
    Rows,
    sensor_id,
)

BEYOND_RANGE = -2  # In the RHO column: the target is past 256 NM, and no item says how far.
_IS_EXTENDED, _LARGEST_RHO = 0x00_40_00, 0xFFFF
# The items before ERR in CAT048's reserved expansion field, as the sizes of their subfields.
# The third has none: it is all extents.
_BEFORE_RANGE = ((1, 4, 6, 2, 2, 1, 1), (1, 4, 6, 2, 2, 1, 1, 1), None, (1, 2, 2, 2))
_HAS_RANGE = 0x08
_HAS_CALCULATED = _DOUBTFUL = 0x80  # In the first and the second octet of I048/120.


def extend_ranges(data: bytes, rows: Rows) -> None:
    """Put CAT048's extended range in place of a RHO that could not hold it."""
    flagged = (rows[:, DESCRIPTOR] != ABSENT) & (rows[:, DESCRIPTOR] & _IS_EXTENDED != 0)
    chosen = np.flatnonzero(flagged | (rows[:, RHO] == _LARGEST_RHO))
    own = rows[chosen]
    chosen = chosen[(own[:, KIND] == RECORD) & (own[:, CATEGORY] == 48) & (own[:, RHO] != ABSENT)]
    for row, at in zip(chosen.tolist(), rows[chosen, RARE_ITEM].tolist(), strict=True):
        rho = None if at == ABSENT else _extended_range(data[at + 1 : at + data[at]])
        if rho is not None or flagged[row]:
            rows[row, RHO] = rho or BEYOND_RANGE


def read_wgs84(data: bytes, rows: Rows) -> None:
    """Decode I010/041 where it is the only position. Only there does RARE_ITEM stay set."""
    chosen = np.flatnonzero(rows[:, RARE_ITEM] != ABSENT)
    chosen = chosen[(rows[chosen, KIND] == RECORD) & (rows[chosen, CATEGORY] == 10)]
    is_only = (rows[chosen, RHO] == ABSENT) & (rows[chosen, OTHER_POSITION] == ABSENT)
    rows[chosen[~is_only], RARE_ITEM] = ABSENT
    chosen = chosen[is_only]
    items = np.frombuffer(data, np.uint8)[rows[chosen, RARE_ITEM, np.newaxis] + np.arange(8)]
    rows[chosen, OTHER_POSITION], rows[chosen, OTHER_POSITION_END] = items.view(">i4").T


def read_doppler(data: bytes, rows: Rows) -> None:
    """Put I048/120's calculated speed in place of the item's start; ABSENT if it is doubtful.

    The item's other subfield, the raw speed, is folded and has no sign, so it is not read.
    """
    chosen = np.flatnonzero((rows[:, DOPPLER] != ABSENT) & (rows[:, KIND] == RECORD))
    if len(chosen):
        places = rows[chosen, DOPPLER, np.newaxis] + np.arange(3)
        subfields, high, low = np.frombuffer(data, np.uint8).take(places, mode="clip").T
        is_valid = (subfields & _HAS_CALCULATED != 0) & (high & _DOUBTFUL == 0)
        rows[chosen, DOPPLER] = np.where(is_valid, high.astype(np.int32) << 8 | low, ABSENT)


def stated_sites(data: bytes, rows: Rows) -> list[tuple[str, Site]]:
    """The distinct sites in CAT034 messages, in order, each with its sensor id."""
    own = rows[rows[:, CATEGORY] == 34]
    own = own[(own[:, KIND] == RECORD) & (own[:, RARE_ITEM] != ABSENT) & (own[:, SENSOR] != ABSENT)]
    stated = ((sensor, data[at : at + 8]) for sensor, at in own[:, [SENSOR, RARE_ITEM]].tolist())
    sites = []
    for sensor, item in dict.fromkeys(stated):
        height, *angles = (
            int.from_bytes(part, signed=True) for part in (item[:2], item[2:5], item[5:])
        )
        latitude, longitude = (angle * 180 / 2**23 for angle in angles)
        if any(angles) and abs(latitude) <= 90:  # A radar that was never told its site sends zeros.
            sites.append((sensor_id(sensor), (latitude, longitude, float(height))))
    return sites


def _extended_range(field: bytes) -> int | None:
    if not field or not field[0] & _HAS_RANGE:
        return None
    at = 1
    for item, sizes in enumerate(_BEFORE_RANGE):
        if not field[0] & 0x80 >> item:
            continue
        start = at
        while at < len(field) and field[at] & 1:
            at += 1
        extents, at = field[start : at + 1], at + 1
        if sizes:
            present = [n for n in range(7 * len(extents)) if extents[n // 7] & 0x80 >> n % 7]
            if present and present[-1] >= len(sizes):
                return None
            at += sum(sizes[subfield] for subfield in present)
    return int.from_bytes(field[at : at + 3]) if at + 3 <= len(field) else None
