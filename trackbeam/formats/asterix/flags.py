"""What a report says of itself, in bits that each category keeps in a different place."""

from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from trackbeam.arrays import Mask
from trackbeam.formats.asterix.uaps import (
    ABSENT,
    CATEGORY,
    DESCRIPTOR,
    FLIGHT_STATUS,
    PHANTOM_CODE,
    PLOT_CATEGORIES,
    TRACK_STATUS,
    WARNINGS,
    Rows,
)

# For each category, a column and bits in it, of which any may be set.
_Bits = dict[int, tuple[int, int]]


def _codes(*codes: int) -> tuple[int, int]:
    return WARNINGS, sum(1 if code == PHANTOM_CODE else 1 << code for code in codes)


_DETECTED: _Bits = {48: (DESCRIPTOR, 0xE0_00_00), 1: (DESCRIPTOR, 0x30_00_00)}  # TYP, SSR/PSR
_COASTED: _Bits = {
    10: (TRACK_STATUS, 0x30_00_00),
    20: (TRACK_STATUS, 0x20_00_00),
    62: (DESCRIPTOR, 0x80_00_00),
}
_STARTS_TRACK: _Bits = {62: (TRACK_STATUS, 0x00_20_00)}
_ENDS_TRACK: _Bits = {
    48: (TRACK_STATUS, 0x00_80_00),
    10: (TRACK_STATUS, 0x40_00_00),
    1: (TRACK_STATUS, 0x00_80_00),
    20: (TRACK_STATUS, 0x40_00_00),
    62: (TRACK_STATUS, 0x00_40_00),
}
_SECOND_CHAIN: _Bits = {
    48: (DESCRIPTOR, 0x08_00_00),
    10: (DESCRIPTOR, 0x08_00_00),
    1: (TRACK_STATUS, 0x08_00_00),
    20: (DESCRIPTOR, 0x00_20_00),
}
_MONITOR: _Bits = {
    48: (DESCRIPTOR, 0x02_00_00),
    10: (DESCRIPTOR, 0x00_20_00),
    1: (DESCRIPTOR, 0x02_00_00),
    20: (DESCRIPTOR, 0x00_80_00),
    21: (DESCRIPTOR, 0x02_00_00),
}
_TEST: _Bits = {
    48: (DESCRIPTOR, 0x00_80_00),
    10: (DESCRIPTOR, 0x00_40_00),
    1: (DESCRIPTOR, 0x00_80_00),
    20: (DESCRIPTOR, 0x00_02_00),
    21: (DESCRIPTOR, 0x00_10_00),
}
_SIMULATED: _Bits = {
    48: (DESCRIPTOR, 0x10_00_00),
    10: (DESCRIPTOR, 0x00_80_00),
    1: (DESCRIPTOR, 0x40_00_00),
    20: (DESCRIPTOR, 0x00_04_00),
    21: (DESCRIPTOR, 0x00_20_00),
    62: (TRACK_STATUS, 0x00_80_00),
}
_GHOST_TRACK: _Bits = {
    48: (TRACK_STATUS, 0x00_40_00),
    10: (TRACK_STATUS, 0x00_00_80),
    1: (TRACK_STATUS, 0x02_00_00),
    20: (TRACK_STATUS, 0x00_80_00),
}
_REFLECTION: _Bits = {48: _codes(1), 1: _codes(2), 20: _codes(1)}
# Sidelobe and second-time-around replies, angels and phantoms.
_GHOST_PLOT: _Bits = {48: _codes(2, 4, 5, 10), 1: _codes(3, 5, 6, PHANTOM_CODE), 20: _codes(10)}
_GROUND_BIT: _Bits = {
    10: (DESCRIPTOR, 0x04_00_00),
    20: (DESCRIPTOR, 0x00_10_00),
    21: (DESCRIPTOR, 0x00_40_00),
    62: (DESCRIPTOR, 0x00_00_10),
}
# The ground station has not yet validated the position, suspects it, or failed it in a check.
_DOUBTED: _Bits = {21: (DESCRIPTOR, 0x04_02_7E)}
_VEHICLE, _MODE_S, _ADS_B = 2, 1, 2  # CAT010's TOT, and two values of its TYP.


class Flags:
    """For each of some target reports, whether a thing is said of it."""

    def __init__(self, rows: Rows, categories: Iterable[int] = PLOT_CATEGORIES) -> None:
        self._rows = rows
        of_category = {category: rows[:, CATEGORY] == category for category in categories}
        self._of_category = {key: own for key, own in of_category.items() if own.any()}

    @cached_property
    def extrapolated(self) -> Mask:
        """The radar detected nothing, so any position is its tracker's prediction."""
        can_say = self._are_of(_DETECTED) & (self._rows[:, DESCRIPTOR] != ABSENT)
        return (can_say & ~self._any(_DETECTED)) | self._any(_COASTED)

    @cached_property
    def ends_track(self) -> Mask:
        return self._any(_ENDS_TRACK)

    @property
    def starts_track(self) -> Mask:
        return self._any(_STARTS_TRACK)

    @property
    def is_doubted(self) -> Mask:
        return self._any(_DOUBTED)

    @cached_property
    def second_chain(self) -> Mask:
        return self._any(_SECOND_CHAIN)

    @cached_property
    def false_targets(self) -> dict[str, Mask]:
        """By the name that --keep target_kind shows, which is the first that holds."""
        return {
            "simulated": self._any(_SIMULATED),
            "test": self._any(_TEST),
            "monitor": self._any(_MONITOR),
            "reflection": self._any(_REFLECTION),
            "ghost": self._any(_GHOST_TRACK) | self._any(_GHOST_PLOT),
        }

    @property
    def is_false_target(self) -> Mask:
        return self._any(_SIMULATED, _TEST, _MONITOR, _REFLECTION, _GHOST_TRACK, _GHOST_PLOT)

    @property
    def is_simulated(self) -> Mask:
        return self._any(_SIMULATED, _TEST)

    @cached_property
    def on_ground(self) -> Mask:
        is_vehicle = self._surface_descriptors >> 9 & 3 == _VEHICLE
        return (self._flight_statuses | 2 == 3) | self._any(_GROUND_BIT) | is_vehicle

    @cached_property
    def airborne(self) -> Mask:
        """Only Mode S and ADS-B can tell, so a report may be neither this nor on the ground."""
        source = self._surface_descriptors >> 21
        can_tell = (source == _MODE_S) | (source == _ADS_B) | self._are_of((20, 21))
        return (self._flight_statuses | 2 == 2) | (can_tell & ~self.on_ground)

    @property
    def _flight_statuses(self) -> Rows:
        """0 is airborne and 1 on the ground; an alert adds 2. ABSENT gives 7, for unknown."""
        return self._rows[:, FLIGHT_STATUS] >> 10 & 7

    @cached_property
    def _surface_descriptors(self) -> Rows:
        return np.where(self._rows[:, CATEGORY] == 10, self._rows[:, DESCRIPTOR], ABSENT)

    def _are_of(self, categories: Iterable[int]) -> Mask:
        found = np.zeros(len(self._rows), bool)
        for category in self._of_category.keys() & categories:
            found |= self._of_category[category]
        return found

    def _any(self, *tables: _Bits) -> Mask:
        found = np.zeros(len(self._rows), bool)
        for category, is_own in self._of_category.items():
            wanted: defaultdict[int, int] = defaultdict(int)
            for column, bits in (table[category] for table in tables if category in table):
                wanted[column] |= bits
            for column, bits in wanted.items():
                values = self._rows[:, column]
                found |= is_own & (values != ABSENT) & (values & bits != 0)
        return found
