"""trackbeam relay"""

import contextlib
import dataclasses
import logging
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from trackbeam.cli.log import LOG, LogFormat, with_fields
from trackbeam.cli.options import Quiet
from trackbeam.cli.signals import stop_on_signals
from trackbeam.config_file import read_toml
from trackbeam.errors import TrackbeamError
from trackbeam.queues import open_writer
from trackbeam.queues.address import parse_url
from trackbeam.queues.interface import TooLargeError

if TYPE_CHECKING:
    from trackbeam.queues.relay import Counts

_LOG_SECONDS = 10.0


def relay(
    url: Annotated[
        str,
        typer.Argument(
            metavar="udp://HOST:PORT",
            help="HOST is an address of this machine, 0.0.0.0 for all, or a multicast group.",
            show_default=False,
        ),
    ],
    to: Annotated[
        str, typer.Option(metavar="URL", help="kafka://HOST:PORT/TOPIC or nats://HOST:PORT/SUBJECT")
    ],
    interface: Annotated[
        str | None, typer.Option(metavar="NAME", help="The network to join a multicast group on.")
    ] = None,
    source: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Hear only this sender of the group.")
    ] = None,
    buffer: Annotated[
        int,
        typer.Option(metavar="MIB", min=1, help="Memory for datagrams while the broker is away."),
    ] = 256,
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A TOML file with the broker's settings.")
    ] = None,
    log_format: LogFormat = "text",
    quiet: Quiet = False,
) -> None:
    """Send a radar's UDP datagrams to a queue, each with its arrival time.

    Example: trackbeam relay udp://239.1.1.1:8600 --to nats://localhost:4222/plots
    """
    address = parse_url(to, read_toml(config) if config else {})
    stop = stop_on_signals()
    if quiet:
        LOG.setLevel(logging.ERROR)

    from trackbeam.queues.relay import Relay
    from trackbeam.queues.udp import Listener

    with (
        contextlib.closing(Listener(url, interface, source)) as listener,
        contextlib.closing(open_writer(address)) as writer,
    ):
        running, log = Relay(listener, writer, buffer << 20), _Log(writer.notices)
        LOG.info(f"Relaying {url} to {address}.")
        try:
            running.run(stop, lambda trouble: log.update(running.counts(), trouble))
        finally:
            counts = running.counts()
            _log_counts(counts, is_loss=bool(counts.dropped or counts.held))
    if counts.held:
        raise TrackbeamError(f"{address} has not confirmed the last {counts.held:,} datagrams.")


class _Log:
    """Tells of each kind of trouble once. A loss is an error, so --quiet does not hide it."""

    def __init__(self, notices: list[str]) -> None:
        self._notices = notices
        self._trouble: type | None = None
        self._losses_told: set[str] = set()
        self._logged_at, self._logged, self._dropped = time.monotonic(), "", 0

    def update(self, counts: "Counts", trouble: TrackbeamError | None) -> None:
        while self._notices:
            LOG.info(self._notices.pop(0))
        if isinstance(trouble, TooLargeError):
            self._tell_loss(f"{trouble} Such datagrams are dropped and counted.")
        elif self._trouble != (kind := type(trouble) if trouble else None):
            self._trouble = kind
            if trouble:
                LOG.warning(f"{trouble} Holding datagrams for it.")
            else:
                LOG.info("The broker answers, and takes datagrams.")
        if counts.overflowed:
            self._tell_loss("The buffer is full, so datagrams are dropped; see --buffer.")
        if counts.kernel_drops:
            self._tell_loss("The kernel has dropped datagrams; raise net.core.rmem_max.")
        if time.monotonic() - self._logged_at >= _LOG_SECONDS and _in_words(counts) != self._logged:
            _log_counts(counts, is_loss=counts.dropped > self._dropped)
            self._logged_at, self._logged = time.monotonic(), _in_words(counts)
            self._dropped = counts.dropped

    def _tell_loss(self, text: str) -> None:
        if text not in self._losses_told:
            self._losses_told.add(text)
            LOG.error(text)


def _log_counts(counts: "Counts", is_loss: bool) -> None:
    fields = with_fields(**dataclasses.asdict(counts), held=counts.held)
    LOG.log(logging.ERROR if is_loss else logging.INFO, _in_words(counts), extra=fields)


def _in_words(counts: "Counts") -> str:
    kernel = "unknown" if counts.kernel_drops is None else f"{counts.kernel_drops:,}"
    return (
        f"received {counts.received:,} | sent {counts.sent:,} | held {counts.held:,} | "
        f"dropped by the buffer {counts.overflowed:,} | dropped by the kernel {kernel} | "
        f"too large {counts.too_large:,}"
    )
