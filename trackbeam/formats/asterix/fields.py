"""Decoded items in users' terms: metres, degrees, identities and the fields to keep."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trackbeam.arrays import Floats, Indices, Mask
from trackbeam.config import Config
from trackbeam.formats.asterix import uaps
from trackbeam.formats.asterix.flags import Flags
from trackbeam.formats.asterix.texts import callsigns, in_digits, spelt
from trackbeam.formats.asterix.uaps import ABSENT, Rows, sensor_id, signed
from trackbeam.formats.positions import east_north, slant_polar
from trackbeam.formats.reports import FIX_FIELDS
from trackbeam.schema.columns import with_nulls
from trackbeam.times.units import TICKS_A_SECOND

# The decoded fields that --keep may name.
KEPT_FIELDS = pa.schema(
    [
        ("sac", pa.int32()),
        ("sic", pa.int32()),
        ("category", pa.int32()),
        ("time_of_day_s", pa.float64()),
        ("track_number", pa.int32()),
        ("flight_level", pa.float64()),
        ("aircraft_address", pa.string()),
        ("callsign", pa.string()),
        ("target_kind", pa.string()),
        ("chain", pa.int32()),
        *FIX_FIELDS,
    ]
)

_NAUTICAL_MILE, FOOT = 1852.0, 0.3048
_RANGE_UNITS = np.zeros(256)
_RANGE_UNITS[[1, 10, 48]] = _NAUTICAL_MILE / 128, 1.0, _NAUTICAL_MILE / 256
_NOT_VALIDATED, _GARBLED = 0x8000, 0x4000
_HEIGHTS_FT = (-2000, 127_000)  # What an altitude code can express.


class Fields:
    """The items of some plots in users' terms. Their KEPT_FIELDS are properties."""

    def __init__(self, rows: Rows) -> None:
        self.rows = np.asfortranarray(rows)
        self.flags = Flags(self.rows)

    def column(self, column: int) -> Rows:
        return self.rows[:, column]

    def sensor_ids(self) -> pa.Array:
        return spelt(self.column(uaps.SENSOR), sensor_id)

    def ranges(self) -> np.ndarray:
        """Metres, or NaN."""
        rho = self.column(uaps.RHO)
        return np.where(rho < 0, np.nan, rho * _RANGE_UNITS.take(self.column(uaps.CATEGORY)))

    def azimuths(self) -> np.ndarray:
        """Degrees, or NaN."""
        theta = self.column(uaps.THETA)
        return np.where(theta == ABSENT, np.nan, theta * (360 / 65_536))

    def placed(self, rows: Indices, heights_m: Floats, sites: Floats) -> tuple[Floats, Floats]:
        """The slant range and azimuth at which a radar would see some rows of CAT010.

        They have x and y from the site, or else WGS 84 degrees, which are NaN without a site.
        """
        first, second = (
            self.rows[rows, uaps.OTHER_POSITION],
            self.rows[rows, uaps.OTHER_POSITION_END],
        )
        x, y = signed(first, 16).astype(float), signed(second, 16).astype(float)
        if (on_globe := self.rows[rows, uaps.RARE_ITEM] != ABSENT).any():
            latitude, longitude = (each[on_globe] * (180 / 2**31) for each in (first, second))
            x[on_globe], y[on_globe] = east_north(
                sites[:, on_globe], latitude, longitude, heights_m[on_globe]
            )
        return slant_polar(x, y, heights_m - sites[2])

    def track_numbers(self) -> Rows:
        numbers = self.column(uaps.TRACK_NUMBER)
        is_whole = (self.column(uaps.CATEGORY) == 1) | (numbers == ABSENT)
        return np.where(is_whole, numbers, numbers & 0xFFF)

    def track_ids(self, track_by: str | None, clashing: np.ndarray) -> pa.Array:
        """`clashing` marks the plots whose number the radar's other chain is using."""
        numbers = self.track_numbers() if track_by else self._preferred_numbers()
        if clashing.any():
            numbers = numbers | clashing * (1 + self.flags.second_chain) << 16
        kinds: dict[str, Callable[[], pa.Array]] = {
            "number": lambda: (
                spelt(numbers, _numbered) if clashing.any() else in_digits(numbers, 10)
            ),
            "address": lambda: in_digits(self._addresses, 16, 6, "address:"),
            "squawk": lambda: in_digits(self._squawks, 8, 4, "squawk:"),
        }
        ids = kinds[track_by or "number"]()
        for fallback in () if track_by else ("address", "squawk"):
            if ids.null_count:
                ids = pc.coalesce(ids, kinds[fallback]())
        return ids

    def _preferred_numbers(self) -> Rows:
        """The track numbers that come before any other identity."""
        return self.track_numbers()

    def range_rates(self) -> Floats | None:
        """In m/s, or NaN; None if no plot has one. The sign is taken to be positive away."""
        speeds = self.column(uaps.DOPPLER)
        if (is_absent := speeds == ABSENT).all():
            return None
        return np.where(is_absent, np.nan, signed(speeds, 10))

    def heights(self, config: Config) -> tuple[Floats, Mask, Mask]:
        """Metres or NaN; which of them count from the site; and which are flight levels.

        A height is a sound flight level, or else as measured. A target on the ground has its
        radar's height, so that its range is left as it is.
        """
        levels = self.column(uaps.FLIGHT_LEVEL)
        feet = flight_level_feet(levels)
        measured, is_surface = self.column(uaps.HEIGHT), self.column(uaps.CATEGORY) == 10
        # At a surface radar's ranges, a pressure altitude is too coarse to prefer.
        if (wanted := (np.isnan(feet) | is_surface) & (measured != ABSENT)).any():
            own = np.where(is_surface, signed(measured, 16) * 6.25, signed(measured, 14) * 25.0)
            feet[wanted] = own[wanted]
        grounded = self.flags.on_ground | (
            is_surface & ~wanted & (levels != ABSENT) & ~self.flags.airborne
        )
        feet[grounded] = 0.0
        metres = in_metres(feet)
        from_site = grounded | (is_surface & wanted)
        if config.has_site and from_site.any():
            sensors = self.column(uaps.SENSOR)
            for sensor in np.unique(sensors[from_site]).tolist():
                site = config.radar(None if sensor == ABSENT else sensor_id(sensor)).site
                metres[from_site & (sensors == sensor)] += site[2] if site else 0.0
        return metres, from_site, ~(wanted | grounded | np.isnan(metres))

    def squawk_doubts(self) -> tuple[Mask, Mask]:
        """Which codes are not validated, and which garbled. Every category has these two bits."""
        codes = np.maximum(self.column(uaps.MODE_3A), 0)  # ABSENT has every bit set.
        return codes & _NOT_VALIDATED != 0, codes & _GARBLED != 0

    @property
    def sac(self) -> pa.Array:
        return self._where_present(self.column(uaps.SENSOR) >> 8, uaps.SENSOR)

    @property
    def sic(self) -> pa.Array:
        return self._where_present(self.column(uaps.SENSOR) & 255, uaps.SENSOR)

    @property
    def category(self) -> pa.Array:
        return pa.array(self.column(uaps.CATEGORY))

    @property
    def time_of_day_s(self) -> pa.Array:
        return self._where_present(self.column(uaps.TIME) / TICKS_A_SECOND, uaps.TIME)

    @property
    def track_number(self) -> pa.Array:
        return self._where_present(self.track_numbers(), uaps.TRACK_NUMBER)

    @property
    def flight_level(self) -> pa.Array:
        levels = signed(self.column(uaps.FLIGHT_LEVEL), 14) / 4
        return self._where_present(levels, uaps.FLIGHT_LEVEL)

    @property
    def aircraft_address(self) -> pa.Array:
        return in_digits(self.column(uaps.ADDRESS), 16, 6)

    @property
    def address(self) -> pa.Array:
        """As an identity, for --track-by and --fuse-by: 000000 and FFFFFF are nobody's."""
        return in_digits(self._addresses, 16, 6)

    @property
    def squawk(self) -> pa.Array:
        codes = self.column(uaps.MODE_3A)
        return in_digits(np.where(codes == ABSENT, ABSENT, codes & 0xFFF), 8, 4)

    @property
    def callsign(self) -> pa.Array:
        return callsigns(self.column(uaps.CALLSIGN_START), self.column(uaps.CALLSIGN_END))

    @property
    def target_kind(self) -> pa.Array:
        kinds = self.flags.false_targets
        chosen = np.select(list(kinds.values()), list(range(len(kinds))), len(kinds))
        return pa.array([*kinds, "target"]).take(chosen)

    @property
    def on_ground(self) -> pa.Array:
        return with_nulls(self.flags.on_ground, ~(self.flags.on_ground | self.flags.airborne))

    @property
    def chain(self) -> pa.Array:
        return pa.array(self.flags.second_chain + np.int32(1))

    @property
    def _addresses(self) -> Rows:
        addresses = self.column(uaps.ADDRESS)
        return np.where((addresses == 0) | (addresses == 0xFFFFFF), ABSENT, addresses)

    @property
    def _squawks(self) -> Rows:
        """A code that is both garbled and not validated is likely to be another aircraft's."""
        codes, doubts = self.column(uaps.MODE_3A), _NOT_VALIDATED | _GARBLED
        return np.where(codes & doubts == doubts, ABSENT, codes & 0xFFF)

    def _where_present(self, values: np.ndarray, column: int) -> pa.Array:
        return with_nulls(values, self.column(column) == ABSENT)


def flight_level_feet(levels: Rows) -> Floats:
    """NaN where one is absent, garbled or not validated."""
    return np.where(levels & (_NOT_VALIDATED | _GARBLED), np.nan, signed(levels, 14) * 25.0)


def in_metres(feet: Floats) -> Floats:
    """NaN for a height that no aircraft has."""
    return np.where((feet < _HEIGHTS_FT[0]) | (feet > _HEIGHTS_FT[1]), np.nan, feet * FOOT)


def _numbered(code: int) -> str:
    chain, number = divmod(code, 1 << 16)
    return f"chain{chain}:{number}" if chain else str(number)
