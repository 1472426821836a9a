"""The interface of every table reader: its headers, then its unchecked rows, a piece at a time."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from trackbeam.config import Config
from trackbeam.formats.tables.headers import find_layout
from trackbeam.formats.tables.layout import Layout
from trackbeam.schema.detections import rejected_rows

PIECE_ROWS = 250_000


class Broken(NamedTuple):
    """A line or message that cannot be taken apart into values."""

    place: int
    message: str
    raw: str


@dataclass
class Piece:
    table: pa.Table
    places: np.ndarray  # Where each row is in its file, such as its line number.
    broken: list[Broken] = field(default_factory=list)
    passed_over: Counter[str] = field(default_factory=Counter)
    # By header, the rows whose text was too long for any use, and so has been cut short.
    cut: dict[str, np.ndarray] = field(default_factory=dict)


class TableReader(ABC):
    """One pass over an open file."""

    description: str
    names: Sequence[str]

    def visible_names(self, config: Config) -> Sequence[str]:
        """The names that may get a role. Nested names are included only where they are needed."""
        return self.names

    def layout(self, config: Config, ignored: frozenset[str] = frozenset()) -> Layout:
        return find_layout(self.visible_names(config), config, ignored)

    @abstractmethod
    def pieces(self, names: Sequence[str], rows: int = PIECE_ROWS) -> Iterator[Piece]:
        """Reads these columns, in pieces of up to about `rows` rows."""


def rejected_whole(broken: Sequence[Broken], source: str) -> pa.Table:
    columns = {name: [getattr(each, name) for each in broken] for name in Broken._fields}
    return rejected_rows(len(broken), {**columns, "reason": "invalid", "source": source})
