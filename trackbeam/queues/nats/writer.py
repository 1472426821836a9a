"""Publishes to a subject, and waits for its stream to confirm."""

import json
import re
from collections.abc import Sequence

import nats.errors
from nats.js.errors import APIError

from trackbeam.errors import TrackbeamError
from trackbeam.queues.address import Address
from trackbeam.queues.interface import Outgoing, Writer
from trackbeam.queues.nats.link import Link
from trackbeam.queues.wildcards import has_wildcard

_UNCONFIRMED_MESSAGES = 5_000  # The server drops what is published far ahead of its disk.
_UNCONFIRMED_BYTES = 8 << 20


class NatsWriter(Writer):
    def __init__(self, address: Address, partitions: int) -> None:
        super().__init__(address, 1)
        if has_wildcard(address.name):
            raise TrackbeamError(f"Cannot publish to {address}, because it has a wildcard.")
        self._link = Link(address)
        self._client: object = None  # The connection that the inbox belongs to.
        self._inbox = ""
        self._unsent: list[Outgoing] = []
        self._expected = self._confirmed = 0
        self._failure: Exception | None = None

    @property
    def unconfirmed(self) -> int:
        return len(self._unsent)

    def prepare(self) -> None:
        async def find_or_create() -> None:
            if not await self._link.stream_names():
                # Dots become a character that keeps a.b apart from a_b.
                name = re.sub(r"[^\w-]", "~", self.address.name)
                await self._link.manager.add_stream(name=name, subjects=[self.address.name])

        self._link.call(find_or_create)

    def send(self, messages: Sequence[Outgoing]) -> None:
        self._unsent += messages

    def settle(self) -> None:
        while self._unsent:
            del self._unsent[: self._link.call(self._publish_some)]

    def close(self) -> None:
        self._link.close()

    async def _publish_some(self) -> int:
        client = self._link.client
        if self._client is not client:
            self._client, self._inbox = client, await client.open_inbox(self._on_reply)
        size, window = 0, []
        for message in self._unsent[:_UNCONFIRMED_MESSAGES]:
            window.append(message)
            if (size := size + len(message.value)) > _UNCONFIRMED_BYTES:
                break
        self._expected, self._confirmed, self._failure = len(window), 0, None
        self._link.news.clear()
        await client.publish_all(self.address.name, window, self._inbox)
        await self._link.wait_for_news(lambda: self._confirmed)
        if self._failure is not None:
            raise self._failure
        return len(window)

    def _on_reply(self, _reply: bytes, answer: bytes, _headers: bytes) -> None:
        if not answer:
            self._failure = nats.errors.NoRespondersError()
        elif b'"error"' in answer and (error := json.loads(answer).get("error")):
            known = {key: error.get(key) for key in ("code", "err_code", "description")}
            self._failure = APIError(**known)
        self._confirmed += 1
        if self._confirmed == self._expected or self._failure is not None:
            self._link.news.set()
