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
    # From here on, a column says where its item starts, and the item is decoded only on demand.
    RARE_ITEM,
    DOPPLER,
    COLUMNS,
) = range(26)
# Rows have these columns too where fixes are read: the records of CAT020, CAT021 and CAT062.
(
    DEGREES,
    FINE_DEGREES,  # CAT021's second position, of higher resolution.
    PLANE,
    VELOCITY,
    ACCURACY,
    EXPANSION,
    VERSION,  # Of the ADS-B standard that the aircraft follows.
    RECEPTION_TIME,
    TRANSMISSION_TIME,
    HEIGHT_ABOVE_ORIGIN,
    TRACK_LEVEL,  # A tracker's estimate of the flight level.
    SYSTEM_STATUS,
    AIRCRAFT_DATA,
    LAYOUT,  # No item's start, but the profile that the record was decoded with.
    FIX_COLUMNS,
) = range(COLUMNS, COLUMNS + 15)
ABSENT = -1
PHANTOM_CODE = 66  # I001/030's "possible phantom MSSR plot", the only high code that we use.
RECORD, FOREIGN_BLOCK, DAMAGE = range(3)  # The kinds of row.

# How an item's length is found.
SPARE, FIXED, EXTENDED, EXTENDED_BY_THREE, ONE_OR_TWO, REPEATED, EXPLICIT, COMPOUND, RANDOM = range(
    9
)

# The sizes of each compound item's subfields: 0 is spare, and -n repeats n bytes.
EXTENTS = 99  # In place of a size: octets for as long as their last bit is set.
_COMPOUNDS = {
    "020/500": "6 6 2",
    "021/110": f"{EXTENTS} -15",
    "021/220": "2 2 2 1",
    "021/295": "1 " * 23,
    "034/050": "1 0 0 1 1 2",
    "034/060": "1 0 0 1 1 1",
    "048/120": "2 -6",
    "048/130": "1 " * 7,
    "062/110": "1 4 6 2 2 1 1",
    "062/290": "1 1 1 1 2 1 1 1 1 1",
    "062/295": "1 " * 31,
    "062/340": "2 4 2 2 2 1",
    "062/380": f"3 6 2 2 2 2 2 {EXTENTS} -15 2 2 7 2 2 2 2 2 2 1 8 1 6 2 1 -8 2 2 2",
    "062/390": "2 7 4 1 4 1 4 4 3 2 2 -4 6 1 7 7 2 7",
    "062/500": "4 2 4 1 1 2 2 1",
}
MAX_SUBFIELDS = 42  # A whole octet more than any has, so that one too many is seen to be spare.
SUBFIELDS = np.array(
    [(sizes.split() + ["0"] * MAX_SUBFIELDS)[:MAX_SUBFIELDS] for sizes in _COMPOUNDS.values()],
    np.int64,
)


class Item(NamedTuple):
    """A fixed item's last `width` bytes go to `column`; for a pair, twice that many to two."""

    form: int
    size: int = 0  # For a compound item, its row of SUBFIELDS.
    column: int = 0
    width: int = 0
    pair: bool = False


def _fixed(size: int, column: int | None = None) -> Item:
    if column is None or column >= RARE_ITEM:
        return Item(FIXED, size, column or 0)
    return Item(FIXED, size, column, min(size, 3))


def _compound(name: str, column: int = 0) -> Item:
    return Item(COMPOUND, list(_COMPOUNDS).index(name), column)


_SPARE, _EXTENDED, _EXPLICIT, _RANDOM = Item(SPARE), Item(EXTENDED), Item(EXPLICIT), Item(RANDOM)
_SENSOR = _fixed(2, SENSOR)
_POLAR = Item(FIXED, 4, RHO, width=2, pair=True)
_DESCRIPTOR, _TRACK_STATUS = Item(EXTENDED, column=DESCRIPTOR), Item(EXTENDED, column=TRACK_STATUS)
_WARNINGS = Item(EXTENDED, column=WARNINGS)
_CALLSIGN = Item(FIXED, 6, CALLSIGN_START, width=3, pair=True)
_TARGET_NAME = _CALLSIGN._replace(size=7)  # A callsign after an octet that says where it is from.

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
    "041": _fixed(8, RARE_ITEM),
    "040": _POLAR,
    "042": Item(FIXED, 4, OTHER_POSITION, width=2, pair=True),
    "200": _fixed(4),
    "202": _fixed(4),
    "161": _fixed(2, TRACK_NUMBER),
    "170": _TRACK_STATUS,
    "060": _fixed(2, MODE_3A),
    "220": _fixed(3, ADDRESS),
    "245": _TARGET_NAME,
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
_CAT020 = {
    "010": _SENSOR,
    "020": _DESCRIPTOR,
    "140": _fixed(3, TIME),
    "041": _fixed(8, DEGREES),
    "042": _fixed(6, PLANE),
    "161": _fixed(2, TRACK_NUMBER),
    "170": _TRACK_STATUS,
    "070": _fixed(2, MODE_3A),
    "202": _fixed(4, VELOCITY),
    "090": _fixed(2, FLIGHT_LEVEL),
    "100": _fixed(4),
    "220": _fixed(3, ADDRESS),
    "245": _TARGET_NAME,
    "110": _fixed(2, HEIGHT_ABOVE_ORIGIN),
    "105": _fixed(2, HEIGHT),
    "210": _fixed(2),
    "300": _fixed(1),
    "310": _fixed(1),
    "500": _compound("020/500", ACCURACY),
    "400": Item(REPEATED, 1),
    "250": Item(REPEATED, 8),
    "230": _fixed(2, FLIGHT_STATUS),
    "260": _fixed(7),
    "030": _WARNINGS,
    "055": _fixed(1),
    "050": _fixed(2),
    "RE": Item(EXPLICIT, column=EXPANSION),
    "SP": _EXPLICIT,
}
_CAT021_2 = {
    "010": _SENSOR,
    "040": _DESCRIPTOR,
    "161": _fixed(2, TRACK_NUMBER),
    "015": _fixed(1),
    "071": _fixed(3, TIME),
    "130": _fixed(6, DEGREES),
    "131": _fixed(8, FINE_DEGREES),
    "072": _fixed(3),
    "150": _fixed(2),
    "151": _fixed(2),
    "080": _fixed(3, ADDRESS),
    "073": _fixed(3, RECEPTION_TIME),
    "074": _fixed(4),
    "075": _fixed(3),
    "076": _fixed(4),
    "140": _fixed(2, HEIGHT),
    "090": Item(EXTENDED, column=ACCURACY),
    "210": _fixed(1, VERSION),
    "070": _fixed(2, MODE_3A),
    "230": _fixed(2),
    "145": _fixed(2, FLIGHT_LEVEL),
    "152": _fixed(2),
    "200": _fixed(1),
    "155": _fixed(2),
    "157": _fixed(2),
    "160": _fixed(4, VELOCITY),
    "165": _fixed(2),
    "077": _fixed(3, TRANSMISSION_TIME),
    "170": _CALLSIGN,
    "020": _fixed(1),
    "220": _compound("021/220"),
    "146": _fixed(2),
    "148": _fixed(2),
    "110": _compound("021/110"),
    "016": _fixed(1),
    "008": _fixed(1),
    "271": Item(ONE_OR_TWO),  # In edition 2.1 the second octet's last bit is data.
    "132": _fixed(1),
    "250": Item(REPEATED, 8),
    "260": _fixed(7),
    "400": _fixed(1),
    "295": _compound("021/295"),
    "RE": _EXPLICIT,
    "SP": _EXPLICIT,
}
_CAT021_0_23 = _CAT021_2 | {
    "040": _fixed(2, DESCRIPTOR),
    "030": _fixed(3, TIME),
    "090": _fixed(2, ACCURACY),
    "210": _fixed(1),
    "165": _EXTENDED,
    "095": _fixed(1),
    "032": _fixed(1),
    "-": _SPARE,
}
_CAT021_0_26 = _CAT021_0_23 | {"130": _fixed(8, DEGREES), "131": _fixed(1)}
_CAT021_0_ORDER = (
    "010 040 030 130 080 140 090 210 230 145 150 151 152 155 157 160 165 170 095 032 200 020 220 "
    "146 148 110 070 131 - - - - - RE SP"
)
_CAT034 = {
    "010": _SENSOR,
    "000": _fixed(1),
    "030": _fixed(3, TIME),
    "020": _fixed(1),
    "041": _fixed(2),
    "050": _compound("034/050"),
    "060": _compound("034/060"),
    "070": Item(REPEATED, 2),
    "100": _fixed(8),
    "110": _fixed(1),
    "120": _fixed(8, RARE_ITEM),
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
    "130": _compound("048/130"),
    "220": _fixed(3, ADDRESS),
    "240": _CALLSIGN,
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
    "120": _compound("048/120", DOPPLER),
    "230": _fixed(2, FLIGHT_STATUS),
    "260": _fixed(7),
    "055": _fixed(1),
    "050": _fixed(2),
    "065": _fixed(1),
    "060": _fixed(2),
    "SP": _EXPLICIT,
    "RE": Item(EXPLICIT, column=RARE_ITEM),
}
_CAT062 = {
    "010": _SENSOR,
    "-": _SPARE,
    "015": _fixed(1),
    "070": _fixed(3, TIME),
    "105": _fixed(8, DEGREES),
    "100": _fixed(6, PLANE),
    "185": _fixed(4, VELOCITY),
    "210": _fixed(2),
    "060": _fixed(2, MODE_3A),
    "245": _TARGET_NAME,
    "380": _compound("062/380", AIRCRAFT_DATA),
    "040": _fixed(2, TRACK_NUMBER),
    "080": Item(EXTENDED, column=SYSTEM_STATUS),
    "290": _compound("062/290"),
    "200": _fixed(1),
    "295": _compound("062/295"),
    "136": _fixed(2, FLIGHT_LEVEL),
    "130": _fixed(2, HEIGHT),
    "135": _fixed(2, TRACK_LEVEL),
    "220": _fixed(2),
    "390": _compound("062/390"),
    "270": _EXTENDED,
    "300": _fixed(1),
    "110": _compound("062/110"),
    "120": _fixed(2),
    "510": Item(EXTENDED_BY_THREE),
    "500": _compound("062/500", ACCURACY),
    "340": _compound("062/340"),
    "RE": _EXPLICIT,
    "SP": _EXPLICIT,
}


def _padded(items: dict[str, Item], length: int) -> list[Item]:
    """A profile whose last two items, RE and SP, end its last octet, after spare ones."""
    *others, expansion, special = items.values()
    return [*others, *[_SPARE] * (length - len(items)), expansion, special]


MAX_ITEMS = 49
_PROFILES = [
    [_CAT001[name] for name in _CAT001_PLOT.split()],
    [_CAT001[name] for name in _CAT001_TRACK.split()],
    *(list(items.values()) for items in (_CAT002, _CAT010, _CAT034, _CAT048, _CAT020)),
    _padded(_CAT062, 35),
    _padded(_CAT021_2, 49),
    *([items[name] for name in _CAT021_0_ORDER.split()] for items in (_CAT021_0_23, _CAT021_0_26)),
]
# Profile, field reference number less one, field of Item.
ITEMS = np.array([items + [_SPARE] * (MAX_ITEMS - len(items)) for items in _PROFILES], np.int64)
# Each category's profile, where only plots are read. CAT001's is that of plots, and the next that
# of tracks.
PROFILE = np.full(256, ABSENT)
PROFILE[[1, 2, 10, 34, 48]] = 0, 2, 3, 4, 5
PLOT_CATEGORIES = (48, 10, 1)
# The profiles of fixes. ANY_ADSB stands for the first of the three before it that fits a block.
MULTILATERATION, SYSTEM_TRACKS, ADSB_2, ADSB_0_23, ADSB_0_26, ANY_ADSB = range(6, 12)
FIX_PROFILES = {20: MULTILATERATION, 21: ANY_ADSB, 62: SYSTEM_TRACKS}
# The bits that a record's first two octets of FSPEC must have: CAT021's address, and in its old
# editions the time. They spare most blocks a trial with the wrong edition.
REQUIRED = np.zeros(ANY_ADSB, np.int64)
REQUIRED[[ADSB_2, ADSB_0_23, ADSB_0_26]] = 0x0010, 0x2800, 0x2800
# The least first octet of a block's first FSPEC, which has the first two items. CAT062's second
# is spare.
LEAST_FSPEC = np.full(256, 0xC0)
LEAST_FSPEC[62] = 0x80

EDITIONS = {
    1: "1.2 to 1.4",
    2: "1.0 to 1.2",
    10: "1.1",
    20: "1.9 to 1.11",
    21: "0.23 to 0.26 and 2.1 to 2.7",
    34: "1.27 to 1.29",
    48: "1.27 to 1.32",
    62: "1.16 to 1.21",
}

# What the other published categories hold. FIX_PROFILES are among them when they are not read.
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


def signed(values: Rows, bits: int) -> Rows:
    """The last `bits` of each, in two's complement."""
    return (values << (32 - bits)) >> (32 - bits)


def sensor_id(sensor: int) -> str:
    """The SENSOR column as SAC/SIC."""
    return f"{sensor >> 8}/{sensor & 255}"
