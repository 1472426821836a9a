"""trackbeam stream"""

import contextlib
import logging
import time
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from trackbeam.cli.console import compilation_notice, print_summary
from trackbeam.cli.log import LOG, LogFormat, is_plain, with_fields
from trackbeam.cli.model import ModelName, with_named_model
from trackbeam.cli.options import Output, OutputFormat, Quiet, with_config
from trackbeam.cli.signals import stop_on_signals
from trackbeam.config import Config
from trackbeam.config_file import read_toml
from trackbeam.errors import TrackbeamError
from trackbeam.queues import require_client
from trackbeam.queues.address import parse_url
from trackbeam.streaming.job import StreamJob

if TYPE_CHECKING:
    from trackbeam.output.summary import Tally

_COUNTS = ("read", "estimated", "rejected")


@with_config()
def stream(
    context: typer.Context,
    arguments: Annotated[
        list[str],
        typer.Argument(
            metavar="URL",
            help="kafka://HOST:PORT/TOPIC or nats://HOST:PORT/SUBJECT, carrying JSON, Arrow IPC "
            "or ASTERIX.",
            show_default=False,
        ),
    ],
    output: Output,
    checkpoint: Annotated[
        str, typer.Option(metavar="DIR", help="Where the job keeps its state, to go on from.")
    ],
    config: Config,
    max_delay: Annotated[
        float,
        typer.Option(metavar="SECONDS", help="How long detections wait to be put in order."),
    ] = 2.0,
    start: Annotated[
        str,
        typer.Option(
            metavar="earliest|latest|TIME",
            help="Where a new job begins. TIME is ISO 8601, by the broker's clock.",
        ),
    ] = "earliest",
    stop_when_idle: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="Finish once no message has come for this long."),
    ] = None,
    publish: Annotated[
        str | None, typer.Option(metavar="URL", help="Also send estimates here.")
    ] = None,
    publish_as: Annotated[
        str,
        typer.Option(
            metavar="json|arrow|asterix",
            help="An object for each estimate, cheaper batches, or CAT062.",
        ),
    ] = "json",
    metrics: Annotated[
        str | None,
        typer.Option(
            metavar="[HOST:]PORT", help="Serve /metrics and /healthz. Default host: loopback."
        ),
    ] = None,
    skip_lost: Annotated[
        bool, typer.Option("--skip-lost", help="Go on if the broker has dropped unread messages.")
    ] = False,
    output_format: OutputFormat = "parquet",
    runner: Annotated[
        str, typer.Option(metavar="NAME", help="direct or flink; Beam's options follow --")
    ] = "direct",
    model: ModelName = None,
    log_format: LogFormat = "text",
    quiet: Quiet = False,
) -> None:
    """Filter live detections from Kafka or NATS, with nothing lost or doubled by a crash.

    Example: trackbeam stream nats://localhost:4222/plots -o out --checkpoint state
    """
    started = time.monotonic()
    url, *beam_arguments = arguments
    file: Path | None = context.params["config"]
    tables = read_toml(file) if file else {}
    job = StreamJob(
        source=parse_url(url, tables),
        output=output,
        checkpoint=checkpoint,
        config=with_named_model(config, model),
        max_delay=max_delay,
        output_format=output_format,
        stop_when_idle=stop_when_idle,
        publish=None if publish is None else parse_url(publish, tables),
        publish_as=publish_as,
        skip_lost=skip_lost,
        start=start,
    )
    if runner == "direct" and beam_arguments:
        raise TrackbeamError("The direct runner takes one URL, and no Beam options.")
    for address in filter(None, (job.source, job.publish)):
        if runner != "direct" and address.scheme == "nats":
            raise TrackbeamError(f"nats:// works only with the direct runner, not with {runner}.")
        require_client(address)
    if quiet:
        LOG.setLevel(logging.ERROR)

    stop = stop_on_signals()
    from trackbeam.cli.status_line import StatusLine
    from trackbeam.streaming.metrics import serve_metrics

    line = StatusLine()
    with contextlib.ExitStack() as stack:
        stack.callback(line.clear)
        if metrics is not None:
            stack.enter_context(serve_metrics(metrics, lambda: line.status))
        if runner == "direct":
            from trackbeam.runners.stream.loop import run_stream

            with compilation_notice(quiet, line.notice):
                summary = run_stream(job, line, stop)
        else:
            from trackbeam.runners import cluster

            summary = cluster.run_stream(job, runner, beam_arguments, line, stop)
    own, seconds = _of_this_run(summary, line.status.at_start), time.monotonic() - started
    if not is_plain():
        _log_the_end(summary, own, seconds)
    if log_format == "text" and not quiet:
        _print_the_end(summary, own, seconds, output)


def _of_this_run(summary: dict[str, Any], at_start: "Tally") -> dict[str, Any]:
    """The job's summary, less the rows that earlier runs of it had counted."""
    counts = summary.keys() & {*_COUNTS, "fused", "ends_of_track"}
    own = {name: max(summary[name] - getattr(at_start, name), 0) for name in counts}
    if at_start.estimated:
        own["first_time"] = None  # Only the whole job's time span is known.
    for name in "statuses", "reasons", "passed_over":
        own[name] = Counter(summary[name]) - getattr(at_start, name)
    return summary | own


def _log_the_end(summary: dict[str, Any], own: dict[str, Any], seconds: float) -> None:
    LOG.info(
        f"Stopped after {seconds:.1f} s. This run: {_in_words(own)}. "
        f"The whole job: {_in_words(summary)}, {summary['waiting']:,} waiting.",
        extra=with_fields(
            run={name: own[name] for name in _COUNTS},
            job={name: summary[name] for name in (*_COUNTS, "waiting")},
        ),
    )


def _print_the_end(
    summary: dict[str, Any], own: dict[str, Any], seconds: float, output: str
) -> None:
    print_summary(own | {"notices": []}, output, seconds)  # Each notice was shown when it arose.
    if own["read"] != summary["read"]:
        print(f"The whole job, with its earlier runs: {_in_words(summary)}.")
    if summary["waiting"]:
        print(f"{summary['waiting']:,} detections wait in the checkpoint for the next start.")


def _in_words(summary: dict[str, Any]) -> str:
    return ", ".join(f"{summary[name]:,} {name}" for name in _COUNTS)
