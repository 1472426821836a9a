"""Which target a track may join by position alone, under --fuse.

With no identity to go by, agreeing once says little: tracks cross, fly in formation, and stand side
by side. So a track *courts* the target that it agrees with best, and joins it only after several
sightings in a row at each of which the match was far likelier than any rival's, and than chance.
Where that never comes about, the two stay separate targets, each with its own honest covariance.
"""

import math

from trackbeam.filters.algebra.inlined import inlined, out_of_line
from trackbeam.fusion.disagreement import JOINING_GATE, Disagreement, cost, distance, is_consistent
from trackbeam.fusion.grid import search
from trackbeam.fusion.joining import (
    EARLY_DOUBT,
    NEARBY_M,
    between,
    has_company,
    has_room,
    is_current,
    is_nearby,
    is_young,
    likeness,
)
from trackbeam.fusion.members import FRESH, NONE, Picture
from trackbeam.fusion.names import name_count, names_differ, share_a_name
from trackbeam.fusion.sightings import IS_FIX
from trackbeam.times.units import SECOND

_DOUBT = 0.02  # The odds against a match that are accepted at each sighting.
_LOYALTY = -2 * math.log(_DOUBT)  # A match that costs this much less ends a courtship.
_LEAST_AGREEMENTS, _SHORTEST_COURTSHIP, _LONGEST_COURTSHIP = 3, 6 * SECOND, 90 * SECOND
_DRIFT_GATE = 6.0  # Chi-square with two degrees of freedom passes this one time in twenty.
_HOPELESS = 0.3  # With longer odds than these from chance alone, a track courts nobody.
# Traffic is counted within this many sigmas, and one other object is always taken to be there. So a
# harbour's boats and an airway's aircraft are each judged on their own scale.
_NEARBY_SIGMAS = 40.0
_OBJECT_LENGTH_M = 70.0  # Of a large airliner.


@out_of_line
def court(picture: Picture, number: int, gap: int) -> int:
    """Take a member's courtship one sighting further. Returns the target to join, or NONE."""
    members = picture.members
    member, match = members[number], _best_match(picture, number, gap)
    if match == NONE:
        member["courted"], member["agreements"] = NONE, 0
        return NONE
    partner = members[match]
    is_sure = share_a_name(member, picture.targets[partner["target"]]) or _is_convincing(
        picture, number, match
    )
    # A sensor's new track replaces its old one only once that has missed a scan.
    is_taken = has_company(picture, partner["target"], number, FRESH, member["sensor"])
    if is_sure and not is_taken and _is_the_one_to_move(picture, number, match):
        return int(partner["target"])
    return NONE


@inlined
def _is_convincing(picture: Picture, number: int, match: int) -> bool:
    """Count this sighting for or against a match, and say whether the evidence is now enough."""
    member, partner, time = (
        picture.members[number],
        picture.members[match],
        picture.members[number]["time"],
    )
    apart = between(picture, number, match)
    is_hopeful, doubt = _doubt(picture, number, match, apart)
    serial = picture.targets[partner["target"]]["serial"] if is_hopeful else NONE
    if serial != member["courted"]:
        member["courted"], member["courted_since"], member["agreements"] = serial, time, 0
    agrees = is_hopeful and doubt < _DOUBT and apart.drift < _DRIFT_GATE
    member["agreements"] = member["agreements"] + 1 if agrees else 0
    if not agrees or partner["time"] == partner["segment_start"]:  # It has no velocity yet.
        return False
    if time == member["segment_start"]:  # A track seldom begins on top of another object.
        return doubt < EARLY_DOUBT
    # Two tracks of one object agree from the start. If these did not, they may only be crossing.
    time_apart = member["courted_since"] - max(member["joined"], partner["joined"])
    needed = min(max(time_apart, _SHORTEST_COURTSHIP), _LONGEST_COURTSHIP)
    return bool(
        member["agreements"] >= _LEAST_AGREEMENTS and time - member["courted_since"] >= needed
    )


@inlined
def _best_match(picture: Picture, number: int, gap: int) -> int:
    """The member of another target that agrees best with this one, or NONE. A name comes first."""
    members = picture.members
    member, best, best_rank = members[number], NONE, (1, math.inf, 0, 0)
    for at in range(search(picture, number, 0.0, is_young(members, number))):
        other_number = picture.found[at]
        other = members[other_number]
        if other["target"] in (NONE, member["target"]):
            continue
        if member["identity"] != NONE and member["identity"] == other["identity"]:
            continue  # That is for `joining.py` to judge.
        target = picture.targets[other["target"]]
        if names_differ(member, target):
            continue
        if other["sensor"] == member["sensor"] and not share_a_name(member, other):
            continue  # The sensor's own tracker took them for two objects, and it saw more.
        price = likeness(picture, number, other_number, gap)
        price -= _LOYALTY if target["serial"] == member["courted"] else 0.0
        rank = (int(not share_a_name(member, target)), price, target["serial"], other_number)
        if price < math.inf and rank < best_rank and _could_be_one(picture, number, other_number):
            best, best_rank = other_number, rank
    return best


@inlined
def _could_be_one(picture: Picture, number: int, match: int) -> bool:
    """Whether each current track of the one target could be of the same object as the other's."""
    members, targets = picture.members, picture.targets
    own, theirs = members[number]["target"], members[match]["target"]
    other_number = targets[theirs]["first_member"]
    while other_number != NONE:
        is_heard = is_current(members, other_number, number) and not members[other_number]["misses"]
        if is_heard and not distance(between(picture, number, other_number)) < JOINING_GATE:
            return False
        other_number = members[other_number]["next_of_target"]
    other_number = targets[own]["first_member"]
    while other_number != NONE:
        other = members[other_number]
        if other_number != number and is_current(members, other_number, number):
            if names_differ(other, targets[theirs]) or not has_room(picture, theirs, other_number):
                return False
            if not is_consistent(between(picture, other_number, match)):
                return False
        other_number = other["next_of_target"]
    return True


@inlined
def _doubt(picture: Picture, number: int, match: int, apart: Disagreement) -> tuple[bool, float]:
    """Whether a match is worth courting, and the odds against it.

    Either track could instead belong with a rival. Or the two could be different objects, each of
    which the other sensor has missed. That is as likely as such *lonely* tracks are common nearby,
    which they are where a site is wrong, or where the sensors see different things.
    """
    members, values = picture.members, picture.values
    member, partner = members[number], members[match]
    radius = min(_NEARBY_SIGMAS * apart.sigma_m, NEARBY_M)
    chance = apart.chance_area * math.exp(distance(apart) / 2) / (math.pi * radius**2)
    if not chance < _HOPELESS:
        return False, math.inf
    own = theirs = own_lonely = their_lonely = 0
    best_rival = math.inf
    for at in range(search(picture, number, radius, False)):
        other_number = picture.found[at]
        other = members[other_number]
        if other["target"] in (NONE, member["target"], partner["target"]):
            continue
        if not is_current(members, other_number, number):
            continue
        if not is_nearby(values, member["row"], other["row"], radius):
            continue
        is_own, is_theirs = (
            other["sensor"] == member["sensor"],
            other["sensor"] == partner["sensor"],
        )
        if is_own or is_theirs:
            sensor = partner["sensor"] if is_own else member["sensor"]
            is_paired = has_company(picture, other["target"], other_number, FRESH, sensor)
            is_lonely = not is_paired and other["courted"] == NONE
            own, own_lonely = own + is_own, own_lonely + (is_own and is_lonely)
            theirs, their_lonely = theirs + is_theirs, their_lonely + (is_theirs and is_lonely)
            if not chance * max(own, theirs) < _HOPELESS:
                return False, math.inf
        if is_own and _is_another_echo(picture, other_number, number, match):
            continue
        if is_theirs and _is_another_echo(picture, other_number, match, number):
            continue
        # A rival is a track that one of the two could belong with, but only instead of the other.
        if (is_own or names_differ(other, member)) and not names_differ(other, partner):
            best_rival = min(best_rival, cost(between(picture, match, other_number)))
        if (is_theirs or names_differ(other, partner)) and not names_differ(other, member):
            best_rival = min(best_rival, cost(between(picture, number, other_number)))
    paired = min(own - own_lonely, theirs - their_lonely)
    crowd = max((own_lonely + 1) * (their_lonely + 1) / (paired + 1), 1.0)
    return True, chance * crowd + math.exp((cost(apart) - best_rival) / 2)


@inlined
def _is_another_echo(picture: Picture, other_number: int, number: int, match: int) -> bool:
    """Whether a radar's two tracks are the nose and the tail of one object that reports its fixes.

    Either may then take the object's name. As rivals, they would keep each other from it.
    """
    member, other = picture.members[number], picture.members[other_number]
    if member["marks"] & IS_FIX or not picture.members[match]["marks"] & IS_FIX:
        return False
    return is_nearby(picture.values, member["row"], other["row"], _OBJECT_LENGTH_M) and bool(
        between(picture, number, other_number).velocity < _DRIFT_GATE
    )


@inlined
def _is_the_one_to_move(picture: Picture, number: int, match: int) -> bool:
    """Both court each other, and the older target lives on, unless it has the wrong name."""
    member, partner = picture.members[number], picture.members[match]
    own, theirs = picture.targets[member["target"]], picture.targets[partner["target"]]
    return bool(
        theirs["serial"] < own["serial"] or (names_differ(own, partner) and not name_count(member))
    )
