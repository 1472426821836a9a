"""Decides when a message must be sent again under a new id.

A message keeps its id when it is sent again, so that the stream can drop a second copy. But a
replicated stream reserves the id before it stores the message, and NATS 2.10 and 2.11 keep the
reservation even if they then refuse the message. That id is spent: for the stream's duplicate
window, two minutes by default, each retry is answered "reserved".

A message that is still on its way to the replicas gets the same answer, and a new id would store
that one twice. So an id counts as spent only if it is still reserved when no copy of its message
can be on its way. The next id is the old one with ~1, ~2 and so on, which a restarted job arrives
at again.
"""

from trackbeam.queues.interface import Outgoing


class MessageIds:
    """What became of the last copy of each message that the writer still holds, where we know."""

    def __init__(self) -> None:
        self.refused: set[str] = set()  # The stream said that it did not store these.
        self.decided: set[str] = set()  # It has stored or dropped these, but we missed which.

    def spent_among(self, reserved: set[str]) -> set[str]:
        """The ids to give up, now that the stream has answered "reserved" to these."""
        spent = reserved & self.decided
        if reserved & self.refused:  # A stream that keeps one refused id keeps them all.
            spent |= self.refused
        return spent

    def forget(self, serials: set[str]) -> None:
        """For ids that are given up, or under which another copy has been sent."""
        self.refused -= serials
        self.decided -= serials


def first_id(serial: str) -> str:
    return serial.partition("~")[0]


def with_next_id(message: Outgoing) -> Outgoing:
    first, _, count = message.serial.partition("~")
    return message._replace(serial=f"{first}~{int(count or 0) + 1}")
