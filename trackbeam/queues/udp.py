"""A UDP socket, unicast or multicast, that tells when datagrams came and how many were dropped."""

import contextlib
import errno
import ipaddress
import re
import select
import socket
import struct
import sys
import time
from collections.abc import Iterator
from typing import NamedTuple

from trackbeam.errors import TrackbeamError

_URL = re.compile(r"udp://@?(\[(?P<six>[^\]]+)\]|(?P<host>[\w.-]*)):(?P<port>\d{1,5})/?", re.I)
_LARGEST_DATAGRAM = 65_535
_KERNEL_BUFFER_BYTES = 8 << 20
_IS_LINUX = sys.platform == "linux"
# Linux's socket options that Python has no names for.
_SO_TIMESTAMP, _SO_MEMINFO, _IP_MULTICAST_ALL, _IPV6_MULTICAST_ALL = 29, 55, 49, 29
_MCAST_JOIN_SOURCE_GROUP = 46
_TIMEVAL = struct.Struct("@ll")
_DROPS = struct.Struct("@32xI")  # The ninth number of SO_MEMINFO.

IpAddress = ipaddress.IPv4Address | ipaddress.IPv6Address


class Datagram(NamedTuple):
    value: bytes
    sender: str
    arrival: float  # Unix seconds.


class Listener:
    """`interface` and `source` choose where a multicast group is joined, and whom it hears."""

    def __init__(self, url: str, interface: str | None = None, source: str | None = None) -> None:
        parts = _URL.fullmatch(url)
        if not parts or not 0 < int(parts["port"]) < 65_536:
            raise TrackbeamError(
                "Give udp://HOST:PORT, where HOST is an address of this machine, 0.0.0.0 for "
                "all of them, or a multicast group."
            )
        self.url = url
        with contextlib.ExitStack() as on_failure, self._explaining():
            host = parts["six"] or parts["host"] or "0.0.0.0"
            found = socket.getaddrinfo(host, int(parts["port"]), type=socket.SOCK_DGRAM)
            family, *_, place = min(found, key=lambda each: each[0] != socket.AF_INET)
            self._socket = on_failure.enter_context(socket.socket(family, socket.SOCK_DGRAM))
            self._set_up()
            if (group := ipaddress.ip_address(place[0])).is_multicast:
                self._join(group, int(place[1]), _interface_index(interface), source)
            elif interface or source:
                raise TrackbeamError(
                    f"--interface and --source are for multicast, and {url} is not."
                )
            else:
                self._socket.bind(place)
            on_failure.pop_all()

    def receive(self, wait: float) -> Datagram | None:
        """None if nothing comes within `wait` seconds."""
        while True:
            try:
                value, notes, _, sender = self._socket.recvmsg(_LARGEST_DATAGRAM, 64)
            except BlockingIOError:
                if select.select([self._socket], [], [], wait)[0]:
                    continue
                return None
            for level, kind, data in notes:
                if (level, kind) == (socket.SOL_SOCKET, _SO_TIMESTAMP):
                    seconds, microseconds = _TIMEVAL.unpack_from(data)
                    return Datagram(value, sender[0], seconds + microseconds / 1e6)
            return Datagram(value, sender[0], time.time())

    def kernel_drops(self) -> int | None:
        """None where the system does not tell."""
        with contextlib.suppress(OSError, struct.error):
            if _IS_LINUX:
                figures = self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _DROPS.size)
                return int(_DROPS.unpack(figures)[0])
        return None

    def close(self) -> None:
        self._socket.close()

    def _set_up(self) -> None:
        self._socket.setblocking(False)
        with contextlib.suppress(OSError):  # Linux grants what it may; others refuse.
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _KERNEL_BUFFER_BYTES)
        if _IS_LINUX:  # The kernel's time is right even if this process is held up.
            self._socket.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)

    def _join(self, group: IpAddress, port: int, index: int, source: str | None) -> None:
        is_four, set_option = group.version == 4, self._socket.setsockopt
        level = socket.IPPROTO_IP if is_four else socket.IPPROTO_IPV6
        # Displays listen to the group as well. Sockets share a port only if they have one of these
        # options in common, and programs differ in which they set.
        set_option(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if hasattr(socket, "SO_REUSEPORT"):
            set_option(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        # Bound to the group, the socket does not hear other groups that share its port.
        self._socket.bind((str(group), port) if is_four else (str(group), port, 0, index))
        # Linux would also pass on this group from any other network where a program has joined it.
        if _IS_LINUX:
            with contextlib.suppress(OSError):
                set_option(level, _IP_MULTICAST_ALL if is_four else _IPV6_MULTICAST_ALL, 0)
        if source is not None:
            addresses = _stored(group), _stored(_sender(source, group))
            set_option(
                level, _MCAST_JOIN_SOURCE_GROUP, struct.pack("@I0P128s128s", index, *addresses)
            )
        elif is_four:
            set_option(level, socket.IP_ADD_MEMBERSHIP, struct.pack("@4s4xi", group.packed, index))
        else:
            set_option(level, socket.IPV6_JOIN_GROUP, struct.pack("@16sI", group.packed, index))

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except (OSError, UnicodeError) as error:
            known = {
                errno.EADDRINUSE: "another program has that port",
                errno.EADDRNOTAVAIL: "HOST must be this machine's own address, not the radar's",
                errno.ENODEV: "no route leads to that group; name a network with --interface",
            }
            cause = known.get(getattr(error, "errno", 0), getattr(error, "strerror", str(error)))
            raise TrackbeamError(f"Cannot listen at {self.url}: {cause}.") from None


def _interface_index(name: str | None) -> int:
    """0 leaves the choice to the routing table."""
    if name is None:
        return 0
    known = {each: index for index, each in socket.if_nameindex()}
    if name not in known:
        raise TrackbeamError(f"--interface must be one of {' '.join(known)}, not {name!r}.")
    return known[name]


def _sender(source: str, group: IpAddress) -> IpAddress:
    if not _IS_LINUX:
        raise TrackbeamError("--source works only on Linux.")
    try:
        return type(group)(source)
    except ValueError:
        raise TrackbeamError(
            f"--source must be the sender's IPv{group.version} address, not {source!r}."
        ) from None


def _stored(address: IpAddress) -> bytes:
    """As a sockaddr with no port."""
    if address.version == 4:
        return struct.pack("@H2x4s", socket.AF_INET, address.packed)
    return struct.pack("@H6x16s", socket.AF_INET6, address.packed)
