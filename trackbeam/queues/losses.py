"""What a reader does when its broker no longer has messages that the job has not read.

If the loss is certain, the job stops, unless --skip-lost was given. If the missing messages may
have been another subject's, the job gives a warning and goes on.
"""

from collections import Counter
from collections.abc import Callable

from trackbeam.errors import TrackbeamError
from trackbeam.queues.address import Address

_LISTED = 20  # Notices are kept for the life of a job, so further losses are only counted.


def remade(address: Address) -> TrackbeamError:
    """The error for a queue that has the old name but other messages."""
    return TrackbeamError(
        f"{address} is not the one that the checkpoint has read: it was deleted and made again, "
        "or is on another cluster; use a new --checkpoint and OUT."
    )


class Losses:
    """`dropped`, `truncated` and `damaged` each note a loss, and return whether to read on.

    They do not raise, so that the reader can first hand over the messages that came before the
    loss. The error is raised by the next `check`.
    """

    def __init__(self, address: Address, skip_lost: bool, notify: Callable[[str], None]) -> None:
        self._address, self._skip_lost, self._notify = address, skip_lost, notify
        self._warned: set[str] = set()
        self._skips = 0
        self.skipped: Counter[str] = Counter()
        self.refusal: TrackbeamError | None = None

    def check(self) -> None:
        if self.refusal is not None:
            raise self.refusal

    def warn(self, subject: str, notice: str) -> None:
        """Give the notice, unless one about the same matter has been given."""
        if subject not in self._warned:
            self._warned.add(subject)
            self._notify(notice)

    def dropped(self, partition: int, first: int, stop: int, all_ours: bool = True) -> bool:
        offsets = f"offsets {first} to {stop - 1}"
        if all_ours:
            loss = f"has already dropped {offsets}, which were never read"
        else:
            loss = f"is at a limit of its stream, and has dropped unread messages among {offsets}"
        return self._lost(partition, loss, stop - first)

    def truncated(self, partition: int, end: int, position: int) -> bool:
        loss = f"has lost messages: it ends at offset {end}, but was read up to {position}"
        return self._lost(partition, loss, 0)

    def damaged(self, partition: int, offset: int, cause: str) -> bool:
        loss = f"has messages from offset {offset} that cannot be unpacked"
        return self._lost(partition, f"{loss} ({self._address.redact(cause)})", 0)

    def _lost(self, partition: int, loss: str, offsets: int) -> bool:
        loss = f"Partition {partition} of {self._address} {loss}"
        if not self._skip_lost:
            advice = "add --skip-lost to go on without them."
            self.refusal = self.refusal or TrackbeamError(f"{loss}; {advice}")
            return False
        self._skips += 1
        if offsets:
            self.skipped["offsets that the broker had dropped"] += offsets
        if self._skips <= _LISTED:
            self._notify(f"{loss}.")
        else:
            self.warn("more", f"{self._address} has lost more; summary.json counts the offsets.")
        return True
