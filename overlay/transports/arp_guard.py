"""Keeps datagrams that wait for ARP, or for IPv6 neighbour discovery, from filling a socket.

Linux holds a datagram for a host that has vanished for 3 s, and charges it to the socket's send
buffer all that time. A few such hosts would leave no room for the peers that share the socket.
"""

import socket
import sys
import time

from overlay.transports import link_watch

# About what the kernel charges for a datagram beyond its payload.
_OVERHEAD_BYTES = 1024
_NEIGHBOURS_FRESH_S = 0.1
_HOPS_FRESH_S = 5.0


def _queued_bytes(opened: socket.socket) -> int:
    if sys.platform != "linux":
        return 0
    import fcntl
    import termios

    try:
        return int.from_bytes(fcntl.ioctl(opened, termios.TIOCOUTQ, bytes(4)), sys.byteorder)
    except OSError:
        return 0


class ArpGuard:
    """While the send buffer is over a quarter full, it refuses what would only wait there."""

    def __init__(self, opened: socket.socket) -> None:
        self._socket = opened
        self._buffer_bytes = opened.getsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF)
        self._unchecked_bytes = 0
        # For each neighbour that has not answered, whether the kernel is still asking.
        self._unresolved: dict[str, bool] = {}
        self._read_s = self._hops_s = 0.0
        self._queued_at_read = 0
        self._hops: dict[str, str] = {}

    def admits(self, size: int, host: str) -> bool:
        self._unchecked_bytes += size + _OVERHEAD_BYTES
        if self._unchecked_bytes < self._buffer_bytes // 16:
            return True
        queued = _queued_bytes(self._socket)
        if queued < self._buffer_bytes // 4:
            self._unchecked_bytes = 0
            return True
        self._refresh(queued)
        if not self._unresolved:
            return True
        if host not in self._hops:
            self._hops[host] = link_watch.next_hop(host)
        hop = self._hops[host]
        if hop not in self._unresolved:
            return True
        if self._unresolved[hop] or queued > self._buffer_bytes // 2:
            return False
        # One datagram makes the kernel ask again, and so find a host that has returned.
        self._unresolved[hop] = True
        return True

    def _refresh(self, queued: int) -> None:
        now_s = time.monotonic()
        has_grown = queued > self._queued_at_read + self._buffer_bytes // 8
        if has_grown or now_s > self._read_s + _NEIGHBOURS_FRESH_S:
            self._unresolved = link_watch.unresolved_neighbours()
            self._read_s, self._queued_at_read = now_s, queued
        if now_s > self._hops_s + _HOPS_FRESH_S:
            self._hops, self._hops_s = {}, now_s
