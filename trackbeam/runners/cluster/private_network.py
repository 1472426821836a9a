"""Runs a server in a network namespace of its own, which holds nothing but loopback (Linux).

    python private_network.py PORT COMMAND...

The server's children share the namespace. Its one way in is PORT on this machine's loopback, which
is relayed to PORT inside. With no arguments, the exit status says whether a namespace is allowed.
"""

import contextlib
import ctypes
import fcntl
import os
import signal
import socket
import struct
import subprocess
import sys
import threading
import time
from pathlib import Path

_HOST = "127.0.0.1"
_CLONE_NEWNET, _CLONE_NEWUSER = 0x40000000, 0x10000000
_SIOCSIFFLAGS, _IFF_UP = 0x8914, 1


def _leave_the_network() -> None:
    libc = ctypes.CDLL(None, use_errno=True)
    user, group = os.geteuid(), os.getegid()
    if libc.unshare(_CLONE_NEWNET):  # Only root may; others need a user namespace with it.
        if user == 0:  # In one, root would lose its right to other users' files.
            raise PermissionError
        if libc.unshare(_CLONE_NEWNET | _CLONE_NEWUSER):
            raise OSError(ctypes.get_errno(), "unshare")
        Path("/proc/self/setgroups").write_text("deny")
        Path("/proc/self/uid_map").write_text(f"{user} {user} 1")
        Path("/proc/self/gid_map").write_text(f"{group} {group} 1")
    with socket.socket() as handle:
        fcntl.ioctl(handle, _SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", _IFF_UP))


def _relay(entrance: socket.socket, port: int) -> None:
    # Those outside take the server to be ready once they can connect, so wait for it first.
    while True:
        with socket.socket() as trial:
            if trial.connect_ex((_HOST, port)) == 0:
                break
        time.sleep(0.05)
    entrance.listen()
    while True:
        outer, _ = entrance.accept()
        threading.Thread(target=_join, args=(outer, port), daemon=True).start()


def _join(outer: socket.socket, port: int) -> None:
    with contextlib.suppress(OSError), outer, socket.create_connection((_HOST, port)) as inner:
        answers = threading.Thread(target=_copy, args=(inner, outer), daemon=True)
        answers.start()
        _copy(outer, inner)
        answers.join()


def _copy(source: socket.socket, target: socket.socket) -> None:
    with contextlib.suppress(OSError):
        target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while data := source.recv(1 << 16):
            target.sendall(data)
    with contextlib.suppress(OSError):
        target.shutdown(socket.SHUT_WR)


def main(arguments: list[str]) -> int:
    if not arguments:
        _leave_the_network()
        return 0
    port, entrance = int(arguments[0]), socket.socket()
    entrance.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    entrance.bind((_HOST, port))  # A socket stays in the namespace that it was made in.
    _leave_the_network()
    server = subprocess.Popen(arguments[1:])
    threading.Thread(target=_relay, args=(entrance, port), daemon=True).start()
    if server.wait() < 0:
        signal.raise_signal(signal.SIGKILL)  # So that its last log line is not taken for a reason.
    return server.returncode


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except OSError as error:
        sys.exit(str(error))
