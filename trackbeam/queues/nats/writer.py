"""Publishes to a subject, and waits for its stream to confirm.

Messages go out a window at a time, and the stream answers each one. Those that it has stored, or
will never take, are forgotten; the others are sent again by the next `settle`. If the connection
drops, a message may be stored with no answer. Its id then lets the stream drop the second copy.
"""

import json
import re
from collections.abc import Sequence

import nats.errors
from nats.js.errors import APIError

from trackbeam.errors import TrackbeamError
from trackbeam.queues.address import Address
from trackbeam.queues.interface import RETENTION_SECONDS, Outgoing, TooLargeError, Writer
from trackbeam.queues.nats.link import Link
from trackbeam.queues.wildcards import has_wildcard

# The largest window. The server drops what is published far ahead of its disk.
_WINDOW_MESSAGES, _WINDOW_BYTES = 5_000, 8 << 20
_OVER_MAX_MSG_SIZE = 10054  # JetStream's error code.


class NatsWriter(Writer):
    def __init__(self, address: Address, partitions: int) -> None:
        super().__init__(address, 1)
        if has_wildcard(address.name):
            raise TrackbeamError(f"Cannot publish to {address}, because it has a wildcard.")
        self._link = Link(address)
        self._client: object = None  # The connection that the inbox belongs to.
        self._inbox = ""
        self._unsent: list[Outgoing] = []
        self._window = _WINDOW_MESSAGES
        self._expected = self._answered = 0
        self._finished: set[int] = set()  # Places in the window that need not be sent again.
        self._failure: Exception | None = None
        self._too_large, self._limit = 0, ""

    @property
    def unconfirmed(self) -> int:
        return len(self._unsent)

    def prepare(self) -> None:
        async def find_or_create() -> None:
            if not await self._link.stream_names():
                # Dots become a character that keeps a.b apart from a_b.
                name = re.sub(r"[^\w-]", "~", self.address.name)
                await self._link.manager.add_stream(
                    name=name, subjects=[self.address.name], max_age=RETENTION_SECONDS
                )
                self._note_created()

        self._link.call(find_or_create)

    def send(self, messages: Sequence[Outgoing]) -> None:
        self._unsent += messages

    def settle(self) -> None:
        while self._unsent:
            self._link.call(self._publish_window)
        if count := self._too_large:
            self._too_large = 0
            raise TooLargeError(self.address, count, self._limit)

    def close(self) -> None:
        self._link.close()

    async def _publish_window(self) -> None:
        client = self._link.client
        if self._client is not client:
            self._client, self._inbox = client, await client.open_numbered_inbox(self._on_answer)
        size, window = 0, []
        for message in self._unsent[: self._window]:
            window.append(message)
            if (size := size + len(message.value)) > _WINDOW_BYTES:
                break
        self._expected, self._answered, self._failure = len(window), 0, None
        self._link.news.clear()
        try:
            for place in await client.publish_all(self.address.name, window, self._inbox):
                self._give_up(place, f"the server's max_payload, {client.max_payload:,} bytes")
                self._count_answer()
            await self._link.wait_for_news(lambda: self._answered)
        finally:
            left = [each for place, each in enumerate(window) if place not in self._finished]
            self._unsent[: len(window)], self._finished = left, set()
        # After a refusal one message goes alone. Otherwise a full stream that gained room in the
        # middle of a window would store later messages before the ones that it had refused.
        self._window = 1 if self._failure else min(2 * self._window, _WINDOW_MESSAGES)
        if self._failure is not None:
            raise self._failure

    def _on_answer(self, place: int, answer: bytes) -> None:
        if not answer:
            self._failure = nats.errors.NoRespondersError()
        elif b'"error"' not in answer or not (error := json.loads(answer).get("error")):
            self._finished.add(place)
        elif error.get("err_code") == _OVER_MAX_MSG_SIZE:
            self._give_up(place, "the stream's max_msg_size")
        else:
            known = {key: error.get(key) for key in ("code", "err_code", "description")}
            self._failure = APIError(**known)
        self._count_answer()

    def _give_up(self, place: int, limit: str) -> None:
        self._finished.add(place)
        self._too_large, self._limit = self._too_large + 1, limit

    def _count_answer(self) -> None:
        self._answered += 1
        if self._answered == self._expected:
            self._link.news.set()
