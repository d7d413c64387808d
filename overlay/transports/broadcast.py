"""Broadcast and multicast: the sockets by which a node calls all its neighbours, and hears them."""

import contextlib
import errno
import socket
import struct
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

from overlay.transports import socket_options
from overlay.transports.socket_options import Binding
from overlay.transports.sockets import ANCILLARY_BYTES, WildcardSocket
from overlay.util.address import ip_of

LIMITED_BROADCAST = "255.255.255.255"
_LOOPBACK_INDEX = 1
_INDEX = struct.Struct("=I")


def is_multicast(host: str) -> bool:
    ip = ip_of(host)
    return ip is not None and ip.is_multicast


def is_broadcast(host: str) -> bool:
    """A subnet's broadcast address is known for one only while this machine is on that subnet."""
    if host == LIMITED_BROADCAST:
        return True
    ip = ip_of(host)
    if ip is None or ip.version != 4 or ip.is_multicast:
        return False
    with contextlib.suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as trial:
        # This sends nothing, and is refused for want of SO_BROADCAST.
        return trial.connect_ex((host, 9)) == errno.EACCES
    return False


def needs_interface(host: str) -> bool:
    """Whether the address means the same on every link, so that no route can choose one."""
    return host == LIMITED_BROADCAST or (is_multicast(host) and "%" not in host)


def open_listening_socket(
    family: socket.AddressFamily, target: Any, binding: Binding
) -> socket.socket:
    """A listener's socket. Where calls arrive, other nodes of this host may listen too."""
    host, port = target[:2]
    ip = ip_of(host)
    shared = bool(ip and ip.is_unspecified) or is_multicast(host) or is_broadcast(host)
    # An IPv6 group can be bound on one link only, and on Windows no group at all.
    if is_multicast(host) and (family == socket.AF_INET6 or socket_options.why_no_broadcast_bind()):
        target = "", port
    opened = socket_options.open_socket(family, target, replace(binding, shared=shared))
    if not shared and is_broadcast(host):  # its subnet came up between the question and the bind
        opened.close()
        return socket_options.open_socket(family, target, replace(binding, shared=True))
    return opened


def set_membership(opened: socket.socket, group: str, index: int, *, member: bool) -> None:
    """Join or leave a group on one interface. Index 0 leaves the choice to the routes."""
    if ":" in group:
        option = socket.IPV6_JOIN_GROUP if member else socket.IPV6_LEAVE_GROUP
        request = socket.inet_pton(socket.AF_INET6, group) + _INDEX.pack(index)
        opened.setsockopt(socket.IPPROTO_IPV6, option, request)
    else:
        option = socket.IP_ADD_MEMBERSHIP if member else socket.IP_DROP_MEMBERSHIP
        request = socket.inet_aton(group) + bytes(4) + (_INDEX.pack(index) if index else b"")
        opened.setsockopt(socket.IPPROTO_IP, option, request)


def via_interface(family: socket.AddressFamily, index: int) -> tuple[int, int, bytes]:
    """The note to `sendmsg` that sends one datagram out of this interface."""
    if family == socket.AF_INET6:
        return socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, bytes(16) + _INDEX.pack(index)
    # Unasked, Linux would give a call on loopback the address of some other interface.
    source = socket.inet_aton("127.0.0.1") if index == _LOOPBACK_INDEX else bytes(4)
    return socket.IPPROTO_IP, socket_options.IP_PKTINFO, _INDEX.pack(index) + source + bytes(4)


class BroadcastSocket(WildcardSocket):
    """As its parent for what was sent to this host alone. A call to all has a bare address."""

    def replace(self, fresh: socket.socket) -> None:
        super().replace(fresh)
        fresh.setsockopt(socket.IPPROTO_IP, socket_options.IP_PKTINFO, 1)
        own_level = socket.IPPROTO_IP if fresh.family == socket.AF_INET else socket.IPPROTO_IPV6
        own = slice(4, 8) if fresh.family == socket.AF_INET else slice(0, 16)

        def receive(size: int) -> tuple[bytes, Hashable]:
            datagram, notes, _, source = fresh.recvmsg(size, ANCILLARY_BYTES)
            by_level = {level: note for level, _, note in notes}
            if note := by_level.get(socket.IPPROTO_IP):
                to_all = note[4:8] != note[8:12]  # our address, and the one in the header
            else:
                to_all = by_level.get(socket.IPPROTO_IPV6, b"\xff")[0] == 0xFF
            return datagram, source if to_all else (*source, by_level[own_level][own])

        self._receive = receive
