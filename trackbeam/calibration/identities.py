"""The names by which a plot and a reference's target may be known for the same."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from trackbeam.arrays import Indices
from trackbeam.calibration.runs import expanded
from trackbeam.fusion.sightings import identities
from trackbeam.schema.detections import ADDRESS, CALLSIGN, KEPT_PREFIX, SQUAWK

KEPT_NAMES = ("mmsi", SQUAWK)  # Readers give these only to a job that keeps them.
# Many aircraft share these squawks at once, and a transponder without an address sends the last.
_NO_NAME = pa.array(["", "1000", "1200", "2000", "7000", "FFFFFF"])
_SHORT_CODE = r"^\d{1,4}$"


def names_in(table: pa.Table, fuse_by: str | None = None) -> dict[str, pa.Array]:
    """Each kind of name that some checked rows have, the surest first. Null is no name.

    Case, leading zeros and a track id's `address:` or `squawk:` do not count.
    """
    found = {}
    for kind in (ADDRESS, "mmsi", fuse_by or ADDRESS, "track_id", CALLSIGN, SQUAWK):
        columns = [name for name in (kind, KEPT_PREFIX + kind) if name in table.column_names]
        if columns and table[columns[0]].null_count < len(table):
            encoded = identities(table[columns[0]], kind).dictionary_encode()
            bare = pc.replace_substring_regex(encoded.dictionary, "^(ADDRESS:|SQUAWK:)?0*", "")
            found[kind] = pc.if_else(pc.is_in(bare, _NO_NAME), None, bare).take(encoded.indices)
    return found


class Directory:
    """Every name of each of a reference's targets.

    The kinds are pooled, as a log's track id may be an address, an MMSI, a callsign or a squawk.
    """

    def __init__(self, log: pa.Table, targets: Indices) -> None:
        kinds = names_in(log)
        names = pa.chunked_array(list(kinds.values()), pa.string())
        pairs = pa.table({"name": names, "target": np.tile(targets, len(kinds))}).drop_null()
        pairs = pairs.group_by(["name", "target"]).aggregate([])
        pairs = pairs.sort_by([("name", "ascending"), ("target", "ascending")])
        encoded = pairs["name"].combine_chunks().dictionary_encode()
        self._names, self._targets = encoded.dictionary, pairs["target"].to_numpy()
        self._starts = np.searchsorted(encoded.indices, np.arange(len(self._names) + 1))
        self.has_address = np.zeros(targets.max() + 1, bool)
        if ADDRESS in kinds:
            self.has_address[targets[np.asarray(kinds[ADDRESS].is_valid())]] = True

    def knows(self, names: pa.Array) -> np.ndarray:
        return np.asarray(pc.is_in(names, self._names))

    def look_up(self, names: pa.Array, groups: Indices) -> tuple[Indices, Indices]:
        """Each group, with each target that has a name of any of the group's rows."""
        codes = pc.index_in(names, self._names).fill_null(-1).to_numpy()
        groups, codes = np.divmod(
            np.unique((groups * len(self._names) + codes)[codes >= 0]), max(len(self._names), 1)
        )
        owners, entries = expanded(self._starts[codes], self._starts[codes + 1])
        return groups[owners], self._targets[entries]


def are_short_codes(names: pa.Array) -> bool:
    """Track numbers and squawks are so few that two unrelated lists have some in common."""
    return bool(pc.any(pc.match_substring_regex(names.unique(), _SHORT_CODE)).as_py())
