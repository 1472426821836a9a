"""Sets up the allocators, for speed or to fit `ulimit -v`, and says when memory ran out."""

import ctypes
import errno
import os
import re
import sys

from trackbeam.errors import TrackbeamError

# Under this, native libraries abort or spin as they load, where Python can catch nothing.
_LEAST_BYTES = 1_000_000 * 1024
_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -2, -3, -8  # From glibc's malloc.h.
_REFUSALS = re.compile(
    r"can't start new thread|failed to map segment|cannot allocate memory|out of memory"
    r"|bad_alloc|Failed to launch worker thread|Resource temporarily unavailable",
    re.IGNORECASE,
)


def address_space_limit() -> int | None:
    if sys.platform != "linux":
        return None
    import resource

    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min((limit for limit in limits if limit != resource.RLIM_INFINITY), default=None)


def prepare_allocators() -> None:
    """Call before Arrow loads."""
    limit = address_space_limit()
    if sys.platform == "linux":
        # Arrow's own allocator reserves gigabytes that it never touches, which a limit refuses.
        # It also cannot reuse what NumPy has freed, so the two together take more memory.
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    if limit is None:
        # Or each block's arrays would go back to the system, to be zeroed and mapped again.
        _mallopt(_MMAP_THRESHOLD, 32 << 20)
        _mallopt(_TRIM_THRESHOLD, 128 << 20)
        _mallopt(_TOP_PAD, 64 << 20)
        return
    if limit < _LEAST_BYTES:
        raise TrackbeamError(
            f"ulimit allows {limit // 1024} kB of memory, and trackbeam's libraries need "
            f"{_LEAST_BYTES // 1024} to start; raise it (ulimit -v, ulimit -d)."
        )
    _mallopt(_ARENA_MAX, 1)  # Or each thread would reserve address space of its own.


def _mallopt(setting: int, value: int) -> None:
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(setting, value)


def shortage(error: BaseException) -> str | None:
    """A sentence, if this error or one behind it comes from a lack of memory."""
    limit = address_space_limit()
    cause: BaseException | None = error
    while cause is not None:
        if (
            isinstance(cause, MemoryError)
            or getattr(cause, "errno", None) == errno.ENOMEM
            or (limit and not isinstance(cause, TrackbeamError) and _REFUSALS.search(str(cause)))
        ):
            if limit is None:
                return "Memory ran out; free some, or use a larger machine."
            return f"Memory ran out: ulimit allows {limit // 1024} kB; raise it (ulimit -v, -d)."
        cause = cause.__cause__ or cause.__context__
    return None
