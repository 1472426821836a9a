"""Joins the sentences of an AIS message, and has pyais decode it.

A VDM or VDO sentence carries six bits in each character of its payload. A message too long for one
sentence is cut into numbered parts, which share a sequence number.
"""

import re
from typing import Any, NamedTuple

from trackbeam.formats.nmea.entries import Entry

_PARTS, _PART, _SEQUENCE, _, _PAYLOAD, _FILL = range(1, 7)  # The sentence's fields.
_ARMOURED = re.compile("[0-W`-w]*")
_DIGITS = frozenset("123456789")
_MOST_OPEN = 256  # Messages that wait for a part. Their parts come close together.
# The characters that each type of message must have, for the fields that are read. The first
# character is the type.
POSITION_LENGTHS = {"1": 28, "2": 28, "3": 28, "9": 28, "B": 28, "C": 52, "K": 16}
LENGTHS = {**POSITION_LENGTHS, "4": 28, "5": 39, "H": 27}


class Loss(NamedTuple):
    """Sentences that give no message."""

    place: int
    text: str
    complaint: str  # With no subject.


class Parts:
    """The messages that wait for a part. `state` is from `to_dict`."""

    def __init__(self, state: dict[str, list[Any]] | None = None) -> None:
        # Each has its first line's place and text, the count of its parts so far, and its payload.
        self._open = dict(state or {})
        self.losses: list[Loss] = []  # For the caller to take.

    def to_dict(self) -> dict[str, list[Any]]:
        return dict(self._open)

    def add(self, entry: Entry) -> str | None:
        """The whole payload, if this sentence completes a message."""
        assert entry.sentence
        fields = entry.sentence.fields
        parts, part, payload = fields[_PARTS], fields[_PART], fields[_PAYLOAD]
        if not (parts in _DIGITS and part in _DIGITS and part <= parts):
            self.refuse(entry, f"says that it is part {part!r} of {parts!r}")
            return None
        if not _ARMOURED.fullmatch(payload) or not fields[_FILL]:
            self.refuse(entry, "is cut short, or has characters that AIS does not use")
            return None
        if parts == "1":
            return payload
        # Some equipment names the channel in the first part only, so that is no part of the key.
        key = f"{entry.equipment} {entry.sentence.kind} {fields[_SEQUENCE]} {parts}"
        if part == "1":
            self._give_up(key)
            if len(self._open) >= _MOST_OPEN:
                self._give_up(next(iter(self._open)))
            self._open[key] = [entry.place, entry.line, 1, payload]
            return None
        if key not in self._open and entry.tags.source is None:
            key = self._key_without_source(key)
        if key not in self._open or self._open[key][2] != int(part) - 1:
            self.refuse(entry, "is a part of a message whose earlier part is missing")
            return None
        place, line, _, start = self._open.pop(key)
        if part == parts:
            return f"{start}{payload}"
        self._open[key] = [place, line, int(part), start + payload]
        return None

    def refuse(self, entry: Entry, complaint: str) -> None:
        self.losses.append(Loss(entry.place, entry.line, complaint))

    def end_file(self) -> None:
        """Reports any position that is unfinished. A name may yet be finished by the next file."""
        for key, (*_, payload) in list(self._open.items()):
            if payload[:1] in POSITION_LENGTHS:
                self._give_up(key)

    def _key_without_source(self, key: str) -> str:
        """Many loggers put a tag block, and so a source, before the first part only."""
        ending = key[key.index(" ") :]
        return next((each for each in reversed(self._open) if each.endswith(ending)), key)

    def _give_up(self, key: str) -> None:
        if unfinished := self._open.pop(key, None):
            place, line, *_ = unfinished
            self.losses.append(Loss(place, line, "begins a message whose last part is missing"))


def decoded(payload: str) -> Any:
    """pyais's object for a message as long as LENGTHS says, or None if it makes no sense."""
    import pyais  # Slow to import, and most logs are read for their radar.

    try:
        return pyais.decode(f"!AIVDM,1,1,,A,{payload[:72]},0*00".encode())
    except (pyais.exceptions.AISBaseException, ValueError):
        return None
