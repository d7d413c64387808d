"""How one train finds another: on demand, as in DSR, since all pairs of a fleet are too many.

A seek spreads from relay to relay and gathers its route. A wayside passes it straight to the
trains that it concerns. Of two trains that have so met, the one with the lower name dials.
"""

from collections import OrderedDict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from overlay.core.crypto.identity import Member, Role
from overlay.core.handshake import credentials
from overlay.core.mesh.forwarding import Router
from overlay.core.path.path import UP
from overlay.core.peer.initiator import DialledPeer
from overlay.core.peer.peer import Peer
from overlay.core.peer.table import Switchboard
from overlay.core.settings import (
    EVERYONE,
    GROUP,
    ROUTED_FRAME_BYTES,
    PathSettings,
    Use,
)
from overlay.core.units import LONG_AGO, MS, NEVER, SECOND
from overlay.core.wire import frames as wire
from overlay.core.wire import routes as packet
from overlay.core.wire.routes import FOUND, ID_BYTES, SEEK, Route
from overlay.util.token_bucket import TokenBucket

PATH_NAME = "relayed"
# Slower than a train's own, since a wayside carries these for every pair that talks.
HEARTBEAT_MS = 200
MISSES = 3
TRAINS_MAX = 256
WANTS_MAX = 256
SEEN_MAX = 4096
SEEK_ID_BYTES = 4
SEEK_US_FIRST = 200 * MS
SEEK_US_MAX = SECOND
IDLE_US = 60 * SECOND
UNANSWERED_US = 5 * SECOND
TIDY_INTERVAL_US = SECOND
# Each per second, and in a burst.
CERTIFICATES = 500, 300
COPIES = 5000, 5000


@dataclass(slots=True)
class _Want:
    until_us: int
    due_us: int
    interval_us: int = SEEK_US_FIRST
    waiters: int = 0


@dataclass(slots=True)
class _Dial:
    used_us: int
    joined_us: int
    routes: list[Route] = field(default_factory=list)
    numbers: tuple[int, int] = (0, 0)


class Directory:
    def __init__(self, board: Switchboard, router: Router) -> None:
        self._board = board
        self._router = router
        self._context = board.context
        self._name = board.context.identity.member.name
        # By a train's name, a group's with its sign, or EVERYONE.
        self.wants: dict[str, _Want] = {}
        self.dials: dict[DialledPeer, _Dial] = {}
        self.seen: OrderedDict[bytes, None] = OrderedDict()
        self._certificates, self._copies = TokenBucket(*CERTIFICATES), TokenBucket(*COPIES)
        self._tidy_us = self.deadline_us = NEVER
        router.routes_to, router.arrived = self._routes_to, self._receive

    def can_seek(self, target: str) -> bool:
        return (
            self._context.identity.member.role is Role.TRAIN
            and target != self._name
            and all(target != path.peer for path in self._context.settings.paths)
            and wire.is_target(target)
        )

    def want(self, now: int, target: str, until_us: int = LONG_AGO, waiters: int = 0) -> None:
        """Seek until then, and for as long as the sum of `waiters` is above zero."""
        if not self.can_seek(target):
            return
        if target not in self.wants:
            if waiters < 0 or (len(self.wants) >= WANTS_MAX and not waiters):
                return
            self.wants[target] = _Want(until_us, now)
        want = self.wants[target]
        want.until_us, want.waiters = max(want.until_us, until_us), want.waiters + waiters
        self.deadline_us = min(self.deadline_us, want.due_us)

    def handle_timers(self, now: int) -> None:
        for target, want in list(self.wants.items()):
            if now < want.due_us:
                continue
            peer = self._board.peers.get(target)
            if not want.waiters and (now > want.until_us or (peer and peer.reachable)):
                del self.wants[target]
                continue
            want.due_us = now + self._context.jitter(want.interval_us)
            want.interval_us = min(2 * want.interval_us, SEEK_US_MAX)
            self._seek(now, target)
        if now >= self._tidy_us:
            self._tidy(now)
        self.deadline_us = min([self._tidy_us, *(want.due_us for want in self.wants.values())])

    def _seek(self, now: int, target: str) -> None:
        number = self._context.random_bytes(SEEK_ID_BYTES)
        body = number + wire.encode_target(target) + self._context.identity.member.der
        self._context.counters["seeks"] += 1
        for link in self._router.links():
            self._router.send(now, SEEK, self._router.id + link, body)

    def _routes_to(self, now: int, name: str) -> list[Route]:
        self.want(now, name, now + SEEK_US_FIRST)
        peer = self._board.peers.get(name)
        dial = self.dials.get(peer) if isinstance(peer, DialledPeer) else None
        return dial.routes if dial else []

    def _receive(self, now: int, kind: int, route: Route, body: bytes) -> None:
        if kind == SEEK:
            self._receive_seek(now, route, body)
        elif kind == FOUND and not self._router.is_wayside:
            self._meet(now, packet.reverse(route), body)

    def _receive_seek(self, now: int, route: Route, body: bytes) -> None:
        target, certificate = wire.decode_target_untrusted(body[SEEK_ID_BYTES:])
        key = route[:ID_BYTES] + body[:SEEK_ID_BYTES]
        if key in self.seen:
            return
        self.seen[key] = None
        if len(self.seen) > SEEN_MAX:
            self.seen.popitem(last=False)
        router, back = self._router, packet.reverse(route)
        if router.forwards and target != self._name:
            for onward in self._ways_to(target) if router.is_wayside else router.links():
                if packet.is_sound(route + onward) and self._copies.allows(now):
                    router.forward(now, SEEK, route + onward, body)
        seeker = self._board.by_id.get(route[:ID_BYTES])
        asked = target == self._name or (
            (target == EVERYONE or target in self._context.inbox.groups)
            and not (seeker and seeker.reachable)
        )
        if asked and not router.is_wayside and not self._meet(now, back, certificate):
            router.send(now, FOUND, back, self._context.identity.member.der)

    def _ways_to(self, target: str) -> Iterator[Route]:
        """A wayside knows every train, and how it is reached."""
        peers: Iterable[Peer] = self._board.peers.values()
        if target.startswith(GROUP):
            peers = [peer for peer in peers if target in peer.groups]
        elif target != EVERYONE:
            peers = [self._board.peers[target]] if target in self._board.peers else []
        for peer in peers:
            routes = (path.reach.place[1] for path in peer.paths.values() if path.state is UP)
            if peer.direct:
                yield peer.id
            elif route := next((route for route in routes if isinstance(route, bytes)), None):
                yield route[ID_BYTES:]

    def _meet(self, now: int, route: Route, certificate: bytes) -> bool:
        """Another train lies at the end of this route. True if it is for us to dial."""
        if not self._certificates.allows(now):
            raise wire.Rejected("handshakes_limited")
        member = credentials.identify(self._context, certificate)
        if member.role is not Role.TRAIN or not route.endswith(packet.node_id(member.name)):
            raise wire.Rejected("handshakes_impostor")
        if member.name < self._name:
            return False
        peer = self._board.peers.get(member.name) or self._dial(now, member)
        if isinstance(peer, DialledPeer) and (dial := self.dials.get(peer)):
            dial.used_us = now
            dial.routes = [route, *(old for old in dial.routes[:1] if old != route)]
            if not peer.reachable:
                dial.joined_us = now
                peer.learn(now, member)
                peer.link_changed(now, PATH_NAME, up=True)
                self._board.touched[peer] = None
        return True

    def _dial(self, now: int, member: Member) -> DialledPeer:
        if len(self.dials) >= TRAINS_MAX:
            raise wire.Rejected("trains_refused")
        path = PathSettings(
            PATH_NAME,
            member.name,
            Use.PRIMARY,
            HEARTBEAT_MS,
            MISSES,
            ROUTED_FRAME_BYTES,
            routed=True,
        )
        peer = DialledPeer(self._context, self._board.sessions, member, [path], now)
        self._board.add(peer)
        self.dials[peer] = _Dial(now, now)
        self._tidy_us = min(self._tidy_us, now + TIDY_INTERVAL_US)
        self.deadline_us = min(self.deadline_us, self._tidy_us)
        return peer

    def _tidy(self, now: int) -> None:
        """Idle sessions end, or one broadcast would leave heartbeats between all pairs for good."""
        for peer, dial in list(self.dials.items()):
            numbers = peer.outbox.floor, peer.receiver.receipts.floor
            if numbers != dial.numbers or peer.outbox.pieces:
                dial.numbers, dial.used_us = numbers, now
            if peer.session is not None:
                dial.joined_us = now
            if now >= min(dial.used_us + IDLE_US, dial.joined_us + UNANSWERED_US):
                del self.dials[peer]
                self._board.retire(now, peer, "idle")
        self._tidy_us = now + TIDY_INTERVAL_US if self.dials else NEVER
