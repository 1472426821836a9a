"""A connection to NATS for code that is not asynchronous.

nats-py is an asyncio library. A Link owns an event loop, runs it only during a call, and turns each
failure into an error that says whether trying again may help.
"""

import asyncio
import contextlib
import json
import math
import os
import ssl
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, TypeVar

import nats.errors
from nats.aio.client import Client
from nats.js.api import StreamInfo
from nats.js.errors import APIError, NoStreamResponseError, ServiceUnavailableError

from trackbeam.errors import TrackbeamError
from trackbeam.queues.address import Address
from trackbeam.queues.interface import (
    REQUEST_SECONDS,
    TIME_HEADER,
    FullError,
    Outgoing,
    UnavailableError,
    refusal,
)

Result = TypeVar("Result")
OnReply = Callable[[bytes, bytes, bytes], None]  # Takes a reply subject, a value and headers.
OnAnswer = Callable[[int, bytes], None]  # Takes a message's place in its window, and the answer.
_FRAME = b"%b.%d %d %d\r\n%b%b\r\n"
_PASSED_ON = {
    "user": "user",
    "password": "password",
    "token": "token",
    "credentials_file": "user_credentials",
}
_TLS_FILES = ("ca_file", "cert_file", "key_file")
_SETTINGS = (*_PASSED_ON, "tls", *_TLS_FILES, "key_password")
_UNATTENDED_SECONDS = 0.25
_STORE_FAILED, _ACCOUNT_FULL = 10077, 10002  # JetStream's error codes.
# What a cluster says while its servers come and go, besides any other 503.
_PASSING = {
    10004: "incomplete results",
    10009: "not the leader",
    10118: "stream is offline",
    10119: "consumer is offline",
    10167: "too many requests",
}


def header_of(message: Outgoing) -> bytes:
    stamp = "" if message.time is None else f"{TIME_HEADER}: {message.time:.6f}\r\n"
    return f"NATS/1.0\r\nNats-Msg-Id: {message.serial}\r\n{stamp}\r\n".encode()


class _Client(Client):
    """Sends and receives in bulk. nats-py's work on a message costs more than filtering it."""

    def __init__(self) -> None:
        super().__init__()
        self._inboxes: dict[int, OnReply] = {}
        self._numbered_inboxes: dict[int, OnAnswer] = {}

    async def open_inbox(self, on_reply: OnReply) -> str:
        """A new subject, whose messages go to `on_reply`."""
        inbox = self.new_inbox()
        self._inboxes[(await self.subscribe(inbox))._id] = on_reply
        return inbox

    async def send_pending(self) -> None:
        """Give the tasks that write and read the socket their turn."""
        for _ in range(3):
            await asyncio.sleep(0)

    async def open_numbered_inbox(self, on_answer: OnAnswer) -> str:
        """A new inbox for the answers to `publish_all`."""
        inbox = self.new_inbox()
        self._numbered_inboxes[(await self.subscribe(f"{inbox}.*"))._id] = on_answer
        return inbox

    async def publish_all(
        self, subject: str, messages: Sequence[Outgoing], inbox: str
    ) -> list[int]:
        """Send each message with its id in a header, and ask for an answer at INBOX.PLACE.

        Returns the places of those that were too large to send: the server would hang up.
        """
        start, frames, too_large = f"HPUB {subject} {inbox}".encode(), [], []
        for place, message in enumerate(messages):
            header, value = header_of(message), message.value
            if (size := len(header) + len(value)) > self.max_payload:
                too_large.append(place)
            else:
                frames.append(_FRAME % (start, place, len(header), size, header, value))
        if frames:
            await self._send_command(b"".join(frames))
            await self._flush_pending()
        return too_large

    async def _process_info(self, info: dict[str, Any], initial_connection: bool = False) -> None:
        """An account's own max_payload is announced after the login, and nats-py ignores it."""
        self._max_payload = info.get("max_payload", self._max_payload)
        await super()._process_info(info, initial_connection)

    async def _process_msg(
        self, sid: int, subject: bytes, reply: bytes, data: bytes, headers: bytes
    ) -> None:
        if on_reply := self._inboxes.get(sid):
            on_reply(reply, data, headers or b"")
        elif on_answer := self._numbered_inboxes.get(sid):
            on_answer(int(subject.rpartition(b".")[2]), data)
        else:
            await super()._process_msg(sid, subject, reply, data, headers)


class Link:
    """Runs its own event loop, only during calls. Any failure drops the connection."""

    def __init__(self, address: Address) -> None:
        self.address = address
        self._options = _options(address)
        self._loop = asyncio.new_event_loop()
        self._loop.set_exception_handler(lambda loop, context: None)  # Calls report failures.
        self._noted: Exception | None = None
        self._next_server = 0
        self._attended = -math.inf
        self.client = _Client()  # New for each connection.
        self.news = asyncio.Event()  # Set by the owner of an inbox, and when the connection ends.

    def call(self, work: Callable[[], Awaitable[Result]]) -> Result:
        """Connect if need be, and do work that may safely be done twice."""
        # Between calls nothing answers the server's pings, so it may hang up. That is no outage.
        if time.monotonic() - self._attended > _UNATTENDED_SECONDS:
            self.attempt(self.client.send_pending)
            if self.client.is_connected:  # A firewall may have dropped it unnoticed.
                with contextlib.suppress(UnavailableError):
                    return self._run(work)
        if not self.client.is_connected:
            self._connect()
        return self._run(work)

    def attempt(self, work: Callable[[], Awaitable[None]]) -> None:
        """Do work on the present connection, if it lasts."""
        if self.client.is_connected:
            with contextlib.suppress(UnavailableError):
                self._run(work)

    @property
    def manager(self) -> Any:
        return self.client.jsm(timeout=REQUEST_SECONDS)

    @property
    def was_forbidden(self) -> bool:
        """Whether the server has turned down a request of the present call for lack of rights."""
        return "permissions violation" in str(self._noted).lower()

    async def names(self, request: str, kind: str, **query: str) -> list[Any]:
        """The items on every page of a list: names, or for STREAM.LIST whole descriptions."""
        items: list[Any] = []
        while True:
            body = json.dumps({**query, "offset": len(items)}).encode()
            page = await self.manager._api_request(f"$JS.API.{request}", body, REQUEST_SECONDS)
            items += page.get(kind) or []
            if not page.get(kind) or len(items) >= page["total"]:
                return items

    async def stream_names(self) -> list[str]:
        """The streams that take messages of our subject."""
        return await self.names("STREAM.NAMES", "streams", subject=self.address.name)

    async def stream_info(self, name: str, count_subject: str | None = None) -> StreamInfo:
        stream: StreamInfo = await self.manager.stream_info(name, count_subject)
        if stream.cluster and stream.cluster.replicas and not stream.cluster.leader:
            # This is from a replica, which may be out of date.
            raise APIError(code=503, description="the stream has no leader")
        return stream

    async def wait_for_news(self, progress: Callable[[], int]) -> None:
        """Wait until `news` is set. Time out only if the count from `progress` stops rising."""
        while not self.news.is_set() and self.client.is_connected:
            before = progress()
            try:
                await asyncio.wait_for(self.news.wait(), REQUEST_SECONDS)
            except TimeoutError:
                if progress() == before:
                    raise
        if not self.client.is_connected:
            raise nats.errors.ConnectionClosedError

    def disconnect(self) -> None:
        with contextlib.suppress(OSError, nats.errors.Error):
            self._loop.run_until_complete(asyncio.wait_for(self.client.close(), 1))
        for task in asyncio.all_tasks(self._loop):
            task.cancel()
        self._loop.run_until_complete(asyncio.sleep(0))

    def close(self) -> None:
        self.disconnect()
        self._loop.close()

    def _connect(self) -> None:
        """Connect to the next server that answers."""
        self.disconnect()
        for _ in self.address.servers[1:]:
            with contextlib.suppress(UnavailableError):
                return self._run(self._connect_to_next)
        return self._run(self._connect_to_next)

    async def _connect_to_next(self) -> None:
        server = self.address.servers[self._next_server % len(self.address.servers)]
        self._next_server += 1
        self.client = _Client()
        await self.client.connect(
            f"nats://{server}", error_cb=self._note, closed_cb=self._wake, **self._options
        )

    def _run(self, work: Callable[[], Awaitable[Result]]) -> Result:
        self._noted = None
        try:
            return self._loop.run_until_complete(work())
        except (OSError, nats.errors.Error) as error:
            # These two errors do not say what failed, but the error callback has been told.
            is_vague = isinstance(error, TimeoutError | nats.errors.NoServersError)
            cause = (is_vague and self._noted) or error
            self.disconnect()
            raise self._explained(cause) from None
        finally:
            self._attended = time.monotonic()

    async def _note(self, error: Exception) -> None:
        self._noted = error

    async def _wake(self) -> None:
        self.news.set()

    def _explained(self, error: Exception) -> TrackbeamError:
        is_unanswered = isinstance(error, ServiceUnavailableError) and not error.description
        if is_unanswered or isinstance(
            error, nats.errors.NoRespondersError | NoStreamResponseError
        ):
            return UnavailableError(self.address, "JetStream does not answer; is it enabled?")
        if isinstance(error, APIError):
            if is_at_limit(error) or error.err_code == _ACCOUNT_FULL:
                return FullError(self.address, error.description)
            if _will_pass(error):
                return UnavailableError(self.address, error.description)
            cause = self.address.redact(error.description)
            return TrackbeamError(f"JetStream refused a request for {self.address} ({cause}).")
        refused = ssl.SSLCertVerificationError | nats.errors.SecureConnWantedError
        if isinstance(error, refused | FileNotFoundError) or "violation" in str(error).lower():
            return refusal(self.address, error)
        if isinstance(error, ConnectionError) and error.errno:
            return UnavailableError(self.address, os.strerror(error.errno))
        return UnavailableError(self.address, error)


def is_at_limit(error: APIError) -> bool:
    """A stream with discard=new says "maximum bytes exceeded", or the same of messages."""
    return error.err_code == _STORE_FAILED and "maximum" in str(error.description)


def _will_pass(error: APIError) -> bool:
    if error.err_code == _STORE_FAILED:
        return "closed" in str(error.description)  # The server is shutting down.
    return error.code == 503 or error.err_code in _PASSING or "offline" in str(error.description)


def _options(address: Address) -> dict[str, Any]:
    settings = address.settings
    for key in settings:
        if key not in _SETTINGS:
            raise TrackbeamError(f"[nats] has no setting {key!r}; it has {', '.join(_SETTINGS)}.")
    if settings.get("tls", "true").lower() not in ("true", "false"):
        raise TrackbeamError("tls in [nats] must be true or false.")
    options: dict[str, Any] = {
        new: settings[old] for old, new in _PASSED_ON.items() if old in settings
    }
    if settings.get("tls", "").lower() == "true" or any(key in settings for key in _TLS_FILES):
        try:
            options["tls"] = ssl.create_default_context(cafile=settings.get("ca_file"))
            if "cert_file" in settings:
                options["tls"].load_cert_chain(
                    settings["cert_file"],
                    settings.get("key_file"),
                    settings.get("key_password", ""),
                )
        except OSError as error:
            raise refusal(address, f"a TLS file cannot be read: {error.strerror}") from None
    # The caller tries again, so that it can report the outage and heed signals meanwhile.
    once = {"allow_reconnect": False, "max_reconnect_attempts": 1, "reconnect_time_wait": 0}
    return {"name": "trackbeam", **once, **options}
