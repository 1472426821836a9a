"""Rows in time order as a file of CAT062 blocks, and what its reader should be told."""

from collections.abc import Iterable
from typing import BinaryIO

import pyarrow as pa

from trackbeam.formats import cat062
from trackbeam.output.picture import Picture
from trackbeam.schema.detections import squawk_among
from trackbeam.schema.estimates import SIMULATED

_RECORDS_AT_ONCE = 1 << 15  # Encoding needs some hundreds of bytes of memory for each.
_NO_FLAGS = (
    "These results do not record what the radar said of each plot. So simulated targets are not "
    "marked, emergency codes are sent as not validated, and no measured flight level is sent. "
    "A new job records all that."
)


def columns(picture: Picture) -> list[str]:
    return [*cat062.COLUMNS, *filter(None, [squawk_among(picture.columns)])]


def write(pieces: Iterable[pa.Table], file: BinaryIO, picture: Picture) -> list[str]:
    """Returns any notices."""
    numbers, fuse_by = cat062.TrackNumbers(), picture.results.settings().get("fuse_by")
    unreadable = 0
    for piece in pieces:
        unreadable += cat062.unreadable_squawks(piece)
        for start in range(0, len(piece), _RECORDS_AT_ONCE):
            file.write(cat062.encode(piece.slice(start, _RECORDS_AT_ONCE), numbers, fuse_by))
    notices = [] if picture.results.stores(picture.kind, SIMULATED) else [_NO_FLAGS]
    if unreadable:
        notices.append(
            f"{unreadable:,} squawks were left out, as they are not up to four digits from 0 to 7. "
            "If the column holds each code's value in decimal, the others were misread."
        )
    return notices
