"""Where trackbeam keeps what it can make again: compiled code, and the tools that it fetches."""

import os
from pathlib import Path


def cache_folder() -> Path:
    """`trackbeam` in the user's cache folder. It may not exist yet."""
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "trackbeam"
