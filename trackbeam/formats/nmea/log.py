"""Follows the lines of an NMEA log, or the messages of a live feed, in the order that they came."""

import copy
import dataclasses
import datetime as dt
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pyarrow as pa

from trackbeam.config import Config, Site
from trackbeam.errors import TrackbeamError, Warned
from trackbeam.formats.nmea.own_ship import MOTION_LIFE, UNDER_WAY_MPS, OwnShip
from trackbeam.formats.nmea.sentences import Sentence, is_content, is_remnant, sentences
from trackbeam.formats.nmea.tags import Tags, read_tags
from trackbeam.formats.nmea.targets import NUMBER, Target, check_targets, read_target
from trackbeam.formats.schema import Reading, rejected_rows
from trackbeam.formats.tables.decoding import Text
from trackbeam.times.stamps import Stamps
from trackbeam.times.times_of_day import DATED, DayClock
from trackbeam.times.units import DAY_SECONDS, EPOCH_DAY

_STATE_VERSION = 1
_NOT_READ = {"VDM": " (AIS)", "VDO": " (AIS)", "TTD": " (packed targets)"}
_RAW_CHARACTERS = 1024
_MOST_ADDRESSES = 1000  # A bound on memory, far above what any ship has.
_HAS_POSITION = re.compile(r"(?m)^.*(?:RMC|GGA|GNS|GLL)\W.*\d\W+[NS]\W.*$")
_SAME_PLACE_DEGREES = 0.01  # About a kilometre.


class _Entry(NamedTuple):
    """A sentence, or a line without one, and what stood before it."""

    place: int
    line: str
    sentence: Sentence | None
    tags: Tags
    arrival: float = math.nan

    @property
    def equipment(self) -> str:
        assert self.sentence
        return self.tags.source or self.sentence.talker

    @property
    def stamp(self) -> str:
        return self.tags.time or self.tags.rest


@dataclass(frozen=True)
class Preview:
    """What the start of a file needs to know of the sentences that come later."""

    moment: float | None  # The first time with a date, in Unix seconds.
    site: Site | None  # The ship's first fix.
    radars: frozenset[str]
    ranged: frozenset[str]  # The targets that have a TTM.


def preview_nmea(text: Text, config: Config) -> Preview:
    """It reads the first block, and on until it has met a radar and a fix."""
    start = moment = site = None
    radars: set[str] = set()
    ranged: set[str] = set()
    for first, block in text.blocks():
        lines = block.decode()
        wanted = _HAS_POSITION.findall(lines) if radars else lines.split("\n")
        entries = list(_entries([(0, line, math.nan) for line in wanted], {}))
        ship = OwnShip()
        for entry in entries:
            sentence = entry.sentence
            if not sentence or sentence.is_sound is False or entry.tags.fault:
                continue
            if sentence.kind in ("TTM", "TLL"):
                radars.add(entry.equipment)
                ranged |= {_target_key(entry)} if sentence.kind == "TTM" else set()
                if not moment:  # Its time may vouch for a ZDA.
                    read_target(sentence, entry.equipment, 0, ship, None)
            elif not (site and moment):
                ship.follow(sentence, entry.equipment, is_stamped=False)
                site = site or (ship.fix and (ship.fix.latitude, ship.fix.longitude, 0.0))
                # The clock forgets a date that proves to be from a receiver with no fix.
                moment = ship.clock.moment and (moment or ship.clock.moment)
        if first == 1:
            prefixes, stamps = [entry.stamp for entry in entries], _stamps(config, moment)
            stamps.settle_order(prefixes)
            dated = (each for each in stamps.read(prefixes)[0].tolist() if each >= DATED)
            start = moment or next(dated, None)
        if site and radars:
            break
    return Preview(start, site, frozenset(radars), frozenset(ranged))


def read_nmea(
    text: Text, source: str, config: Config, clock: DayClock, log: "Log", preview: Preview
) -> Iterator[Reading]:
    """`place` is a line's number. The files of one voyage share their `clock` and `log`."""
    log.ship.clock.moment = preview.moment or log.ship.clock.moment
    log.ranged |= dict.fromkeys(preview.ranged, log.ship.clock.elapsed)
    log.summed.clear()
    stamps = _stamps(config, log.ship.clock.moment)
    for first, block in text.blocks():
        lines = enumerate(block.decode().split("\n"), first)
        entries = list(_entries([(at, line, math.nan) for at, line in lines], log.groups))
        stamps.settle_order([entry.stamp for entry in entries])
        yield log.read(entries, stamps, source, config, clock, is_live=False)


class Log:
    """All that runs on from one line to the next. `state` is from `to_dict`."""

    def __init__(self, state: dict[str, Any] | None = None) -> None:
        if state and state["version"] > _STATE_VERSION:
            raise TrackbeamError("The stored NMEA state is from a later release of trackbeam.")
        state = copy.deepcopy(state or {})
        self.ship = OwnShip.from_dict(state["ship"]) if state else OwnShip()
        self.groups: dict[str, list[str | None]] = state.get("groups", {})
        self.summed: set[str] = set(state.get("summed", ()))  # What has come with a checksum.
        self.ranged: dict[str, float] = state.get("ranged", {})  # When each target last had a TTM.
        self._told: set[str] = set(state.get("told", ()))

    def to_dict(self) -> dict[str, Any]:
        """The state as JSON values."""
        return {
            "version": _STATE_VERSION,
            "ship": dataclasses.asdict(self.ship),
            "groups": dict(self.groups),
            "summed": sorted(self.summed),
            "ranged": dict(self.ranged),
            "told": sorted(self._told),
        }

    def read_messages(
        self,
        messages: Sequence[bytes],
        offsets: Sequence[int],
        arrivals: Sequence[float],
        source: str,
        config: Config,
        clock: DayClock,
    ) -> Reading:
        """Each message holds whole lines. `arrivals` are in Unix seconds, or NaN."""
        lines = [
            (offset, line, arrival)
            for message, offset, arrival in zip(messages, offsets, arrivals, strict=True)
            for line in re.split("[\r\n]+", _decoded(message))
        ]
        entries, stamps = (
            list(_entries(lines, self.groups)),
            _stamps(config, self.ship.clock.moment),
        )
        return self.read(entries, stamps, source, config, clock, is_live=True)

    def read(
        self,
        entries: Sequence[_Entry],
        stamps: Stamps,
        source: str,
        config: Config,
        clock: DayClock,
        is_live: bool,
    ) -> Reading:
        ship, targets, damage = self.ship, list[Target](), []
        passed_over: Counter[str] = Counter()
        notices: dict[str, str] = {}
        times, refused = stamps.read([entry.stamp if entry.sentence else "" for entry in entries])
        for index, (entry, stamp) in enumerate(zip(entries, times.tolist(), strict=True)):
            place, line, sentence, tags, arrival = entry
            where = f"{'in the message at offset' if is_live else 'on line'} {place}"
            if is_remnant(tags.rest) and not tags.fault:
                damage.append((place, f"There is only a part of a sentence {where}.", line))
            elif not sentence and tags.fault:
                damage.append((place, f"The text {where} {tags.fault}.", line))
            elif not sentence:
                passed_over["lines of other text"] += 1
            if not sentence:
                continue
            if fault := self._damage(entry):
                damage.append((place, f"The {sentence.kind} sentence {where} {fault}.", line))
                continue
            if not math.isnan(arrival):
                ship.run_on(arrival)
            if not math.isnan(stamp):
                ship.tell_time(stamp, "logger")
            if unread := self._unread(entry):
                ship.follow(
                    sentence, entry.equipment, not (math.isnan(stamp) and math.isnan(arrival))
                )
                passed_over[f"NMEA {unread}"] += 1
            else:
                targets.append(
                    read_target(sentence, entry.equipment, place, ship, refused.get(index))
                )
        oldest = ship.clock.elapsed - MOTION_LIFE
        self.ranged = {key: at for key, at in self.ranged.items() if at >= oldest}

        reading = Reading()
        if targets:
            reading = check_targets(targets, source, config, clock, is_live)
            notices = self._motion_notices(targets, source, config)
        if damage:
            places, messages, lines = zip(*damage, strict=True)
            raw = [line[:_RAW_CHARACTERS] for line in lines]
            columns = {"place": places, "message": messages, "raw": raw, "source": source}
            damaged = rejected_rows(len(damage), {**columns, "reason": "damaged"})
            reading.rejected = pa.concat_tables([reading.rejected, damaged])
        notices |= ship.notices | dict(zip(["stamp"], stamps.first_warning(refused), strict=False))
        fresh = tuple(notice for kind, notice in notices.items() if kind not in self._told)
        self._told |= notices.keys()
        reading.passed_over, reading.notices = passed_over, clock.take_notices() + fresh
        return reading

    def _damage(self, entry: _Entry) -> str | None:
        assert entry.sentence
        address, is_sound = f"{entry.equipment} {entry.sentence.kind}", entry.sentence.is_sound
        if is_sound is False:
            return "does not match its checksum"
        if is_sound is None and address in self.summed:
            return "is cut short: unlike those before it, it has no checksum"
        if is_sound and len(self.summed) < _MOST_ADDRESSES:
            self.summed.add(address)
        return entry.tags.fault

    def _unread(self, entry: _Entry) -> str | None:
        """What a sentence is counted as, unless it is a target to be read.

        Many radars send both TTM and TLL for each target, which is one measurement twice.
        """
        assert entry.sentence
        kind, now = entry.sentence.kind, self.ship.clock.elapsed
        if kind == "TTM":
            self.ranged[_target_key(entry)] = now
            return None
        if kind != "TLL":
            return f"{kind} sentences{_NOT_READ.get(kind, '')}"
        if not entry.sentence.fields[NUMBER]:
            return "TLL sentences (marks with no target number)"
        is_ranged = now - self.ranged.get(_target_key(entry), -math.inf) <= MOTION_LIFE
        return "TLL sentences (of targets that TTM gives too)" if is_ranged else None

    def _motion_notices(self, targets: list[Target], source: str, config: Config) -> dict[str, str]:
        ship, notices = self.ship, {}
        opening = f"The radar of {source} is on a ship under way"
        if ship.top_speed > UNDER_WAY_MPS and ship.fix:
            notices["fixed"] = f"{opening}. Tracks are over the ground, by the ship's own position."
        elif ship.top_speed > UNDER_WAY_MPS:
            frame = "through the water" if ship.is_by_water else "over the ground"
            notices["reckoned"] = (
                f"{opening}, which gives its velocity but no position. Tracks are {frame}, by dead "
                "reckoning from where it began; --site can say where that was."
            )
        elif ship.has_speed_log_run and not (ship.fix or ship.velocity):
            notices["relative"] = Warned(
                f"{opening}, by its speed log, but no RMC, GGA, GLL, OSD or VTG sentence gives "
                "its course. Positions and velocities are relative to the ship."
            )
        if "site" not in self._told and (
            fixed := next((each for each in targets if not math.isnan(each.ship_latitude)), None)
        ):
            self._told.add("site")  # Only the first fix is compared, as a ship sails on.
            own = fixed.ship_latitude, fixed.ship_longitude
            if config.site and math.dist(config.site[:2], own) > _SAME_PLACE_DEGREES:
                notices["elsewhere"] = (
                    "The ship gives its position as {:.4f},{:.4f}, which is not that of --site; "
                    "its own was used.".format(*own)
                )
        return notices


def _entries(
    lines: Sequence[tuple[int, str, float]], groups: dict[str, list[str | None]]
) -> Iterator[_Entry]:
    for place, line, arrival in lines:
        if is_content(line):
            for sentence in list(sentences(line)) or [None]:
                tags = read_tags(sentence.before if sentence else line, groups)
                yield _Entry(place, line, sentence, tags, arrival)


def _target_key(entry: _Entry) -> str:
    assert entry.sentence
    return f"{entry.equipment} {entry.sentence.fields[NUMBER].lstrip('0')}"


def _stamps(config: Config, moment: float | None) -> Stamps:
    """The log's own date settles what a stamp leaves open."""
    if config.date or not moment:
        return Stamps(config, config.date)
    return Stamps(config, EPOCH_DAY + dt.timedelta(moment // DAY_SECONDS))


def _decoded(message: bytes) -> str:
    try:
        return message.decode()
    except UnicodeError:
        return message.decode("cp1252", "replace")
