"""What is remembered of the stations that send fixes, from one piece of input to the next."""

from collections.abc import Iterable

import numpy as np

from trackbeam.arrays import Mask
from trackbeam.errors import Warned
from trackbeam.formats.asterix import uaps
from trackbeam.formats.asterix.fields import Fields
from trackbeam.formats.asterix.selection import kind_of
from trackbeam.formats.asterix.texts import encoded


class Senders:
    """A sender is one category of one SAC/SIC. `state` is from `to_list`."""

    def __init__(self, state: Iterable[list[int]] = ()) -> None:
        # Whether its last position was in degrees, by its SAC/SIC and category.
        self._in_degrees = {(sensor, category): bool(was) for sensor, category, was in state}

    def to_list(self) -> list[list[int]]:
        return [[*sender, int(was)] for sender, was in self._in_degrees.items()]

    def are_in_degrees(self, fixes: Fields, has_degrees: Mask, has_position: Mask) -> Mask:
        """Which fixes are in degrees. One with no position is like its sender's last.

        Fixes on the Earth and in a plane are different tracks, and a bare end must find its own.
        """
        keys = fixes.column(uaps.SENSOR) << 8 | fixes.column(uaps.CATEGORY)
        found = has_degrees.copy()
        for key in encoded(keys).dictionary.to_pylist():
            sender, rows = (key >> 8, key & 255), np.flatnonzero(keys == key)
            if not has_position[rows].all():
                known = np.append(self._in_degrees.get(sender, True), has_degrees[rows])
                latest = np.maximum.accumulate(np.arange(1, len(known)) * has_position[rows])
                found[rows] = known[latest]
            self._in_degrees[sender] = bool(found[rows[-1]])
        return found

    def warnings(self) -> tuple[str, ...]:
        """One for each SAC/SIC whose categories are taken for one sensor."""
        categories: dict[int, list[int]] = {}
        for sensor, category in sorted(self._in_degrees):
            categories.setdefault(sensor, []).append(category)
        return tuple(
            Warned(
                f"{' and '.join(f'CAT{each:03}' for each in own)} come from one SAC/SIC, "
                f"{uaps.sensor_id(sensor)}, so they are taken for one sensor; "
                f"--read {','.join(map(kind_of, own))} keeps them apart."
            )
            for sensor, own in categories.items()
            if len(own) > 1 and sensor != uaps.ABSENT
        )
