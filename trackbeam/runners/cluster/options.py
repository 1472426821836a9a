"""Checks the Beam options that follow `--`. Beam itself would ignore one that is misspelt."""

import argparse
import contextlib
import difflib
import io
import re
from collections.abc import Iterable, Iterator, Sequence

from apache_beam.options.pipeline_options import PipelineOptions

from trackbeam.errors import TrackbeamError

_SECRET_NAME = re.compile(r"secret|password|token|access_key|account_key|connection_string")
_PASSWORD_IN_URL = re.compile(r"://[^/:@\s]*:([^/\s]+)@")


def parse_options(arguments: Sequence[str]) -> PipelineOptions:
    with _usage_errors():
        options = PipelineOptions(list(arguments))
        options.get_all_options()  # Only now are values converted.
    return options


def require_known(arguments: Sequence[str], runner_options: Iterable[str] = ()) -> None:
    """Refuse any option that is neither the Python SDK's nor among the `runner_options`."""
    parsers: list[argparse.ArgumentParser] = []
    PipelineOptions([]).get_all_options(add_extra_args_fn=parsers.append)
    (parser,) = parsers
    for name in runner_options:
        with contextlib.suppress(argparse.ArgumentError):  # The SDK has it too.
            parser.add_argument(f"--{name}", nargs="?")
    with _usage_errors():
        _, unknown = parser.parse_known_args(arguments)
    if not unknown:
        return
    name = unknown[0].partition("=")[0]
    if not name.startswith("-"):  # It is not shown, for it may be a secret.
        raise TrackbeamError("A value after -- belongs to no option; write each as --name=value.")
    known = re.findall(r"--\w+", parser.format_usage())
    hint = "".join(f"; did you mean {like}" for like in difflib.get_close_matches(name, known, 1))
    raise TrackbeamError(f"This runner has no Beam option {name}{hint}{'?' if hint else '.'}")


def given(arguments: Sequence[str]) -> dict[str, str]:
    """The last value of each option by its name, without the dashes; "" for a bare flag."""
    values = {}
    for word, following in zip(arguments, [*arguments[1:], "--"], strict=False):
        if word.startswith("--"):
            name, equals, value = word[2:].partition("=")
            values[name] = value if equals or following.startswith("--") else following
    return values


def secrets_in(settings: dict[str, str]) -> list[str]:
    """The values, or parts of values, that must not be shown."""
    return [value for name, value in settings.items() if value and _SECRET_NAME.search(name)] + [
        password for value in settings.values() for password in _PASSWORD_IN_URL.findall(value)
    ]


@contextlib.contextmanager
def _usage_errors() -> Iterator[None]:
    printed = io.StringIO()
    try:
        with contextlib.redirect_stderr(printed):
            yield
    except SystemExit:
        problem = printed.getvalue().rpartition("error: ")[2].strip()
        raise TrackbeamError(f"A Beam option is wrong: {problem}.") from None
