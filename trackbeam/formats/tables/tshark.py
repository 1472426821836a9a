"""Recognises exports from Wireshark or tshark, which have a row for each packet, not each plot."""

import re
from collections.abc import Iterable

ADVICE = (
    "it looks like an export from Wireshark or tshark, which puts a packet's plots in one row; "
    "give trackbeam the capture itself"
)
SEVERAL_VALUES = (
    "is several values, as tshark writes for a packet of several plots; "
    "give trackbeam the capture itself"
)
# Matches a list such as 4.89,60.42, which cannot be one number with its thousands grouped.
SEVERAL_NUMBERS = r"^\s*(-?[\d.]+,)*-?\d+\.\d+(,-?[\d.]+)*,-?\d+\.\d+(,-?[\d.]+)*\s*$"
_PACKET_LIST = {"No.", "Source", "Destination", "Protocol"}


def is_field(name: str) -> bool:
    """Whether a header is one of the ASTERIX dissector's fields, such as asterix.048_040_RHO."""
    return "asterix" in name and bool(re.search(r"(^|[._])asterix[._]\d{3}_", name))


def is_export(names: Iterable[str]) -> bool:
    headers = set(names)
    others = r"(_source\.)?layers\.|(frame|udp|_ws)\.[a-z]"
    return headers >= _PACKET_LIST or any(is_field(n) or re.match(others, n) for n in headers)
