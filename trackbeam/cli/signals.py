"""Makes sure that SIGINT and SIGTERM end every command.

A signal normally raises KeyboardInterrupt, and the command cleans up as that unwinds. But cleaning
up can hang, and a library can keep Python's handlers from running at all. So a signal also starts
an alarm, which kills the process if it has not ended in time.
"""

import _thread
import atexit
import ctypes
import math
import os
import signal
import sys
import threading
import time
from typing import Any

CLEAN_UP_SECONDS = 90  # Cancelling a job on a cluster may take a minute.
_EXIT_SECONDS = 5


def end_on_signals() -> None:
    """Raise KeyboardInterrupt on either signal. A command may set handlers of its own later."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    sys.unraisablehook = _interrupt_again
    if os.name == "posix":
        _Deadline().watch()


def stop_on_signals() -> threading.Event:
    """An event that either signal sets, for a command that ends its work in good order.

    A second signal changes nothing, because supervisors often send two.
    """
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    return stop


def _interrupt_again(lost: Any) -> None:
    """Python drops what is raised in a destructor or a C callback, and numba runs many of both."""
    if issubclass(lost.exc_type, KeyboardInterrupt):
        threading.Timer(0.05, _thread.interrupt_main).start()
    else:
        sys.__unraisablehook__(lost)


class _Deadline:
    """Sets SIGALRM after a signal. Its default action ends the process, whatever that is doing."""

    def __init__(self) -> None:
        self._end = math.inf

    def watch(self) -> None:
        arrivals, wake_up = os.pipe()
        os.set_blocking(wake_up, False)
        signal.set_wakeup_fd(wake_up)
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        if sys.platform == "linux":
            _alarm_on_input(arrivals)
        threading.Thread(target=self._allow_clean_up, args=(arrivals,), daemon=True).start()
        atexit.register(self._allow_exit)

    def _allow_clean_up(self, arrivals: int) -> None:
        while os.read(arrivals, 64):
            self._end = min(self._end, time.monotonic() + CLEAN_UP_SECONDS)
            time.sleep(0.5)  # So that this alarm replaces the short one, and not the reverse.
            self._set_alarm()

    def _allow_exit(self) -> None:
        if self._end < math.inf:
            self._end = min(self._end, time.monotonic() + _EXIT_SECONDS)
            self._set_alarm()

    def _set_alarm(self) -> None:
        signal.alarm(max(math.ceil(self._end - time.monotonic()), 1))


def _alarm_on_input(pipe: int) -> None:
    """Set an alarm of ten seconds when a byte arrives, with no Python involved.

    A library that is stuck while it holds the GIL keeps every Python handler from running. So the
    kernel announces the byte by SIGUSR1, and C's alarm() is the handler: it takes the signal's
    number, 10, as its seconds.
    """
    import fcntl

    libc = ctypes.CDLL(None)
    libc.signal(int(signal.SIGUSR1), libc.alarm)
    fcntl.fcntl(pipe, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(pipe, fcntl.F_SETSIG, signal.SIGUSR1)
    fcntl.fcntl(pipe, fcntl.F_SETFL, os.O_ASYNC)
