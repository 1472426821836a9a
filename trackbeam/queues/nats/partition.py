"""One stream, read from the bookmark, with every sequence accounted for."""

import math
import time
from collections import Counter

from nats.js.api import RetentionPolicy, StreamInfo

from trackbeam.queues.interface import Bookmark, Messages
from trackbeam.queues.losses import Losses, remade
from trackbeam.queues.nats import retention
from trackbeam.queues.nats.consumer import Consumer
from trackbeam.queues.nats.link import Link
from trackbeam.queues.nats.subjects import select


class Partition:
    _stream: StreamInfo  # As of the last survey.

    def __init__(self, number: int, bookmark: Bookmark, link: Link, losses: Losses) -> None:
        self.number, self._link, self._losses = number, link, losses
        self._bookmark = bookmark
        self._positions, self._stored = bookmark.positions, bookmark.streams[number]
        self.name: str = self._stored["name"]
        self.consumer: Consumer | None = None
        self._is_whole = False
        self._safe = self._positions.get(number, 1)  # All before it is in the checkpoint.
        self._read_before = 0  # All before it came from an earlier consumer.
        self._last_reply = b""
        self._skipped: int | None = None  # The first sequence passed over since the last survey.
        self._drained_at: int | None = None
        self._caught_up = -math.inf

    async def survey(self, prefix: str) -> None:
        """Raises NotFoundError if the stream is gone."""
        stream = await self._link.stream_info(self.name)
        filters, self._is_whole = select(self._link.address.name, stream.config)
        if self.consumer is None:
            self.consumer = await self._attach(stream, filters, prefix)
            stream = await self._link.stream_info(self.name)
        elif filters != self.consumer.filters:
            self.consumer.fault = "its subject transform has changed"
        await self.consumer.refresh()
        self._stream = stream
        if not self.consumer.fault:
            self._account(self.consumer)

    def take(self, messages: Messages, passed_over: Counter[str]) -> int:
        """Move deliveries to `messages`, up to a loss or a doubt, and return their bytes."""
        assert self.consumer is not None
        deliveries, position, size = self.consumer.deliveries, self._positions.get(self.number), 0
        while deliveries:
            sequence, value, seconds, pending, reply = deliveries[0]
            if (
                position
                and sequence > position
                and not self._cross(position, sequence, pending + 1)
            ):
                break
            deliveries.popleft()
            self._last_reply = reply
            if sequence < self._read_before:
                continue
            position = sequence + 1
            if value is None:
                passed_over["delete markers"] += 1
                continue
            messages.values.append(value)
            messages.offsets.append(sequence)
            messages.timestamps.append(seconds)
            size += len(value)
        if position is not None:
            self._positions[self.number] = position
        return size

    def mark_safe(self) -> bytes:
        """The subject that acknowledges all that has been taken, if there is anything new."""
        self._safe = self._positions.get(self.number, 1)
        reply, self._last_reply = self._last_reply, b""
        return reply

    async def _attach(self, stream: StreamInfo, filters: tuple[str, ...], prefix: str) -> Consumer:
        names = await self._link.names(f"CONSUMER.NAMES.{self.name}", "consumers")
        earlier = [name for name in names if name.startswith(prefix)]
        # Our consumer shows it to be the same stream, as some servers change its date on an update.
        if not earlier and self._stored.get("created") not in (None, str(stream.created)):
            raise remade(self._link.address)
        self._stored["created"] = str(stream.created)
        state, position = stream.state, self._positions.get(self.number)
        if position is None and state.num_deleted:
            self._stored["holes_before"] = state.last_seq + 1
        consumer = Consumer(self._link, self.name, filters)
        if position is None and (start := self._bookmark.start) is not None:
            position = state.last_seq + 1
            if isinstance(start, float):
                first = max(await consumer.first_since(prefix, start), state.first_seq)
                position = min(first, position)
            self._positions[self.number] = self._safe = position
        if position is not None and position > state.last_seq + 1:
            self._losses.truncated(self.number, state.last_seq + 1, position)
            self._losses.check()
            self._positions[self.number] = position = state.last_seq + 1
            self._safe = min(self._safe, position)
        by_interest = stream.config.retention == RetentionPolicy.INTEREST
        await consumer.start(prefix, earlier, self._safe, by_interest)
        self._read_before, self._last_reply, self._drained_at = position or 0, b"", None
        return consumer

    def _account(self, consumer: Consumer) -> None:
        """Look for losses that no later message has shown, and move past what is not ours."""
        state, position = self._stream.state, self._positions.get(self.number)
        is_drained = consumer.is_settled and not consumer.unread
        if position is None:
            position = state.last_seq + 1 if is_drained and not state.messages else None
        elif self._is_whole and consumer.is_settled and state.first_seq > position:
            is_skipped = self._losses.dropped(self.number, position, state.first_seq)
            position = state.first_seq if is_skipped else position
        if not self._is_whole:
            # The consumer's count trails the stream's, so this uses the previous survey's end.
            if is_drained and self._drained_at:
                position = max(position or 0, self._drained_at)
            self._drained_at = state.last_seq + 1 if is_drained else None
            first = self._skipped or (position if consumer.is_settled else None)
            behind = time.monotonic() - self._caught_up
            if first and retention.may_have_expired(self._stream, first, behind):
                self._doubt(first, state.first_seq)
        self._skipped = None
        if is_drained:
            self._caught_up = time.monotonic()
        if position is not None:
            self._positions[self.number] = position

    def _cross(self, position: int, stop: int, unread: int) -> bool:
        """Whether to go on over the sequences that are missing before a delivery."""
        assert self.consumer is not None
        config = self._stream.config
        if stop <= self._stored.get("holes_before", 0) and self._is_whole:
            self._losses.warn(
                f"holes {self.number}",
                f"Stream {self.name} had dropped some messages from the middle of its backlog when "
                f"the job began; the first that is missing is at offset {position}.",
            )
            return True
        if self._is_whole or retention.overflowed(config, self.consumer.filters, unread):
            # The stream may have been given another subject since the last survey.
            is_known = stop <= self._stream.state.last_seq
            return is_known and self._losses.dropped(self.number, position, stop, self._is_whole)
        if retention.may_have_overflowed(config, unread):
            self._doubt(position, stop)
        self._skipped = self._skipped or position
        return True

    def _doubt(self, first: int, stop: int) -> None:
        self._losses.warn(
            f"shared {self.number}",
            f"Stream {self.name} has dropped messages among offsets {first} to {stop - 1}. It "
            "holds other subjects too, so NATS cannot say whether any were unread ones of "
            f"{self._link.address.name}. With a stream of its own, every loss is known.",
        )
