"""Errors about an input, raised by code that need not know its name."""

from collections.abc import Iterator
from contextlib import contextmanager

from trackbeam.errors import TrackbeamError
from trackbeam.times.dates import AmbiguousDateError


class InputError(TrackbeamError):
    """A message with no subject, such as "is empty.". `naming` puts the input's name before it."""


class FlagError(TrackbeamError):
    """The input is ambiguous. `setting` is the Config field that settles it."""

    def __init__(self, message: str, setting: str = "", likely: str | None = None) -> None:
        super().__init__(message)
        self.setting, self.likely = setting, likely


@contextmanager
def naming(source: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise TrackbeamError(f"{source} {error}") from None
    except AmbiguousDateError as error:
        raise FlagError(
            f"{source} has the time stamp {str(error)!r}, which may have the day or the month "
            "first: add --date-order dmy or --date-order mdy.",
            "date_order",
        ) from None
