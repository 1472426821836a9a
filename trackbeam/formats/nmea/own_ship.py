"""Where the radar's ship is and which way it points, followed from sentence to sentence.

The filter works in a plane, and needs the radar's place in that plane at each plot. No one map
projection stays true over an ocean, so the ship's x and y are the sums of its steps east and north,
as in a navigator's traverse. Near the ship that plane always has the right scale and the right
north. Each plot also carries the ship's latitude and longitude, from which the estimate's follow.

Between fixes, and without any, the ship is moved on by its velocity: dead reckoning. When the
position is corrected by a jump, as at a change of receiver, only the latitude and longitude jump.
x and y stay continuous, or every target would seem to leap.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from trackbeam.errors import Warned
from trackbeam.formats.nmea import navigation
from trackbeam.formats.nmea.log_clock import LogClock
from trackbeam.formats.nmea.navigation import FORESEEN, FROM_FIXES, THROUGH_WATER, Ranked
from trackbeam.formats.nmea.sentences import Sentence
from trackbeam.formats.positions import metres_a_degree
from trackbeam.times.units import DAY_SECONDS

# Seconds for which a value is used. Gyros send at least once a second, and a ship can turn 10° in
# ten seconds. Some loggers keep only one fix a minute.
HEADING_LIFE = 10.0
MOTION_LIFE = 60.0  # For a fix or a velocity.
UNDER_WAY_MPS = 1.0  # A receiver at rest reports less.
RADAR_CLOCK = " targets"  # Added to a radar's id to name its clock.
_LIVES = {"heading": HEADING_LIFE, "velocity": MOTION_LIFE, "position": MOTION_LIFE}
# Sources disagree if they differ by more than this within _SAME_TIME seconds. Two antennas can be a
# ship's length apart, and a compass is often a few degrees out.
_TOLERANCES = {"heading": (10.0, "°"), "velocity": (2.0, " m/s"), "position": (400.0, " m")}
_SAME_TIME = 2.0
# A fix is doubted if it is further from the last than rounding (to 0.1' at the coarsest) and a
# speed of about 100 knots can explain.
_ROUNDING_M, _FASTEST_MPS = 300.0, 50.0
_VELOCITY_BASELINE = 5.0  # Seconds between two fixes whose difference gives a velocity.
_MOST_SOURCES = 32


class Fix(NamedTuple):
    source: str
    at: float  # In the log's elapsed seconds, as are all times here.
    latitude: float
    longitude: float
    x: float = 0.0
    y: float = 0.0


class Heard(NamedTuple):
    """The latest value from one source."""

    rank: int
    value: list[float]
    at: float
    # A sentence with no time came somewhere between two readings of the clock. If those are at most
    # this many seconds apart, it takes the time of the later one, and otherwise of the earlier.
    reach: float = 0.0


@dataclass
class OwnShip:
    clock: LogClock = field(default_factory=LogClock)
    # By quantity and then by source, in the order in which the sources first appeared.
    heard: dict[str, dict[str, Heard]] = field(default_factory=lambda: {q: {} for q in _LIVES})
    x: float = 0.0  # Metres east and north, at `clock.elapsed`.
    y: float = 0.0
    velocity: list[float] | None = None  # The last that was in force.
    top_speed: float = 0.0
    has_speed_log_run: bool = False
    is_lost: bool = False  # It was under way, and then its position and velocity went stale.
    fix: Fix | None = None
    doubted: Fix | None = None  # A jump, which the next fix may confirm.
    baseline: Fix | None = None  # The earlier of the two fixes that will give a velocity.
    receivers: dict[str, bool] = field(default_factory=dict)  # Whether each has a fix now.
    notices: dict[str, str] = field(default_factory=dict)  # One of each kind.

    @classmethod
    def from_dict(cls, state: dict[str, Any]) -> "OwnShip":
        """The ship that `dataclasses.asdict` described, perhaps by way of JSON."""
        fixes = {name: state[name] and Fix(*state[name]) for name in ("fix", "doubted", "baseline")}
        heard = {
            quantity: {source: Heard(*each) for source, each in sources.items()}
            for quantity, sources in state["heard"].items()
        }
        fields: dict[str, Any] = {"clock": LogClock(**state["clock"]), "heard": heard, **fixes}
        return cls(**state | fields)

    def expect(self, velocity: list[float], is_near: bool) -> None:
        """Starts under way with a velocity from later in the log, or lost if that is too late."""
        if is_near:
            self._hear("velocity", "later", Ranked(FORESEEN, velocity), self.clock.elapsed, False)
        else:
            self.is_lost = True

    def tell_time(self, seconds: float, clock: str) -> float:
        """As `LogClock.tell`, moving the ship on."""
        before = self.clock.elapsed
        at = self.clock.tell(seconds, clock)
        self._sail(self.clock.elapsed - before)
        return at

    def run_on(self, arrival: float) -> None:
        before = self.clock.elapsed
        self.clock.run_on(arrival)
        self._sail(self.clock.elapsed - before)

    def follow(self, sentence: Sentence, equipment: str, is_stamped: bool) -> None:
        """Takes in a sentence. `is_stamped` says that the clock was just set from its line."""
        seconds, source = navigation.told_time(sentence), f"{equipment} {sentence.kind}"
        if self._is_void(sentence, equipment):
            # A receiver's clock is arbitrary until its first fix, but stays right if it loses one.
            if self.clock.continues(seconds):
                self.tell_time(seconds if sentence.kind == "ZDA" else seconds % DAY_SECONDS, source)
            return
        offset = self.clock.offsets.get(source)
        at = self.clock.elapsed if math.isnan(seconds) else self.tell_time(seconds, source)
        is_timed = is_stamped or not math.isnan(seconds)
        if not math.isnan(seconds) and "clocks" not in self.notices:
            self._compare_clocks(source)
        found = navigation.position(sentence)
        if found and self._hear("position", source, found, at, True):
            is_clock_reset = offset not in (None, self.clock.offsets.get(source))
            self._take_fix(Fix(source, at, found.value[0], found.value[1]), is_clock_reset)
        if found := navigation.velocity(sentence):
            self._hear("velocity", source, found, at, is_timed)
        if found := navigation.heading(sentence):
            self._hear("heading", source, found, at, is_timed)
        self.has_speed_log_run |= navigation.speed_through_water(sentence) > UNDER_WAY_MPS

    @property
    def heading(self) -> float:
        """Degrees true, or NaN if none is fresh."""
        best = self._best("heading")
        return best[1].value[0] if best else math.nan

    @property
    def is_by_water(self) -> bool:
        """Whether it is moved by a velocity that may leave the current out."""
        best = self._best("velocity")
        return bool(best and best[1].rank == THROUGH_WATER)

    def place(self, at: float) -> tuple[float, float, float, float]:
        """x, y, latitude and longitude at a recent time. The last two are NaN without a fix."""
        east, north = self._displacement(at - self.clock.elapsed)
        x, y = self.x + east, self.y + north
        if (fix := self.fix) is None:
            return x, y, math.nan, math.nan
        latitude = fix.latitude + (y - fix.y) / metres_a_degree(fix.latitude)[1]
        longitude = fix.longitude + (x - fix.x) / metres_a_degree((fix.latitude + latitude) / 2)[0]
        return x, y, min(max(latitude, -90.0), 90.0), _signed(longitude)

    def _is_void(self, sentence: Sentence, equipment: str) -> bool:
        """ZDA does not say whether there is a fix, so it goes by its receiver's other sentences."""
        if sentence.kind == "ZDA":
            return not self.receivers.get(equipment, True)
        is_void = navigation.is_void(sentence)
        if navigation.is_from_receiver(sentence) and len(self.receivers) < _MOST_SOURCES:
            is_news = equipment not in self.receivers
            # If the only times so far came from this receiver, which has no fix, forget them.
            if is_void and is_news and list(self.clock.offsets) == [f"{equipment} ZDA"]:
                self.clock = LogClock(elapsed=self.clock.elapsed)
            self.receivers[equipment] = not is_void
        if is_void:
            self.notices.setdefault(
                "void",
                f"Some {sentence.kind} sentences from {equipment} say that they are invalid, "
                "without a fix or simulated, so their values were not used.",
            )
        return is_void

    def _sail(self, seconds: float) -> None:
        """Move on to a new reading of the clock, and forget what has grown too old."""
        now = self.clock.elapsed
        for quantity, sources in self.heard.items():
            for source, heard in list(sources.items()):
                if heard.reach:
                    at = now if seconds <= heard.reach else heard.at
                    heard = sources[source] = heard._replace(at=at, reach=0.0)
                if now - heard.at > _LIVES[quantity]:
                    del sources[source]
        east, north = self._displacement(seconds)
        self.x, self.y = self.x + east, self.y + north
        if self.velocity and not self.heard["velocity"]:
            self.is_lost |= math.hypot(*self.velocity) > UNDER_WAY_MPS

    def _displacement(self, seconds: float) -> tuple[float, float]:
        """Metres east and north that the ship covers in some time."""
        best = self._best("velocity")
        return (best[1].value[0] * seconds, best[1].value[1] * seconds) if best else (0.0, 0.0)

    def _best(self, quantity: str) -> tuple[str, Heard] | None:
        """The source to follow: that of the best rank, and among equals the first to appear."""
        return min(self.heard[quantity].items(), key=lambda each: each[1].rank, default=None)

    def _hear(self, quantity: str, source: str, found: Ranked, at: float, is_timed: bool) -> bool:
        """Records a value, and says whether its source is the one that is followed."""
        sources = self.heard[quantity]
        earlier = sources.get(source)
        if earlier is None and len(sources) >= _MOST_SOURCES:
            return False
        # A source that repeats probably sent its latest value just before the next clock reading.
        reach = 0.0 if is_timed else earlier.reach + MOTION_LIFE if earlier else _LIVES[quantity]
        sources[source] = new = Heard(found.rank, found.value, at, reach)
        followed, best = self._best(quantity) or (source, new)
        if quantity == "velocity":
            self.velocity, self.top_speed = best.value, max(self.top_speed, math.hypot(*best.value))
            # A lost ship that has had a fix needs a new one. Otherwise a velocity is enough.
            self.is_lost &= self.fix is not None
        if quantity not in self.notices and len(sources) > 1:
            rivals = sources.items() if followed == source else [(source, new)]
            for name, rival in rivals:
                self._compare(quantity, followed, best, name, rival)
        return followed == source

    def _compare(self, quantity: str, followed: str, best: Heard, name: str, rival: Heard) -> None:
        if abs(best.at - rival.at) > _SAME_TIME:
            return
        if quantity == "heading":
            difference = abs(_signed(best.value[0] - rival.value[0]))
        elif quantity == "position":
            difference = math.hypot(*_step(best.value, rival.value))
        else:  # Velocities from fixes are noisy, and those through the water may omit the current.
            difference = math.dist(best.value, rival.value) if rival.rank < FROM_FIXES else 0.0
        tolerance, unit = _TOLERANCES[quantity]
        if difference > tolerance:
            self.notices[quantity] = (
                f"{followed} and {name} disagree about the ship's {quantity}, by "
                f"{difference:,.0f}{unit}; that of {followed} was used."
            )

    def _compare_clocks(self, receiver: str) -> None:
        for clock in (name for name in self.clock.offsets if name.endswith(RADAR_CLOCK)):
            if abs(ahead := self.clock.ahead(clock, receiver)) > MOTION_LIFE:
                self.notices["clocks"] = (
                    f"The times of {clock} are {abs(ahead):,.0f} s "
                    f"{'ahead of' if ahead > 0 else 'behind'} those of {receiver}. The estimates "
                    "keep the radar's."
                )

    def _take_fix(self, new: Fix, is_clock_reset: bool) -> None:
        """Moves the ship to a fix, unless it is a jump that no second fix has confirmed.

        Normally x and y move by the step from the last fix. After a confirmed jump, a gap or a
        change of receiver, they carry on by dead reckoning if they can. A clock that was set back
        means that two logs overlap, so the ship steps back too.
        """
        last = self.fix
        is_same_run = bool(last and last.source == new.source and new.at - last.at <= MOTION_LIFE)
        is_reckoned = self.velocity is not None and not self.is_lost
        if is_clock_reset:
            is_same_run = is_reckoned = False
        if last and is_same_run and _is_jump(last, new):
            if self.doubted is None or _is_jump(self.doubted, new):
                self.doubted = new
                jumped = f"The ship's position from {new.source} jumps; a lone wild fix is ignored."
                self.notices.setdefault("jump", Warned(jumped))
                return
            is_same_run, is_reckoned = False, True
        if last and (is_same_run or not is_reckoned):
            east, north = _step(last[2:4], new[2:4])
            x, y = last.x + east, last.y + north
        else:
            x, y = self.place(new.at)[:2]
        self.fix = new = new._replace(x=x, y=y)
        self.doubted, self.is_lost = None, False
        self._difference_fixes(new, is_same_run)
        east, north = self._displacement(self.clock.elapsed - new.at)
        self.x, self.y = x + east, y + north

    def _difference_fixes(self, new: Fix, is_same_run: bool) -> None:
        """Derives a velocity from two fixes. With no velocity yet, a second apart is enough."""
        old = self.baseline if is_same_run else None
        seconds = new.at - old.at if old else 0.0
        if old and seconds >= (_VELOCITY_BASELINE if self.heard["velocity"] else 1.0):
            velocity = [(new.x - old.x) / seconds, (new.y - old.y) / seconds]
            self._hear("velocity", "fixes", Ranked(FROM_FIXES, velocity), new.at, True)
            old = None
        self.baseline = old or new


def _is_jump(old: Fix, new: Fix) -> bool:
    reach = _ROUNDING_M + _FASTEST_MPS * abs(new.at - old.at)
    return math.hypot(*_step(old[2:4], new[2:4])) > reach


def _step(start: Sequence[float], end: Sequence[float]) -> tuple[float, float]:
    """Metres east and north between two latitudes and longitudes that are close together."""
    east, north = metres_a_degree((start[0] + end[0]) / 2)
    return _signed(end[1] - start[1]) * east, (end[0] - start[0]) * north


def _signed(degrees: float) -> float:
    return (degrees + 180) % 360 - 180
