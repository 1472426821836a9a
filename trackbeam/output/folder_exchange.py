"""Two folders trade places in one step. Python has no call for it, but Linux and macOS have."""

import ctypes
import errno
import os
from pathlib import Path
from typing import Any

_AT_FDCWD = -100  # From Linux's fcntl.h.
_EXCHANGE = 2  # Linux's RENAME_EXCHANGE, and macOS's RENAME_SWAP.


def exchange(one: Path, other: Path) -> None:
    """Raises OSError, having changed nothing, where the system or the file system cannot."""
    library: Any = ctypes.CDLL(None, use_errno=True) if os.name == "posix" else None
    first, second = os.fsencode(one), os.fsencode(other)
    if hasattr(library, "renameat2"):
        failed = library.renameat2(_AT_FDCWD, first, _AT_FDCWD, second, _EXCHANGE)
    elif hasattr(library, "renamex_np"):
        failed = library.renamex_np(first, second, _EXCHANGE)
    else:
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))
    if failed:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
