"""Finds the columns to pass over for having no values, so that they hide no better ones.

An export may have an empty `track_number` beside a full `icao24`, or empty ranges beside x and y.
The headers alone would choose the empty ones. Looking at values costs a pass over the file, so only
the columns whose being empty would change the choice, the "rivals", are looked at.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trackbeam.arrays import Mask
from trackbeam.config import Config
from trackbeam.formats.tables import cells
from trackbeam.formats.tables.headers import MAX_COLUMNS, unrepeated
from trackbeam.formats.tables.layout import OPTIONAL_ROLES, POSITIONS, Asked, Way
from trackbeam.formats.tables.vocabulary import headers_called, headers_for, ranked_headers

# One way to get a value, such as a position from x and y. It has, for each role that it needs, the
# headers that claim that role.
_Way = tuple[tuple[str, ...], ...]


@dataclass(frozen=True)
class Rivals:
    """The headers whose having no values would change a table's layout."""

    # A contest is the ways to get one value, such as the track id or the position, the best first.
    contests: tuple[tuple[_Way, ...], ...]
    optional: tuple[str, ...]  # Headers of optional roles that would need a unit or a choice.
    leaders: tuple[str, ...]  # The first choices. If all have values, the others do not matter.
    names: tuple[str, ...]  # Every rival.

    def ignored(self, is_empty: Callable[[str], bool]) -> frozenset[str]:
        """The headers to pass over: empty rivals, and their partners if another way has values."""
        if not any(map(is_empty, self.leaders)):
            return frozenset()
        empty = set(filter(is_empty, self.names))
        ignored = empty & set(self.optional)
        for ways in self.contests:
            full = [all(set(claims) - empty for claims in way) for way in ways]
            for way, is_full in zip(ways, full, strict=True):
                names = {name for claims in way for name in claims}
                ignored |= names & empty if is_full else names if any(full) else set()
        return frozenset(ignored)

    def ignored_in(self, tables: Iterable[pa.Table]) -> frozenset[str]:
        """As `ignored`, for a table in pieces. It stops reading once every leader has a value."""
        empty = set(self.names)
        for table in tables:
            empty = {name for name in empty if is_empty_column(table[name])}
            if empty.isdisjoint(self.leaders):
                break
        return self.ignored(empty.__contains__)


def find_rivals(names: Iterable[str], config: Config) -> Rivals:
    return _rivals(tuple(names), Asked.by(config))


@functools.lru_cache(maxsize=256)
def _rivals(names: tuple[str, ...], asked: Asked) -> Rivals:
    if len(names) > MAX_COLUMNS:  # Its layout will be refused.
        return Rivals((), (), (), ())
    chosen = dict(asked.columns)
    taken = {name for wanted in chosen.values() for name in headers_called(wanted, names)}
    free = [name for name in unrepeated(names) if name not in taken]
    positions = [pair for pair in POSITIONS if chosen.keys() & pair] or list(POSITIONS)
    measurements: list[Sequence[Way]] = [positions]
    if asked.fixes or asked.bearings:  # Each row takes its own way, so ways are no rivals.
        measurements = [[(role,)] for pair in POSITIONS for role in pair]
    contests, leaders = [], []
    for options in ([("track_id",)], [("time",)], *measurements, [("sensor_id",), ("sac", "sic")]):
        ranked = [[ranked_headers(r, free) for r in roles if r not in chosen] for roles in options]
        whole = [way for way in ranked if way and all(way)]
        ways = tuple(tuple(tuple(itertools.chain(*groups)) for groups in way) for way in whole)
        if len(ways) > 1 or any(len(claims) > 1 for way in ways for claims in way):
            contests.append(ways)
            leaders += [name for groups in whole[0] for name in groups[0]]
    optional = []
    for role in (role for role in OPTIONAL_ROLES if role not in chosen):
        best = headers_for(role, free)
        if len(best) > 1 or (best and not asked.unit(role, best[0])):
            optional += [name for group in ranked_headers(role, free) for name in group]
            leaders += best
    rivals = [name for ways in contests for way in ways for claims in way for name in claims]
    return Rivals(tuple(contests), tuple(optional), tuple(leaders), (*rivals, *optional))


def is_empty_column(column: pa.ChunkedArray) -> bool:
    parts: Sequence[pa.ChunkedArray] = (column[:64], column)  # The first few nearly always tell.
    return not any(are_filled(part).any() for part in parts)


def are_filled(column: pa.Array | pa.ChunkedArray) -> Mask:
    """Which cells hold something, be it readable or not."""
    try:
        values = cells.plain(column)
    except cells.ColumnTypeError:
        return np.ones(len(column), bool)
    if values.type == pa.string():
        values = cells.present(values)
    return ~cells.mask(pc.is_null(values, nan_is_null=True))


def is_empty_value(value: Any) -> bool:
    if isinstance(value, str):
        return not value.strip() or value.strip() in cells.NO_ID
    return value is None or (isinstance(value, float) and value != value)


def has_empty_value(values: list[Any]) -> bool:
    try:
        return any(map(is_empty_value, set(values)))
    except TypeError:  # Some cannot be hashed.
        return any(map(is_empty_value, values))
