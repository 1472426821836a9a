"""The items of CAT020, CAT021 and CAT062 that are decoded on demand, for many records at once."""

import numpy as np

from trackbeam.arrays import Floats, Mask
from trackbeam.formats.asterix import uaps
from trackbeam.formats.asterix.uaps import ABSENT, Rows, signed

_SPEED_UNIT = 1852.0 / 2**14  # Of CAT021's ground speed, in m/s.
_LEVELS = 1 << 13  # Quarters of a flight level that CAT048's 14 bits hold, either side of zero.


class Items:
    """Reads from `data` at the places that the rows' columns give."""

    def __init__(self, data: bytes, rows: Rows) -> None:
        self.rows = rows
        self._octets = np.frombuffer(data, np.uint8)
        # The four bytes that end at each place, as one number. A block's header and an FSPEC come
        # before any item, so these never start before the data does.
        self._words = np.ndarray(max(len(data) - 3, 0), ">i4", data, strides=(1,))

    def has(self, column: int) -> Mask:
        return np.asarray(self.rows[:, column] != ABSENT)

    def signed(self, starts: Rows, size: int) -> Rows:
        """The numbers of `size` bytes at these places. Those at ABSENT mean nothing."""
        words = self._words[np.clip(starts + (size - 4), 0, len(self._words) - 1)]
        return signed(words.astype(np.int32), 8 * size)

    def unsigned(self, starts: Rows, size: int) -> Rows:
        return self.signed(starts, size) & (1 << 8 * size) - 1

    def octets(self, starts: Rows) -> Rows:
        return self._octets.take(starts, mode="clip").astype(np.int32)

    def extents(self, starts: Rows, count: int) -> list[Rows]:
        """The first octets of an extended item or an FSPEC, with zeros for those not sent."""
        found, is_sent = [], starts != ABSENT
        for index in range(count):
            found.append(self.octets(starts + index) * is_sent)
            is_sent = found[-1] & 1 != 0
        return found

    def subfields(self, starts: Rows, sizes: tuple[int, ...], fspec_octets: int = 1) -> list[Rows]:
        """Where each of a compound item's first subfields starts, or ABSENT.

        `fspec_octets` is the most that its FSPEC can have.
        """
        first, *_ = fspec = self.extents(starts, fspec_octets)
        at, found = starts + 1 + sum(octet & 1 for octet in fspec[:-1]), []
        for bit, size in enumerate(sizes):
            is_sent = first & 0x80 >> bit != 0
            found.append(np.where(is_sent, at, ABSENT))
            at = at + size * is_sent
        return found

    def pairs(self, starts: Rows, size: int, unit: float) -> tuple[Floats, Floats]:
        """Two signed quantities of `size` bytes each, or NaN."""
        if (is_absent := starts == ABSENT).all():
            return np.full(len(starts), np.nan), np.full(len(starts), np.nan)
        units: Floats = np.where(is_absent, np.nan, unit)
        return units * self.signed(starts, size), units * self.signed(starts + size, size)

    def degrees(self) -> tuple[Floats, Floats]:
        """The finest latitude and longitude that each record has."""
        layouts, starts = self.rows[:, uaps.LAYOUT], self.rows[:, uaps.DEGREES]
        is_short = (layouts == uaps.ADSB_2) | (layouts == uaps.ADSB_0_23)
        latitude, longitude = self.pairs(self.rows[:, uaps.FINE_DEGREES], 4, 180 / 2**30)
        for is_own, size, unit in ((is_short, 3, 180 / 2**23), (~is_short, 4, 180 / 2**25)):
            if (is_wanted := is_own & np.isnan(latitude) & (starts != ABSENT)).any():
                latitude[is_wanted], longitude[is_wanted] = self.pairs(
                    starts[is_wanted], size, unit
                )
        return latitude, longitude

    def velocity(self) -> tuple[Floats, Floats]:
        """In m/s. CAT021 sends a speed and a course, and the others the two components."""
        starts = self.rows[:, uaps.VELOCITY]
        east, north = self.pairs(starts, 2, 0.25)
        if (is_adsb := self.rows[:, uaps.CATEGORY] == 21).any():
            speed, course = self.pairs(starts[is_adsb], 2, 1.0)
            speed = np.where(speed < 0, np.nan, speed * _SPEED_UNIT)  # That bit is "out of range".
            course *= 2 * np.pi / 65_536
            east[is_adsb], north[is_adsb] = speed * np.sin(course), speed * np.cos(course)
        return east, north


def fill_common_columns(data: bytes, rows: Rows) -> None:
    """Give fixes the columns that all categories share, in one form whatever their edition."""
    is_record, items = rows[:, uaps.KIND] == uaps.RECORD, Items(data, rows)
    if (is_surface := is_record & (rows[:, uaps.CATEGORY] == 10)).any():
        rows[is_surface, uaps.COLUMNS :] = ABSENT
    for category, fill in ((21, _fill_adsb), (62, _fill_system_tracks)):
        if (is_own := is_record & (rows[:, uaps.CATEGORY] == category)).any():
            for column, values in fill(items).items():
                np.copyto(rows[:, column], values, where=is_own)


def _fill_adsb(items: Items) -> dict[int, Rows]:
    rows = items.rows
    times, bits, codes = rows[:, uaps.TIME], rows[:, uaps.DESCRIPTOR], rows[:, uaps.MODE_3A]
    # A position is timed by when it applied, or else was received, or else was passed on.
    is_delayed = (times == ABSENT) & ~items.has(uaps.RECEPTION_TIME)
    for column in uaps.RECEPTION_TIME, uaps.TRANSMISSION_TIME:
        if (is_wanted := (times == ABSENT) & items.has(column)).any():
            times = np.where(is_wanted, items.unsigned(rows[:, column], 3), times)
    # The old editions' GBS, SIM and TST are where 2.x has them, and their RAB is not.
    is_old = (rows[:, uaps.LAYOUT] != uaps.ADSB_2) & (bits != ABSENT)
    return {
        uaps.TIME: times,
        uaps.TRANSMISSION_TIME: np.where(is_delayed, rows[:, uaps.TRANSMISSION_TIME], ABSENT),
        uaps.DESCRIPTOR: np.where(is_old, bits & 0x7000 | (bits & 0x0800) << 6, bits),
        uaps.MODE_3A: np.where(codes == ABSENT, ABSENT, codes & 0xFFF),  # It has no V and G bits.
        uaps.FLIGHT_LEVEL: _in_14_bits(rows[:, uaps.FLIGHT_LEVEL]),
    }


def _fill_system_tracks(items: Items) -> dict[int, Rows]:
    rows = items.rows
    address, callsign = items.subfields(rows[:, uaps.AIRCRAFT_DATA], (3, 6), 4)
    status = items.extents(rows[:, uaps.SYSTEM_STATUS], 6)

    def aircrafts_own(column: int, starts: Rows, offset: int = 0) -> Rows:
        return np.where(starts == ABSENT, rows[:, column], items.unsigned(starts + offset, 3))

    return {
        uaps.ADDRESS: aircrafts_own(uaps.ADDRESS, address),
        uaps.CALLSIGN_START: aircrafts_own(uaps.CALLSIGN_START, callsign),
        uaps.CALLSIGN_END: aircrafts_own(uaps.CALLSIGN_END, callsign, 3),
        # CAT062 has no descriptor, so that column takes the rest of its long status.
        uaps.TRACK_STATUS: status[0] << 16 | status[1] << 8 | status[2],
        uaps.DESCRIPTOR: status[3] << 16 | status[4] << 8 | status[5],
        uaps.FLIGHT_LEVEL: _in_14_bits(rows[:, uaps.FLIGHT_LEVEL]),
    }


def _in_14_bits(levels: Rows) -> Rows:
    """Flight levels of 16 bits in the other categories' form, whose top two bits are doubts."""
    values = signed(levels, 16)
    fits = (levels != ABSENT) & (values >= -_LEVELS) & (values < _LEVELS)
    return np.where(fits, values & 2 * _LEVELS - 1, ABSENT)
