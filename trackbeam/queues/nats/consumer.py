"""A durable pull consumer on one stream, and the messages that it has delivered."""

import contextlib
import datetime as dt
import json
import math
import re
import secrets
import time
from collections import deque

from nats.js import api
from nats.js.errors import APIError, NotFoundError, ServiceUnavailableError

from trackbeam.errors import TrackbeamError
from trackbeam.queues.interface import TIME_HEADER, stated_time
from trackbeam.queues.nats.link import Link
from trackbeam.times.units import DAY_SECONDS

_PULL_MESSAGES = 5_000
_PULL_BYTES = 2 << 20
_PULL_SECONDS = 1.0
_NEVER_SECONDS = 30 * DAY_SECONDS
_TOO_MANY_CONSUMERS = 10026
_ORDINARY_END = re.compile(rb" (40[48]|409 Batch Completed|409 Message Size Exceeds MaxBytes)")
_TIME = re.compile(rb"\n%b:([^\r]*)" % TIME_HEADER.encode())
_MARKER = re.compile(rb"\n(Nats-Marker-Reason:|KV-Operation: *(DEL|PURGE))")

# A sequence, a value (None for a delete marker), a time, how many more of ours the stream had then,
# and the subject that acknowledges it. There is one for each message, so it is a plain tuple.
Delivery = tuple[int, bytes | None, float, int, bytes]


class Consumer:
    """It lasts for one connection. A pull stands at the server, so messages come unasked."""

    def __init__(self, link: Link, stream: str, filters: tuple[str, ...]) -> None:
        self._link, self._stream, self.filters = link, stream, filters
        self._name = self._inbox = ""
        self._batch = _PULL_MESSAGES
        self._pull_ends = -math.inf
        self._received = self._sent = self._total = 0  # In the consumer's own sequence.
        self.deliveries: deque[Delivery] = deque()
        self.fault: str | None = None  # Once there is one, this consumer must be replaced.

    @property
    def unread(self) -> int:
        return max(0, self._total - self._received) + len(self.deliveries)

    @property
    def is_settled(self) -> bool:
        """Whether all that the server had sent at the last `refresh` has been taken."""
        return self._sent == self._received and not self.deliveries

    async def start(self, prefix: str, earlier: list[str], first: int, by_interest: bool) -> None:
        """Deliver from sequence `first`, in place of the job's `earlier` consumers."""
        try:
            info = await self._create(prefix, first)
        except APIError as error:
            if error.err_code != _TOO_MANY_CONSUMERS or not earlier:
                raise
            if by_interest:  # With no consumer, the stream would drop all that is unread.
                info = await self._rewind(earlier.pop(), first)
            else:
                await self._delete(earlier.pop())
                info = await self._create(prefix, first)
        for name in earlier:  # Only now, for the same reason.
            await self._delete(name)
        self._name, self._received = info.name, info.delivered.consumer_seq if info.delivered else 0
        self._inbox = await self._link.client.open_inbox(self._on_message)

    async def first_since(self, prefix: str, seconds: float) -> int:
        """The sequence from which the stream stored its messages at or after a Unix time.

        Only a consumer can ask that, so one is made for the purpose.
        """
        info = await self._create(prefix, dt.datetime.fromtimestamp(seconds, dt.UTC))
        await self._delete(info.name)
        return info.delivered.stream_seq + 1 if info.delivered else 1

    async def refresh(self) -> None:
        """Ask how much there is to read."""
        try:
            info = await self._link.manager.consumer_info(self._stream, self._name)
        except NotFoundError:
            self.fault = "its consumer was deleted"
            return
        if self._received < self._sent:  # That was sent before the previous answer.
            self.fault = "a message was lost on its way"
        self._sent = info.delivered.consumer_seq
        self._total = self._sent + (info.num_pending or 0)

    async def pull(self) -> None:
        if self.deliveries or time.monotonic() < self._pull_ends:
            return
        # A pull that a new leader has never heard of gets no answer.
        self._pull_ends = time.monotonic() + 2 * _PULL_SECONDS
        client = self._link.client
        size, expiry = _PULL_BYTES + client.max_payload, int(_PULL_SECONDS * 1e9)
        request = json.dumps({"batch": self._batch, "max_bytes": size, "expires": expiry})
        subject = f"$JS.API.CONSUMER.MSG.NEXT.{self._stream}.{self._name}"
        await client.publish(subject, request.encode(), self._inbox)

    async def _create(self, prefix: str, first: int | dt.datetime) -> api.ConsumerInfo:
        name, is_one = prefix + secrets.token_hex(4), len(self.filters) == 1
        config = api.ConsumerConfig(
            name=name,
            durable_name=name,
            filter_subject=self.filters[0] if is_one and self.filters != (">",) else None,
            filter_subjects=None if is_one else list(self.filters),
            ack_policy=api.AckPolicy.ALL,
            ack_wait=_NEVER_SECONDS,
            max_ack_pending=-1,
        )
        if isinstance(first, int):
            config.deliver_policy, config.opt_start_seq = api.DeliverPolicy.BY_START_SEQUENCE, first
        else:
            config.deliver_policy, config.opt_start_time = api.DeliverPolicy.BY_START_TIME, first
        info: api.ConsumerInfo = await self._link.manager.add_consumer(self._stream, config)
        return info

    async def _delete(self, name: str) -> None:
        with contextlib.suppress(NotFoundError):
            await self._link.manager.delete_consumer(self._stream, name)

    async def _rewind(self, name: str, first: int) -> api.ConsumerInfo:
        manager = self._link.manager
        try:
            await manager.reset_consumer(self._stream, name, first)
        except (ServiceUnavailableError, TimeoutError):
            version = self._link.client.connected_server_version
            if (version.major, version.minor) >= (2, 14):
                raise
            raise TrackbeamError(
                f"Stream {self._stream} keeps messages by interest and has no room for another "
                "consumer; raise its max_consumers by one, or use NATS 2.14 or later."
            ) from None
        info: api.ConsumerInfo = await manager.consumer_info(self._stream, name)
        return info

    def _on_message(self, reply: bytes, value: bytes, headers: bytes) -> None:
        self._link.news.set()
        if not reply:  # A status. A full batch gets one too, because the pull limits its bytes.
            self._on_status(headers.partition(b"\r")[0])
            return
        tokens = reply.split(b".")  # An acknowledgement subject has one of two forms.
        sequence, number, nanoseconds, pending = tokens[5:] if len(tokens) == 9 else tokens[7:11]
        if self.fault or int(number) != self._received + 1:
            self.fault = self.fault or "a message was lost on its way"
            return
        self._received += 1
        if (total := self._received + (more := int(pending))) > self._total:
            self._total = total
        stated = _TIME.search(headers)
        seconds = stated_time(stated[1]) if stated else float(nanoseconds) / 1e9
        content = value if value or not _MARKER.search(headers) else None
        self.deliveries.append((int(sequence), content, seconds, more, reply))

    def _on_status(self, status: bytes) -> None:
        self._pull_ends = -math.inf
        if limit := re.search(rb"Exceeded MaxRequestBatch of (\d+)", status):
            self._batch = int(limit[1])
        elif not _ORDINARY_END.search(status):
            self.fault = status.removeprefix(b"NATS/1.0 ").decode(errors="replace")
