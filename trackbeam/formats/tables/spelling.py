"""Learns from a file's values how it spells numbers, dates and ids.

Each class gathers the evidence on one question. `whole_file` calls its `add` with the first piece,
and with further pieces for as long as `is_open` says that the question is not settled.
"""

from collections import Counter, defaultdict

import pyarrow as pa

from trackbeam.config import Config
from trackbeam.formats.tables import cells, tshark
from trackbeam.formats.tables.columnar import ColumnarReader
from trackbeam.formats.tables.delimited import FLOAT_ID, DelimitedReader, tidied
from trackbeam.formats.tables.kept import Spellings
from trackbeam.formats.tables.layout import Layout
from trackbeam.formats.tables.pieces import TableReader
from trackbeam.formats.tables.problems import FlagError
from trackbeam.formats.tables.row_check import NUMBER_ROLES
from trackbeam.formats.tables.time_column import read_times
from trackbeam.schema.columns import MODEL_PREFIX
from trackbeam.times.spellings import date_orders

_ANGLES = ("azimuth", "elevation", "latitude", "longitude")


def _text(table: pa.Table, name: str) -> pa.Array | None:
    return cells.present(cells.plain(table[name])) if cells.is_text(table[name].type) else None


class KeptTypes:
    """The types that the --keep columns have in one file."""

    def __init__(self, reader: TableReader, layout: Layout, config: Config) -> None:
        self._types: dict[str, set[pa.DataType]] = defaultdict(set)
        self._spellings: dict[str, Spellings] = {}
        self._headers = dict(layout.kept)
        if isinstance(reader, ColumnarReader):
            self._types |= {n: {reader.schema.field(h).type} for n, h in layout.kept.items()}
            self._headers = {}
        elif isinstance(reader, DelimitedReader):
            self._spellings = {name: Spellings() for name in layout.kept}
        else:  # A JSON key may first come in any row.
            self._types |= {name: set() for name in layout.kept}
            self._headers = {name: layout.kept.get(name, name) for name in config.keep}
        self.names = list(self._headers.values())

    def add(self, table: pa.Table) -> None:
        for name, header in self._headers.items():
            if name in self._spellings:
                self._spellings[name].add(cells.plain(table[header]))
            elif table[header].type != pa.null():
                self._types[name].add(table[header].type)

    @property
    def is_open(self) -> bool:
        return not all(
            self._spellings[name].is_text
            if self._spellings
            else pa.string() in self._types.get(name, ())
            for name in self._headers
        )

    def types(self, mark: str) -> dict[str, set[pa.DataType]]:
        return self._types | {name: {seen.type(mark)} for name, seen in self._spellings.items()}


class DecimalMarks:
    """Each column's decimal mark: the one that its values show, or else that of the other columns.

    12,5 shows a decimal comma and 1,234.5 a point, but 1,234 could have either. If nothing settles
    such a value, `decide` asks for --decimal. The exception is 1.234 in a file that shows no mark
    and is not separated by semicolons, which is taken to have a decimal point.
    """

    def __init__(self, layout: Layout, config: Config, delimiter: str | None) -> None:
        roles = [role for role in (*NUMBER_ROLES, "time") if role in layout.roles]
        roles += [role for role in layout.roles if role.startswith(MODEL_PREFIX)]
        self._roles = {} if config.decimal else {layout.roles[role].name: role for role in roles}
        # A row can do without these, so they neither sway other columns nor stop a run.
        spares = {column.name: "height" for column in layout.spare_heights}
        if "height" in layout.roles and "elevation" in layout.roles:
            spares[layout.roles["elevation"].name] = "elevation"
        for role in ("position_sigma", "range_rate", "range_rate_sigma"):
            if role in layout.roles and layout.roles[role].is_extra:
                spares[layout.roles[role].name] = role
        self._spares = set(spares)
        self._roles |= {} if config.decimal else spares
        self._given, self._delimiter = config.decimal, delimiter
        self._shown: dict[str, Counter[str]] = {name: Counter() for name in self._roles}
        self._ambiguous: dict[str, str] = {}

    def add(self, table: pa.Table) -> None:
        for name, role in self._roles.items():
            if (text := _text(table, name)) is None:
                continue
            if tshark.is_field(name):  # tshark's commas separate values, so its mark is a point.
                self._shown[name]["."] += 1
                continue
            point, comma = (cells.are_numbers(text, mark) for mark in ".,")
            either = cells.matches(text, cells.AMBIGUOUS_NUMBER)
            if role in _ANGLES:  # No angle is in the thousands.
                has_comma = cells.matches(text, ",")
                point, comma = point & ~(either & has_comma), comma & ~(either & ~has_comma)
            elif either.any() and name not in self._spares:
                examples = text.filter(either)
                worst = examples.filter(cells.matches(examples, ",")).to_pylist()[:1]
                if "," not in self._ambiguous.get(name, ""):
                    self._ambiguous[name] = (worst or [examples[0].as_py()])[0]
            self._shown[name] += Counter({".": (point & ~comma).sum(), ",": (comma & ~point).sum()})

    @property
    def _shown_in_file(self) -> Counter[str]:
        return sum((n for name, n in self._shown.items() if name not in self._spares), Counter())

    @property
    def commonest(self) -> str:
        return self._given or max(".,", key=self._shown_in_file.__getitem__)

    @property
    def is_open(self) -> bool:
        may_be_comma = self._roles and self._delimiter not in (",", None)
        return bool(self._undecided() or (may_be_comma and not self._shown_in_file))

    def _undecided(self) -> list[str]:
        shown = self._shown_in_file
        return [
            name
            for name, example in self._ambiguous.items()
            if not self._shown[name]
            and (len(shown) > 1 or (not shown and ("," in example or self._delimiter == ";")))
        ]

    def decide(self, source: str) -> dict[str, str]:
        for name in self._undecided():
            raise FlagError(
                f"{source} has {self._ambiguous[name]!r} in column {name!r}, where the mark may "
                "be decimal or separate thousands: add --decimal . or --decimal ,",
                "decimal",
            )
        return {
            name: max(".,", key=shown.__getitem__) if shown else self.commonest
            for name, shown in self._shown.items()
            if shown or self._shown_in_file
        }


class DateOrders:
    """A date such as 13/02/2024 shows how to read the file's 01/02/2024."""

    def __init__(self, layout: Layout, config: Config) -> None:
        names = [layout.roles[role].name for role in ("time", "date") if role in layout.roles]
        self._names = [] if config.date_order else names
        self._given, self._time = config.date_order, layout.roles["time"]
        self._shown: set[str] = set()
        self._ambiguous: tuple[str, str] | None = None

    def add(self, table: pa.Table) -> None:
        for name in self._names:
            if (text := _text(table, name)) is None:
                continue
            shown, unsure = date_orders(text)
            if (shown or unsure) and (name == self._time.name or self._needs_date(table)):
                self._shown |= shown
                if unsure and not self._ambiguous:
                    self._ambiguous = name, unsure

    def _needs_date(self, table: pa.Table) -> bool:
        column = cells.plain(table[self._time.name])
        return any(read_times(column, self._time.unit, None, m).undated().any() for m in ".,")

    @property
    def is_open(self) -> bool:
        """Open while an ambiguous date has no proof of its order.

        It is also open if both orders are proved, as an ambiguous date would then be an error.
        """
        return len(self._shown) == (0 if self._ambiguous else 2)

    def decide(self, source: str) -> str | None:
        if len(self._shown) == 1:
            return next(iter(self._shown))
        if self._ambiguous:
            name, example = self._ambiguous
            raise FlagError(
                f"{source} has {example!r} in column {name!r}, which may have the day or the "
                "month first: add --date-order dmy or --date-order mdy.",
                "date_order",
            )
        return self._given


class FloatIds:
    """Id columns that a data frame wrote as floats throughout: 7.0 is then track 7."""

    def __init__(self, reader: TableReader, layout: Layout) -> None:
        self._layout = layout
        self.names = layout.ids if isinstance(reader, DelimitedReader) else []

    def add(self, table: pa.Table) -> None:
        ids = tidied(table.select(self.names), self._layout)
        self.names = [
            name
            for name in self.names
            if cells.matches(cells.plain(ids[name]).drop_null(), FLOAT_ID).all()
        ]

    @property
    def is_open(self) -> bool:
        return bool(self.names)
