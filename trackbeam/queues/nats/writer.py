"""Publishes to a subject, and waits for its stream to confirm.

Messages go out a window at a time, no more than the stream has room for, and the stream answers
each one. Those that it has stored, or will never take, are forgotten; the others are sent again.
If the connection drops, a message may be stored with no answer. Its id then lets the stream drop
the second copy.
"""

import json
import re
import time
from collections.abc import Sequence

import nats.errors
from nats.js.errors import APIError

from trackbeam.errors import TrackbeamError
from trackbeam.queues.address import Address
from trackbeam.queues.interface import (
    POLL_SECONDS,
    REQUEST_SECONDS,
    RETENTION_SECONDS,
    FullError,
    Outgoing,
    UnavailableError,
    Writer,
)
from trackbeam.queues.nats.link import Link, is_at_limit
from trackbeam.queues.nats.message_ids import MessageIds, first_id, with_next_id
from trackbeam.queues.nats.room import Room, RoomGauge
from trackbeam.queues.wildcards import has_wildcard

# The largest window. The server drops what is published far ahead of its disk.
_WINDOW_MESSAGES, _WINDOW_BYTES = 5_000, 8 << 20
_DRAINING_SECONDS = 0.5  # How long one `settle` keeps topping up a stream that is being emptied.
# JetStream's error codes.
_OVER_MAX_MSG_SIZE, _WRONG_LAST_SEQUENCE, _ID_RESERVED = 10054, 10071, 10158


class _Answers:
    """What the stream has said of one window."""

    def __init__(self, window: list[Outgoing]) -> None:
        self.window, self.count = window, 0
        self.finished: set[int] = set()  # Places in the window that need not be sent again.
        self.refused: set[str] = set()
        self.reserved: set[str] = set()  # See message_ids.py.
        self.has_news = False  # Whether a message was one that the stream had never been sent.
        self.failure: Exception | None = None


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
        self._answers, self._ids = _Answers([]), MessageIds()
        self._gauge = RoomGauge(self._link)
        self._room: Room | None = None
        # Whether the next message may have reached the stream before, as after a job's restart.
        self._may_be_repeat = True

    @property
    def unconfirmed(self) -> int:
        return len(self._unsent)

    @property
    def oldest_unconfirmed(self) -> str | None:
        return first_id(self._unsent[0].serial) if self._unsent else None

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

    def close(self) -> None:
        self._link.close()

    def _deliver(self) -> None:
        held, deadline = len(self._unsent), time.monotonic() + _DRAINING_SECONDS
        while self._unsent:
            try:
                shortage = self._link.call(self._publish_what_fits)
            except TrackbeamError:
                self._room = None
                raise
            if shortage:
                if len(self._unsent) == held or time.monotonic() > deadline:
                    raise FullError(self.address, shortage)
                time.sleep(POLL_SECONDS)

    async def _publish_what_fits(self) -> str | None:
        """Deal with the first messages, or return why the stream has no room for any."""
        if not self._unsent:  # The link does its work again if the connection has dropped.
            return None
        first, room = self._unsent[0], self._room
        if room is None or room.is_stale or room.shortage(first):
            self._room = room = await self._gauge.measure()
        if room.can_never_hold(first):
            self._ids.forget({self._unsent.pop(0).serial})
            self._give_up(f"the stream's max_bytes, {room.max_bytes:,} bytes")
        elif window := room.take(self._next_window(room)):
            await self._publish(window)
        elif self._may_be_repeat and first.serial not in self._ids.refused:
            # A repeat needs no room, and the stream will not know it for one if we wait long.
            await self._publish([first])
        else:
            return room.shortage(first)
        return None

    def _next_window(self, room: Room) -> list[Outgoing]:
        # A message whose id may be spent goes alone, or those behind it would be stored first.
        if self._ids.decided or (self._may_be_repeat and room.may_refuse):
            self._window = 1
        size, window = 0, []
        for message in self._unsent[: self._window]:
            window.append(message)
            if (size := size + len(message.value)) > _WINDOW_BYTES:
                break
        return window

    async def _publish(self, window: list[Outgoing]) -> None:
        client = self._link.client
        if self._client is not client:
            self._client, self._inbox = client, await client.open_numbered_inbox(self._on_answer)
        self._answers = answers = _Answers(window)
        self._link.news.clear()
        try:
            for place in await client.publish_all(self.address.name, window, self._inbox):
                answers.finished.add(place)
                self._give_up(f"the server's max_payload, {client.max_payload:,} bytes")
                self._count_answer()
            await self._link.wait_for_news(lambda: answers.count)
        finally:
            undecided = self._act_on(answers)
        if answers.failure is not None:
            raise answers.failure
        if undecided and not await self._has_decided_all():
            raise UnavailableError(self.address, "it has not yet stored a message that it was sent")
        self._ids.decided |= undecided

    def _on_answer(self, place: int, text: bytes) -> None:
        answers = self._answers
        serial = answers.window[place].serial
        if not text:
            answers.failure = nats.errors.NoRespondersError()
        elif b'"error"' not in text and b'"duplicate"' not in text:  # Stored, and quick to tell.
            answers.finished.add(place)
            answers.has_news = answers.has_news or serial == first_id(serial)
        else:
            self._on_unusual_answer(place, serial, json.loads(text))
        self._count_answer()

    def _on_unusual_answer(self, place: int, serial: str, answer: dict) -> None:
        answers, error = self._answers, answer.get("error") or {}
        code = error.get("err_code")
        if not error and answer.get("seq"):
            answers.finished.add(place)
        elif not error or code == _ID_RESERVED:  # NATS 2.10 calls it a duplicate of sequence 0.
            answers.reserved.add(serial)
        elif code == _OVER_MAX_MSG_SIZE:
            answers.finished.add(place)
            self._give_up("the stream's max_msg_size")
        else:
            known = {key: error.get(key) for key in ("code", "err_code", "description")}
            answers.failure = failure = APIError(**known)
            if is_at_limit(failure):
                answers.refused.add(serial)
                answers.has_news = answers.has_news or serial == first_id(serial)

    def _count_answer(self) -> None:
        self._answers.count += 1
        if self._answers.count == len(self._answers.window):
            self._link.news.set()

    def _act_on(self, answers: _Answers) -> set[str]:
        """Keep what must be sent again. Returns the ids whose messages may yet be stored."""
        window, ids = answers.window, self._ids
        left = [each for place, each in enumerate(window) if place not in answers.finished]
        self._unsent[: len(window)] = left
        if spent := ids.spent_among(answers.reserved):
            self._unsent = [with_next_id(it) if it.serial in spent else it for it in self._unsent]
        ids.forget(spent | {message.serial for message in window})
        ids.refused |= answers.refused - spent
        undecided = answers.reserved - spent
        if undecided or answers.count < len(window):
            self._may_be_repeat = True
        elif answers.has_news:
            self._may_be_repeat = False
        # After a refusal one message goes alone. Otherwise a full stream that gained room in the
        # middle of a window would store later messages before the ones that it had refused.
        self._window = 1 if left else min(2 * self._window, _WINDOW_MESSAGES)
        return undecided

    async def _has_decided_all(self) -> bool:
        """Whether the stream has stored or dropped all that we have sent it.

        We send a message that expects an impossible sequence, and the refusal names the real one.
        NATS 2.10 and 2.11 refuse it only when its turn comes, after all earlier messages. Later
        versions refuse at once, but count what is on its way, so the stream must have got that far.

        Nats-Expected-Last-Msg-Id would be simpler, but on NATS 2.15 it halts a replicated stream.
        """
        if self._gauge.is_forbidden:  # Then we must wait for the stream to forget the id.
            return False
        condition = {"Nats-Expected-Last-Sequence": str(10**17)}
        try:
            await self._link.client.jetstream().publish(
                self.address.name, timeout=REQUEST_SECONDS, headers=condition
            )
        except APIError as error:
            if error.err_code != _WRONG_LAST_SEQUENCE:
                raise
            sequence = str(error.description).rpartition(" ")[2]
            self._room = await self._gauge.measure()
            return sequence.isdecimal() and int(sequence) <= self._room.last_sequence
        return False
