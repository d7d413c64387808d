"""How one train finds another. It is done on demand, as in DSR, since a fleet has too many pairs.

A seek spreads from relay to relay, and records its route as it goes. A wayside passes it straight
to the trains that it concerns. Of two trains that have met in this way, the one with the lower name
starts the handshake.
"""

from collections import OrderedDict
from collections.abc import Iterator
from typing import Final

from overlay.core.context import Bound
from overlay.core.crypto.identity import Member, Role
from overlay.core.handshake import credentials
from overlay.core.mesh.forwarding import Forwarder
from overlay.core.mesh.membership import Membership
from overlay.core.peer.table import PeerTable
from overlay.core.peer.view import PeerView
from overlay.core.settings import EVERYONE, GROUP, ROUTED_FRAME_BYTES, PathSettings, Use
from overlay.core.snapshot import saved
from overlay.core.units import LONG_AGO, MS, NEVER, SECOND
from overlay.core.wire import frames, routes
from overlay.core.wire.routes import FOUND, ID_BYTES, SEEK, SEEK_ID_BYTES, Route
from overlay.core.wire.structs import Rejected
from overlay.util.token_bucket import TokenBucket

PATH_NAME: Final = "relayed"
# Slower than a train's own heartbeat, since a wayside carries these for every pair that talks.
HEARTBEAT_MS: Final = 200
MISSES: Final = 3
TRAINS_MAX: Final = 256
SEARCHES_MAX: Final = 256
SEEN_MAX: Final = 4096
SEEK_US_FIRST: Final = 200 * MS
SEEK_US_MAX: Final = SECOND
# A session with another train ends when no message has passed for this long.
IDLE_US: Final = 60 * SECOND
UNANSWERED_US: Final = 5 * SECOND
TIDY_INTERVAL_US: Final = SECOND
# How many certificates are checked, and how many copies of seeks are sent on, in a second and in
# a burst.
CERTIFICATES: Final = 500, 300
COPIES: Final = 5000, 5000


class _Search:
    """It goes on until `until_us`, and beyond that for as long as somebody waits for it."""

    def __init__(self, now: int, until_us: int) -> None:
        self.until_us = until_us
        self.waiters = 0
        self.due_us = now
        self.interval_us = SEEK_US_FIRST


class _Train:
    """Another train that we have joined, or are joining."""

    def __init__(self, now: int) -> None:
        # The newest route to it, and the one before.
        self.routes: list[Route] = []
        self.used_us = now
        self.joined_us = now
        self.progress = 0, 0


class Discovery:
    def __init__(self, table: PeerTable, forwarder: Forwarder, membership: Membership) -> None:
        self._table = table
        self._forwarder = forwarder
        self._membership = membership
        self._env = table.env
        self._name = table.env.identity.member.name
        # By target: a train's name, a group's name with its prefix, or EVERYONE.
        self.searches: dict[str, _Search] = {}
        self._trains: dict[PeerView, _Train] = {}
        self._seen: OrderedDict[bytes, None] = OrderedDict()
        self._certificates = TokenBucket(*CERTIFICATES)
        self._copies = TokenBucket(*COPIES)
        self._tidy_us = NEVER
        self.deadline_us = NEVER

    def can_seek(self, target: str) -> bool:
        return (
            self._env.identity.member.role is Role.TRAIN
            and target != self._name
            and all(target != path.peer for path in self._env.settings.paths)
            and frames.is_target(target)
        )

    def search(self, now: int, target: str, until_us: int = LONG_AGO, waiters: int = 0) -> None:
        """Seek until then, and for as long as the sum of all `waiters` given is above zero."""
        if not self.can_seek(target):
            return
        if target not in self.searches:
            if waiters < 0 or (len(self.searches) >= SEARCHES_MAX and not waiters):
                return
            self.searches[target] = _Search(now, until_us)
        search = self.searches[target]
        search.until_us = max(search.until_us, until_us)
        search.waiters += waiters
        self.deadline_us = min(self.deadline_us, search.due_us)

    def routes_to(self, now: int, name: str) -> list[Route]:
        """The routes to try to a train whose path is not up. Better ones are sought meanwhile."""
        self.search(now, name, now + SEEK_US_FIRST)
        peer = self._table.views.get(name)
        return self._trains[peer].routes if peer is not None and peer in self._trains else []

    def receive(self, now: int, kind: int, route: Route, body: bytes) -> None:
        """Take a packet that ends at this node and holds no frame. Raises Rejected."""
        if kind == SEEK:
            self._receive_seek(now, route, body)
        elif kind == FOUND and not self._forwarder.is_wayside:
            self._meet(now, routes.reverse(route), body)

    def handle_timeout(self, now: int) -> None:
        for target, search in list(self.searches.items()):
            if now < search.due_us:
                continue
            peer = self._table.views.get(target)
            if not search.waiters and (now > search.until_us or (peer and peer.reachable)):
                del self.searches[target]
                continue
            search.due_us = now + self._env.jitter(search.interval_us)
            search.interval_us = min(2 * search.interval_us, SEEK_US_MAX)
            self._send_seek(now, target)
        if now >= self._tidy_us:
            self._end_idle_sessions(now)
        self.deadline_us = min([self._tidy_us, *[each.due_us for each in self.searches.values()]])

    def save(self) -> dict[str, saved.Train]:
        return {p.name: saved.Train(each.routes, each.used_us) for p, each in self._trains.items()}

    def restore(self, now: int, state: dict[str, saved.Train]) -> None:
        for name, each in state.items():
            peer = self._table.views[name]
            train = self._trains[peer] = _Train(now)
            train.routes, train.used_us, train.progress = each.routes, each.used_us, peer.progress
            self._tidy_us = self.deadline_us = now + TIDY_INTERVAL_US

    def bounds(self) -> Iterator[Bound]:
        yield "seeks seen", len(self._seen), SEEN_MAX
        yield "trains joined", len(self._trains), TRAINS_MAX

    def _send_seek(self, now: int, target: str) -> None:
        seek_id = self._env.random_bytes(SEEK_ID_BYTES)
        body = seek_id + frames.encode_target(target) + self._env.identity.member.der
        self._env.counters["seeks"] += 1
        for hop in self._forwarder.next_hops():
            self._forwarder.send(now, SEEK, self._forwarder.id + hop, body)

    def _receive_seek(self, now: int, route: Route, body: bytes) -> None:
        target, certificate = frames.decode_target_untrusted(body[SEEK_ID_BYTES:])
        key = route[:ID_BYTES] + body[:SEEK_ID_BYTES]
        if key in self._seen:
            return
        self._seen[key] = None
        if len(self._seen) > SEEN_MAX:
            self._seen.popitem(last=False)
        forwarder, back = self._forwarder, routes.reverse(route)
        if forwarder.forwards and target != self._name:
            for onward in self._ways_to(target) if forwarder.is_wayside else forwarder.next_hops():
                if routes.is_valid(route + onward) and self._copies.allows(now):
                    forwarder.forward(now, SEEK, route + onward, body)
        seeker = self._table.views_by_id.get(route[:ID_BYTES])
        sought = target == self._name or (
            (target == EVERYONE or self._membership.includes_us(target))
            and not (seeker and seeker.reachable)
        )
        if sought and not forwarder.is_wayside and not self._meet(now, back, certificate):
            forwarder.send(now, FOUND, back, self._env.identity.member.der)

    def _ways_to(self, target: str) -> list[Route]:
        """A wayside knows how each train is reached, so it sends a seek only where it is needed."""
        views = self._table.views
        if target == EVERYONE:
            peers = list(views.values())
        elif target.startswith(GROUP):
            peers = [
                peer for peer in views.values() if self._membership.includes(peer.name, target)
            ]
        else:
            peers = [views[target]] if target in views else []
        ways = []
        for peer in peers:
            if peer.member.role is not Role.TRAIN:
                continue  # or else one broadcast would set every train of the line seeking
            if peer.takes_packets:
                ways.append(peer.id)
            elif in_use := peer.routes_in_use():
                ways.append(in_use[0][ID_BYTES:])
        return ways

    def _meet(self, now: int, route: Route, certificate: bytes) -> bool:
        """Another train is at the end of this route. Return True if we are the one to join it."""
        if not self._certificates.allows(now):
            raise Rejected("handshakes_limited")
        member = credentials.identify(self._env, certificate)
        if member.role is not Role.TRAIN or not route.endswith(routes.node_id(member.name)):
            raise Rejected("handshakes_impostor")
        if member.name < self._name:
            return False
        view = self._table.views.get(member.name) or self._connect(now, member)
        train = self._trains.get(view)
        if train is not None:
            train.used_us = now
            train.routes = [route] + [old for old in train.routes[:1] if old != route]
            if not view.reachable:
                train.joined_us = now
                peer = self._table.initiator(view.name)
                peer.handshake.learn(now, member)
                peer.on_link(now, PATH_NAME, up=True)
        return True

    def _connect(self, now: int, member: Member) -> PeerView:
        if len(self._trains) >= TRAINS_MAX:
            raise Rejected("trains_refused")
        path = PathSettings(
            PATH_NAME,
            member.name,
            Use.PRIMARY,
            HEARTBEAT_MS,
            MISSES,
            ROUTED_FRAME_BYTES,
            routed=True,
        )
        peer = self._table.connect(now, member, member.name, [path])
        self._trains[peer] = _Train(now)
        self._tidy_us = min(self._tidy_us, now + TIDY_INTERVAL_US)
        self.deadline_us = min(self.deadline_us, self._tidy_us)
        return peer

    def _end_idle_sessions(self, now: int) -> None:
        """Otherwise one broadcast would leave heartbeats running between all pairs for good."""
        for peer, train in list(self._trains.items()):
            if peer.progress != train.progress or peer.awaits_acks:
                train.progress, train.used_us = peer.progress, now
            if peer.joined:
                train.joined_us = now
            if now >= min(train.used_us + IDLE_US, train.joined_us + UNANSWERED_US):
                del self._trains[peer]
                self._table.disconnect(now, peer.name, "idle")
        self._tidy_us = now + TIDY_INTERVAL_US if self._trains else NEVER
