"""Work shared between threads. The kernel, NumPy and Arrow release the GIL."""

import os
import threading
import time
from collections.abc import Callable, Iterable
from typing import TypeVar

Item = TypeVar("Item")
_MAX_WORKERS = 4  # Each holds a pipeline's rows in memory.
_GRACE_SECONDS = 5.0  # How long work in hand may go on after an error or Ctrl-C.


def worker_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MAX_WORKERS)


def for_each(items: Iterable[Item], work: Callable[[Item], None], workers: int) -> None:
    """Do `work` on each item, drawing one only when a thread is free. The first error stops all.

    concurrent.futures would draw every item at once, and wait for slow work after Ctrl-C.
    """
    remaining, drawing, stop = iter(items), threading.Lock(), threading.Event()
    errors: list[BaseException] = []

    def work_until_done() -> None:
        try:
            while not stop.is_set():
                with drawing:
                    item = next(remaining)
                work(item)
                del item
        except StopIteration:
            pass
        except BaseException as error:
            errors.append(error)
            stop.set()

    threads = [threading.Thread(target=work_until_done, daemon=True) for _ in range(workers)]
    try:
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
    finally:
        stop.set()
        deadline = time.monotonic() + _GRACE_SECONDS
        for thread in threads:
            if thread.is_alive():
                thread.join(max(deadline - time.monotonic(), 0))
    if errors:
        raise errors[0]
