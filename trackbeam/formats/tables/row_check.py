"""Reads a table's columns by role, and records what is wrong with which rows.

Columns are read whole, and a bad value raises no error. Instead `RowCheck.blame` records a mask of
rows with a complaint, such as "is negative". At the end, `sort_out` rejects each blamed row with a
message made from its first complaint: "range_m is -5, which is negative."
"""

import functools
import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trackbeam.arrays import Floats
from trackbeam.config import AZIMUTH_SIGMA_LIMITS, RANGE_SIGMA_LIMITS, Config
from trackbeam.errors import TrackbeamError, Warned
from trackbeam.formats.tables import cells, lengths, tshark
from trackbeam.formats.tables.kept import unencoded
from trackbeam.formats.tables.layout import Column, Layout
from trackbeam.formats.tables.time_column import apply_dates, read_times
from trackbeam.formats.tables.vocabulary import SCALES, stated_zone, unit_pattern
from trackbeam.schema.columns import nan_as_null
from trackbeam.schema.detections import KEPT_PREFIX, TIMESTAMP, rejected_rows
from trackbeam.schema.python_values import for_json, python_values
from trackbeam.times.instants import Fault, Kind, to_utc, utc_offsets
from trackbeam.times.numbers import refuse_coarse_floats
from trackbeam.times.times_of_day import NO_TIME, DayClock
from trackbeam.times.units import SECOND

_FARTHEST = 1e9  # Metres.
_FASTEST = 1e6  # Metres a second.
_LARGEST = float(np.finfo(np.float64).max)
# Role -> its unit once checked, its limits, and whether a row may lack it.
NUMBER_ROLES = {
    "range": ("m", 0.0, _FARTHEST, False),
    "azimuth": ("deg", -_LARGEST, _LARGEST, False),
    "x": ("m", -_FARTHEST, _FARTHEST, False),
    "y": ("m", -_FARTHEST, _FARTHEST, False),
    "latitude": ("deg", -90.0, 90.0, False),
    "longitude": ("deg", -180.0, 360.0, False),
    "ship_latitude": ("deg", -90.0, 90.0, True),
    "ship_longitude": ("deg", -180.0, 180.0, True),
    "height": ("m", -_FARTHEST, _FARTHEST, True),
    "elevation": ("deg", -90.0, 90.0, True),
    "sensor_x": ("m", -_FARTHEST, _FARTHEST, False),
    "sensor_y": ("m", -_FARTHEST, _FARTHEST, False),
    "range_sigma": ("m", *RANGE_SIGMA_LIMITS, True),
    "azimuth_sigma": ("deg", *AZIMUTH_SIGMA_LIMITS, True),
    "position_sigma": ("m", *RANGE_SIGMA_LIMITS, True),
    "range_rate": ("mps", -_FASTEST, _FASTEST, True),
    "range_rate_sigma": ("mps", RANGE_SIGMA_LIMITS[0], _FASTEST, True),
}
WHOLE_ROW = ""  # In place of a header, for a complaint that is a sentence of its own.
NO_TRACK_ID = "stands for no track id"
_NO_NUMBER = "is not a number"
TOO_LONG = (lengths.LONG_NAME, lengths.LONG_KEPT)
_FIRST_COMPLAINTS = (*TOO_LONG, tshark.SEVERAL_VALUES)  # These explain a row's other faults.


class RowCheck:
    def __init__(
        self,
        table: pa.Table,
        layout: Layout,
        config: Config,
        source: str,
        decimals: Mapping[str, str],
    ) -> None:
        self.table, self.layout, self.config = table, layout, config
        self._source, self._decimals = source, decimals
        self.faults: list[tuple[np.ndarray, str, str]] = []  # Rows, header and complaint.
        self.notices = list(layout.notices)
        self._numbers_read: dict[str, Floats] = {}

    def blame(self, rows: np.ndarray | None, header: str, complaint: str) -> None:
        if rows is not None and rows.any():
            self.faults.append((rows, header, complaint))

    def excuse(self, rows: np.ndarray, role: str, of_everything: bool = False) -> None:
        """Withdraws the complaint that these rows have no number for a role, or every complaint."""
        header = self.layout.roles[role].name
        faults, self.faults = self.faults, []
        for blamed, name, complaint in faults:
            is_excused = name == header and (of_everything or complaint == _NO_NUMBER)
            self.blame(blamed & ~rows if is_excused else blamed, name, complaint)

    def ids(self, role: str) -> pa.Array:
        header = self.layout.roles[role].name
        ids, inexact = self.read(role, cells.read_ids)
        self.blame(inexact, header, "is too large a float to be an exact id")
        return self.limited(ids, header)

    def limited(self, names: pa.Array, header: str) -> pa.Array:
        too_long = lengths.long_names(names)
        self.blame(too_long, header, lengths.LONG_NAME)
        return names if too_long is None else lengths.cut_names(names, too_long)

    def times(self, sensors: pa.Array | None, clock: DayClock | None) -> pa.Array:
        config, roles = self.config, self.layout.roles
        name, unit = roles["time"].name, roles["time"].unit
        mark = self.decimal(name)
        column = self.read("time", lambda column: column)
        refuse_coarse_floats(column, unit, f"Column {name!r} of {self._source}")
        zone = stated_zone(name) or config.time_zone
        times = self.read("time", lambda _: read_times(column, unit, config.date_order, mark, zone))
        dates = self.read("date", lambda column: column) if "date" in roles else None
        dated = np.zeros(len(self.table), bool) if dates is None else times.faults == 0
        apply_dates(times, dates, config)
        if (of_day := times.of_kind(Kind.TIME_OF_DAY)).any():
            clock = clock or DayClock(config.date)
            seconds = np.where(of_day, times.micros / SECOND, np.nan)
            offsets = functools.partial(utc_offsets, times.offsets, zone)
            placed = clock.timestamps(seconds, sensors, self._source, utc_offsets=offsets)
            times.micros[of_day] = placed[of_day]
            times.fail(of_day & (placed == NO_TIME), Fault.UNREADABLE)
            self.notices += clock.take_notices()
        to_utc(times, zone)
        if not times.faults.any():
            return pa.array(times.micros, TIMESTAMP)
        for fault in map(Fault, np.unique(times.faults[times.faults > 0]).tolist()):
            rows, complaint = times.faults == fault, fault.complaint
            if dates is not None and fault in (Fault.DATE_ORDER, Fault.BAD_DATE):
                self.blame(rows & dated, roles["date"].name, complaint)
            self.blame(rows, name, complaint)
        return pa.array(times.micros, TIMESTAMP, mask=times.faults > 0)

    def numbers(self, role: str) -> Floats:
        """In metres, degrees or m/s, with NaN where there is none."""
        if role not in self._numbers_read:
            column = self.layout.roles[role]
            self._numbers_read[role], faults = self.read(
                role, lambda _: self._numbers(role, column)
            )
            for rows, complaint in faults:
                self.blame(rows, column.name, complaint)
        return self._numbers_read[role]

    def extra_numbers(self, role: str, column: Column) -> tuple[Floats, np.ndarray]:
        """As `numbers`, but a bad value becomes NaN and rejects no row. Also gives their mask."""
        try:
            values, faults = self._numbers(role, column)
        except cells.ColumnTypeError:
            return np.full(len(self.table), np.nan), cells.mask(self.table[column.name].is_valid())
        bad = np.zeros(len(values), bool)
        for rows, _ in faults:
            bad |= rows
        return np.where(bad, np.nan, values), bad

    def _numbers(self, role: str, column: Column) -> tuple[Floats, list[tuple[np.ndarray, str]]]:
        checked_unit, low, high, optional = NUMBER_ROLES[role]
        mark, unit = self.decimal(column.name), str(column.unit)
        stored, faults = cells.plain(self.table[column.name]), []
        values, unreadable = cells.read_numbers(stored, mark)
        if unreadable is not None and unreadable.any():  # Cells may repeat their column's unit.
            text = pc.replace_substring_regex(
                cells.present(stored), unit_pattern(role, unit), r"\1"
            )
            values, unreadable = cells.read_numbers(text, mark)
            if unreadable is not None:
                other = unreadable & cells.are_numbers(text, "." if mark == "," else ",")
                faults += [
                    (cells.matches(text, tshark.SEVERAL_NUMBERS), tshark.SEVERAL_VALUES),
                    (other, f"is not a number with {mark or '.'!r} as its --decimal mark"),
                    (unreadable, _NO_NUMBER),
                ]
        with np.errstate(over="ignore", invalid="ignore"):
            if SCALES[unit] != 1:
                values = values * SCALES[unit]
            if role == "azimuth" and self.config.azimuth_from == "east":
                values = np.where(np.isinf(values), values, (90 - values) % 360)
        if not len(values) or low <= values.min() <= values.max() <= high:
            return values, []
        outside = f"is outside {low:g} to {high:g} {checked_unit}"
        return values, [
            *faults,
            (np.isnan(values) & (not optional), _NO_NUMBER),
            (np.isinf(values), "is not finite"),
            ((values < 0) & (low == 0), "is negative"),
            ((values < low) | (values > high), outside),
        ]

    def refuse_several_values(self) -> None:
        """Blames tshark's cells with a comma: there 4,890 is two plots' values, not one number."""
        for name in (column.name for column in self.layout.roles.values()):
            if tshark.is_field(name) and self.config.decimal != ",":
                column = self.table[name]
                if column.type == pa.string():
                    self.blame(cells.matches(cells.plain(column), ","), name, tshark.SEVERAL_VALUES)
        if any(complaint == tshark.SEVERAL_VALUES for _, _, complaint in self.faults):
            self.notices.append(
                Warned(f"Rows with several values in a cell were rejected: {tshark.ADVICE}.")
            )

    def sort_out(self, checked: pa.Table) -> tuple[pa.Table, pa.Table]:
        """The good rows, and the others with the first fault of each."""
        faults = sorted(self.faults, key=lambda fault: fault[2] not in _FIRST_COMPLAINTS)
        first = np.full(len(checked), -1, np.int16)
        for number, (rows, _, _) in reversed(list(enumerate(faults))):
            first[rows] = number
        bad = np.flatnonzero(first >= 0)
        names = self.layout.used
        columns = (_as_read(self.table[name], bad) for name in names)
        originals = [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]
        reasons, messages, raw = [], [], []
        for number, original in zip(first[bad].tolist(), originals, strict=True):
            _, name, complaint = faults[number]
            shown = lengths.cut_values(original) if complaint in TOO_LONG else original
            reasons.append("no_track_id" if complaint == NO_TRACK_ID else "invalid")
            if name == WHOLE_ROW:
                messages.append(complaint)
            else:
                messages.append(_sentence(name.removeprefix(KEPT_PREFIX), shown[name], complaint))
            raw.append(_to_json(shown))
        values = checked.take(bad)
        rejected = {name: values[name] for name in values.schema.names}
        for name in ("range_m", "azimuth_deg"):
            rejected[name] = nan_as_null(values[name].to_numpy())
        rejected |= {"reason": reasons, "message": messages, "raw": raw}
        return checked.filter(first < 0), rejected_rows(len(bad), rejected)

    def decimal(self, header: str) -> str | None:
        return self.config.decimal or self._decimals.get(header)

    def read(self, role: str, read: Callable[[pa.Array], Any]) -> Any:
        name = self.layout.roles[role].name
        try:
            return read(cells.plain(self.table[name]))
        except cells.ColumnTypeError:
            raise TrackbeamError(
                f"Column {name!r} of {self._source} holds {self.table[name].type} values, "
                f"which cannot be read as the {role}."
            ) from None


_to_json = json.JSONEncoder(default=for_json, ensure_ascii=False).encode


def _as_read(column: pa.ChunkedArray, rows: np.ndarray) -> list[Any]:
    values = unencoded(column).take(rows)
    if pa.types.is_temporal(values.type):  # Python's own types hold a narrower range.
        return pc.cast(values, pa.string()).to_pylist()
    if pa.types.is_floating(values.type):  # JSON has no NaN or infinity.
        return [v if v is None or v - v == 0 else str(v) for v in values.to_pylist()]
    return python_values(values)


def _sentence(name: str, value: Any, complaint: str) -> str:
    if value is None or not str(value).strip():
        return f"{name} is missing."
    return f"{name} is {repr(value[:80]) if isinstance(value, str) else value}, which {complaint}."
