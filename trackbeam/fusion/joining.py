"""Which target a radar's track may join by its identity.

One of the target's members must have its identity, and agree with it in position, velocity and
height. Where other tracks have that identity too, agreeing is not enough: a first plot has no
velocity, so it agrees with anything within a kilometre or two. The track then stays a target of its
own until the match is far likelier than any rival's, and than chance.
"""

import math

from trackbeam.arrays import Floats
from trackbeam.filters.algebra.inlined import inlined, out_of_line
from trackbeam.fusion.disagreement import (
    JOINING_GATE,
    NEARBY_HEIGHT_M,
    Disagreement,
    cost,
    disagreement,
    distance,
    is_far,
)
from trackbeam.fusion.gaussians import displacement, dot
from trackbeam.fusion.grid import search
from trackbeam.fusion.members import FRESH, NONE, Picture, Records
from trackbeam.fusion.names import names_differ
from trackbeam.fusion.sightings import ENDS, HEIGHT, IS_BEARING, IS_SIMULATED
from trackbeam.times.units import SECOND

# A first plot has no velocity, and may join the wrong target. For this long its position is held
# to the joining gate, and it leaves at its first miss.
PROBATION = 30 * SECOND
LONGEST_MEMORY = 40 * SECOND  # A track that has been silent for this long has no more say.
_SAME_SCAN = SECOND  # Two tracks of one radar that come this close in time are two objects.
# The odds against a join that are accepted, while either track is on probation and after that.
EARLY_DOUBT, _LATER_DOUBT = 0.01, 1.0
NEARBY_M = 20_000.0  # The traffic's density is measured within this distance.


@inlined
def best_other_target(picture: Picture, number: int, gap: int) -> int:
    """The target that a member should join, or NONE. If it has one, only an older one will do."""
    members, targets = picture.members, picture.targets
    member = members[number]
    if member["identity"] == NONE:
        return NONE
    own_serial = picture.counts[1] + 1
    if member["target"] != NONE:
        own_serial = targets[member["target"]]["serial"]
    best, best_rank = NONE, (math.inf, 0, 0)
    for at in range(_namesakes(picture, number, 0.0, is_young(members, number))):
        other_number = picture.found[at]
        other = members[other_number]
        if other["identity"] != member["identity"] or other["target"] == NONE:
            continue
        target = targets[other["target"]]
        if target["serial"] >= own_serial or (picture.by_position and names_differ(member, target)):
            continue
        rank = (likeness(picture, number, other_number, gap), target["serial"], other_number)
        if rank[0] < math.inf and rank < best_rank:
            best, best_rank = other_number, rank
    return (
        int(members[best]["target"]) if best != NONE and _is_sure(picture, number, best) else NONE
    )


@out_of_line
def likeness(picture: Picture, number: int, other_number: int, gap: int) -> float:
    """The `cost` of taking a member for one of another's target. Infinite if it cannot be."""
    members, values = picture.members, picture.values
    member, other = members[number], members[other_number]
    age = member["time"] - other["time"]
    # A young track may take up a target that was lost, up to --max-gap ago, before it began.
    takes_up = is_young(members, number) and other["time"] <= member["segment_start"] and age <= gap
    if not (takes_up or is_current(members, other_number, number)) or other["misses"]:
        return math.inf
    marks, other_marks = member["marks"], other["marks"]
    if (marks ^ other_marks) & IS_SIMULATED or (marks | other_marks) & IS_BEARING:
        return math.inf
    if is_far(values, member["row"], other["row"], age) or not has_room(
        picture, other["target"], number
    ):
        return math.inf
    apart = between(picture, number, other_number)
    return cost(apart) if distance(apart) < JOINING_GATE else math.inf


@inlined
def _namesakes(picture: Picture, number: int, within_m: float, wants_lost: bool) -> int:
    """As `search`, for the members that have this one's identity. It may list others too."""
    identity, count = picture.members[number]["identity"], 0
    if picture.is_crowded[identity]:
        return search(picture, number, within_m, wants_lost)
    other_number = picture.first_of_identity[identity]
    while other_number != NONE:
        picture.found[count], count = other_number, count + 1
        other_number = picture.members[other_number]["next_of_identity"]
    return count


@out_of_line
def _is_sure(picture: Picture, number: int, match: int) -> bool:
    """Whether the odds are good enough that two members which agree are of one aircraft.

    Either could instead belong with a rival, or with an aircraft that the other's radar has not
    reported yet. The tracks nearby show how dense such aircraft are.
    """
    members, values = picture.members, picture.values
    member, partner = members[number], members[match]
    is_settled = not is_young(members, number)
    if is_settled and not _agrees_with_all(picture, partner["target"], number):
        return False  # Or one track between two aircraft would draw them into one target.
    other_number = picture.first_of_identity[member["identity"]]
    while other_number != NONE and not _is_another_aircraft(picture, other_number, number, match):
        other_number = members[other_number]["next_of_identity"]
    if other_number == NONE:
        return True
    most_doubt = _LATER_DOUBT
    if not (is_settled and member["time"] - partner["segment_start"] >= PROBATION):
        most_doubt = EARLY_DOUBT
        # A radar's new track replaces its old one only once that has missed a scan.
        if has_company(picture, partner["target"], number, FRESH, member["sensor"]):
            return False
    apart = between(picture, number, match)
    own_nearby, their_nearby, best_rival, doubt = 0, 0, math.inf, _chance(apart, 1)
    for at in range(_namesakes(picture, number, NEARBY_M, False)):
        other_number = picture.found[at]
        other = members[other_number]
        if (
            other["identity"] == member["identity"]
            and is_nearby(values, member["row"], other["row"], NEARBY_M)
            and _is_another_aircraft(picture, other_number, number, match)
        ):
            is_own = other["sensor"] == member["sensor"]
            own_nearby, their_nearby = own_nearby + is_own, their_nearby + (not is_own)
            doubt = _chance(apart, max(own_nearby, their_nearby))
            if not doubt < most_doubt:
                return False
            rival = between(picture, match if is_own else number, other_number)
            best_rival = min(best_rival, cost(rival))
    return doubt + math.exp((cost(apart) - best_rival) / 2) < most_doubt


@inlined
def _chance(apart: Disagreement, nearby: int) -> float:
    """The odds that a match is only chance, with so many aircraft within NEARBY_M."""
    return nearby / (math.pi * NEARBY_M**2) * apart.chance_area * math.exp(distance(apart) / 2)


@inlined
def _agrees_with_all(picture: Picture, target: int, number: int) -> bool:
    members, other_number = picture.members, picture.targets[target]["first_member"]
    while other_number != NONE:
        if is_current(members, other_number, number) and not members[other_number]["misses"]:
            apart = between(picture, number, other_number)
            if apart.position + apart.velocity >= JOINING_GATE:
                return False
        other_number = members[other_number]["next_of_target"]
    return True


@inlined
def is_young(members: Records, number: int) -> bool:
    return bool(members[number]["time"] - members[number]["segment_start"] < PROBATION)


@inlined
def is_current(members: Records, other_number: int, number: int) -> bool:
    """Whether another member's latest sighting can be held against this one's."""
    age = members[number]["time"] - members[other_number]["time"]
    return bool(abs(age) <= FRESH and not has_ended(members, other_number))


@inlined
def _is_another_aircraft(picture: Picture, other_number: int, number: int, match: int) -> bool:
    """Whether a live track cannot be of the same aircraft as a member and its match."""
    members = picture.members
    other, member, partner = members[other_number], members[number], members[match]
    if other["target"] == partner["target"] or not is_current(members, other_number, number):
        return False
    is_own, is_theirs = other["sensor"] == member["sensor"], other["sensor"] == partner["sensor"]
    if other["target"] != member["target"]:
        return bool(is_own or is_theirs)
    # It is in the target that the member would leave. If it could follow, the two targets are one.
    if is_own or is_theirs:
        return not is_own
    return distance(between(picture, match, other_number)) >= JOINING_GATE


@out_of_line
def between(picture: Picture, number: int, other_number: int) -> Disagreement:
    one, other = picture.members[number], picture.members[other_number]
    return disagreement(picture.values, one["row"], other["row"], one["time"] - other["time"])


@inlined
def is_nearby(values: Floats, row: int, other: int, radius: float) -> bool:
    """Where a height is unknown, the distance alone decides."""
    apart, rise = displacement(values, row, other), values[row, HEIGHT] - values[other, HEIGHT]
    return bool(dot(apart, apart) < radius**2 and not abs(rise) > NEARBY_HEIGHT_M)


@inlined
def has_ended(members: Records, number: int) -> bool:
    return bool(members[number]["marks"] & ENDS != 0)


@inlined
def has_company(picture: Picture, target: int, number: int, within: int, sensor: int) -> bool:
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
def has_room(picture: Picture, target: int, number: int) -> bool:
    other_number = picture.targets[target]["first_member"]
    while other_number != NONE:
        if are_two_objects(picture.members, number, other_number):
            return False
        other_number = picture.members[other_number]["next_of_target"]
    return True


@inlined
def are_two_objects(members: Records, number: int, other_number: int) -> bool:
    """Whether one radar held both tracks at once. If not, one may be the other's successor."""
    one, other = members[number], members[other_number]
    last_start = max(one["segment_start"], other["segment_start"])
    first_end = min(one["time"], other["time"])
    are_live = abs(one["time"] - other["time"]) <= LONGEST_MEMORY
    return bool(
        one["sensor"] == other["sensor"] and are_live and last_start <= first_end + _SAME_SCAN
    )
