"""trackbeam replay"""

import math
import signal
import sys
import time
from pathlib import Path
from typing import Annotated

import typer

from trackbeam.cli.console import compilation_notice, printable, progress_bars
from trackbeam.cli.options import INPUT, Quiet, with_config
from trackbeam.config import Config
from trackbeam.config_file import read_toml
from trackbeam.errors import TrackbeamError
from trackbeam.queues.address import parse_url

ENCODINGS = ("json", "arrow", "asterix")


@with_config(INPUT)
def replay(
    context: typer.Context,
    inputs: Annotated[
        list[str],
        typer.Argument(metavar="INPUT...", help="Anything that run reads.", show_default=False),
    ],
    to: Annotated[
        str, typer.Option(metavar="URL", help="kafka://HOST:PORT/TOPIC or nats://HOST:PORT/SUBJECT")
    ],
    config: Config,
    speed: Annotated[
        float, typer.Option(metavar="X", help="Times real time; 0 is as fast as possible.")
    ] = 1.0,
    encoding_sent: Annotated[
        str,
        typer.Option(
            "--as",
            metavar="|".join(ENCODINGS),
            help="A JSON object for each detection, Arrow batches, or a recording's own blocks.",
        ),
    ] = "json",
    partitions: Annotated[
        int, typer.Option(metavar="N", min=1, max=10_000, help="For a new Kafka topic.")
    ] = 4,
    quiet: Quiet = False,
) -> None:
    """Send a recording to a queue, in time order. The topic or stream is made if need be.

    Example: trackbeam replay plots.parquet --to nats://localhost:4222/plots --speed 10
    """
    started = time.monotonic()
    if not (math.isfinite(speed) and (speed == 0 or speed >= 0.001)):
        raise TrackbeamError(f"--speed must be 0, or a number from 0.001 up, not {speed:g}.")
    if encoding_sent not in ENCODINGS:
        raise TrackbeamError(f"--as must be one of {' '.join(ENCODINGS)}, not {encoding_sent!r}.")
    file: Path | None = context.params["config"]
    address = parse_url(to, read_toml(file) if file else {})
    signal.signal(signal.SIGTERM, signal.default_int_handler)

    from trackbeam.output.summary import counts_in_words
    from trackbeam.queues import replay as runner

    with compilation_notice(quiet), progress_bars(quiet) as progress:
        result = runner.replay(
            inputs,
            address,
            config,
            speed=speed,
            encoding=encoding_sent,
            partitions=partitions,
            progress=progress,
            warn=lambda text: print(printable(text), file=sys.stderr),
        )
    tally = result.tally
    if tally.rejected:
        lines = [f"Could not send {tally.rejected:,} rows ({counts_in_words(tally.reasons)}):"]
        print(*map(printable, [*lines, *tally.examples.values()]), sep="\n  ", file=sys.stderr)
    if result.too_large:
        raise TrackbeamError(
            f"Sent {result.messages:,} messages to {address}, but {result.too_large:,} more were "
            "too large for it."
        )
    if not quiet:
        for notice in tally.notices:
            print(f"Note: {printable(notice)}")
        what = f"{tally.read - tally.rejected:,} detections in " if tally.read else ""
        seconds = time.monotonic() - started
        print(f"Sent {what}{result.messages:,} messages to {address} in {seconds:.1f} s")
