"""How a line reaches the user: through the command's log if it keeps one, or else directly."""

import logging
import sys

LOG = logging.getLogger("trackbeam.command")


def announce(level: int, text: str) -> None:
    if LOG.handlers:
        LOG.log(level, text)
    else:
        print(with_level(level, text), file=sys.stderr)


def with_level(level: int, text: str) -> str:
    """As a terminal shows it, such as "Warning: ...". Ordinary news has no prefix."""
    return f"{logging.getLevelName(level).title()}: {text}" if level > logging.INFO else text
