"""The items of fixes in users' terms: those of CAT020, CAT021 and CAT062, and some of CAT010."""

from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trackbeam.arrays import Floats, Mask
from trackbeam.formats.asterix import uaps
from trackbeam.formats.asterix.accuracies import stated_sigmas
from trackbeam.formats.asterix.fields import FOOT, Fields, flight_level_feet, in_metres
from trackbeam.formats.asterix.fix_items import Items
from trackbeam.formats.asterix.flags import Flags
from trackbeam.formats.asterix.selection import kind_of
from trackbeam.formats.asterix.texts import spelt
from trackbeam.formats.asterix.uaps import ABSENT, Rows, signed
from trackbeam.formats.reports import position_qualities
from trackbeam.schema.columns import nan_as_null

_DUPLICATE_ADDRESS = 1  # A value of I021/040's ATP.
_TRUSTS_GEOMETRIC = 0x20_00_00  # I062/080's MRH.
_HEIGHT_UNIT_FT = 6.25


class FixFields(Fields):
    def __init__(self, data: bytes, rows: Rows) -> None:
        super().__init__(rows)
        self.flags = Flags(self.rows, (*uaps.FIX_PROFILES, 10))
        self._items = Items(data, self.rows)
        self._is_surface = self.column(uaps.CATEGORY) == 10

    def sensor_ids_with_kind(self) -> pa.Array:
        """Such as 0/107:cat021, as one station may send ADS-B and multilateration."""
        kinds = spelt(self.column(uaps.CATEGORY), kind_of)
        return pc.binary_join_element_wise(self.sensor_ids(), kinds, ":")

    @cached_property
    def degrees(self) -> tuple[Floats, Floats]:
        """The latitude and the longitude, or NaN."""
        latitude, longitude = self._items.degrees()
        if (own := self._is_surface & (self.column(uaps.RARE_ITEM) != ABSENT)).any():
            latitude[own] = self.column(uaps.OTHER_POSITION)[own] * (180 / 2**31)
            longitude[own] = self.column(uaps.OTHER_POSITION_END)[own] * (180 / 2**31)
        return latitude, longitude

    @cached_property
    def plane(self) -> tuple[Floats, Floats]:
        """x and y from the system's origin, or NaN."""
        x, y = self._items.pairs(self.column(uaps.PLANE), 3, 0.5)
        if self._is_surface.any():
            first, second = self.column(uaps.OTHER_POSITION), self.column(uaps.OTHER_POSITION_END)
            own = self._is_surface & (first != ABSENT) & (self.column(uaps.RARE_ITEM) == ABSENT)
            x[own], y[own] = signed(first[own], 16), signed(second[own], 16)
        return x, y

    @cached_property
    def _accuracy(self) -> tuple[Floats, Mask]:
        return stated_sigmas(self._items, self.degrees[0])

    @property
    def sigmas(self) -> Floats:
        return self._accuracy[0]

    @property
    def are_timed_late(self) -> Mask:
        """Which have only the time at which their station passed them on."""
        return self._items.has(uaps.TRANSMISSION_TIME)

    def track_numbers(self) -> Rows:
        is_whole = self.column(uaps.CATEGORY) == 62
        return np.where(is_whole, self.column(uaps.TRACK_NUMBER), super().track_numbers())

    def _preferred_numbers(self) -> Rows:
        """An ADS-B target is known by its address, unless another target has that too."""
        is_unique = self.column(uaps.DESCRIPTOR) >> 21 != _DUPLICATE_ADDRESS
        by_address = (self.column(uaps.CATEGORY) == 21) & is_unique & (self._addresses != ABSENT)
        return np.where(by_address, ABSENT, self.track_numbers())

    def heights_above(self, sites: Floats) -> tuple[Floats, Mask, Mask]:
        """As `heights`, given each row's site. A flight level comes first, as it does for plots.

        A fix may be anywhere on Earth, so with no site a height that counts from one is unknown.
        """
        is_grounded, items = self.flags.on_ground, self._items
        feet = np.where(is_grounded, np.nan, flight_level_feet(self.column(uaps.FLIGHT_LEVEL)))
        is_flight_level = ~np.isnan(feet)
        heights = self.column(uaps.HEIGHT)
        geometric = np.where(heights == ABSENT, np.nan, signed(heights, 16) * _HEIGHT_UNIT_FT)
        if items.has(uaps.TRACK_LEVEL).any():
            levels = signed(items.signed(self.column(uaps.TRACK_LEVEL), 2), 15) * 25.0
            is_worse = (self.column(uaps.TRACK_STATUS) & _TRUSTS_GEOMETRIC != 0) & (
                heights != ABSENT
            )
            geometric = np.where(items.has(uaps.TRACK_LEVEL) & ~is_worse, levels, geometric)
        # CAT010's measured height is above its origin, like CAT020's other one.
        above = np.where(self._is_surface, geometric, np.nan)
        if (has_own := items.has(uaps.HEIGHT_ABOVE_ORIGIN)).any():
            starts = self.column(uaps.HEIGHT_ABOVE_ORIGIN)
            above = np.where(has_own, items.signed(starts, 2) * _HEIGHT_UNIT_FT, above)
        above[is_grounded & np.isnan(above)] = 0.0
        metres = in_metres(np.where(is_flight_level | self._is_surface, feet, geometric))
        from_site = np.isnan(metres) & ~np.isnan(above + sites[0])
        metres[from_site] = (sites[2] + above * FOOT)[from_site]
        return metres, from_site, is_flight_level & ~np.isnan(metres) & ~from_site

    @cached_property
    def _velocity(self) -> tuple[Floats, Floats]:
        return self._items.velocity()

    @property
    def reported_vx_mps(self) -> pa.Array:
        return nan_as_null(self._velocity[0])

    @property
    def reported_vy_mps(self) -> pa.Array:
        return nan_as_null(self._velocity[1])

    @property
    def position_quality(self) -> pa.Array:
        return position_qualities(*self._accuracy, self.flags.is_doubted | self.are_timed_late)
