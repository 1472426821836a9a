"""Unix microseconds from a time column of any type, and a date column beside it."""

import contextlib
import enum
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trackbeam.config import Config
from trackbeam.errors import TrackbeamError
from trackbeam.formats.schema import TIMESTAMP
from trackbeam.formats.tables import cells
from trackbeam.times.dates import AmbiguousDateError, DateError, fixed_offset, read_setting
from trackbeam.times.units import DAY_MICROS, EPOCH_DAY, SECOND

UNSTATED = np.iinfo(np.int32).min  # In place of an offset from UTC.
HHMMSS = "hhmmss"
_NANOSECONDS = {"h": 3600 * 10**9, "min": 60 * 10**9, "s": 10**9, "ms": 10**6, "us": 1000, "ns": 1}
# Unix milliseconds pass this in 1973; Unix seconds in the year 5138.
_LARGEST_SECONDS = 1e11
_SMALL = 10**8 * SECOND  # Less than this counts from a given date, not from 1970.
_FIRST, _LAST = -719_162 * DAY_MICROS, 2_932_897 * DAY_MICROS - 1  # The years 1 to 9999.
_CLOCK = (
    r"^(?P<lead>|.*?[^\d:]|.*\d{4}:)(?P<hour>\d{1,2}):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-5]\d|60)(?:[.,:](?P<fraction>\d{1,18}))?)?(?P<tail>|[^\d:.,|][^|]*)$"
)
# 20240502T101500 and 02.05.2024 10.15.00, to be given their colons.
_NO_COLONS = r"^([^:]{8,10}[T _])(\d\d)[.-]?(\d\d)[.-]?(\d\d)(\D|$)"


class Fault(enum.IntEnum):
    NONE = 0
    MISSING = enum.auto()
    UNREADABLE = enum.auto()
    OUT_OF_RANGE = enum.auto()
    TOO_LARGE = enum.auto()
    DATE_ORDER = enum.auto()
    CLOCK_CHANGE = enum.auto()
    BAD_DATE = enum.auto()
    NOT_HHMMSS = enum.auto()


class Kind(enum.IntEnum):
    MOMENT = 0
    TIME_OF_DAY = enum.auto()
    NUMBER = enum.auto()


@dataclass
class Times:
    """Times as written. `faults` and `kinds` are int8, and `offsets` seconds east of UTC."""

    micros: np.ndarray
    faults: np.ndarray
    kinds: np.ndarray
    offsets: np.ndarray

    @classmethod
    def alike(cls, micros: np.ndarray, faults: np.ndarray, kind: Kind, offset: int) -> "Times":
        size = len(micros)
        return cls(micros, faults, np.full(size, kind, np.int8), np.full(size, offset, np.int32))

    def put(self, rows: np.ndarray, other: "Times") -> None:
        for name, values in vars(other).items():
            getattr(self, name)[rows] = values

    def fail(self, rows: np.ndarray, fault: Fault) -> None:
        if rows.any():
            self.faults[rows & (self.faults == 0)] = int(fault)

    def of_kind(self, kind: Kind) -> np.ndarray:
        return (self.kinds == int(kind)) & (self.faults == 0)

    def undated(self) -> np.ndarray:
        """The times that a date, if there is one, applies to."""
        small = self.of_kind(Kind.NUMBER) & (np.abs(self.micros) < _SMALL)
        return small | self.of_kind(Kind.TIME_OF_DAY)


def read_times(column: pa.Array, unit: str | None, order: str | None, decimal: str | None) -> Times:
    kind = column.type
    if kind == pa.string():
        return _from_text(column, unit, order, decimal)
    if pa.types.is_date(kind):
        return read_times(column.cast(pa.timestamp("ms")), unit, order, decimal)
    if pa.types.is_timestamp(kind):
        return _from_counts(column, kind.unit, Kind.MOMENT, 0 if kind.tz else UNSTATED)
    if pa.types.is_time(kind):
        return _from_counts(column.cast(pa.time64("ns")), "ns", Kind.TIME_OF_DAY, UNSTATED)
    if pa.types.is_duration(kind):
        return _from_counts(column, kind.unit, Kind.NUMBER, 0)
    if pa.types.is_signed_integer(kind) and unit != HHMMSS:
        return _from_counts(column, unit or "s", Kind.NUMBER, 0)
    if pa.types.is_decimal(kind) or kind == pa.uint64():
        return _from_text(column.cast(pa.string()), unit, order, None)
    return _from_floats(cells.read_numbers(column)[0], unit)


def refuse_coarse_floats(column: pa.Array, unit: str | None, subject: str) -> None:
    """A float32 holds a time of day well, but a Unix time only to the nearest two minutes."""
    if column.type not in (pa.float32(), pa.float16()):
        return
    values = np.abs(column.to_numpy(zero_copy_only=False))
    values = values[np.isfinite(values)]
    if not len(values):
        return
    typical = np.quantile(values, 0.5, method="lower")
    seconds = float(np.spacing(typical)) * _NANOSECONDS.get(unit or "s", 10**9) / 1e9
    if seconds > 1:
        raise TrackbeamError(
            f"{subject} holds times as {values.dtype}, which has rounded them to {seconds:g} s: "
            "read them again from their source as float64, integers or timestamps."
        )


def seconds_of_hhmmss(values: np.ndarray) -> np.ndarray:
    """Seconds of the day; NaN where the digits are no clock's."""
    with np.errstate(invalid="ignore"):
        hours, minutes, seconds = values // 10_000, values // 100 % 100, values % 100
    is_leap = (values >= 235_960) & (values < 235_961)
    valid = (values >= 0) & (values <= 240_000) & (minutes < 60) & ((seconds < 60) | is_leap)
    return np.where(valid, hours * 3600 + minutes * 60 + seconds, np.nan)


def apply_dates(times: Times, dates: pa.Array | None, config: Config) -> None:
    """Put times of day on the days of a date column, or mark the numbers that are times of day."""
    if dates is None and config.date is None:
        return
    small = times.undated() & times.of_kind(Kind.NUMBER)
    times.offsets[small] = UNSTATED
    if dates is None:
        assert config.date is not None
        within = small & (times.micros >= 0) & (times.micros < DAY_MICROS)
        times.kinds[within] = Kind.TIME_OF_DAY
        times.micros[small & ~within] += (config.date - EPOCH_DAY).days * DAY_MICROS
    elif (rows := times.undated()).any():
        days = _read_dates(dates, config.date_order)
        times.fail(rows & (days.faults == Fault.DATE_ORDER), Fault.DATE_ORDER)
        times.fail(rows & ~days.of_kind(Kind.MOMENT), Fault.BAD_DATE)
        times.micros[rows] += days.micros[rows] // DAY_MICROS * DAY_MICROS
        times.kinds[rows] = Kind.MOMENT


def to_utc(times: Times, zone: str | None) -> None:
    """Take off each time's offset, or that of the zone where it states none."""
    fixed = zone_offset(zone)
    if times.offsets.any():
        unstated = times.offsets == UNSTATED
        times.micros -= np.where(unstated, fixed or 0, times.offsets) * np.int64(SECOND)
        if fixed is None and unstated.any():
            local = pa.array(np.where(times.faults == 0, times.micros, 0), pa.timestamp("us"))
            early, late = (
                pc.assume_timezone(local, zone, ambiguous=side, nonexistent=side)
                .view(pa.int64())
                .to_numpy()
                for side in ("earliest", "latest")
            )
            times.fail(unstated & (early != late), Fault.CLOCK_CHANGE)
            times.micros[unstated] = early[unstated]
    times.fail((times.micros < _FIRST) | (times.micros > _LAST), Fault.OUT_OF_RANGE)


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


def _nearest_micros(micros: np.ndarray, nanos: np.ndarray) -> np.ndarray:
    """Ties go to even, as for floats: radar clocks tick in 1/128 s, so half their times tie."""
    micros = micros.astype(np.int64)
    return micros + (nanos + (micros & 1) * 0.5 > 500)


def _from_counts(column: pa.Array, unit: str, kind: Kind, offset: int) -> Times:
    counts = column.cast(pa.int64())
    values = (counts.fill_null(0) if counts.null_count else counts).to_numpy()
    times = Times.alike(values, np.zeros(len(values), np.int8), kind, offset)
    if counts.null_count:
        times.fail(cells.mask(counts.is_null()), Fault.MISSING)
    if unit == "ns":
        times.micros = _nearest_micros(*np.divmod(values, 1000))
        return times
    scale = _NANOSECONDS[unit] // 1000
    is_number = kind == Kind.NUMBER
    limit = (int(_LARGEST_SECONDS) * SECOND if is_number else _LAST) // scale
    times.fail(
        (values > limit) | (values < -limit), Fault.TOO_LARGE if is_number else Fault.OUT_OF_RANGE
    )
    times.micros = values * scale
    return times


def _from_floats(values: np.ndarray, unit: str | None) -> Times:
    if unit == HHMMSS:
        times = _from_floats(seconds_of_hhmmss(values), "s")
        times.faults[(times.faults > 0) & ~np.isnan(values)] = Fault.NOT_HHMMSS
        return Times.alike(times.micros, times.faults, Kind.TIME_OF_DAY, UNSTATED)
    nanoseconds = _NANOSECONDS[unit or "s"]
    faults = np.zeros(len(values), np.int8)
    fine = np.abs(values) <= _LARGEST_SECONDS * 1e9 / nanoseconds
    if not fine.all():
        faults[~fine] = Fault.TOO_LARGE
        faults[np.isinf(values)] = Fault.OUT_OF_RANGE
        faults[np.isnan(values)] = Fault.MISSING
        values = np.where(fine, values, 0.0)
    if unit == "ns":
        return Times.alike(_nearest_micros(*np.divmod(values, 1000.0)), faults, Kind.NUMBER, 0)
    # Scaling the whole value would round it twice.
    scale, whole = nanoseconds // 1000, np.floor(values)
    micros = whole.astype(np.int64) * scale + np.rint((values - whole) * scale).astype(np.int64)
    return Times.alike(micros, faults, Kind.NUMBER, 0)


def _from_text(text: pa.Array, unit: str | None, order: str | None, decimal: str | None) -> Times:
    if (times := _from_iso(text)) is not None:
        return times
    if pc.any(pc.match_substring(text[:1], ":")).as_py():
        times = _from_spellings(cells.present(text), order)
        rest = np.flatnonzero(times.faults == Fault.UNREADABLE)
        if len(rest):
            times.put(rest, _numbers_first(text.take(rest), unit, order, decimal))
        return times
    return _numbers_first(text, unit, order, decimal)


def _numbers_first(
    text: pa.Array, unit: str | None, order: str | None, decimal: str | None
) -> Times:
    values, others = cells.read_numbers(text, decimal)
    times = _from_floats(values, unit)
    if unit == "ns":  # These have more digits than a float.
        trimmed = pc.utf8_trim_whitespace(text)
        rows = np.flatnonzero(cells.matches(trimmed, r"^[1-8]?\d{1,18}$"))
        times.put(rows, _from_counts(trimmed.take(rows), unit, Kind.NUMBER, 0))
    if others is not None and others.any():
        times.put(others, _from_spellings(cells.present(text.filter(others)), order))
    return times


def _from_iso(text: pa.Array) -> Times | None:
    """The quick way, for a column that is all ISO 8601 with a zone, or all without."""
    if not cells.matches(text[:1], r"^\d{4}-").any():
        return None
    if not cells.matches(text, r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d").all():
        return None
    for kind in (TIMESTAMP, pa.timestamp("us"), pa.timestamp("ns", "UTC"), pa.timestamp("ns")):
        with contextlib.suppress(pa.ArrowInvalid):
            text[:64].cast(kind)
            return read_times(text.cast(kind), None, None, None)
    return None


def _from_spellings(text: pa.Array, order: str | None) -> Times:
    """Clock readings are taken apart in bulk; the few distinct dates and zones, one by one."""
    if not pc.all(pc.match_substring(text, ":")).as_py():
        text = pc.replace_substring_regex(text, _NO_COLONS, r"\1\2:\3:\4\5")
        text = pc.replace_substring_regex(text, r"^([^:]*\d[^:]*)$", r"\1 00:00")
    parts = pc.extract_regex(text, _CLOCK)
    lead, hour, minute, second, fraction, tail = (part.fill_null("") for part in parts.flatten())
    around = pc.binary_join_element_wise(lead, tail, "|").dictionary_encode()
    settings = [_setting_row(each, order) for each in around.dictionary.to_pylist()]
    table = np.array(settings, np.int64).reshape(-1, 5)
    day, faults, kinds, offsets, half = table[around.indices.to_numpy()].T
    hours = _digits(hour)
    times = Times(
        day * DAY_MICROS, faults.astype(np.int8), kinds.astype(np.int8), offsets.astype(np.int32)
    )
    times.fail(cells.mask(text.is_null()), Fault.MISSING)
    minutes_on = _digits(minute) * 60 + _digits(second)
    midnight = (hours == 24) & (minutes_on == 0)
    impossible = np.where(half < 0, (hours > 23) & ~midnight, hours > 12)
    times.fail(cells.mask(parts.is_null()) | impossible, Fault.UNREADABLE)
    hours = np.where(half < 0, hours, hours % 12 + 12 * half)
    nanos = _digits(pc.utf8_slice_codeunits(pc.ascii_rpad(fraction, 9, "0"), 0, 9))
    # After a colon come milliseconds, which some programs do not pad: 10:15:00:5 is 5 ms.
    if (short := np.isin(pc.binary_length(fraction).to_numpy(), (1, 2))).any():
        short &= cells.matches(text, r"(^|\D)\d?\d:\d\d:\d\d:\d")
        nanos = np.where(short, _digits(fraction) * 1_000_000, nanos)
    times.micros += (hours * 3600 + minutes_on) * SECOND + _nearest_micros(*np.divmod(nanos, 1000))
    return times


def _setting_row(around: str, order: str | None) -> tuple[int, int, int, int, int]:
    lead, _, tail = around.rpartition("|")
    try:
        if len(around) > 100:
            raise DateError
        day, offset, afternoon = read_setting(lead, tail, order)
    except DateError as error:
        fault = Fault.DATE_ORDER if isinstance(error, AmbiguousDateError) else Fault.UNREADABLE
        return 0, fault, Kind.MOMENT, 0, -1
    return (
        day or 0,
        Fault.NONE,
        Kind.TIME_OF_DAY if day is None else Kind.MOMENT,
        UNSTATED if offset is None else offset,
        -1 if afternoon is None else afternoon,
    )


def _digits(text: pa.Array) -> np.ndarray:
    return pc.ascii_lpad(text, 1, "0").cast(pa.int64()).to_numpy()


def _read_dates(dates: pa.Array, order: str | None) -> Times:
    if pa.types.is_timestamp(dates.type) and dates.type.tz:
        dates = pc.local_timestamp(dates)
    if pa.types.is_temporal(dates.type):
        return read_times(dates, None, order, None)
    if pa.types.is_nested(dates.type):
        dates = pa.nulls(len(dates))
    distinct = cells.present(dates.cast(pa.string())).dictionary_encode(null_encoding="encode")
    rows = distinct.indices.to_numpy()
    days = _from_spellings(distinct.dictionary, order)
    return Times(*(values[rows] for values in vars(days).values()))
