"""Which kinds of report are read, of ASTERIX or NMEA that holds several.

A recording often has ADS-B or AIS beside a radar's plots. They are of the same targets, so reading
both would track everything twice. Plots therefore come first, and the others are read where there
are no plots, or where --read or --fixes asks for them.
"""

import copy

from trackbeam.config import Config

PLOTS, AIS = "plots", "ais"
FIX_KINDS = {
    "cat020": "multilateration reports (CAT020)",
    "cat021": "ADS-B reports (CAT021)",
    "cat062": "system tracks (CAT062)",
    AIS: "AIS reports",
}
_EVERY_KIND = ("all",)


def wanted_kinds(config: Config) -> frozenset[str]:
    if config.read == _EVERY_KIND:
        return frozenset([PLOTS, *FIX_KINDS])
    return frozenset(config.read or (FIX_KINDS if config.fixes else [PLOTS]))


def is_left_to_input(config: Config) -> bool:
    """Whether the settings leave the choice between plots and fixes to what the input holds."""
    return not (config.read or config.fixes)


def with_every_kind(config: Config) -> Config:
    """The settings with which to decode input that has shown no plots, and for nothing else."""
    changed = copy.copy(config)  # It keeps a user's model, which `dataclasses.replace` would drop.
    object.__setattr__(changed, "read", _EVERY_KIND)
    return changed


def unread_notice(kind: str) -> str:
    what = FIX_KINDS.get(kind, "radar plots")
    return f"The input also holds {what}, which were passed over; --read {kind} reads them."
