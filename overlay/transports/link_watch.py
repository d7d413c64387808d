"""What the system knows of the links under our sockets.

Netlink's notices only say when to look. Asking for the present state, and not adding notices up,
stays right when some are lost.
"""

import contextlib
import errno
import os
import socket
import struct
import sys
from collections.abc import Callable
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

# One change comes as several notices, and some of them before it is complete.
SETTLE_S = 0.02
# For what no notice announces, and for systems with no notices.
REVIEW_INTERVAL_S = 5.0
NOTICES_MAX = 256
_SHORTAGES = {errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.ENOBUFS, errno.EADDRINUSE}

# From linux/rtnetlink.h: links, and the addresses and routes of IPv4 and IPv6.
_GROUPS = 0x1 | 0x10 | 0x40 | 0x100 | 0x400
_NEWLINK, _GETLINK, _NEWROUTE, _GETROUTE = 16, 18, 24, 26
_DESTINATION, _SOURCE, _OUTGOING = 1, 2, 4
_REQUEST = 1
_NAME, _INFO, _DRIVER = 3, 18, 1
_BROADCAST, _LOOPBACK, _RUNNING = 0x2, 0x8, 0x40
_LOCAL, _TABLE_ENTRY = 2, 0x2000
_KIND_MASK = 0x3FFF
_HEADER = struct.Struct("=IHHII")
_LINK = struct.Struct("=4xiI4x")
_ROUTE = struct.Struct("=BBB4xBI")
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


def _ask(question: int, body: bytes, expected: int) -> bytes:
    """Empty if the kernel does not say. It answers within `send`, so this never waits."""
    if netlink := _open_netlink(0):
        with netlink, contextlib.suppress(OSError):
            netlink.send(_HEADER.pack(_HEADER.size + len(body), question, _REQUEST, 0, 0) + body)
            answer = netlink.recv(8192)
            if _HEADER.unpack_from(answer)[1] == expected:
                return answer[_HEADER.size :]
    return b""


def _attributes(rest: bytes) -> dict[int, bytes]:
    found = {}
    while len(rest) >= _ATTRIBUTE.size:
        size, kind = _ATTRIBUTE.unpack_from(rest)
        found[kind & _KIND_MASK] = rest[_ATTRIBUTE.size : size]
        rest = rest[max((size + 3) & ~3, _ATTRIBUTE.size) :]
    return found


def _route(destination: str, source: str | None = None, flags: int = 0) -> tuple[int, int]:
    """A route's type and the index of its interface, or zeros."""
    family, bits = (socket.AF_INET6, 128) if ":" in destination else (socket.AF_INET, 32)
    body = _ROUTE.pack(family, bits, bits if source else 0, 0, flags)
    for kind, host in ((_DESTINATION, destination), (_SOURCE, source)):
        if host:
            packed = socket.inet_pton(family, host.partition("%")[0])
            body += _ATTRIBUTE.pack(_ATTRIBUTE.size + len(packed), kind) + packed
    if not (answer := _ask(_GETROUTE, body, _NEWROUTE)):
        return 0, 0
    index = _attributes(answer[_ROUTE.size :]).get(_OUTGOING, b"")
    return _ROUTE.unpack_from(answer)[3], int.from_bytes(index, sys.byteorder)


def _link(index: int) -> tuple[int, dict[int, bytes]] | None:
    """An interface's flags and attributes."""
    answer = _ask(_GETLINK, _LINK.pack(index, 0), _NEWLINK) if index else b""
    return (_LINK.unpack_from(answer)[1], _attributes(answer[_LINK.size :])) if answer else None


def radios(interface: str | None, *, ipv6: bool) -> list[int]:
    """The indexes of the running interfaces that can carry a call to all, or of the one named.

    That leaves out tunnels and point-to-point modems, and Linux has no IPv6 multicast on loopback.
    Where the system does not say, index 0 stands for whichever the routes choose.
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


def pinned(binding: Binding) -> Binding:
    """Adds the interface that holds the source address.

    Linux routes by destination, so with a source alone "wifi" could leave by the modem. An address
    on a loopback or dummy interface belongs to no link, and is left to the routes.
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
    """The interface and the address that a datagram would leave by, or None if it could not.

    Raises OSError if the system is too short of something to tell.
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
    """Calls each of `reviews` whenever a link, an address or a route may have changed."""

    def __init__(self) -> None:
        self.callbacks: list[Callable[[], None]] = []
        self._wait = trio.CancelScope()

    def check_soon(self) -> None:
        """A send has failed as it would on a link that is gone."""
        self._wait.cancel()

    async def run(self) -> None:
        if not self.callbacks:
            return
        notices = _open_netlink(_GROUPS)
        with notices or contextlib.nullcontext():
            while True:
                self._review()
                with trio.move_on_after(REVIEW_INTERVAL_S) as self._wait:
                    if notices:
                        await trio.lowlevel.wait_readable(notices)
                    else:
                        await trio.sleep_forever()
                if notices:
                    with contextlib.suppress(OSError):  # none left, or some were lost
                        for _ in range(NOTICES_MAX):
                            notices.recv(1)
                self._review()
                await trio.sleep(SETTLE_S)

    def _review(self) -> None:
        for review in self.callbacks:
            review()
