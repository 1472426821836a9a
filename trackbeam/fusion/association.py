"""Which target a radar's track belongs to.

An identity alone does not say: many aircraft squawk 7000, and a reflection carries the address of
its aircraft. So a track *joins* a target only if one of the target's members has its identity, if
their positions, velocities and heights agree, and if the target has no other track of the same
radar. From then on its identity may change. It *leaves* when the other members contradict it
several times in a row.

Where other targets nearby have the same identity, agreeing is not enough. A first plot has no
velocity, so it agrees with anything within a kilometre or two. Such a track stays a target of its
own until it is far likelier to be the candidate than to be one of its neighbours.
"""

import math
from typing import NamedTuple

from trackbeam.arrays import Floats
from trackbeam.filters.algebra.inlined import inlined
from trackbeam.fusion.gaussians import (
    Gaussian,
    carried,
    displacement,
    dot,
    own_gaussian,
    separation,
)
from trackbeam.fusion.members import NONE, Picture, Records
from trackbeam.fusion.sightings import (
    COVARIANCE,
    ENDS,
    HEIGHT,
    IS_SIMULATED,
    NOISE_LEVEL,
    SLACK,
    VELOCITY,
)
from trackbeam.times.units import SECOND

# Limits on the squared Mahalanobis distance. Chi-square with five degrees of freedom passes the
# first once in a thousand times. The second is far wider, so that membership does not flicker.
_JOINING_GATE, _STAYING_GATE = 20.5, 50.0
_MISSES_TO_LEAVE = 3  # The filter gets over one or two wild plots by itself.
# A first plot has no velocity, and may join the wrong target. For this long its position is held
# to the joining gate, and it leaves at its first miss.
_PROBATION = 30 * SECOND
_FRESH = 15 * SECOND  # A sighting this recent can contradict another. En-route radars take 12 s.
LONGEST_MEMORY = 40 * SECOND  # A track that has been silent for this long has no more say.
_SAME_SCAN = SECOND  # Two tracks of one radar that come this close in time are two objects.
# A target may have begun a turn that an older sighting knows nothing of. One sigma of that is this
# many radians a second (a third of a standard turn), up to this many radians in all.
_TURN_RATE, _MOST_TURN = 0.017, 0.15
_VELOCITY_SLACK_SHARE, _LEAST_VELOCITY_SLACK_MPS = 0.05, 1.0  # A filter lags behind a turn.
_HEIGHT_SLACK_M, _CLIMB_SLACK_MPS = 30.0, 5.0  # A step of Mode C, and a gentle climb.
# The odds against a join that are accepted, while either track is on probation and after that.
_EARLY_DOUBT, _LATER_DOUBT = 0.01, 1.0
# Other tracks of the same identity are counted within this distance, and this height up or down.
_NEARBY_M, _NEARBY_HEIGHT_M = 20_000.0, 1_500.0


class Disagreement(NamedTuple):
    """Three squared Mahalanobis distances between two sightings."""

    position: float
    velocity: float
    height: float
    spread: float  # The determinant of the covariance of the first two.
    # In square metres. Times the density of other traffic, this is the odds that a perfect match
    # is only chance. It is smaller where velocities and heights can tell aircraft apart too.
    chance_area: float


@inlined
def assign(picture: Picture, sightings: Records, index: int, gap: int) -> None:
    """Make a sighting its member's latest, and put the member in the right target."""
    sighting, members = sightings[index], picture.members
    number = sighting["member"]
    member = members[number]
    is_new = member["target"] == NONE or member["segment_start"] != sighting["segment_start"]
    is_new = is_new or has_ended(picture.members, number)
    if is_new:
        if member["target"] != NONE and not _carries_on(picture, sightings, index, gap):
            _leave_target(picture, number)
        member["joined"], member["misses"] = sighting["time"], 0
        member["callsign"] = member["address"] = NONE
    changes_kind = (member["marks"] ^ sighting["marks"]) & IS_SIMULATED != 0
    member["time"], member["row"] = sighting["time"], sighting["row"]
    member["segment_start"], member["marks"] = sighting["segment_start"], sighting["marks"]
    if sighting["callsign"] != NONE:
        member["callsign"] = sighting["callsign"]
    if sighting["address"] != NONE:
        member["address"] = sighting["address"]
    if sighting["identity"] != member["identity"] and (is_new or sighting["identity"] != NONE):
        _change_identity(picture, number, sighting["identity"])

    changes_kind = changes_kind and member["target"] != NONE
    if changes_kind and _has_company(picture, member["target"], number, LONGEST_MEMORY, NONE):
        _leave_target(picture, number)  # A target is wholly real, or wholly simulated.
    if member["target"] != NONE and not _may_stay(picture, number):
        _leave_target(picture, number)
    found = _best_other_target(picture, number, gap)
    if found == NONE and member["target"] == NONE:
        found = _found_target(picture, number)
    if found != NONE:
        if member["target"] != NONE:
            _leave_target(picture, number)
        member["joined"], member["misses"] = member["time"], 0
        _enter_target(picture, number, found)


@inlined
def end_track(picture: Picture, number: int, time: int) -> None:
    """The member stays listed, so that another track can take its target up, but it has no say."""
    member = picture.members[number]
    if member["target"] != NONE and member["time"] <= time:
        member["marks"] |= ENDS


@inlined
def has_ended(members: Records, number: int) -> bool:
    return bool(members[number]["marks"] & ENDS != 0)


@inlined
def link_members(picture: Picture) -> None:
    """Build the lists of the members that earlier steps left."""
    for number in range(len(picture.members)):
        member = picture.members[number]
        if member["target"] != NONE:
            _enter_target(picture, number, member["target"])
        identity, member["identity"] = member["identity"], NONE
        _change_identity(picture, number, identity)


@inlined
def disagreement(values: Floats, row: int, older: int, age: int) -> Disagreement:
    """How far a sighting is from one that was made `age` microseconds before it."""
    return disagreement_with(
        values, row, older, age / SECOND, carried(values, older, row, age / SECOND)
    )


@inlined
def disagreement_with(
    values: Floats, row: int, older: int, dt: float, predicted: Gaussian
) -> Disagreement:
    """`disagreement`, where the older sighting has been carried to the newer one already."""
    p, v, a, _, c = own_gaussian(values, row)
    older_p, older_v, older_a, _, older_c = predicted
    speed = math.sqrt(older_v[0] ** 2 + older_v[1] ** 2)
    turn = min(_TURN_RATE * abs(dt), _MOST_TURN)
    slack = values[row, SLACK] ** 2 + values[older, SLACK] ** 2
    position, area = separation(p, a, older_p, older_a, slack + (speed * dt * turn / 2) ** 2)
    velocity_slack = _LEAST_VELOCITY_SLACK_MPS + speed * (_VELOCITY_SLACK_SHARE + turn)
    velocity, spread = separation(v, c, older_v, older_c, velocity_slack**2)

    climb = values[older, HEIGHT + 1]
    rise = values[row, HEIGHT] - values[older, HEIGHT] - (0.0 if math.isnan(climb) else climb * dt)
    variance = values[row, HEIGHT + 2] + values[older, HEIGHT + 2]
    # The slack covers a 3D radar's error in elevation, as it does the one in azimuth.
    variance += slack + _HEIGHT_SLACK_M**2 + (_CLIMB_SLACK_MPS * dt) ** 2
    height = 0.0 if math.isnan(rise) else rise**2 / variance

    chance_area = 2 * math.pi * math.sqrt(area)
    chance_area *= math.sqrt(spread) / max(math.sqrt(spread), speed * speed)
    if not math.isnan(rise):
        chance_area *= min(math.sqrt(2 * math.pi * variance) / (2 * _NEARBY_HEIGHT_M), 1.0)
    return Disagreement(position, velocity, height, area * spread, chance_area)


@inlined
def is_consistent(apart: Disagreement) -> bool:
    """For two members of one target. Heights do not count, as one garbled reply would part them."""
    return apart.position + apart.velocity < _STAYING_GATE


@inlined
def _carries_on(picture: Picture, sightings: Records, index: int, gap: int) -> bool:
    """Whether a track's new segment is of the same target as its last one."""
    sighting = sightings[index]
    member = picture.members[sighting["member"]]
    silence = sighting["time"] - member["time"]
    if member["identity"] == NONE or member["identity"] != sighting["identity"]:
        return False
    if has_ended(picture.members, sighting["member"]) or abs(silence) > gap:
        return False
    if _is_far(picture.values, sighting["row"], member["row"], silence):
        return False
    apart = disagreement(picture.values, sighting["row"], member["row"], silence)
    return apart.position + apart.velocity + apart.height < _JOINING_GATE


@inlined
def _may_stay(picture: Picture, number: int) -> bool:
    """Compare a member with the others of its target, and count a miss if all contradict it.

    A member that has missed contradicts nobody, so the blame stays with the first to stray. Nor
    does a newcomer contradict those that were there before it.
    """
    members = picture.members
    member = members[number]
    is_contradicted = is_confirmed = False
    next_number = picture.targets[member["target"]]["first_member"]
    while next_number != NONE:
        other_number, other = next_number, members[next_number]
        next_number, age = other["next_of_target"], member["time"] - other["time"]
        came_first = (other["joined"], other_number) < (member["joined"], number)
        if came_first and _are_two_objects(members, number, other_number):
            return False
        if (
            is_confirmed
            or other["sensor"] == member["sensor"]
            or abs(age) > _FRESH
            or other["misses"]
            or has_ended(members, other_number)
        ):
            continue
        apart = disagreement(picture.values, member["row"], other["row"], age)
        is_on_probation = came_first and member["time"] - member["joined"] < _PROBATION
        if is_consistent(apart) and not (
            is_on_probation and apart.position + apart.height > _JOINING_GATE
        ):
            is_confirmed = True
        elif came_first or other["time"] - other["joined"] >= _PROBATION:
            is_contradicted = True
            if is_on_probation:
                member["misses"] = _MISSES_TO_LEAVE
    member["misses"] = member["misses"] + 1 if is_contradicted and not is_confirmed else 0
    return bool(member["misses"] < _MISSES_TO_LEAVE)


@inlined
def _best_other_target(picture: Picture, number: int, gap: int) -> int:
    """The likeliest target that a member could join. If it has one, only an older one will do."""
    members, targets, values = picture.members, picture.targets, picture.values
    member = members[number]
    if member["identity"] == NONE:
        return NONE
    own_serial = picture.counts[1] + 1
    if member["target"] != NONE:
        own_serial = targets[member["target"]]["serial"]
    is_young = member["time"] - member["segment_start"] < _PROBATION
    best, best_rank, runner_up = NONE, (math.inf, 0), math.inf
    best_member, chance_area = NONE, 0.0
    next_number = picture.first_of_identity[member["identity"]]
    while next_number != NONE:
        other_number, other = next_number, members[next_number]
        next_number, age = other["next_of_identity"], member["time"] - other["time"]
        # A young track may take up a target that was lost, up to --max-gap ago, before it began.
        takes_up = is_young and other["time"] <= member["segment_start"] and age <= gap
        is_current = abs(age) <= _FRESH and not has_ended(members, other_number)
        if not (is_current or takes_up) or other["target"] == NONE or other["misses"]:
            continue
        if (member["marks"] ^ other["marks"]) & IS_SIMULATED:
            continue
        serial = targets[other["target"]]["serial"]
        if serial >= own_serial or _is_far(values, member["row"], other["row"], age):
            continue
        apart = disagreement(values, member["row"], other["row"], age)
        distance = apart.position + apart.velocity + apart.height
        if distance < _JOINING_GATE and _has_room(picture, other["target"], number):
            rank = (distance + math.log(apart.spread), serial)  # -2 log likelihood comes first.
            if other["target"] != best:
                runner_up = min(runner_up, max(rank[0], best_rank[0]))
            if rank < best_rank:
                best, best_member, best_rank = other["target"], other_number, rank
                chance_area = apart.chance_area * math.exp(distance / 2)
    if best == NONE:
        return NONE
    density = _density_of_neighbours(picture, number, best_member)
    if not (is_young or member["time"] - members[best_member]["segment_start"] < _PROBATION):
        return best if chance_area * density < _LATER_DOUBT else NONE
    # In a crowd, a radar's new track replaces its old one only once that has missed a scan.
    if density > 0 and _has_company(picture, best, number, _FRESH, member["sensor"]):
        return NONE
    doubt = chance_area * density + math.exp((best_rank[0] - runner_up) / 2)
    return best if doubt < _EARLY_DOUBT else NONE


@inlined
def _density_of_neighbours(picture: Picture, number: int, candidate: int) -> float:
    """How many other aircraft a square metre have the identity of two members that may be joined.

    Each of their two radars gives a count, and the greater holds.
    """
    members, values = picture.members, picture.values
    member, own_count, their_count = members[number], 0, 0
    next_number = picture.first_of_identity[member["identity"]]
    while next_number != NONE:
        other_number, other = next_number, members[next_number]
        next_number, age = other["next_of_identity"], member["time"] - other["time"]
        if other_number == number or other_number == candidate or abs(age) > LONGEST_MEMORY:
            continue
        apart = displacement(values, member["row"], other["row"])
        rise = values[member["row"], HEIGHT] - values[other["row"], HEIGHT]
        if dot(apart, apart) < _NEARBY_M**2 and not abs(rise) > _NEARBY_HEIGHT_M:
            own_count += other["sensor"] == member["sensor"]
            their_count += other["sensor"] == members[candidate]["sensor"]
    return max(own_count, their_count) / (math.pi * _NEARBY_M**2)


@inlined
def _has_company(picture: Picture, target: int, number: int, within: int, sensor: int) -> bool:
    """Whether another of a target's members was seen about when this one was.

    Only those of `sensor` count, unless that is NONE.
    """
    members, other_number = picture.members, picture.targets[target]["first_member"]
    while other_number != NONE:
        other = members[other_number]
        counts = other_number != number and sensor in (NONE, other["sensor"])
        is_recent = abs(members[number]["time"] - other["time"]) < within
        if counts and is_recent and not has_ended(members, other_number):
            return True
        other_number = other["next_of_target"]
    return False


@inlined
def _is_far(values: Floats, row: int, older: int, age: int) -> bool:
    """A quick test that spares most pairs the full one. It also tells the Earth's sides apart."""
    dt = abs(age) / SECOND
    speed_squared = values[older, VELOCITY] ** 2 + values[older, VELOCITY + 1] ** 2
    speed_squared += values[older, COVARIANCE + 7] + values[older, COVARIANCE + 9]
    speed_squared += max(values[row, NOISE_LEVEL], values[older, NOISE_LEVEL]) * dt
    variance = speed_squared * dt * dt
    for each in (row, older):
        variance += values[each, COVARIANCE] + values[each, COVARIANCE + 2]
        variance += values[each, SLACK] ** 2
    apart = displacement(values, row, older)
    return bool(dot(apart, apart) > 2 * _JOINING_GATE * variance)


@inlined
def _has_room(picture: Picture, target: int, number: int) -> bool:
    other_number = picture.targets[target]["first_member"]
    while other_number != NONE:
        if _are_two_objects(picture.members, number, other_number):
            return False
        other_number = picture.members[other_number]["next_of_target"]
    return True


@inlined
def _are_two_objects(members: Records, number: int, other_number: int) -> bool:
    """Whether one radar held both tracks at once. If not, one may be the other's successor."""
    one, other = members[number], members[other_number]
    last_start = max(one["segment_start"], other["segment_start"])
    first_end = min(one["time"], other["time"])
    are_live = abs(one["time"] - other["time"]) <= LONGEST_MEMORY
    return bool(
        one["sensor"] == other["sensor"] and are_live and last_start <= first_end + _SAME_SCAN
    )


@inlined
def _found_target(picture: Picture, number: int) -> int:
    picture.counts[0] += 1
    picture.counts[1] += 1
    target, member = picture.targets[picture.counts[0] - 1], picture.members[number]
    target["serial"], target["start"] = picture.counts[1], member["time"]
    target["founder"], target["identity"] = number, member["identity"]
    target["first_member"] = NONE
    return int(picture.counts[0] - 1)


@inlined
def _enter_target(picture: Picture, number: int, target: int) -> None:
    """The list is kept in the members' order, so that sums over it are always made in one order."""
    members = picture.members
    before, after = NONE, picture.targets[target]["first_member"]
    while after != NONE and after < number:
        before, after = after, members[after]["next_of_target"]
    members[number]["target"], members[number]["next_of_target"] = target, after
    if before == NONE:
        picture.targets[target]["first_member"] = number
    else:
        members[before]["next_of_target"] = number


@inlined
def _leave_target(picture: Picture, number: int) -> None:
    members = picture.members
    target, after = picture.targets[members[number]["target"]], members[number]["next_of_target"]
    members[number]["target"] = NONE
    before = target["first_member"]
    if before == number:
        target["first_member"] = after
        return
    while members[before]["next_of_target"] != number:
        before = members[before]["next_of_target"]
    members[before]["next_of_target"] = after


@inlined
def _change_identity(picture: Picture, number: int, identity: int) -> None:
    members, firsts = picture.members, picture.first_of_identity
    member = members[number]
    if member["identity"] != NONE:
        before = firsts[member["identity"]]
        if before == number:
            firsts[member["identity"]] = member["next_of_identity"]
        else:
            while members[before]["next_of_identity"] != number:
                before = members[before]["next_of_identity"]
            members[before]["next_of_identity"] = member["next_of_identity"]
    member["identity"] = identity
    if identity != NONE:
        member["next_of_identity"], firsts[identity] = firsts[identity], number
