"""How much more a stream will take, worked out from its limits and what it holds.

The writer asks before it sends, because a refusal does harm: it can spend the message's id (see
message_ids.py), and a later, smaller message can overtake the refused one. This is only a forecast,
as other producers use up room too.
"""

import math
import time
from dataclasses import dataclass, field

from nats.js.api import DiscardPolicy, StorageType, StreamInfo
from nats.js.errors import NotFoundError

from trackbeam.queues.interface import Outgoing
from trackbeam.queues.nats.link import Link, header_of

# What max_bytes counts for a message, besides its subject, headers and value.
_FILE_RECORD_BYTES, _MEMORY_RECORD_BYTES = 34, 16
_FRESH_SECONDS = 5.0  # Limits can be changed while we write.


@dataclass
class Room:
    """The default has no limits."""

    may_refuse: bool = True  # False for a stream that makes room by discarding old messages.
    max_bytes: float = math.inf
    record_bytes: int = 0
    free_messages: float = math.inf
    free_on_subject: float = math.inf
    free_bytes: float = math.inf
    last_sequence: int = -1
    measured_at: float = field(default_factory=time.monotonic)

    @classmethod
    def of(cls, stream: StreamInfo, subject: str) -> "Room":
        config, state = stream.config, stream.state
        stored_subject = subject + (
            config.subject_transform.dest if config.subject_transform else ""
        )
        is_in_memory = config.storage == StorageType.MEMORY
        room = cls(
            may_refuse=config.discard == DiscardPolicy.NEW,
            last_sequence=state.last_seq,
            max_bytes=_limit(config.max_bytes),
            record_bytes=len(stored_subject.encode())
            + (_MEMORY_RECORD_BYTES if is_in_memory else _FILE_RECORD_BYTES),
        )
        # Otherwise a message may replace its subject's oldest, and so fit into a full stream.
        subject_limit = _limit(config.max_msgs_per_subject)
        if room.may_refuse and (config.discard_new_per_subject or subject_limit == math.inf):
            room.free_messages = _limit(config.max_msgs) - state.messages
            room.free_on_subject = subject_limit - (state.subjects or {}).get(subject, 0)
            room.free_bytes = room.max_bytes - state.bytes
        return room

    @property
    def is_stale(self) -> bool:
        return time.monotonic() - self.measured_at > _FRESH_SECONDS

    def can_never_hold(self, message: Outgoing) -> bool:
        """With discard=old, a stream would confirm such a message and then discard everything."""
        return self._size(message) >= self.max_bytes

    def shortage(self, message: Outgoing) -> str | None:
        """Why the message does not fit, in the server's own words, or None if it does."""
        if self._size(message) >= min(self.free_bytes, self.max_bytes):
            return "maximum bytes exceeded"
        if self.free_messages < 1:
            return "maximum messages exceeded"
        if self.free_on_subject < 1:
            return "maximum messages per subject exceeded"
        return None

    def take(self, messages: list[Outgoing]) -> list[Outgoing]:
        """Use up room for as many of the first messages as fit, and return those."""
        if min(self.max_bytes, self.free_messages, self.free_on_subject) == math.inf:
            return messages
        for place, message in enumerate(messages):
            if self.shortage(message):
                return messages[:place]
            self.free_messages -= 1
            self.free_on_subject -= 1
            self.free_bytes -= self._size(message)
        return messages

    def _size(self, message: Outgoing) -> int:
        return self.record_bytes + len(header_of(message)) + len(message.value)


class RoomGauge:
    """Measures the room in the stream that takes the link's subject."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._names: list[str] = []
        self.is_forbidden = False

    async def measure(self) -> Room:
        """With no stream, or no right to ask about it, the answers to our messages must tell."""
        link, names, self._names = self._link, self._names, []
        try:
            if not self.is_forbidden and (names := names or await link.stream_names()):
                stream = await link.stream_info(names[0], link.address.name)
                self._names = names
                return Room.of(stream, link.address.name)
        except NotFoundError:
            pass
        except TimeoutError:  # The server does not answer a request that it forbids.
            if not link.was_forbidden:
                raise
            self.is_forbidden = True
        return Room()


def _limit(setting: int | None) -> float:
    return setting if setting and setting > 0 else math.inf
