"""What a track or a target is called: its --fuse-by identity, its callsign and its address.

Under --fuse, two whose names differ are never one target, however close they fly.
"""

from typing import Any

from trackbeam.filters.algebra.inlined import inlined
from trackbeam.fusion.members import NONE

Named = Any  # The record of a sighting, a member or a target.


@inlined
def names_differ(one: Named, other: Named) -> bool:
    """An aircraft may change its callsign, so with one address, the callsigns do not count."""
    if _differ(one["identity"], other["identity"]) or addresses_differ(one, other):
        return True
    return _differ(one["callsign"], other["callsign"]) and not _match(
        one["address"], other["address"]
    )


@inlined
def addresses_differ(one: Named, other: Named) -> bool:
    return _differ(one["address"], other["address"])


@inlined
def share_a_name(one: Named, other: Named) -> bool:
    """The identity does not count, as it may be a squawk that many have."""
    return _match(one["address"], other["address"]) or _match(one["callsign"], other["callsign"])


@inlined
def name_count(named: Named) -> int:
    return (
        int(named["identity"] != NONE)
        + int(named["callsign"] != NONE)
        + int(named["address"] != NONE)
    )


@inlined
def take_names(target: Named, member: Named) -> None:
    """A target keeps the latest of each name, even after the track that gave it is forgotten."""
    if member["identity"] != NONE:
        target["identity"] = member["identity"]
    if member["callsign"] != NONE:
        target["callsign"] = member["callsign"]
    if member["address"] != NONE:
        target["address"] = member["address"]


@inlined
def _differ(code: int, other: int) -> bool:
    return code != other and code != NONE and other != NONE


@inlined
def _match(code: int, other: int) -> bool:
    return code == other and code != NONE
