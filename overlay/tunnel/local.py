"""The UDP sockets that face local programs. Unlike a transport's, they take any size."""

import contextlib
import errno
import socket
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import trio

from overlay.util.address import Address

DATAGRAM_BYTES_MAX = 65_535
# The system may grant less. By default macOS would refuse to send more than 9,216 bytes at once.
BUFFER_BYTES = 2 << 20
# One busy program gets this many turns before the others, and the heartbeats, get theirs.
BATCH_DATAGRAMS_MAX = 16

SocketAddress = tuple[Any, ...]


class Resolved(NamedTuple):
    family: socket.AddressFamily
    address: SocketAddress


def resolve(address: Address, family: socket.AddressFamily = socket.AF_UNSPEC) -> Resolved:
    """IPv4 first, as a node chooses. Raises OSError."""
    found = socket.getaddrinfo(address.host, address.port, family, socket.SOCK_DGRAM)
    chosen = min(found, key=lambda row: row[0] != socket.AF_INET)
    return Resolved(chosen[0], chosen[4])


def _bind(family: socket.AddressFamily, address: SocketAddress) -> socket.socket:
    opened = socket.socket(family, socket.SOCK_DGRAM)
    try:
        if family == socket.AF_INET6:
            with contextlib.suppress(OSError):
                opened.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        opened.bind(address)
    except BaseException:
        opened.close()
        raise
    return opened


def is_held(family: socket.AddressFamily, address: SocketAddress) -> bool | None:
    """Whether a program still has a socket at `address`. None if that is another machine's."""
    try:
        _bind(family, address).close()
        # Windows lets one address be bound beside a socket that has them all.
        _bind(family, ("", address[1])).close()
    except OSError as error:
        return None if error.errno == errno.EADDRNOTAVAIL else True
    return False


class LocalSocket:
    """Never connected: the ICMP error from a program that is not up would fail the next send."""

    def __init__(
        self, family: socket.AddressFamily, address: SocketAddress, counters: Counter[str]
    ) -> None:
        self._socket = _bind(family, address)
        self._socket.setblocking(False)
        for option in (socket.SO_RCVBUF, socket.SO_SNDBUF):
            with contextlib.suppress(OSError):
                self._socket.setsockopt(socket.SOL_SOCKET, option, BUFFER_BYTES)
        self._counters = counters
        self._watched = False
        self.address: SocketAddress = self._socket.getsockname()

    async def watch(self, handle: Callable[[bytes, SocketAddress], None]) -> None:
        """Until the socket is closed."""
        self._watched = True
        with contextlib.suppress(trio.ClosedResourceError):
            while self._socket.fileno() >= 0:
                await trio.lowlevel.wait_readable(self._socket)
                for _ in range(BATCH_DATAGRAMS_MAX):
                    try:
                        datagram, source = self._socket.recvfrom(DATAGRAM_BYTES_MAX)
                    except OSError:  # drained, closed, or on Windows an ICMP error
                        break
                    handle(datagram, source)

    def write(self, datagram: bytes, address: SocketAddress) -> None:
        try:
            self._socket.sendto(datagram, address)
        except OSError:
            self._counters["send_errors"] += 1
        else:
            self._counters["delivered"] += 1

    def close(self) -> None:
        if self._watched and self._socket.fileno() >= 0:
            trio.lowlevel.notify_closing(self._socket)
        self._socket.close()
