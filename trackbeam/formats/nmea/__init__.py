"""NMEA 0183 from ships' radars to detections. See docs/nmea.md.

`log` follows the lines in order. It has `entries` take each apart, lets `own_ship`
learn the time and the ship's motion from them, and has `targets` place each TTM or TLL by those.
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
