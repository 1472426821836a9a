"""The log of a command that runs for a long time, on standard error.

A terminal gets plain sentences. Anywhere else each line starts with its UTC time and its level,
and with --log-format json each line is one JSON object.
"""

import contextlib
import datetime as dt
import json
import logging
import sys
from typing import Annotated

import typer

from trackbeam.cli.console import printable
from trackbeam.runners.announcing import LOG, announce, with_level

_FIELDS = "fields"


def with_fields(**fields: object) -> dict[str, object]:
    """For a logging call's `extra`: values that a JSON line carries beside its message."""
    return {_FIELDS: fields}


def start_log(log_format: str) -> str:
    """This is the option's callback, so that even an error in another flag is in the format."""
    if log_format not in ("text", "json"):
        raise typer.BadParameter(f"it must be text or json, not {log_format!r}.")
    handler = _Handler()
    LOG.handlers, LOG.propagate = [handler], False
    LOG.setLevel(logging.INFO)
    if log_format == "text" and sys.stderr.isatty():
        handler.setFormatter(_Plain())
    else:
        # The root's handler writes what TRACKBEAM_LOG lets through from Beam and other libraries.
        for each in handler, *logging.getLogger().handlers:
            each.setFormatter(_Json() if log_format == "json" else _Stamped())
        sys.excepthook = _log_crash
    return log_format


LogFormat = Annotated[
    str,
    typer.Option(
        metavar="text|json",
        callback=start_log,
        is_eager=True,
        help="Lines for people, or one JSON object a line.",
    ),
]


def is_plain() -> bool:
    """Whether the log is text on a terminal, where a line can be rewritten in place."""
    return isinstance(LOG.handlers[0].formatter, _Plain)


def report_error(text: str) -> None:
    """Show the error that ends a command: in its log if it keeps one."""
    announce(logging.ERROR, printable(text))


def write_to_stderr(text: str) -> None:
    with contextlib.suppress(OSError):  # A closed terminal or a full log is no reason to stop.
        print(text, end="", file=sys.stderr, flush=True)


def _log_crash(_kind: type[BaseException], error: BaseException, _: object) -> None:
    """A traceback would be many lines with no time, and in JSON no objects."""
    LOG.critical("The command failed; please report this fault.", exc_info=error)


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        write_to_stderr(self.format(record) + "\n")


class _Plain(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return with_level(record.levelno, printable(super().format(record)))


class _Stamped(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return f"{_utc(record)} {record.levelname} {printable(super().format(record))}"


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {"time": _utc(record), "level": record.levelname, "message": super().format(record)}
        return json.dumps(line | getattr(record, _FIELDS, {}))


def _utc(record: logging.LogRecord) -> str:
    time = dt.datetime.fromtimestamp(record.created, dt.UTC)
    return time.isoformat(timespec="milliseconds").replace("+00:00", "Z")
