"""Gives a new file or folder the owner, group and permissions of an existing one."""

import contextlib
import errno
import os
import stat
from pathlib import Path

_ACL = "system.posix_acl_access"  # Where Linux keeps what setfacl has granted.


def copy_access(model: Path, made: Path) -> None:
    """Only root can give a file away. Anyone else keeps it, if the model's owner can still read."""
    if os.name != "posix":
        return
    wanted = model.stat()
    # Root works in a folder that another user can write to, so it must not be led along a link.
    descriptor = os.open(made, os.O_RDONLY | os.O_NOFOLLOW)
    try:
        for user, group in (-1, wanted.st_gid), (wanted.st_uid, -1):
            with contextlib.suppress(OSError):
                os.fchown(descriptor, user, group)
        _copy_acl(model, descriptor)
        mode = _mode_for(os.fstat(descriptor), wanted)
        with contextlib.suppress(OSError):  # Some file systems have one mode for every file.
            os.fchmod(descriptor, mode)
    finally:
        os.close(descriptor)


def _mode_for(made: os.stat_result, model: os.stat_result) -> int:
    mode = stat.S_IMODE(model.st_mode)
    if made.st_gid != model.st_gid:  # Another group gets only what everybody has.
        mode = mode & ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    if made.st_uid != model.st_uid and not mode & (stat.S_IRGRP | stat.S_IROTH):
        raise PermissionError(errno.EPERM, f"it cannot be given to its owner, user {model.st_uid}")
    return mode


def _copy_acl(model: Path, descriptor: int) -> None:
    if hasattr(os, "getxattr"):
        with contextlib.suppress(OSError):  # It may have inherited one from its folder.
            os.removexattr(descriptor, _ACL)
        with contextlib.suppress(OSError):  # Most files have none.
            os.setxattr(descriptor, _ACL, os.getxattr(model, _ACL))
