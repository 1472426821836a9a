"""DTM sentences, which say that a receiver gives its positions in a datum other than WGS 84.

By IEC 61162-1, a position in the local datum is that in the reference datum plus the offset.
"""

import math
from typing import NamedTuple

from trackbeam.errors import Warned
from trackbeam.formats.nmea.navigation import signed_number
from trackbeam.formats.nmea.sentences import Sentence

NO_OFFSET = [0.0, 0.0]
# The satellite systems' own datums, which are within some metres of WGS 84.
_GLOBAL_DATUMS = ("W84", "WGS84", "W72", "S85", "P90", "PE90", "C00")
_LARGEST_OFFSET_MINUTES = 60.0  # The worst datums of remote islands are a few minutes out.


class Datum(NamedTuple):
    offset: list[float]  # Degrees north and east, to take off a position.
    notice: str | None = None


def read_datum(sentence: Sentence, equipment: str) -> Datum:
    fields = sentence.fields
    local, reference = fields[1].upper(), fields[8].upper() or "W84"
    north, east = signed_number(fields[3], fields[4], "NS"), signed_number(fields[5], fields[6])
    is_given = 0 < math.hypot(north, east) <= _LARGEST_OFFSET_MINUTES
    if local in ("W84", "WGS84") or (local in ("", *_GLOBAL_DATUMS) and not is_given):
        return Datum(NO_OFFSET)
    opening = f"{equipment} DTM says that positions are in the datum {local[:20]!r}"
    offset = [north / 60, east / 60] if is_given else NO_OFFSET
    if is_given and reference in _GLOBAL_DATUMS:
        return Datum(offset, f"{opening}. Its offset was taken off them, to give WGS 84.")
    return Datum(
        offset,
        Warned(
            f"{opening}, but not how far that is from WGS 84, so latitudes and longitudes may be "
            "hundreds of metres out. Set the receiver to WGS 84."
        ),
    )
