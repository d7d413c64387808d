"""Carries local programs' datagrams over a node, as the `[[forward]]` tables say.

A forward has two ends. Client programs send to the `ListenEnd`, and the `TargetEnd` passes their
datagrams to the server program. Each datagram travels unchanged, as one message. The message's
service tells the clients of one peer apart: the main client uses the forward's service name, and
every other client uses that name with a dot and a tag added.
"""

import hashlib
import re
import socket
import sys
from collections import Counter, OrderedDict
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial

import trio

from overlay import Event, Message, MessageExpired, Node
from overlay.config import Config, ConfigError, ForwardConfig
from overlay.config.errors import fail, place_of
from overlay.observe.addresses import address_log
from overlay.tunnel.drops import DropLog
from overlay.tunnel.local import LocalSocket, SocketAddress
from overlay.tunnel.main_client import MainClient
from overlay.util.address import Address, explain_bind_error, ip_of
from overlay.util.names import START_WAIT_S, Name, Target
from overlay.util.port import Port

# The tag of the main client: the configured one, or else the first program to send.
MAIN = ""
TAG_BYTES = 6
# The most clients for each peer and service, not counting the main client. Beyond that, the least
# recently used is forgotten.
CLIENTS_MAX = 64

# The most sockets that one target may use.
SOCKETS_MAX = 8192
# This many file descriptors are left for the node's own sockets and files.
FILES_SPARE = 128
REPORT_INTERVAL_S = 5.0
_TAGGED = re.compile(rf"(.+)\.([0-9a-f]{{{2 * TAG_BYTES}}})")

# Sends a datagram over the overlay. Its arguments are the peer, the client's tag and the datagram.
Send = Callable[[str, str, bytes], None]


class ListenEnd:
    """The socket to which client programs send, and from which each gets its own replies."""

    def __init__(self, peer: str, client: Name | None, counters: Counter[str]) -> None:
        self._peer = peer
        self._counters = counters
        self._client = client
        self._main = MainClient()
        self._others: OrderedDict[str, SocketAddress] = OrderedDict()
        self._socket: LocalSocket | None = None
        self._nursery: trio.Nursery | None = None
        self._send: Send

    def bind(self, listen: Target) -> None:
        """Open the socket, or move it. Raises OSError."""
        fresh = LocalSocket(*listen, self._counters)
        self.close()
        self._socket = fresh
        if self._nursery:
            self._nursery.start_soon(fresh.watch, self._from_client)

    def start(self, nursery: trio.Nursery, send: Send) -> None:
        self._nursery, self._send = nursery, send
        if self._socket:
            nursery.start_soon(self._socket.watch, self._from_client)

    def deliver(self, peer: str, tag: str, datagram: bytes) -> None:
        client = self._main_address() if tag == MAIN else self._others.get(tag)
        if client is None or self._socket is None:
            self._counters["no_client"] += 1
            return
        if tag != MAIN:
            self._others.move_to_end(tag)
        self._socket.write(datagram, client)

    def close(self) -> None:
        if self._socket:
            self._socket.close()

    def _main_address(self) -> SocketAddress | None:
        if self._client is None:
            return self._main.address(trio.current_time())
        target = self._socket and self._client.first(self._socket.family)
        return target[1] if target else None

    def _from_client(self, datagram: bytes, source: SocketAddress) -> None:
        self._send(self._peer, self._tag_of(source), datagram)

    def _tag_of(self, source: SocketAddress) -> str:
        # The tag is a hash of the address, and not a counter, so that it still means the same
        # program after this node restarts.
        tag = hashlib.blake2s(repr(source[:2]).encode(), digest_size=TAG_BYTES).hexdigest()
        if self._client:
            is_main = source[:2] == (self._main_address() or ())[:2]
        else:
            is_main = self._main.hear(trio.current_time(), source, is_new=tag not in self._others)
        if is_main:
            return MAIN
        self._remember(tag, source)
        return tag

    def _remember(self, tag: str, source: SocketAddress) -> None:
        self._others[tag] = source
        self._others.move_to_end(tag)
        if len(self._others) > CLIENTS_MAX:
            self._others.popitem(last=False)
            self._counters["clients_forgotten"] += 1


class TargetEnd:
    """Passes datagrams to the server program, from a separate socket for each client of each peer.

    The server thus sees each client at its own source address, and its replies find their way back.
    """

    _send: Send

    def __init__(self, sockets_max: int, counters: Counter[str]) -> None:
        self.family = socket.AF_UNSPEC
        self._target: SocketAddress = ()
        self._nursery: trio.Nursery | None = None
        self._has_source: set[str] = set()
        self._sockets_max = sockets_max
        self._counters = counters
        self._fixed: dict[str, LocalSocket] = {}
        # By peer and tag, in order of last use.
        self._sockets: OrderedDict[tuple[str, str], LocalSocket] = OrderedDict()
        self._tagged: Counter[str] = Counter()

    def aim(self, target: Target) -> None:
        """Set the server's address. Clients keep their source addresses if those can reach it."""
        family, address = target
        if self._target and (family, _is_loopback(address)) != (
            self.family,
            _is_loopback(self._target),
        ):
            while self._sockets:
                self._sockets.popitem()[1].close()
            self._tagged.clear()
        self.family, self._target = target

    def expect_source(self, peer: str) -> None:
        """Send nothing for this peer until its source is bound, since the server goes by that."""
        self._has_source.add(peer)

    def bind_source(self, peer: str, source: Target) -> None:
        """Bind or move the configured source address of a peer's main client. Raises OSError."""
        fresh = LocalSocket(*source, self._counters)
        if old := self._fixed.get(peer):
            old.close()
        self._fixed[peer] = fresh
        if self._nursery:
            self._nursery.start_soon(fresh.watch, partial(self._from_target, peer, MAIN))

    def start(self, nursery: trio.Nursery, send: Send) -> None:
        self._nursery, self._send = nursery, send
        for peer, local in self._fixed.items():
            nursery.start_soon(local.watch, partial(self._from_target, peer, MAIN))

    def deliver(self, peer: str, tag: str, datagram: bytes) -> None:
        if not self._target or (peer in self._has_source and peer not in self._fixed):
            self._counters["no_address"] += 1
            return
        if tag == MAIN and peer in self._fixed:
            self._fixed[peer].write(datagram, self._target)
            return
        try:
            local = self._sockets.get((peer, tag)) or self._open(peer, tag)
        except OSError:
            self._counters["no_socket"] += 1
            return
        self._sockets.move_to_end((peer, tag))
        local.write(datagram, self._target)

    def close(self) -> None:
        for local in (*self._fixed.values(), *self._sockets.values()):
            local.close()

    def _from_target(self, peer: str, tag: str, datagram: bytes, source: SocketAddress) -> None:
        if source[:2] != self._target[:2]:
            self._counters["not_from_target"] += 1
            return
        if (peer, tag) in self._sockets:
            self._sockets.move_to_end((peer, tag))
        self._send(peer, tag, datagram)

    def _open(self, peer: str, tag: str) -> LocalSocket:
        # Open the new socket before an old one is closed. Otherwise it might get the same port, and
        # with it late replies that were meant for another client.
        local = LocalSocket(self.family, self._source_for(peer), self._counters)
        self._make_room(peer, tag)
        self._sockets[peer, tag] = local
        if tag != MAIN:
            self._tagged[peer] += 1
        assert self._nursery
        self._nursery.start_soon(local.watch, partial(self._from_target, peer, tag))
        return local

    def _source_for(self, peer: str) -> SocketAddress:
        if peer in self._fixed:
            host, _, *scope = self._fixed[peer].address
            return host, 0, *scope
        return (self._target[0] if _is_loopback(self._target) else ""), 0

    def _make_room(self, peer: str, tag: str) -> None:
        """Close the least recently used socket if a limit is reached.

        Main clients are closed last, so that a train with many programs cannot cost another train
        its source address.
        """
        tagged = (key for key in self._sockets if key[1] != MAIN)
        if tag != MAIN and self._tagged[peer] >= CLIENTS_MAX:
            oldest = next(key for key in tagged if key[0] == peer)
        elif len(self._sockets) >= self._sockets_max:
            oldest = next(tagged, next(iter(self._sockets)))
        else:
            return
        self._sockets.pop(oldest).close()
        self._counters["clients_forgotten"] += 1
        if oldest[1] != MAIN:
            self._tagged -= Counter([oldest[0]])


class Forwarder:
    """Runs all of a node's forwards.

    It binds the ports at IP addresses when it is made, or raises ConfigError. An address that is
    missing, and a name that does not resolve, are waited for.
    """

    def __init__(self, config: Config) -> None:
        self._drops = DropLog(forward.service for forward in config.forwards)
        self._source = config.source
        self._node = config.identity.member.name
        self._names: list[Name] = []
        # Each with its place in the file and its address, for an error message.
        self._ports: list[tuple[Port, str, Address]] = []
        # By service and peer. A target serves every peer, so it has None.
        self._ends: dict[tuple[str, str | None], ListenEnd | TargetEnd] = {}
        sockets_max = _sockets_for_each_target(config)
        with ExitStack() as cleanup:
            for index, forward in enumerate(config.forwards):
                where = place_of("forward", index, forward.service)
                end = self._open(forward, where, sockets_max, cleanup)
                self._ends[forward.service, forward.peer] = end
            self.close = cleanup.pop_all().close

    @property
    def counters(self) -> Counter[str]:
        """How many datagrams met each fate, in all forwards together."""
        return self._drops.totals()

    async def look_up(self) -> None:
        """Give host names a moment to resolve. Raises ConfigError if a port at one is in use."""
        problems: list[ConfigError] = []

        async def open_port(port: Port, key: str, address: Address) -> None:
            try:
                with self._binding(key, address):
                    await port.open()
            except ConfigError as problem:
                problems.append(problem)

        async with trio.open_nursery() as nursery:
            for name in self._names:
                nursery.start_soon(name.look_up, START_WAIT_S)
            for row in self._ports:
                nursery.start_soon(open_port, *row)
        if problems:
            raise problems[0]

    async def run(self, node: Node) -> None:
        """Forward until the node closes.

        This never waits for a peer or a program, so a slow one cannot delay the others.
        """
        async with trio.open_nursery() as nursery:
            for (service, _), end in self._ends.items():
                end.start(nursery, partial(self._send, node, service))
            for name in self._names:
                nursery.start_soon(name.follow)
            for port, _, _ in self._ports:
                nursery.start_soon(port.follow)
            nursery.start_soon(self._report_drops, node.name)
            nursery.start_soon(self._count_expired, node.events())
            async for message in node:
                self._deliver(message)
            nursery.cancel_scope.cancel()

    def _send(self, node: Node, service: str, peer: str, tag: str, datagram: bytes) -> None:
        tagged = service if tag == MAIN else f"{service}.{tag}"
        try:
            outcome = "sent" if node.send_nowait(peer, datagram, service=tagged) else "no_peer"
        except trio.WouldBlock:
            outcome = "queue_full"
        self._drops.fresh[service][outcome] += 1

    def _deliver(self, message: Message) -> None:
        readings = _readings(message.service)
        for service, tag in readings:
            if end := self._ends.get((service, message.sender)) or self._ends.get((service, None)):
                end.deliver(message.sender, tag, message.payload)
                return
        self._drops.count_unknown(readings[-1][0])

    async def _count_expired(self, events: AsyncIterator[Event]) -> None:
        async for event in events:
            if isinstance(event, MessageExpired):
                for service, _ in _readings(event.service):
                    if service in self._drops.fresh:
                        self._drops.fresh[service]["expired"] += 1
                        break

    async def _report_drops(self, name: str) -> None:
        while True:
            await trio.sleep(REPORT_INTERVAL_S)
            self._drops.report(name)

    def _open(
        self, forward: ForwardConfig, where: str, sockets_max: int, cleanup: ExitStack
    ) -> ListenEnd | TargetEnd:
        counters = self._drops.fresh[forward.service]
        family = _family_of(forward)
        if forward.target:
            end = cleanup.enter_context(closing(TargetEnd(sockets_max, counters)))

            def aim() -> None:
                if target := name.first(family):
                    end.aim(target)

            name = self._add_name(f"target in {where}", forward.target, aim)
            name.read_numeric()
            for peer, address in forward.sources:
                end.expect_source(peer)
                key, bind = f"sources.{peer} in {where}", partial(end.bind_source, peer)
                self._add_port(key, address, bind, lambda: family or end.family)
            return end
        assert forward.listen and forward.peer
        client = None
        if forward.client:
            client = self._add_name(f"client in {where}", forward.client, lambda: None)
            client.read_numeric()
        front = cleanup.enter_context(closing(ListenEnd(forward.peer, client, counters)))
        self._add_port(f"listen in {where}", forward.listen, front.bind, lambda: family)
        return front

    def _add_name(self, key: str, address: Address, found: Callable[[], None]) -> Name:
        self._names.append(Name(address, found, address_log(self._node, key)))
        return self._names[-1]

    def _add_port(
        self, key: str, address: Address, bind: Callable[[Target], None], family: Callable[[], int]
    ) -> None:
        port = Port(address, bind, address_log(self._node, key), family=family)
        self._ports.append((port, key, address))
        with self._binding(key, address):
            port.open_numeric()

    @contextmanager
    def _binding(self, key: str, address: Address) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            fail(self._source, f"{key}: {explain_bind_error(address, error)}")


def _is_loopback(address: SocketAddress) -> bool:
    ip = ip_of(address[0])
    return ip is not None and ip.is_loopback


def _family_of(forward: ForwardConfig) -> socket.AddressFamily:
    """The family of the forward's IP addresses, which its host names must have too."""
    for address in (
        forward.listen,
        forward.client,
        forward.target,
        *dict(forward.sources).values(),
    ):
        if address and (ip := ip_of(address.host)):
            return socket.AF_INET if ip.version == 4 else socket.AF_INET6
    return socket.AF_UNSPEC


def _readings(service: str) -> list[tuple[str, str]]:
    """Each forward's service and client's tag that a message's service could stand for."""
    tagged = _TAGGED.fullmatch(service)
    return [(service, MAIN), (tagged[1], tagged[2])] if tagged else [(service, MAIN)]


def _sockets_for_each_target(config: Config) -> int:
    """Raise the limit on open files if possible, and return how many sockets each target may use.

    Each train takes a socket, and the usual limit of 1,024 files is too low for a large fleet.
    """
    targets = sum(forward.target is not None for forward in config.forwards)
    if sys.platform == "win32" or not targets:
        return SOCKETS_MAX
    import resource

    taken = FILES_SPARE + sum(1 + len(forward.sources) for forward in config.forwards)
    wanted = taken + targets * SOCKETS_MAX
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if not 0 <= soft < wanted:
        return SOCKETS_MAX
    with suppress(ValueError, OSError):
        raised = min(wanted, hard) if hard >= 0 else wanted
        resource.setrlimit(resource.RLIMIT_NOFILE, (raised, hard))
        soft = raised
    return max(1, (soft - taken) // targets)
