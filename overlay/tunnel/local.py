"""The UDP sockets that face local programs.

Unlike a transport's, they take datagrams of any size.
"""

import contextlib
import errno
import socket
from collections import Counter
from collections.abc import Callable
from typing import Any

import trio

DATAGRAM_BYTES_MAX = 65_535
# The system may grant less. By default macOS would refuse to send more than 9,216 bytes at once.
BUFFER_BYTES = 2 << 20
# After this many datagrams from one socket, other sockets and the heartbeats get their turn.
BATCH_DATAGRAMS_MAX = 16

SocketAddress = tuple[Any, ...]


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


def is_in_use(family: socket.AddressFamily, address: SocketAddress) -> bool | None:
    """Whether a program still has a socket at `address`, or None if that is on another machine."""
    try:
        _bind(family, address).close()
        # Try the wildcard too: Windows lets one address be bound even while another socket is bound
        # to the wildcard on that port.
        _bind(family, ("", address[1])).close()
    except OSError as error:
        return None if error.errno == errno.EADDRNOTAVAIL else True
    return False


class LocalSocket:
    """A UDP socket for local programs.

    It is never connected. On a connected socket, the ICMP error from a program that is not running
    would make the next send fail.
    """

    def __init__(
        self, family: socket.AddressFamily, address: SocketAddress, counters: Counter[str]
    ) -> None:
        self._socket = _bind(family, address)
        self._socket.setblocking(False)
        for option in (socket.SO_RCVBUF, socket.SO_SNDBUF):
            with contextlib.suppress(OSError):
                self._socket.setsockopt(socket.SOL_SOCKET, option, BUFFER_BYTES)
        self._counters = counters
        self.family = family
        self._watched = False
        self.address: SocketAddress = self._socket.getsockname()

    async def watch(self, handle: Callable[[bytes, SocketAddress], None]) -> None:
        """Call `handle` with each datagram and its source, until the socket is closed."""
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
