"""Making the next piece of work on a second core, while this one uses the last."""

import queue
import threading
from collections.abc import Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")
_GRACE_SECONDS = 5.0  # How long an item that is no longer wanted may take to be finished.


def ahead(items: Iterable[Item]) -> Iterator[Item]:
    """The same items, of which another thread makes the next while the caller uses this one."""
    made: queue.SimpleQueue[list[Item] | BaseException] = queue.SimpleQueue()
    is_wanted: queue.SimpleQueue[bool] = queue.SimpleQueue()

    def make() -> None:
        try:
            for item in items:
                made.put([item])
                del item
                if not is_wanted.get():
                    return
            made.put([])
        except BaseException as error:
            made.put(error)

    maker = threading.Thread(target=make, daemon=True)
    maker.start()
    try:
        while outcome := made.get():
            if isinstance(outcome, BaseException):
                raise outcome
            is_wanted.put(True)
            yield outcome.pop()
    finally:
        is_wanted.put(False)
        maker.join(_GRACE_SECONDS)  # It may be reading a file that the caller is about to close.
