"""What one sentence says of the radar's own ship: the time, its position, velocity and heading.

A ship has several instruments that may say the same thing. Each value comes with a rank, and the
lowest rank is the most trusted. Field numbers are those of IEC 61162-1.
"""

import datetime as dt
import functools
import math
from typing import NamedTuple

from trackbeam.formats.nmea.sentences import Sentence, degrees, number
from trackbeam.times.dates import DateError, day_number
from trackbeam.times.numbers import read_hhmmss
from trackbeam.times.units import DAY_SECONDS, EPOCH_DAY

METRES = {"K": 1000.0, "N": 1852.0, "S": 1609.344}  # In a kilometre, nautical mile and mile.
# The ranks of velocities: from RMC or VTG, from OSD over the ground, from successive fixes, from
# OSD through the water, and found by `preview` further on in the log.
OF_RECEIVER, OVER_GROUND, FROM_FIXES, THROUGH_WATER, FORESEEN = range(5)

_TIME_FIELDS = {"RMC": 1, "ZDA": 1, "GGA": 1, "GNS": 1, "GLL": 5}
_LATITUDE_FIELDS = {"RMC": 3, "GGA": 2, "GNS": 2, "GLL": 1}
_VARIATION_FIELDS = {"HDG": 4, "RMC": 10, "HVM": 1, "HVD": 1}
_NOT_MEASURED = set("NSME")  # Mode indicators: no fix, simulated, manual and estimated.
_GGA_NOT_MEASURED = ("", "0", "6", "7", "8")  # Blank, no fix, estimated, manual, simulated.
_YEARS = range(1981, 2200)  # A receiver that has just been switched on says 1980, GPS's epoch.
_STILL_MPS = 0.5  # A receiver may leave the course out below about a knot.
# Metres by which a good fix may be out. One with no time, or in hundredths of a minute or coarser,
# may seem far more so.
_FINE_SLACK, _COARSE_SLACK = 100.0, 300.0
# The ranks of headings. A gyro is best. A speed log is worst, as it may send 000 for unknown.
_HEADING_RANKS = {"HDT": 0, "THS": 0, "OSD": 1, "HDG": 2, "HDM": 3, "VHW": 4}


class Ranked(NamedTuple):
    rank: int
    value: list[float]


def is_void(sentence: Sentence) -> bool:
    """Whether it says that its receiver has no fix, or that its values are simulated."""
    kind, fields = sentence.kind, sentence.fields
    if kind == "RMC":
        return fields[2] == "V" or fields[12] in _NOT_MEASURED
    if kind == "GLL":
        return fields[6] == "V" or fields[7] in _NOT_MEASURED
    if kind == "GGA":
        return fields[6] in _GGA_NOT_MEASURED
    if kind == "GNS":  # It has a mode for each satellite system.
        return set(fields[6]) <= _NOT_MEASURED
    if kind == "VTG":
        return fields[9] in _NOT_MEASURED
    return kind == "THS" and fields[2] in ("V", "S")


def is_from_receiver(sentence: Sentence) -> bool:
    """Whether it is of a kind that has a position and says if that is a fix."""
    return sentence.kind in _LATITUDE_FIELDS


def told_time_of_day(sentence: Sentence) -> float:
    at = _TIME_FIELDS.get(sentence.kind)
    return math.nan if at is None else read_hhmmss(sentence.fields[at])


def told_time(sentence: Sentence) -> float:
    """Unix seconds if it has a date, else seconds of the day, or NaN."""
    seconds, date = told_time_of_day(sentence), told_date(sentence)
    if date is None:
        return seconds
    return seconds + (date - EPOCH_DAY).days * DAY_SECONDS if date.year in _YEARS else math.nan


def date_fields(sentence: Sentence) -> tuple[str, ...]:
    """The day, the month and the year as they are written; nothing if it has no date."""
    fields = sentence.fields
    if sentence.kind == "RMC" and len(fields[9]) == 6:
        return fields[9][:2], fields[9][2:4], fields[9][4:]
    return tuple(fields[2:5]) if sentence.kind == "ZDA" else ()


def told_date(sentence: Sentence) -> dt.date | None:
    return _date_of(parts) if (parts := date_fields(sentence)) else None


@functools.lru_cache(maxsize=16)  # A log repeats its date every second.
def _date_of(parts: tuple[str, ...]) -> dt.date | None:
    try:
        return EPOCH_DAY + dt.timedelta(day_number("/".join(parts), "dmy"))
    except DateError:
        return None


def position(sentence: Sentence) -> Ranked | None:
    """Latitude and longitude. GLL ranks last, as it is often a coarser copy from a plotter."""
    if (at := _LATITUDE_FIELDS.get(sentence.kind)) is None:
        return None
    place = degrees(sentence.fields[at : at + 4])
    return Ranked(int(sentence.kind == "GLL"), place) if place and any(place) else None


def position_slack(sentence: Sentence, has_time: bool) -> float:
    """Metres by which a sentence's position may differ from the ship's, and be sound."""
    decimals = sentence.fields[_LATITUDE_FIELDS[sentence.kind]].partition(".")[2]
    return _FINE_SLACK if has_time and len(decimals) > 2 else _COARSE_SLACK


def velocity(sentence: Sentence) -> Ranked | None:
    """Metres a second east and north."""
    kind, fields = sentence.kind, sentence.fields
    rank, found = OF_RECEIVER, None
    if kind == "RMC":
        found = _vector(fields[8], fields[7], "N")
    elif kind == "VTG" and fields[2] in ("T", ""):
        found = _vector(fields[1], fields[5], "N") or _vector(fields[1], fields[7], "K")
    elif kind == "VTG":  # Its first form had no letters between the values.
        found = _vector(fields[1], fields[3], "N")
    elif kind == "OSD" and (found := _vector(fields[3], fields[5], fields[9])):
        # The speed's reference: bottom track, positioning system or radar; else water or manual.
        rank = OVER_GROUND if fields[6] in ("B", "P", "R") else THROUGH_WATER
        if rank == THROUGH_WATER and (current := _vector(fields[7], fields[8], fields[9])):
            found = [found[0] + current[0], found[1] + current[1]]
    return Ranked(rank, found) if found else None


def heading(sentence: Sentence, known_variation: float) -> Ranked | None:
    """Degrees true, and then `known_variation` if that was used to make a magnetic heading true."""
    kind, fields = sentence.kind, sentence.fields
    rank = _HEADING_RANKS.get(kind)
    if rank is None or (kind == "OSD" and fields[2] != "A"):
        return None
    true, magnetic = number(fields[1]), math.nan
    if kind == "HDG":  # The compass's reading, to which its deviation is added.
        magnetic = true + (signed_number(*fields[2:4]) if fields[2] and fields[3] else 0.0)
        true = magnetic + signed_number(*fields[4:6])
    elif kind == "HDM":
        true, magnetic = math.nan, true
    elif kind == "VHW":
        magnetic = number(fields[3])
    if math.isfinite(true):
        return Ranked(rank, [true])
    true = magnetic + known_variation
    return Ranked(rank, [true, known_variation]) if math.isfinite(true) else None


def variation(sentence: Sentence) -> Ranked | None:
    """Degrees by which magnetic north is east of true north.

    Zero ranks last, because a receiver with no model of the Earth's field may send that.
    """
    kind, fields = sentence.kind, sentence.fields
    rank, angle = 0, math.nan
    if (at := _VARIATION_FIELDS.get(kind)) and fields[at]:
        angle = signed_number(*fields[at : at + 2])
    elif kind == "VTG" and fields[2:5:2] == ["T", "M"] and number(fields[3]):
        rank, angle = 1, (number(fields[1]) - number(fields[3]) + 180) % 360 - 180
    return Ranked(rank if angle else 2, [angle]) if abs(angle) <= 180 else None


def signed_number(field: str, side: str, sides: str = "EW") -> float:
    """A number whose sign is a letter, such as 12.5,W. NaN if either is missing, unless it is 0."""
    value = number(field)
    return value and value * {sides[0]: 1.0, sides[1]: -1.0}.get(side, math.nan)


def speed_through_water(sentence: Sentence) -> float:
    """Metres a second by a speed log, or NaN. It shows that the ship moves, but not where to."""
    return number(sentence.fields[5]) * METRES["N"] / 3600 if sentence.kind == "VHW" else math.nan


def _vector(course: str, speed: str, unit: str) -> list[float] | None:
    size = number(speed) * METRES.get(unit, math.nan) / 3600
    angle = math.radians(number(course))
    if not math.isfinite(angle):
        return [0.0, 0.0] if size < _STILL_MPS else None
    # Some receivers send 999.9 knots for "unknown".
    return [size * math.sin(angle), size * math.cos(angle)] if abs(size) < 500 else None
