"""trackbeam relay"""

import contextlib
import signal
import sys
import threading
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from trackbeam.cli.console import printable
from trackbeam.cli.options import Quiet
from trackbeam.config_file import read_toml
from trackbeam.errors import TrackbeamError
from trackbeam.queues import open_writer
from trackbeam.queues.address import parse_url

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
    quiet: Quiet = False,
) -> None:
    """Send a radar's UDP datagrams to a queue, each with its arrival time.

    Example: trackbeam relay udp://239.1.1.1:8600 --to nats://localhost:4222/plots
    """
    address = parse_url(to, read_toml(config) if config else {})
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())

    from trackbeam.queues.relay import Relay
    from trackbeam.queues.udp import Listener

    with (
        contextlib.closing(Listener(url, interface, source)) as listener,
        contextlib.closing(open_writer(address)) as writer,
    ):
        running, log = Relay(listener, writer, buffer << 20), _Log(quiet)
        log.say(f"Relaying {url} to {address}.")
        try:
            running.run(stop, lambda trouble: log.update(running.counts(), trouble))
        finally:
            counts = running.counts()
            log.say(_in_words(counts), is_loss=bool(_dropped(counts) or counts.held))
    if counts.held:
        raise TrackbeamError(f"{address} has not confirmed the last {counts.held:,} datagrams.")


class _Log:
    """--quiet hides all but losses."""

    def __init__(self, quiet: bool) -> None:
        self._quiet, self._is_away = quiet, False
        self._logged, self._line, self._dropped = time.monotonic(), "", 0
        self._advised: set[str] = set()

    def update(self, counts: "Counts", trouble: TrackbeamError | None) -> None:
        if self._is_away != bool(trouble):
            self._is_away = bool(trouble)
            self.say(f"{trouble} Holding datagrams for it." if trouble else "The broker answers.")
        for count, advice in (
            (counts.overflowed, "The buffer is full, so datagrams are dropped; see --buffer."),
            (counts.kernel_drops, "The kernel has dropped datagrams; raise net.core.rmem_max."),
        ):
            if count and advice not in self._advised:
                self._advised.add(advice)
                self.say(advice, is_loss=True)
        if time.monotonic() - self._logged >= _LOG_SECONDS and _in_words(counts) != self._line:
            self._logged, self._line = time.monotonic(), _in_words(counts)
            self.say(self._line, is_loss=_dropped(counts) > self._dropped)
            self._dropped = _dropped(counts)

    def say(self, text: str, is_loss: bool = False) -> None:
        if is_loss or not self._quiet:
            with contextlib.suppress(OSError):  # A closed terminal is no reason to stop relaying.
                print(printable(text), file=sys.stderr, flush=True)


def _dropped(counts: "Counts") -> int:
    return counts.overflowed + (counts.kernel_drops or 0)


def _in_words(counts: "Counts") -> str:
    kernel = "unknown" if counts.kernel_drops is None else f"{counts.kernel_drops:,}"
    return (
        f"received {counts.received:,} | sent {counts.sent:,} | held {counts.held:,} | "
        f"dropped by the buffer {counts.overflowed:,} | dropped by the kernel {kernel}"
    )
