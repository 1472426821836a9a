"""NMEA 0183 from ships' radars to detections. See docs/nmea.md.

`entries` takes each line apart, and `log` goes through them in order. Sentences about the ship go
to `own_ship`, which tracks the time and the ship's motion. `targets` uses those to give each target
sentence (TTM or TLL) a time and a position.
"""

from trackbeam.formats.nmea.log import Log, read_nmea
from trackbeam.formats.nmea.preview import Preview, preview_nmea
from trackbeam.formats.nmea.sentences import is_nmea_message, looks_like_nmea
from trackbeam.formats.nmea.targets import KEPT_FIELDS

__all__ = [
    "KEPT_FIELDS",
    "Log",
    "Preview",
    "is_nmea_message",
    "looks_like_nmea",
    "preview_nmea",
    "read_nmea",
]
