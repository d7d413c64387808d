"""The `udp` transport, over IPv4 and IPv6."""

import errno
import socket
from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import trio

from overlay.transports import socket_options
from overlay.transports.link_watch import LinkWatch, find_route, pinned
from overlay.transports.socket_options import UNBOUND, Binding
from overlay.transports.sockets import Batch, Port, WildcardSocket
from overlay.util.address import Address, ip_of

RESOLVE_INTERVAL_S = 1.0
# Of one name and one family. A path that is down is tried at all of them.
ADDRESSES_MAX = 4
# IP and UDP, which a carrier charges for too.
HEADER_BYTES = {socket.AF_INET: 20 + 8, socket.AF_INET6: 40 + 8}

Target = tuple[socket.AddressFamily, Any]


async def _resolve(address: Address) -> list[Target]:
    """IPv4 first, so that a listener on a name with both kinds always chooses alike."""
    found = await trio.socket.getaddrinfo(address.host, address.port, type=socket.SOCK_DGRAM)
    targets = dict.fromkeys((family, target) for family, _, _, _, target in found)
    return sorted(targets, key=lambda target: target[0] != socket.AF_INET)


def _zone_moved(remote: Address, targets: list[Target]) -> bool:
    """A zone resolves to an index, and an interface that is made anew has another."""
    index = socket_options.interface_index(remote.host.partition("%")[2])
    return bool(index) and any(target[3] != index for _, target in targets)


class UdpListener:
    def __init__(
        self, counters: Counter[str], *, binding: Binding = UNBOUND, links: LinkWatch | None = None
    ) -> None:
        self._counters = counters
        self._binding = binding
        self._links = links
        self._port = Port(counters)
        self._target: Target
        self._index = 0

    @property
    def listening(self) -> bool:
        return self._port.socket is not None

    async def open(self, address: Address) -> None:
        """Raises OSError if nothing can listen there. An interface is waited for instead."""
        self._target = (await _resolve(address))[0]
        self._port = self._port_for(address)
        if self._binding.interface and self._links:
            self._links.callbacks.append(self._review)
        self._bind()

    async def watch(self, readable: Callable[[], object]) -> None:
        await self._port.watch(readable)

    def read(self) -> Batch:
        return self._port.read()

    def write(self, datagram: bytes, address: Hashable) -> None:
        self._port.write(datagram, address)

    def reopen(self) -> None:
        """Trains know this port, so it stays."""

    def close(self) -> None:
        self._port.close()

    def _port_for(self, address: Address) -> Port:
        wildcard = address.is_wildcard and socket_options.has_packet_info()
        return WildcardSocket(self._counters) if wildcard else self._port

    def _open_port(self) -> None:
        self._port.replace(socket_options.open_socket(*self._target, self._binding))

    def _bind(self) -> None:
        self._index = socket_options.interface_index(self._binding.interface)
        try:
            self._open_port()
        except OSError as error:
            if not self._binding.interface or error.errno not in (
                errno.ENODEV,
                errno.EADDRNOTAVAIL,
            ):
                raise

    def _review(self) -> None:
        if (
            not self.listening
            or socket_options.interface_index(self._binding.interface) != self._index
        ):
            self._port.close()
            try:
                self._bind()
            except OSError:
                self._counters["socket_errors"] += 1


class UdpPath:
    """A socket for each family. None is connected, so they follow the routes as those change.

    `meter` is told of every byte on the link, and `link_changed` whether there is a way out.
    """

    _may_broadcast = False

    def __init__(
        self,
        counters: Counter[str],
        *remotes: Address,
        binding: Binding = UNBOUND,
        links: LinkWatch | None = None,
        meter: Callable[[int], object] = lambda size: None,
        link_changed: Callable[[bool], object] = lambda up: None,
    ) -> None:
        self._counters = counters
        self._configured = replace(binding, may_broadcast=True) if self._may_broadcast else binding
        self._binding = pinned(self._configured)
        self._meter = meter
        self._link_changed = link_changed
        self._links = links = links or LinkWatch()
        links.callbacks.append(self._review)
        source = ip_of(binding.source or "")
        self._ports = {
            family: Port(counters, links.check_soon)
            for family, version in ((socket.AF_INET, 4), (socket.AF_INET6, 6))
            if source is None or source.version == version
        }
        self._found: dict[Address, list[Target]] = {remote: [] for remote in remotes}
        self._targets: list[Target] = []
        self._used: dict[socket.AddressFamily, Port] = {}
        self._index = socket_options.interface_index(self._binding.interface)
        self._ways: set[tuple[int, str]] | None = None
        self._failed = trio.Event()

    async def open(self) -> None:
        """Never waits for a name server, and never fails: the path is down until it works."""
        for remote in self._found:
            if ip_of(remote.host):
                await self._find(remote)

    async def watch(self, readable: Callable[[], object]) -> None:
        async with trio.open_nursery() as nursery:
            for port in self._ports.values():
                nursery.start_soon(port.watch, readable)
            for remote in self._found:  # each by itself, since a lookup can hang
                nursery.start_soon(self._keep_resolved, remote)

    def read(self) -> Batch:
        batch: Batch = []
        for family, port in self._used.items():
            if more := port.read():
                size = HEADER_BYTES[family] * len(more)
                for datagram, _ in more:
                    size += len(datagram)
                self._meter(size)
                batch += more
        return batch

    def write(self, datagram: bytes, address: Any) -> None:
        if address is None:
            if not self._targets:
                self._counters["send_errors"] += 1
            for _, target in self._targets:
                self.write(datagram, target)
            return
        family = socket.AF_INET if len(address) == 2 else socket.AF_INET6
        if self._ports[family].write(datagram, address):
            self._meter(len(datagram) + HEADER_BYTES[family])

    def reopen(self) -> None:
        self._resolve_again()
        self._open_ports(anew=True)

    def close(self) -> None:
        for port in self._ports.values():
            port.close()

    def _resolve_again(self) -> None:
        self._failed.set()
        self._failed = trio.Event()

    async def _keep_resolved(self, remote: Address) -> None:
        found = bool(self._found[remote])
        failed = self._failed
        while True:
            if found:
                await failed.wait()
            failed = self._failed
            found = await self._find(remote)
            await trio.sleep(RESOLVE_INTERVAL_S)

    async def _find(self, remote: Address) -> bool:
        """If the name server fails, the addresses that it last gave stay in use."""
        try:
            targets = await _resolve(remote)
        except (OSError, UnicodeError):
            self._counters["resolve_errors"] += 1
            return False
        before = self._found[remote]
        self._found[remote] = [
            target
            for family in self._ports
            for target in [each for each in targets if each[0] == family][:ADDRESSES_MAX]
        ]
        self._targets = list(dict.fromkeys(each for some in self._found.values() for each in some))
        self._used.update((family, self._ports[family]) for family, _ in self._targets)
        self._open_ports(anew=False)
        if "%" in remote.host and self._found[remote] != before:
            self._links.check_soon()
        return True

    def _open_ports(self, *, anew: bool) -> None:
        for family, port in self._used.items():
            if anew or port.socket is None:
                try:
                    # While the old one is still open, so that the port differs.
                    port.replace(socket_options.open_outgoing(family, self._binding))
                except OSError:
                    self._counters["socket_errors"] += 1

    def _ways_to(self, target: Target) -> set[tuple[int, str]]:
        way = find_route(*target, self._binding)
        return {way} if way else set()

    def _review(self) -> None:
        if not self._targets:
            return
        self._binding = pinned(self._configured)
        if any(_zone_moved(remote, targets) for remote, targets in self._found.items()):
            self._resolve_again()
        try:
            ways = {way for target in self._targets for way in self._ways_to(target)}
        except OSError:  # no verdict: the sockets that are open may well work
            self._counters["socket_errors"] += 1
            return
        before, self._ways = self._ways, ways
        if ways:
            # A socket is bound to an interface's index, not to its name.
            index = socket_options.interface_index(self._binding.interface)
            self._open_ports(anew=index != self._index)
            self._index = index
        if not ways and before != ways:
            self._link_changed(False)
        elif before is not None and ways - before:
            self._resolve_again()  # another network may have other answers
            self._link_changed(True)
