"""The `adhoc` transport: UDP to neighbours, who are called by address, broadcast or multicast."""

import contextlib
import socket
from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import trio

from overlay.transports import broadcast, socket_options
from overlay.transports.link_watch import LinkWatch, radios
from overlay.transports.socket_options import UNBOUND, Binding
from overlay.transports.sockets import Batch, Port
from overlay.transports.udp import HEADER_BYTES, Target, UdpListener, UdpPath
from overlay.util.address import Address


class AdhocListener(UdpListener):
    """Answers a call to all from a port of its own, since that of the call may be shared and
    neighbours are told apart by address. What was sent to it alone is answered from where it
    arrived, as a proxy or a firewall expects.
    """

    def __init__(
        self, counters: Counter[str], *, binding: Binding = UNBOUND, links: LinkWatch | None = None
    ) -> None:
        super().__init__(counters, binding=binding, links=links)
        self._own = Port(counters)
        self._groups = binding.groups
        self._joined: set[tuple[str, int]] = set()

    async def open(self, address: Address) -> None:
        if broadcast.is_multicast(address.host):
            group, _, zone = address.host.partition("%")
            self._groups = (group,)
            self._binding = replace(self._binding, interface=self._binding.interface or zone)
            address = Address(group, address.port)
        await super().open(address)
        if self._groups and self._links:
            self._links.callbacks.append(self._join)

    async def watch(self, readable: Callable[[], object]) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._port.watch, readable)
            nursery.start_soon(self._own.watch, readable)

    def read(self) -> Batch:
        return self._own.read() + self._port.read()

    def write(self, datagram: bytes, address: Any) -> None:
        direct = self._own.socket is None or isinstance(address[-1], bytes)
        (self._port if direct else self._own).write(datagram, address)

    def close(self) -> None:
        super().close()
        self._own.close()

    def _port_for(self, address: Address) -> Port:
        if socket_options.has_packet_info() and (address.is_wildcard or self._groups):
            return broadcast.BroadcastSocket(self._counters)
        return self._port

    def _open_port(self) -> None:
        family = self._target[0]
        hearing = broadcast.open_listening_socket(*self._target, self._binding)
        self._port.replace(hearing)
        if hearing.getsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR):
            self._own.replace(socket_options.open_outgoing(family, self._binding))
        self._joined.clear()
        self._join()

    def _join(self) -> None:
        """Membership is of one interface, so it has to follow them as they come and go."""
        if (opened := self._port.socket) is None:
            return
        wanted = {
            (group, index)
            for group in self._groups
            for index in radios(self._binding.interface, ipv6=":" in group)
        }
        for group, index in self._joined - wanted:
            with contextlib.suppress(OSError):  # it went with its interface
                broadcast.set_membership(opened, group, index, member=False)
        self._joined &= wanted
        for group, index in sorted(wanted - self._joined):
            try:
                broadcast.set_membership(opened, group, index, member=True)
                self._joined.add((group, index))
            except OSError:
                self._counters["socket_errors"] += 1


class AdhocPath(UdpPath):
    """With no radio named, a call to all leaves by every interface that can carry one: the
    default route is the likeliest to be the very link that has failed.
    """

    _may_broadcast = True

    def write(self, datagram: bytes, address: Hashable) -> None:
        if address is not None or not self._targets:
            super().write(datagram, address)
            return
        for family, target in self._targets:
            indexes = self._radios((family, target))
            if indexes is None:
                super().write(datagram, target)
            elif not indexes:
                self._counters["send_errors"] += 1
            for index in indexes or ():
                if self._ports[family].write(
                    datagram, target, broadcast.via_interface(family, index)
                ):
                    self._meter(len(datagram) + HEADER_BYTES[family])

    def reopen(self) -> None:
        """The port stays: a path with no route may still have neighbours, who know it."""
        self._resolve_again()

    def _ways_to(self, target: Target) -> set[tuple[int, str]]:
        indexes = self._radios(target)
        return super()._ways_to(target) if indexes is None else {(i, "") for i in indexes}

    def _radios(self, target: Target) -> list[int] | None:
        """None where the address, its zone or our source settles the way out."""
        family, (host, _, *scope) = target
        if self._binding.source or any(scope) or not broadcast.needs_interface(host):
            return None
        if not socket_options.has_packet_info():
            return None
        return radios(self._binding.interface, ipv6=family == socket.AF_INET6)
