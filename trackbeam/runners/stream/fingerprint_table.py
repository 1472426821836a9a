"""The memory of repeats, as a table of the checkpoint. It commits with the queue's positions."""

import sqlite3
from collections.abc import Iterator

import numpy as np

from trackbeam.live.repeats import STORED_FINGERPRINT, Fingerprints

# A row grows to half a page. Otherwise a slow feed would leave a row for every detection.
_ROW_BYTES = 2048


class FingerprintTable:
    """A `FingerprintLog`, with a row for each run of fingerprints."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._execute = database.execute
        self._last_row = 0, b""

    def append(self, first: int, fingerprints: Fingerprints) -> None:
        start, content = self._last_row
        if not 0 < len(content) <= _ROW_BYTES - fingerprints.nbytes:
            start, content = first, b""
        self._last_row = start, content + fingerprints.astype(STORED_FINGERPRINT).tobytes()
        self._execute("REPLACE INTO fingerprints VALUES (?, ?)", self._last_row)

    def forget(self, before: int) -> None:
        self._execute(
            "DELETE FROM fingerprints "
            "WHERE first < (SELECT max(first) FROM fingerprints WHERE first <= ?)",
            [before],
        )

    def read(self) -> Iterator[tuple[int, Fingerprints]]:
        for first, content in self._execute("SELECT * FROM fingerprints"):
            yield first, np.frombuffer(content, STORED_FINGERPRINT)
