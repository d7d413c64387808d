"""Moves packets along their routes: ours out, others' onward, and those for us in."""

from collections.abc import Callable, Hashable, Iterator

from overlay.core.context import ROUTED
from overlay.core.crypto.identity import Role
from overlay.core.mesh.neighbours import Neighbours
from overlay.core.mesh.routing import TRIED_MAX, Routes
from overlay.core.peer.peer import Peer
from overlay.core.peer.table import Switchboard
from overlay.core.units import NEVER
from overlay.core.wire import frames as wire
from overlay.core.wire import routes as packet
from overlay.core.wire.routes import FRAME, ID_BYTES, Route
from overlay.util.token_bucket import TokenBucket

# The cap counts in units of this many bytes, and allows a burst of a quarter of a second.
CAP_UNIT_BYTES = 50
CAP_BURST_BYTES_MIN = 4_000


class Router:
    def __init__(self, board: Switchboard) -> None:
        self._board = board
        context = self._context = board.context
        settings = context.settings
        self.id = packet.node_id(context.identity.member.name)
        self.is_wayside = context.identity.member.role is Role.WAYSIDE
        self.forwards = self.is_wayside or bool(settings.adhoc_listens)
        self.endpoints = {*settings.adhoc_listens, *(p.name for p in settings.paths if p.routed)}
        self.neighbours = Neighbours(context) if self.endpoints else None
        self.routes = Routes(board, self.neighbours) if self.neighbours else None
        # False for as long as this node has had nothing to do with relays.
        self.active = bool(self.endpoints)
        # The directory's part: routes to another train, and the packets that find them.
        self.routes_to: Callable[[int, str], list[Route]] = lambda now, name: []
        self.arrived: Callable[[int, int, Route, bytes], None] = lambda *_: None
        per_second = max(settings.relay_kbps * 125 // CAP_UNIT_BYTES, 1)
        self._cap = TokenBucket(
            per_second, max(per_second // 4, CAP_BURST_BYTES_MIN // CAP_UNIT_BYTES)
        )

    @property
    def deadline_us(self) -> int:
        if self.neighbours is None or self.routes is None or self._board.closed:
            return NEVER
        return min(self.neighbours.deadline_us, self.routes.deadline_us)

    def flush(self, now: int) -> None:
        """Call it after the board's own flush, and again for as long as it touches the board."""
        self.active = True
        neighbours, routes = self.neighbours, self.routes
        if neighbours and routes:
            neighbours.flush(now)
            self._receive_all(now, neighbours.context.carried, routes)
        self._receive_all(now, self._context.carried, None)
        self._send_own(now)
        if neighbours and routes:
            neighbours.flush(now)  # so that a path's Goodbye leaves before its neighbours are left
            routes.review(now)
            neighbours.flush(now)

    def say_goodbye(self, now: int) -> None:
        """Before the board's own Goodbyes, since they close the ways that these need."""
        for peer in self._board.peers.values():
            peer.say_goodbye(now, routed_only=True)
        self._send_own(now, urgent=True)
        if self.neighbours:
            self.neighbours.close(now)

    def links(self) -> Iterator[bytes]:
        """The nodes that a train can hand a packet to."""
        neighbours = self.routes.links if self.routes else {}
        uplinks = (peer.id for peer in self._board.peers.values() if peer.direct)
        return iter(dict.fromkeys([*uplinks, *neighbours]))

    def send(self, now: int, kind: int, route: Route, body: bytes, *, urgent: bool = False) -> None:
        """Hand a packet to the node that follows this one on its route."""
        ids = packet.nodes(route)
        next_id, board = ids[ids.index(self.id) + 1], self._board
        link = board.by_id.get(next_id)
        # An ad-hoc path straight to the wayside must not ride on the path that it backs up.
        if link is None or not link.direct or (kind == FRAME and len(ids) == 2):
            link = self.routes.links.get(next_id) if self.routes else None
            board = self.neighbours or board
        record = wire.encode_carried(packet.encode(kind, route, body))
        if link is None or not link.direct:
            self._context.counters["relay_no_route"] += 1
        elif urgent:
            link.notify(now, record)
        else:
            link.carry(now, record)
            board.touched[link] = None

    def forward(self, now: int, kind: int, route: Route, body: bytes) -> None:
        counters, size = self._context.counters, len(route) + len(body) + wire.SEALED_BYTES
        if not self.forwards:
            counters["relay_refused"] += 1
        elif self.is_wayside or self._cap.allows(now, -(-size // CAP_UNIT_BYTES)):
            counters["relay_packets"] += 1
            counters["relay_bytes"] += size
            self.send(now, kind, route, body)
        else:
            counters["relay_capped"] += 1

    def _receive_all(
        self, now: int, carried: list[tuple[bytes, bytes]], routes: Routes | None
    ) -> None:
        if carried and routes:
            routes.review(now)  # a neighbour's first frame may already hold a packet
        for sender, data in carried:  # delivering one adds none: a routed path carries for nobody
            try:
                self._receive(now, sender, *packet.decode_untrusted(data))
            except wire.Rejected as rejected:
                self._context.counters[rejected.counter] += 1
        carried.clear()

    def _receive(self, now: int, sender: bytes, kind: int, route: Route, body: bytes) -> None:
        ids = packet.nodes(route)
        if self.id not in ids[1:] or ids[ids.index(self.id) - 1] != sender:
            raise wire.Rejected
        if ids[-1] != self.id:
            self.forward(now, kind, route, body)
        elif kind == FRAME:
            self._board.receive(now, ROUTED, packet.reverse(route), body)
        else:
            self.arrived(now, kind, route, body)

    def _send_own(self, now: int, *, urgent: bool = False) -> None:
        datagrams = self._context.datagrams
        routed = [(place[1], frame) for place, frame in datagrams if place[0] == ROUTED]
        if routed:
            datagrams[:] = [datagram for datagram in datagrams if datagram[0][0] != ROUTED]
        for address, frame in routed:
            for route in self._routes_for(now, address):
                self.send(now, FRAME, route, frame, urgent=urgent)

    def _routes_for(self, now: int, address: Hashable) -> list[Route]:
        """A path that is not up has no one route, and gives its peer's name and its own."""
        if isinstance(address, bytes):
            return [address]
        assert isinstance(address, tuple)
        peer, path = address
        if self.routes and path in self.routes.offered:
            return self.routes.offered[path][:TRIED_MAX]
        return self.routes_to(now, peer)


def far_end(board: Switchboard, route: Hashable) -> Peer | None:
    return board.by_id.get(route[-ID_BYTES:]) if isinstance(route, bytes) else None
