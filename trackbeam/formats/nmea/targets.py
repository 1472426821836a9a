"""TTM sentences, a radar's tracked targets, to checked detections and rejected rows."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from trackbeam.config import Config
from trackbeam.errors import Warned
from trackbeam.formats.nmea.own_ship import HEADING_LIFE, OwnShip, told_time
from trackbeam.formats.nmea.sentences import (
    Sentence,
    is_content,
    is_remnant,
    number,
    sentences,
    time_of_day,
)
from trackbeam.formats.reports import check_reports
from trackbeam.formats.schema import TIMESTAMP, Mark, Reading, rejected_rows
from trackbeam.formats.tables.decoding import Text
from trackbeam.times.times_of_day import DATED, NO_TIME, DayClock

KEPT_FIELDS = pa.schema([("callsign", pa.string()), ("target_status", pa.string())])

_NUMBER, _DISTANCE, _BEARING, _REFERENCE, _UNIT, _NAME, _STATUS, _TIME = 1, 2, 3, 4, 10, 11, 12, 14
_METRES = {"K": 1000.0, "N": 1852.0, "S": 1609.344}
_STATUSES = {"L": "lost", "Q": "acquiring", "T": "tracking"}
_ESCAPED = re.compile(r"\^([0-9A-F]{2})")
_OTHER_TARGETS = {
    "VDM": " (AIS)",
    "VDO": " (AIS)",
    "TLL": " (target positions)",
    "TTD": " (packed targets)",
}
_RAW_CHARACTERS = 1024
_MOVING = (
    "The radar of {source} is on a ship under way, so positions and velocities are relative to "
    "that ship."
)


class _Target(NamedTuple):
    place: int
    sensor_id: str
    track_id: str | None
    time_of_day: float
    moment: float
    range_m: float
    azimuth_deg: float
    callsign: str | None
    target_status: str | None
    fault: str


def read_nmea(
    text: Text, source: str, config: Config, clock: DayClock, ship: OwnShip
) -> Iterator[Reading]:
    """`place` is a line's number. Files of one log share their `clock` and `ship`."""
    log, told = _Log(config, ship), False
    for first, block in text.blocks():
        lines = block.decode().split("\n")
        if first == 1:
            log.look_ahead_for_date(lines)
        targets, damage, passed_over = log.read(lines, first)
        reading = _checked(targets, source, config, clock) if targets else Reading()
        if damage:
            places, messages, raw = zip(*damage, strict=True)
            columns = {"place": places, "message": messages, "raw": raw}
            damaged = rejected_rows(len(damage), {**columns, "reason": "damaged", "source": source})
            reading.rejected = pa.concat_tables([reading.rejected, damaged])
        reading.passed_over, reading.notices = passed_over, clock.take_notices()
        if ship.is_under_way and targets and not told:
            notice, told = _MOVING.format(source=source), True
            wrong = Warned(f"{notice} Latitudes and longitudes from a fixed --site are wrong.")
            reading.notices += (wrong if config.has_site else notice,)
        yield reading


class _Log:
    def __init__(self, config: Config, ship: OwnShip) -> None:
        self._config, self._ship = config, ship
        self._summed: set[str] = set()  # The kinds of sentence that come with checksums.

    def look_ahead_for_date(self, lines: list[str]) -> None:
        """Targets may come before the first sentence that has a date."""
        sound = (each for line in lines for each in sentences(line) if each.is_sound is not False)
        times = (told_time(sentence, self._config) for sentence in sound)
        self._ship.moment = next((time for time in times if time >= DATED), self._ship.moment)

    def read(
        self, lines: list[str], first: int
    ) -> tuple[list[_Target], list[tuple[int, str, str]], Counter[str]]:
        targets, damage = [], []
        passed_over: Counter[str] = Counter()
        for place, line in enumerate(lines, first):
            if not is_content(line):
                continue
            found, raw = list(sentences(line)), line[:_RAW_CHARACTERS]
            if is_remnant(found[0].before.partition("\\")[0] if found else line):
                damage.append((place, f"Line {place} has only a part of a sentence.", raw))
            elif not found:
                passed_over["lines of other text"] += 1
            for sentence in found:
                kind = sentence.kind
                if fault := self._damage(sentence):
                    damage.append((place, f"The {kind} sentence on line {place} {fault}.", raw))
                    continue
                self._ship.follow(sentence, self._config)
                if kind == "TTM":
                    targets.append(self._target(sentence, place))
                else:
                    passed_over[f"NMEA {kind} sentences{_OTHER_TARGETS.get(kind, '')}"] += 1
        return targets, damage, passed_over

    def _damage(self, sentence: Sentence) -> str | None:
        address = sentence.fields[0]
        if sentence.is_sound:
            self._summed.add(address)
        elif sentence.is_sound is False:
            return "does not match its checksum"
        elif address in self._summed:
            return "is cut short: unlike those before it, it has no checksum"
        return None

    def _target(self, sentence: Sentence, place: int) -> _Target:
        fields, ship, faults = sentence.fields, self._ship, []
        seconds = time_of_day(fields[_TIME]) if fields[_TIME] else ship.time_of_day
        if fields[_TIME]:
            ship.tell_time(seconds, fields[0])
        if math.isnan(seconds):
            faults.append(
                f"The time is {fields[_TIME]!r}, which is not hhmmss."
                if fields[_TIME]
                else "The sentence has no time, and nor has its line or any sentence before it."
            )
        distance, bearing = number(fields[_DISTANCE]), number(fields[_BEARING])
        if not (0 <= distance < 1e5 and abs(bearing) <= 360):
            distance = math.nan
            faults.append(
                f"{fields[_DISTANCE]!r} and {fields[_BEARING]!r} are not a distance and a bearing."
            )
        if fields[_UNIT] not in _METRES:
            faults.append(f"The distance's unit is {fields[_UNIT]!r}, not K, N or S.")
        if fields[_REFERENCE] == "R":
            bearing = (bearing + ship.heading) % 360
            if math.isnan(ship.heading):
                faults.append(
                    "The bearing is relative, and no HDT, THS, OSD, VHW or HDG sentence gave the "
                    f"ship's true heading in the {HEADING_LIFE:g} s before it."
                )
        elif fields[_REFERENCE] != "T":
            bearing = math.nan
            faults.append(f"The bearing is marked {fields[_REFERENCE]!r}, not T (true) or R.")
        return _Target(
            place,
            sentence.source,
            fields[_NUMBER] or None,
            seconds,
            ship.moment,
            distance * _METRES.get(fields[_UNIT], math.nan),
            bearing,
            _ESCAPED.sub(lambda code: chr(int(code[1], 16)), fields[_NAME]) or None,
            _STATUSES.get(fields[_STATUS]),
            faults[0] if faults else "The sentence has no target number.",
        )


def _checked(targets: list[_Target], source: str, config: Config, clock: DayClock) -> Reading:
    columns = dict(zip(_Target._fields, zip(*targets, strict=True), strict=True))
    texts = {
        name: pa.array(columns[name], pa.string())
        for name in ("sensor_id", "track_id", *KEPT_FIELDS.names)
    }
    seconds, moments = np.array(columns["time_of_day"]), np.array(columns["moment"])
    micros = clock.recorded(seconds, moments, texts["sensor_id"], source, config.date is None)
    table = pa.table(
        {
            "track_id": texts["track_id"],
            "sensor_id": texts["sensor_id"],
            "time": pa.array(micros, TIMESTAMP, mask=micros == NO_TIME),
            "range_m": np.array(columns["range_m"]),
            "azimuth_deg": np.array(columns["azimuth_deg"]),
        }
    )
    is_lost = np.array([target.target_status == "lost" for target in targets])
    return check_reports(
        table,
        is_lost * np.uint8(Mark.ENDS_TRACK | Mark.NO_DETECTION),
        texts["callsign"],
        {name: texts[name] for name in config.keep if name in KEPT_FIELDS.names},
        np.array(columns["place"]),
        source,
        config,
        lambda row, _: targets[row].fault,
    )
