"""A column of times as they were written, and the step from there to UTC."""

import enum
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trackbeam.errors import TrackbeamError
from trackbeam.times.dates import DateError, fixed_offset
from trackbeam.times.units import DAY_MICROS, SECOND

UNSTATED = np.iinfo(np.int32).min  # In place of an offset from UTC.
FIRST, LAST = -719_162 * DAY_MICROS, 2_932_897 * DAY_MICROS - 1  # The years 1 to 9999.
# As Unix time, a smaller number would be before March 1973. It counts from a given date instead.
_SMALL = 10**8 * SECOND


class Fault(enum.IntEnum):
    """Why a time could not be read."""

    NONE = 0
    MISSING = enum.auto()
    UNREADABLE = enum.auto()
    OUT_OF_RANGE = enum.auto()
    TOO_LARGE = enum.auto()
    DATE_ORDER = enum.auto()
    CLOCK_CHANGE = enum.auto()
    BAD_DATE = enum.auto()
    NOT_HHMMSS = enum.auto()
    UNKNOWN_ZONE = enum.auto()

    @property
    def complaint(self) -> str:
        """The end of a sentence whose subject is the time."""
        return _COMPLAINTS.get(self, "is not a time")


_COMPLAINTS = {
    Fault.OUT_OF_RANGE: "is outside the years 1 to 9999",
    Fault.TOO_LARGE: "is too large for its unit; if it counts milliseconds, add --time-unit ms "
    "(or us, or ns)",
    Fault.DATE_ORDER: "may have the day or the month first; add --date-order dmy or mdy",
    Fault.CLOCK_CHANGE: "is skipped or repeated when the clocks of --time-zone change",
    Fault.BAD_DATE: "is not a date",
    Fault.NOT_HHMMSS: "is not a time of day as hhmmss",
    Fault.UNKNOWN_ZONE: "has a zone that is unknown or ambiguous; name it with --time-zone",
}


class Kind(enum.IntEnum):
    MOMENT = 0  # A date and a time.
    TIME_OF_DAY = enum.auto()
    NUMBER = enum.auto()  # A count, which may be from 1970 or from some midnight.


@dataclass
class Times:
    """One entry a row in each array."""

    micros: np.ndarray  # By the clock on the wall, until `to_utc`.
    faults: np.ndarray  # A Fault, as int8.
    kinds: np.ndarray  # A Kind, as int8.
    offsets: np.ndarray  # Seconds east of UTC, or UNSTATED.

    @classmethod
    def alike(cls, micros: np.ndarray, faults: np.ndarray, kind: Kind, offset: int) -> "Times":
        """Times that all have one kind and one offset."""
        size = len(micros)
        return cls(micros, faults, np.full(size, kind, np.int8), np.full(size, offset, np.int32))

    def take(self, rows: np.ndarray) -> "Times":
        return Times(*(values[rows] for values in vars(self).values()))

    def put(self, rows: np.ndarray, other: "Times") -> None:
        for name, values in vars(other).items():
            getattr(self, name)[rows] = values

    def fail(self, rows: np.ndarray, fault: Fault) -> None:
        """A row keeps its first fault."""
        if rows.any():
            self.faults[rows & (self.faults == 0)] = int(fault)

    def of_kind(self, kind: Kind) -> np.ndarray:
        return (self.kinds == int(kind)) & (self.faults == 0)

    def undated(self) -> np.ndarray:
        """The times that a date, if there is one, applies to."""
        small = self.of_kind(Kind.NUMBER) & (np.abs(self.micros) < _SMALL)
        return small | self.of_kind(Kind.TIME_OF_DAY)


def to_utc(times: Times, zone: str | None) -> None:
    """Take off each time's offset, or that of the zone where it states none."""
    fixed = zone_offset(zone)
    if times.offsets.any():
        unstated = times.offsets == UNSTATED
        times.micros -= np.where(unstated, fixed or 0, times.offsets) * np.int64(SECOND)
        if fixed is None and unstated.any():
            # A time that a change of the clocks skips or repeats has two readings.
            local = pa.array(np.where(times.faults == 0, times.micros, 0), pa.timestamp("us"))
            early, late = (
                pc.assume_timezone(local, zone, ambiguous=side, nonexistent=side)
                .view(pa.int64())
                .to_numpy()
                for side in ("earliest", "latest")
            )
            times.fail(unstated & (early != late), Fault.CLOCK_CHANGE)
            times.micros[unstated] = early[unstated]
    times.fail((times.micros < FIRST) | (times.micros > LAST), Fault.OUT_OF_RANGE)


def utc_offsets(stated: np.ndarray, zone: str | None, moments: np.ndarray) -> np.ndarray:
    """Seconds east of UTC: those stated, or else the zone's at these Unix times."""
    of_zone: int | np.ndarray | None = zone_offset(zone)
    if of_zone is None:
        seconds = np.nan_to_num(moments).astype(np.int64)
        local = pc.local_timestamp(pa.array(seconds, pa.timestamp("s", zone)))
        of_zone = local.view(pa.int64()).to_numpy() - seconds
    return np.where(stated == UNSTATED, of_zone, stated)


def zone_offset(zone: str | None) -> int | None:
    """Seconds east of UTC; None for a named zone, whose offset depends on the date."""
    try:
        fixed = fixed_offset("utc" if zone is None else zone)
        if fixed is None:
            pc.assume_timezone(pa.array([0], pa.timestamp("s")), zone)
    except (DateError, pa.ArrowInvalid):
        raise TrackbeamError(
            f"--time-zone takes a name such as Europe/Madrid or an offset such as +02:00, "
            f"not {zone!r}."
        ) from None
    return fixed
