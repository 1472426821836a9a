"""What the specifications say of each category: its items in order, their sizes, what we read.

A user application profile (UAP) lists the items that a record's FSPEC bits stand for.
"""

from typing import NamedTuple

import numpy as np
import numpy.typing as npt

Bytes = npt.NDArray[np.uint8]
Rows = npt.NDArray[np.int32]

# The columns of a decoded row. Items are unscaled, and ABSENT where the record has none.
(
    KIND,
    CATEGORY,
    START,  # Of the record, foreign block or damage, in the scanned bytes.
    BLOCK,  # Where its block starts; for damage, where that ends.
    SENSOR,
    TIME,
    SHORT_TIME,
    RHO,
    THETA,
    TRACK_NUMBER,
    ADDRESS,
    MODE_3A,
    FLIGHT_LEVEL,
    HEIGHT,
    CALLSIGN_START,
    CALLSIGN_END,
    MESSAGE_TYPE,
    # A position that is not polar. In CAT010 it is x and y, or else latitude and longitude if
    # RARE_ITEM is set. In the other categories only its presence is noted.
    OTHER_POSITION,
    OTHER_POSITION_END,
    DESCRIPTOR,  # The first three octets, with zeros for those that were not sent.
    TRACK_STATUS,  # The same.
    WARNINGS,  # A bit for each code from 1 to 30. Bit 0 is for PHANTOM_CODE.
    FLIGHT_STATUS,
    RARE_ITEM,  # Where an item starts that is decoded only on demand.
    COLUMNS,
) = range(25)
ABSENT = -1
PHANTOM_CODE = 66  # I001/030's "possible phantom MSSR plot", the only high code that we use.
RECORD, FOREIGN_BLOCK, DAMAGE = range(3)  # The kinds of row.

# How an item's length is found.
SPARE, FIXED, EXTENDED, REPEATED, EXPLICIT, OCTETS, DOPPLER, STATUS, MODE, RANDOM = range(10)


class Item(NamedTuple):
    """A fixed item's last `width` bytes go to `column`; for a pair, twice that many to two."""

    form: int
    size: int = 0
    column: int = 0
    width: int = 0
    pair: bool = False


def _fixed(size: int, column: int | None = None) -> Item:
    return Item(FIXED, size) if column is None else Item(FIXED, size, column, min(size, 3))


_SPARE, _EXTENDED, _EXPLICIT, _RANDOM = Item(SPARE), Item(EXTENDED), Item(EXPLICIT), Item(RANDOM)
_SENSOR = _fixed(2, SENSOR)
_POLAR = Item(FIXED, 4, RHO, width=2, pair=True)
_DESCRIPTOR, _TRACK_STATUS = Item(EXTENDED, column=DESCRIPTOR), Item(EXTENDED, column=TRACK_STATUS)
_WARNINGS = Item(EXTENDED, column=WARNINGS)

_CAT001 = {
    "010": _SENSOR,
    "020": _DESCRIPTOR,
    "030": _WARNINGS,
    "040": _POLAR,
    "042": _fixed(4, OTHER_POSITION),
    "050": _fixed(2),
    "060": _fixed(2),
    "070": _fixed(2, MODE_3A),
    "080": _fixed(2),
    "090": _fixed(2, FLIGHT_LEVEL),
    "100": _fixed(4),
    "120": _fixed(1),
    "130": _EXTENDED,
    "131": _fixed(1),
    "141": _fixed(2, SHORT_TIME),
    "150": _fixed(1),
    "161": _fixed(2, TRACK_NUMBER),
    "170": _TRACK_STATUS,
    "200": _fixed(4),
    "210": _EXTENDED,
    "SP": _EXPLICIT,
    "RFS": _RANDOM,
    "-": _SPARE,
}
_CAT001_PLOT = "010 020 040 070 090 130 141 050 120 131 080 100 060 030 150 - - - - SP RFS"
_CAT001_TRACK = (
    "010 020 161 040 042 200 070 090 141 130 131 120 170 210 050 080 100 060 030 SP RFS 150"
)
_CAT002 = {
    "010": _SENSOR,
    "000": _fixed(1),
    "020": _fixed(1),
    "030": _fixed(3, TIME),
    "041": _fixed(2),
    "050": _EXTENDED,
    "060": _EXTENDED,
    "070": Item(REPEATED, 2),
    "100": _fixed(8),
    "090": _fixed(2),
    "080": _EXTENDED,
    "-": _SPARE,
    "SP": _EXPLICIT,
    "RFS": _RANDOM,
}
_CAT010 = {
    "010": _SENSOR,
    "000": _fixed(1, MESSAGE_TYPE),
    "020": _DESCRIPTOR,
    "140": _fixed(3, TIME),
    "041": Item(FIXED, 8, RARE_ITEM),
    "040": _POLAR,
    "042": Item(FIXED, 4, OTHER_POSITION, width=2, pair=True),
    "200": _fixed(4),
    "202": _fixed(4),
    "161": _fixed(2, TRACK_NUMBER),
    "170": _TRACK_STATUS,
    "060": _fixed(2, MODE_3A),
    "220": _fixed(3, ADDRESS),
    "245": Item(FIXED, 7, CALLSIGN_START, width=3, pair=True),
    "250": Item(REPEATED, 8),
    "300": _fixed(1),
    "090": _fixed(2, FLIGHT_LEVEL),
    "091": _fixed(2, HEIGHT),
    "270": _EXTENDED,
    "550": _fixed(1),
    "310": _fixed(1),
    "500": _fixed(4),
    "280": Item(REPEATED, 2),
    "131": _fixed(1),
    "210": _fixed(2),
    "-": _SPARE,
    "SP": _EXPLICIT,
    "RE": _EXPLICIT,
}
_CAT034 = {
    "010": _SENSOR,
    "000": _fixed(1),
    "030": _fixed(3, TIME),
    "020": _fixed(1),
    "041": _fixed(2),
    "050": Item(STATUS),
    "060": Item(MODE),
    "070": Item(REPEATED, 2),
    "100": _fixed(8),
    "110": _fixed(1),
    "120": Item(FIXED, 8, RARE_ITEM),
    "090": _fixed(2),
    "RE": _EXPLICIT,
    "SP": _EXPLICIT,
}
_CAT048 = {
    "010": _SENSOR,
    "140": _fixed(3, TIME),
    "020": _DESCRIPTOR,
    "040": _POLAR,
    "070": _fixed(2, MODE_3A),
    "090": _fixed(2, FLIGHT_LEVEL),
    "130": Item(OCTETS),
    "220": _fixed(3, ADDRESS),
    "240": Item(FIXED, 6, CALLSIGN_START, width=3, pair=True),
    "250": Item(REPEATED, 8),
    "161": _fixed(2, TRACK_NUMBER),
    "042": _fixed(4, OTHER_POSITION),
    "200": _fixed(4),
    "170": _TRACK_STATUS,
    "210": _fixed(4),
    "030": _WARNINGS,
    "080": _fixed(2),
    "100": _fixed(4),
    "110": _fixed(2, HEIGHT),
    "120": Item(DOPPLER),
    "230": _fixed(2, FLIGHT_STATUS),
    "260": _fixed(7),
    "055": _fixed(1),
    "050": _fixed(2),
    "065": _fixed(1),
    "060": _fixed(2),
    "SP": _EXPLICIT,
    "RE": Item(EXPLICIT, column=RARE_ITEM),
}

MAX_ITEMS = 28
_PROFILES = [
    [_CAT001[name] for name in _CAT001_PLOT.split()],
    [_CAT001[name] for name in _CAT001_TRACK.split()],
    *(list(items.values()) for items in (_CAT002, _CAT010, _CAT034, _CAT048)),
]
# Profile, field reference number less one, field of Item.
ITEMS = np.array([items + [_SPARE] * (MAX_ITEMS - len(items)) for items in _PROFILES], np.int64)
# Each category's profile. CAT001's is that of plots, and the next that of tracks.
PROFILE = np.full(256, ABSENT)
PROFILE[[1, 2, 10, 34, 48]] = 0, 2, 3, 4, 5

EDITIONS = {1: "1.2 to 1.4", 2: "1.0 to 1.2", 10: "1.1", 34: "1.27 to 1.29", 48: "1.27 to 1.32"}

# The sizes of a compound item's seven subfields: 0 is spare, and -n repeats n bytes.
SUBFIELDS = np.zeros((RANDOM, 7), np.int64)
SUBFIELDS[OCTETS] = 1
SUBFIELDS[DOPPLER, :2] = 2, -6
SUBFIELDS[STATUS, :6] = 1, 0, 0, 1, 1, 2
SUBFIELDS[MODE, :6] = 1, 0, 0, 1, 1, 1

# What the published categories that we do not decode hold.
FOREIGN = {
    3: "system track",
    4: "safety net",
    7: "directed interrogation",
    8: "weather",
    9: "weather",
    11: "surface track",
    15: "non-cooperative target",
    16: "sensor configuration",
    17: "Mode S coordination",
    18: "Mode S data link",
    19: "multilateration status",
    20: "multilateration report",
    21: "ADS-B report",
    23: "ground station status",
    25: "ground system status",
    30: "system track",
    31: "sensor status",
    32: "flight plan",
    62: "system track",
    63: "sensor status",
    65: "tracker status",
    150: "flight plan",
    205: "direction finder",
    240: "radar video",
    247: "version",
    252: "session control",
    253: "remote station",
}
PUBLISHED = PROFILE != ABSENT
PUBLISHED[list(FOREIGN)] = True


def have_position(rows: Rows) -> npt.NDArray[np.bool_]:
    """Which records have a position that we read: a polar one, or any of CAT010's."""
    has_other = (rows[:, OTHER_POSITION] != ABSENT) | (rows[:, RARE_ITEM] != ABSENT)
    return np.asarray((rows[:, RHO] != ABSENT) | (has_other & (rows[:, CATEGORY] == 10)))


def sensor_id(sensor: int) -> str:
    """The SENSOR column as SAC/SIC."""
    return f"{sensor >> 8}/{sensor & 255}"
