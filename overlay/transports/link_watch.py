"""Asks the system about the interfaces and routes that our sockets use, and watches for changes.

A netlink notification is used only as a signal to ask for the present state. Its contents are
ignored, so the result is right even when some notifications are lost.
"""

import contextlib
import errno
import ipaddress
import os
import socket
import struct
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import trio

from overlay.transports.socket_options import (
    Binding,
    interface_index,
    is_linux,
    open_outgoing,
    why_no_interface,
)

# One change causes several notifications, some before it is complete. Check again after this long.
SETTLE_S = 0.02
# Check this often anyway, for changes that cause no notification and for systems without netlink.
REVIEW_INTERVAL_S = 5.0
NOTICES_MAX = 256
_SHORTAGES = {errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.ENOBUFS, errno.EADDRINUSE}

# From linux/rtnetlink.h: links, and the addresses and routes of IPv4 and IPv6.
_GROUPS = 0x1 | 0x10 | 0x40 | 0x100 | 0x400
_NEWLINK, _GETLINK, _NEWROUTE, _GETROUTE = 16, 18, 24, 26
_NEWADDRESS, _GETADDRESS, _NEWNEIGHBOUR, _GETNEIGHBOUR = 20, 22, 28, 30
_DESTINATION, _SOURCE, _OUTGOING, _GATEWAY = 1, 2, 4, 5
_OWN_ADDRESS = 2
_REQUEST, _DUMP = 1, 0x300
_INCOMPLETE, _FAILED = 0x1, 0x20
_NAME, _INFO, _DRIVER = 3, 18, 1
_BROADCAST, _LOOPBACK, _RUNNING = 0x2, 0x8, 0x40
_LOCAL, _TABLE_ENTRY = 2, 0x2000
_KIND_MASK = 0x3FFF
_HEADER = struct.Struct("=IHHII")
_LINK = struct.Struct("=4xiI4x")
_ROUTE = struct.Struct("=BBB4xBI")
_ADDRESS = struct.Struct("=BB2xI")
_NEIGHBOUR = struct.Struct("=B7xH2x")
_ATTRIBUTE = struct.Struct("=HH")


def _open_netlink(groups: int) -> socket.socket | None:
    if not is_linux() or not hasattr(socket, "AF_NETLINK"):
        return None
    with contextlib.suppress(OSError), contextlib.ExitStack() as undo:
        opened = undo.enter_context(socket.socket(socket.AF_NETLINK, socket.SOCK_RAW))
        opened.setblocking(False)
        opened.bind((0, groups))
        undo.pop_all()
        return opened
    return None


def _netlink_request(request: int, body: bytes, expected: int) -> bytes:
    """Send one netlink request, and return the body of the reply, or b"" if there is none.

    The kernel replies during `send`, so this never blocks.
    """
    if netlink := _open_netlink(0):
        with netlink, contextlib.suppress(OSError):
            netlink.send(_HEADER.pack(_HEADER.size + len(body), request, _REQUEST, 0, 0) + body)
            answer = netlink.recv(8192)
            if _HEADER.unpack_from(answer)[1] == expected:
                return answer[_HEADER.size :]
    return b""


def _netlink_table(request: int, body: bytes, expected: int) -> Iterator[bytes]:
    """Yield each row of one of the kernel's tables. It writes them during `recv`."""
    if netlink := _open_netlink(0):
        with netlink, contextlib.suppress(OSError):
            header = _HEADER.pack(_HEADER.size + len(body), request, _REQUEST | _DUMP, 0, 0)
            netlink.send(header + body)
            while rows := netlink.recv(1 << 16):
                start = 0
                while start < len(rows):
                    size, kind, *_ = _HEADER.unpack_from(rows, start)
                    if kind != expected:
                        return
                    yield rows[start + _HEADER.size : start + size]
                    start += (size + 3) & ~3


def _attributes(rest: bytes) -> dict[int, bytes]:
    found = {}
    while len(rest) >= _ATTRIBUTE.size:
        size, kind = _ATTRIBUTE.unpack_from(rest)
        found[kind & _KIND_MASK] = rest[_ATTRIBUTE.size : size]
        rest = rest[max((size + 3) & ~3, _ATTRIBUTE.size) :]
    return found


def _ask_route(destination: str, source: str | None, flags: int, index: int = 0) -> bytes:
    family, bits = (socket.AF_INET6, 128) if ":" in destination else (socket.AF_INET, 32)
    body = _ROUTE.pack(family, bits, bits if source else 0, 0, flags)
    for kind, host in ((_DESTINATION, destination), (_SOURCE, source)):
        if host:
            packed = socket.inet_pton(family, host.partition("%")[0])
            body += _ATTRIBUTE.pack(_ATTRIBUTE.size + len(packed), kind) + packed
    if index:
        body += _ATTRIBUTE.pack(_ATTRIBUTE.size + 4, _OUTGOING) + index.to_bytes(4, sys.byteorder)
    return _netlink_request(_GETROUTE, body, _NEWROUTE)


def _route(destination: str, source: str | None = None, flags: int = 0) -> tuple[int, int]:
    """Look up a route. Returns its type and its interface's index, or zeros if there is none."""
    if not (answer := _ask_route(destination, source, flags)):
        return 0, 0
    index = _attributes(answer[_ROUTE.size :]).get(_OUTGOING, b"")
    return _ROUTE.unpack_from(answer)[3], int.from_bytes(index, sys.byteorder)


def best_interface(destination: str) -> int:
    """The index of the interface of the best route, or 0 if there is none."""
    return _route(destination)[1]


def lacks_table_entry(destination: str, index: int) -> bool:
    """Whether no route by this interface exists. Linux then asks for the host on that link."""
    link = _link(index)
    if not link or not link[0] & _BROADCAST:  # a point-to-point link needs no gateway
        return False
    return not _ask_route(destination, None, _TABLE_ENTRY, index)


def next_hop(host: str) -> str:
    """The neighbour to which a datagram for `host` goes: a router, or the host itself."""
    host = host.partition("%")[0]
    if "." in host:
        host = host.removeprefix("::ffff:")
    try:
        gateway = _attributes(_ask_route(host, None, 0)[_ROUTE.size :]).get(_GATEWAY)
    except OSError:
        return host
    return str(ipaddress.ip_address(gateway)) if gateway else host


def unresolved_neighbours() -> dict[str, bool]:
    """The neighbours that have not answered, each with whether the kernel is still asking."""
    unresolved, resolved = {}, []
    for row in _netlink_table(_GETNEIGHBOUR, _NEIGHBOUR.pack(0, 0), _NEWNEIGHBOUR):
        family, state = _NEIGHBOUR.unpack_from(row)
        if family in (socket.AF_INET, socket.AF_INET6):
            packed = _attributes(row[_NEIGHBOUR.size :])[_DESTINATION]
            host = socket.inet_ntop(family, packed)
            if state & (_INCOMPLETE | _FAILED):
                unresolved[host] = bool(state & _INCOMPLETE)
            else:
                resolved.append(host)
    for host in resolved:  # it has moved to another interface
        unresolved.pop(host, None)
    return unresolved


def ipv4_subnets() -> Iterator[tuple[int, ipaddress.IPv4Network]]:
    """Yield the interface's index and the subnet of each IPv4 address of this machine."""
    for row in _netlink_table(_GETADDRESS, _ADDRESS.pack(socket.AF_INET, 0, 0), _NEWADDRESS):
        _, bits, index = _ADDRESS.unpack_from(row)
        if packed := _attributes(row[_ADDRESS.size :]).get(_OWN_ADDRESS):
            yield index, ipaddress.IPv4Network((packed, bits), strict=False)


def _link(index: int) -> tuple[int, dict[int, bytes]] | None:
    """An interface's flags and attributes."""
    answer = _netlink_request(_GETLINK, _LINK.pack(index, 0), _NEWLINK) if index else b""
    return (_LINK.unpack_from(answer)[1], _attributes(answer[_LINK.size :])) if answer else None


def broadcast_interfaces(interface: str | None, *, ipv6: bool) -> list[int]:
    """The indexes of the running interfaces that can broadcast, or of `interface` if it is running.

    Tunnels and point-to-point modems are left out. For IPv6 so is loopback, on which Linux has no
    IPv6 multicast. If the system cannot list its interfaces, the result is index 0, which lets
    routing choose.
    """
    if interface:
        link = _link(index := interface_index(interface))
        return [index] if index and (not link or link[0] & _RUNNING) else []
    flags = {}
    with contextlib.suppress(OSError):
        if is_linux():
            flags = {i: link[0] for i, _ in socket.if_nameindex() if (link := _link(i))}
    kinds = _BROADCAST if ipv6 else _BROADCAST | _LOOPBACK
    return [i for i, bits in flags.items() if bits & kinds and bits & _RUNNING] if flags else [0]


def with_source_interface(binding: Binding) -> Binding:
    """Return the binding with the interface that holds its source address filled in.

    Linux routes by destination, so with only a source address a Wi-Fi path could send through the
    modem. An address on a loopback or dummy interface belongs to no link, so routing still chooses.
    """
    if binding.interface or not binding.source or "%" in binding.source or why_no_interface():
        return binding
    kind, index = _route(binding.source, flags=_TABLE_ENTRY)
    if kind != _LOCAL or not (link := _link(index)):
        return binding
    flags, attributes = link
    if flags & _LOOPBACK or _attributes(attributes.get(_INFO, b"")).get(_DRIVER) == b"dummy\0":
        return binding
    return replace(binding, interface=os.fsdecode(attributes[_NAME].rstrip(b"\0")))


def find_route(
    family: socket.AddressFamily, target: Any, binding: Binding
) -> tuple[int, str] | None:
    """The interface index and source address that a datagram to `target` would use, if any.

    Returns None if there is no working route. Raises OSError if the system lacks the descriptors,
    memory or ports to find out.
    """
    try:
        with open_outgoing(family, binding) as trial:
            trial.connect(target)  # looks the route up, and sends nothing
            source = trial.getsockname()[0]
    except OSError as error:
        if error.errno in _SHORTAGES:
            raise
        return None
    zone = target[3] if family == socket.AF_INET6 else 0
    index = interface_index(binding.interface) or zone or _route(target[0], source)[1]
    link = _link(index)
    return None if link and not link[0] & _RUNNING else (index, source)


class LinkWatch:
    """Calls each of `callbacks` whenever a link, an address or a route may have changed."""

    def __init__(self) -> None:
        self.callbacks: list[Callable[[], None]] = []
        self._wait = trio.CancelScope()

    def check_soon(self) -> None:
        """Run the callbacks without a notification, as after a send that found no route."""
        self._wait.cancel()

    async def run(self) -> None:
        if not self.callbacks:
            return
        notices = _open_netlink(_GROUPS)
        with notices or contextlib.nullcontext():
            while True:
                self._run_callbacks()
                with trio.move_on_after(REVIEW_INTERVAL_S) as self._wait:
                    if notices:
                        await trio.lowlevel.wait_readable(notices)
                    else:
                        await trio.sleep_forever()
                if notices:
                    with contextlib.suppress(OSError):  # none left, or some were lost
                        for _ in range(NOTICES_MAX):
                            notices.recv(1)
                self._run_callbacks()
                await trio.sleep(SETTLE_S)

    def _run_callbacks(self) -> None:
        for callback in self.callbacks:
            callback()
