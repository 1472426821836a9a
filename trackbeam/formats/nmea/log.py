"""Reads the lines of an NMEA log, or the messages of a live feed, in the order that they came.

A target's meaning depends on earlier sentences, which give the date and the ship's position and
heading. `Log` holds that state from one file or batch of messages to the next, and a stream stores
it in its checkpoint. Each sentence is rejected as damaged, read as a target, or passed to
`OwnShip`.
"""

import copy
import dataclasses
import itertools
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from trackbeam.config import Config
from trackbeam.errors import TrackbeamError, Warned
from trackbeam.formats.nmea.entries import Entry, entries_of, stamps_for
from trackbeam.formats.nmea.log_dates import LOGGER, rollovers
from trackbeam.formats.nmea.own_ship import MOTION_LIFE, UNDER_WAY_MPS, OwnShip
from trackbeam.formats.nmea.preview import Preview
from trackbeam.formats.nmea.sentences import is_remnant
from trackbeam.formats.nmea.targets import NUMBER, Target, check_targets, read_target
from trackbeam.formats.tables.decoding import Text
from trackbeam.schema.detections import Reading, rejected_rows
from trackbeam.times.stamps import Stamps
from trackbeam.times.times_of_day import DayClock

_STATE_VERSION = 1
_NOT_READ = {"VDM": " (AIS)", "VDO": " (AIS)", "TTD": " (packed targets)"}
_RAW_CHARACTERS = 1024  # How much of a damaged line goes into its rejected row.
_ENTRIES_AT_ONCE = 20_000  # Each takes about a kilobyte.
_MOST_ADDRESSES = 1000  # A bound on memory, far above what any ship has.
_SAME_PLACE_DEGREES = 0.01  # About a kilometre.
_COLD_START = (
    "The log begins before its receiver has a fix, so the first times are counted back from that "
    "fix, and may be out by a second or so."
)


def read_nmea(
    text: Text, source: str, config: Config, clock: DayClock, log: "Log", preview: Preview
) -> Iterator[Reading]:
    """`place` is a line's number. The files of one voyage share their `clock` and `log`."""
    log.begin_file(preview)
    stamps = stamps_for(config, log.ship.clock.moment)
    for first, block in text.blocks():
        lines = enumerate(block.decode().split("\n"), first)
        following = entries_of(lines, log.groups)
        while entries := list(itertools.islice(following, _ENTRIES_AT_ONCE)):
            stamps.settle_order([entry.stamp for entry in entries])
            yield log.read(entries, stamps, source, config, clock, is_live=False)


class Log:
    """The state that is carried from one line to the next. `state` is from `to_dict`."""

    def __init__(self, state: dict[str, Any] | None = None) -> None:
        if state and state["version"] > _STATE_VERSION:
            raise TrackbeamError("The stored NMEA state is from a later release of trackbeam.")
        state = copy.deepcopy(state or {})
        self.ship = OwnShip.from_dict(state["ship"]) if state else OwnShip()
        self.groups: dict[str, list[str | None]] = state.get("groups", {})
        # Each sender and kind of sentence that has had a checksum, and so must always have one.
        self._checksummed: set[str] = set(state.get("summed", ()))
        # When each target last had a TTM.
        self._last_ttm: dict[str, float] = state.get("ranged", {})
        self._told: set[str] = set(state.get("told", ()))  # Kinds of notice that were given.
        self._cold_times: dict[int, float] = {}

    def begin_file(self, preview: Preview) -> None:
        ship = self.ship
        self._cold_times = preview.cold_times if ship.clock.time_of_day is None else {}
        if preview.velocity and ship.velocity is None:
            ship.expect(preview.velocity, preview.is_velocity_near)
        for sentence, equipment in preview.foreseen:
            ship.foresee(sentence, equipment)
        clock = ship.clock
        if preview.moment:
            missed = rollovers((clock.moment or preview.moment) - preview.moment)
            clock.moment, clock.dates.followed = preview.moment + max(missed, 0.0), None
        self._last_ttm |= dict.fromkeys(preview.ranged, ship.clock.elapsed)
        self._checksummed.clear()

    def to_dict(self) -> dict[str, Any]:
        """The state as JSON values."""
        return {
            "version": _STATE_VERSION,
            "ship": dataclasses.asdict(self.ship),
            "groups": dict(self.groups),
            "summed": sorted(self._checksummed),
            "ranged": dict(self._last_ttm),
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
        entries: list[Entry] = []
        for message, offset, arrival in zip(messages, offsets, arrivals, strict=True):
            lines = ((offset, line) for line in re.split("[\r\n]+", _decoded(message)))
            entries += entries_of(lines, self.groups, arrival)
        stamps = stamps_for(config, self.ship.clock.moment)
        return self.read(entries, stamps, source, config, clock, is_live=True)

    def read(
        self,
        entries: Sequence[Entry],
        stamps: Stamps,
        source: str,
        config: Config,
        clock: DayClock,
        is_live: bool,
    ) -> Reading:
        found = _Found(is_live)
        times, refused = stamps.read([entry.stamp for entry in entries])
        for index, (entry, stamp) in enumerate(zip(entries, times.tolist(), strict=True)):
            self._follow(entry, stamp, refused.get(index), found)
        oldest = self.ship.clock.elapsed - MOTION_LIFE
        self._last_ttm = {key: at for key, at in self._last_ttm.items() if at >= oldest}

        reading, notices = Reading(), {}
        if found.targets:
            reading = check_targets(found.targets, source, config, clock, is_live)
            notices = self._motion_notices(found.targets, source, config)
        if found.damage:
            places, messages, raw = zip(*found.damage, strict=True)
            columns = {"place": places, "message": messages, "raw": raw, "source": source}
            damaged = rejected_rows(len(places), {**columns, "reason": "damaged"})
            reading.rejected = pa.concat_tables([reading.rejected, damaged])
        notices |= self.ship.notices
        if notice := self.ship.clock.dates.notice:
            notices["dates"] = notice
        for warning in stamps.first_warning(refused):
            notices["stamp"] = warning
        notices |= {"cold start": _COLD_START} if self._cold_times else {}
        fresh = tuple(notice for kind, notice in notices.items() if kind not in self._told)
        self._told |= notices.keys()
        reading.passed_over, reading.notices = found.passed_over, clock.take_notices() + fresh
        return reading

    def _follow(self, entry: Entry, stamp: float, bad_stamp: str | None, found: "_Found") -> None:
        ship, sentence, tags = self.ship, entry.sentence, entry.tags
        if is_remnant(tags.rest) and not tags.fault:
            found.add_damage(entry, "The text", "is only a part of a sentence")
        elif sentence is None and tags.fault:
            found.add_damage(entry, "The text", tags.fault)
        elif sentence is None:
            found.passed_over["lines of other text"] += 1
        if sentence is None:
            return
        if fault := self._damage(entry):
            found.add_damage(entry, f"The {sentence.kind} sentence", fault)
            return
        if has_arrival := not math.isnan(entry.arrival):
            ship.run_on(entry.arrival)
        if has_stamp := not math.isnan(stamp):
            ship.tell_time(stamp, LOGGER)
        if entry.place in self._cold_times:
            ship.tell_time(self._cold_times[entry.place], "cold start")
        if unread := self._unread(entry):
            ship.follow(sentence, entry.equipment, has_arrival or has_stamp)
            found.passed_over[f"NMEA {unread}"] += 1
        else:
            found.targets.append(
                read_target(sentence, entry.equipment, entry.place, ship, bad_stamp)
            )

    def _damage(self, entry: Entry) -> str | None:
        assert entry.sentence
        address, is_sound = f"{entry.equipment} {entry.sentence.kind}", entry.sentence.is_sound
        if is_sound is False:
            return "does not match its checksum"
        if is_sound is None and address in self._checksummed:
            return "is cut short: unlike those before it, it has no checksum"
        if is_sound and len(self._checksummed) < _MOST_ADDRESSES:
            self._checksummed.add(address)
        return entry.tags.fault

    def _unread(self, entry: Entry) -> str | None:
        """The label under which a sentence is counted as passed over, or None for a target.

        Many radars send both TTM and TLL for each target. That is one measurement twice, so the TLL
        is passed over.
        """
        assert entry.sentence
        kind, now = entry.sentence.kind, self.ship.clock.elapsed
        if kind == "TTM":
            self._last_ttm[entry.target] = now
            return None
        if kind != "TLL":
            return f"{kind} sentences{_NOT_READ.get(kind, '')}"
        if not entry.sentence.fields[NUMBER]:
            return "TLL sentences (marks with no target number)"
        is_ranged = now - self._last_ttm.get(entry.target, -math.inf) <= MOTION_LIFE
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


@dataclass
class _Found:
    """What some entries turn out to hold."""

    is_live: bool
    targets: list[Target] = field(default_factory=list)
    damage: list[tuple[int, str, str]] = field(default_factory=list)  # Place, message and text.
    passed_over: Counter[str] = field(default_factory=Counter)

    def add_damage(self, entry: Entry, subject: str, complaint: str) -> None:
        where = "in the message at offset" if self.is_live else "on line"
        message = f"{subject} {where} {entry.place} {complaint}."
        self.damage.append((entry.place, message, entry.line[:_RAW_CHARACTERS]))


def _decoded(message: bytes) -> str:
    try:
        return message.decode()
    except UnicodeError:
        return message.decode("cp1252", "replace")
