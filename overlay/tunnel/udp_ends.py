"""The two ends of a forward: where programs send, and where a target answers.

A datagram travels as one message, unchanged. The message's service tells the programs of one
peer apart: the main client's is the forward's own, and any other's has a dot and a tag added.
"""

import hashlib
from collections import Counter, OrderedDict
from collections.abc import Callable
from functools import partial

import trio

from overlay.tunnel.local import LocalSocket, Resolved, SocketAddress, is_held
from overlay.util.address import ip_of

MAIN = ""
TAG_BYTES = 6
# Beside the main one, for each peer and service. Past it, the longest unused is forgotten.
CLIENTS_MAX = 64
# We cannot see whether a client on another machine has ended, so this much silence counts as that.
REMOTE_SILENCE_S = 2.0

# Takes the peer, the tag and the datagram.
Send = Callable[[str, str, bytes], None]


class ListenEnd:
    """Programs send to `socket`, and each gets its own answers from there."""

    def __init__(
        self, peer: str, listen: Resolved, client: SocketAddress | None, counters: Counter[str]
    ) -> None:
        self._peer = peer
        self._family = listen.family
        self._counters = counters
        self._main = client
        self._main_is_fixed = client is not None
        self._main_heard_s = 0.0
        self._others: OrderedDict[str, SocketAddress] = OrderedDict()
        self._socket = LocalSocket(*listen, counters)

    def start(self, nursery: trio.Nursery, send: Send) -> None:
        def handle(datagram: bytes, source: SocketAddress) -> None:
            send(self._peer, self._tag_of(source), datagram)

        nursery.start_soon(self._socket.watch, handle)

    def deliver(self, peer: str, tag: str, datagram: bytes) -> None:
        client = self._main if tag == MAIN else self._others.get(tag)
        if client is None:
            self._counters["no_client"] += 1
            return
        if tag != MAIN:
            self._others.move_to_end(tag)
        self._socket.write(datagram, client)

    def close(self) -> None:
        self._socket.close()

    def _tag_of(self, source: SocketAddress) -> str:
        if self._main is None or source[:2] != self._main[:2]:
            # Drawn from the address, so that after our restart no tag means another program.
            tag = hashlib.blake2s(repr(source[:2]).encode(), digest_size=TAG_BYTES).hexdigest()
            if tag in self._others or not self._main_is_vacant():
                self._remember(tag, source)
                return tag
            self._main = source
        self._main_heard_s = trio.current_time()
        return MAIN

    def _main_is_vacant(self) -> bool:
        """A program that restarts on a new port keeps its place. A second one does not take it."""
        if self._main is None or self._main_is_fixed:
            return self._main is None
        held = is_held(self._family, self._main)
        if held is None:
            return trio.current_time() - self._main_heard_s >= REMOTE_SILENCE_S
        return not held

    def _remember(self, tag: str, source: SocketAddress) -> None:
        self._others[tag] = source
        self._others.move_to_end(tag)
        if len(self._others) > CLIENTS_MAX:
            self._others.popitem(last=False)
            self._counters["clients_forgotten"] += 1


class TargetEnd:
    """Gives each client of each peer a socket, which is its source address at the target."""

    _nursery: trio.Nursery
    _send: Send

    def __init__(self, target: Resolved, sockets_max: int, counters: Counter[str]) -> None:
        self._family, self._target = target
        self._sockets_max = sockets_max
        self._counters = counters
        self._fixed: dict[str, LocalSocket] = {}
        # By peer and tag, in order of last use.
        self._sockets: OrderedDict[tuple[str, str], LocalSocket] = OrderedDict()
        self._tagged: Counter[str] = Counter()

    def fix(self, peer: str, source: SocketAddress) -> None:
        """Raises OSError."""
        self._fixed[peer] = LocalSocket(self._family, source, self._counters)

    def start(self, nursery: trio.Nursery, send: Send) -> None:
        self._nursery, self._send = nursery, send
        for peer, socket in self._fixed.items():
            nursery.start_soon(socket.watch, partial(self._from_target, peer, MAIN))

    def deliver(self, peer: str, tag: str, datagram: bytes) -> None:
        if tag == MAIN and peer in self._fixed:
            self._fixed[peer].write(datagram, self._target)
            return
        try:
            socket = self._sockets.get((peer, tag)) or self._open(peer, tag)
        except OSError:
            self._counters["no_socket"] += 1
            return
        self._sockets.move_to_end((peer, tag))
        socket.write(datagram, self._target)

    def close(self) -> None:
        for socket in (*self._fixed.values(), *self._sockets.values()):
            socket.close()

    def _from_target(self, peer: str, tag: str, datagram: bytes, source: SocketAddress) -> None:
        if source[:2] != self._target[:2]:
            self._counters["not_from_target"] += 1
            return
        if (peer, tag) in self._sockets:
            self._sockets.move_to_end((peer, tag))
        self._send(peer, tag, datagram)

    def _open(self, peer: str, tag: str) -> LocalSocket:
        # Before the old one closes, so that its port and its late answers are not inherited.
        socket = LocalSocket(self._family, self._source_for(peer), self._counters)
        self._make_room(peer, tag)
        self._sockets[peer, tag] = socket
        if tag != MAIN:
            self._tagged[peer] += 1
        self._nursery.start_soon(socket.watch, partial(self._from_target, peer, tag))
        return socket

    def _source_for(self, peer: str) -> SocketAddress:
        if peer in self._fixed:
            host, _, *scope = self._fixed[peer].address
            return host, 0, *scope
        ip = ip_of(self._target[0])
        return (self._target[0] if ip and ip.is_loopback else ""), 0

    def _make_room(self, peer: str, tag: str) -> None:
        """Main clients go last, so that one train's many programs cost no other its address."""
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
