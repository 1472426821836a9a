"""Keeps a large output from filling the system's cache of files.

Ten million detections give over 2 GB of estimates, which the job never reads again. Left in the
cache, they push out other programs' files. They also keep needing fresh memory, and on a virtual
machine the first touch of a page can cost more than making its estimates did. So a thread sends
what has been written to the disk, and then gives its pages back for the next rows to use.

Nothing waits for that thread. On a slow disk it falls behind, and the cache fills as it otherwise
would.
"""

import contextlib
import functools
import os
import queue
import threading

_LEAST_BYTES = 16 << 20  # A smaller file does no harm in the cache, and may well be read next.


def release_pages(path: str) -> None:
    """Drop a local file's pages from the cache soon, where the system allows that."""
    with contextlib.suppress(OSError, RuntimeError):  # The second, if no thread can be started.
        if hasattr(os, "posix_fadvise") and os.path.getsize(path) >= _LEAST_BYTES:
            _waiting_files().put(path)


@functools.cache
def _waiting_files() -> queue.SimpleQueue[str]:
    paths: queue.SimpleQueue[str] = queue.SimpleQueue()
    threading.Thread(target=_release_each, args=(paths,), daemon=True).start()
    return paths


def _release_each(paths: queue.SimpleQueue[str]) -> None:
    while True:
        # The file is opened anew, so that its writer still hears of any error of the disk.
        with contextlib.suppress(OSError), open(paths.get(), "rb", buffering=0) as file:
            os.fdatasync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
