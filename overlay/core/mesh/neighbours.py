"""Sessions with the nodes in ad-hoc range. They are ordinary peers, in a table of their own.

A node finds its neighbours by broadcasting a request for their certificates, which we call a scan.
It scans only while it wants an ad-hoc path, so a cold path sends nothing.
"""

from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Final

from overlay.core.context import Address, Bound, Environment, TableOptions
from overlay.core.crypto.identity import Member, Role
from overlay.core.delivery.inbox import Inbox
from overlay.core.handshake import credentials
from overlay.core.path.state import UP
from overlay.core.peer.table import PeerTable
from overlay.core.peer.view import PeerView
from overlay.core.settings import FRAME_BYTES, PathSettings, Use
from overlay.core.snapshot import codec, saved
from overlay.core.units import MS, SECOND
from overlay.core.wire import frames, routes
from overlay.core.wire.routes import Route
from overlay.core.wire.structs import Rejected
from overlay.util.token_bucket import TokenBucket

# How many neighbours a node joins on each radio, and how many may join it.
OUTGOING_MAX: Final = 8
INCOMING_MAX: Final = 64
SCAN_US_FIRST: Final = 50 * MS
SCAN_US_MAX: Final = 400 * MS
# A path that already has a route scans only this often, to find a spare.
SCAN_US_SERVED: Final = SECOND
# A neighbour that has been silent for this long is dropped, until it answers a scan again.
SILENT_US: Final = SECOND
# How many certificates are checked in a second, and in a burst.
CERTIFICATES: Final = 100, 30
# With more than OUTGOING_MAX in range, neighbours take turns. After so many turns a new round
# begins, even if some neighbour has not had one.
ROUND_MAX: Final = 256

OPTIONS: Final = TableOptions(
    # A handshake that is copied to one of a wayside's other ports must not count as a join.
    purpose=b" neighbour",
    linger_us=SILENT_US,
    has_application=False,
    # A neighbour has only just answered a scan, so its first packets need not wait a round trip.
    relays_while_joining=True,
    # A train may join us on two radios, and each of those is a neighbour of its own.
    peer_per_incarnation=True,
    responders_max=INCOMING_MAX,
)


@dataclass(frozen=True)
class Need:
    """How far an ad-hoc path that is wanted has got."""

    served: bool  # it has a way through
    routes: Sequence[Route]  # those that it uses, or would try next, with the shortest first


class _Scan:
    """The search for neighbours on one path."""

    def __init__(self, now: int, settings: PathSettings, need: Need) -> None:
        self.settings = settings
        self.need = need
        self.due_us = now
        self.interval_us = SCAN_US_FIRST
        # Who has had a turn in this round, and whether the last scan found one who has not.
        self.had_turn: set[Address] = set()
        self.round_goes_on = False


@dataclass
class _Outgoing:
    """A neighbour that we have joined, or are joining."""

    address: Address
    detection_us: int
    made_us: int
    heard_us: int


class Neighbours:
    def __init__(self, outer: Environment) -> None:
        settings = replace(outer.settings, in_order=False, frame_bytes=FRAME_BYTES, services=())
        self._env = Environment(
            outer.identity, settings, outer.random_bytes, outer.calendar_s, outer.output, OPTIONS
        )
        self._inbox = Inbox(self._env)
        self.table = PeerTable(self._env, self._inbox)
        self.outgoing: dict[PeerView, _Outgoing] = {}
        self._by_address: dict[Address, PeerView] = {}
        self._scans: dict[str, _Scan] = {}
        self._certificates = TokenBucket(*CERTIFICATES)

    def path_of(self, neighbour: PeerView) -> str | None:
        """The path on which we joined a neighbour, or None if it joined us."""
        return self.outgoing[neighbour].address[0] if neighbour in self.outgoing else None

    def want(self, now: int, paths: Mapping[PathSettings, Need]) -> None:
        """Keep neighbours on these paths, and on no others."""
        scans, self._scans = self._scans, {}
        for settings, need in paths.items():
            scan = scans.get(settings.name)
            if scan is None or (scan.need.served and not need.served):
                scan = _Scan(now, settings, need)
            scan.need = need
            self._scans[settings.name] = scan
        for neighbour, outgoing in list(self.outgoing.items()):
            if outgoing.address[0] not in self._scans:
                self._drop(now, neighbour)

    def on_link_lost(self, now: int, path: str) -> None:
        for neighbour in self._outgoing_on(path):
            self._drop(now, neighbour)

    def receive(self, now: int, source: Address, frame: bytes) -> None:
        try:
            if not self.table.receive(now, source, frame):
                self._receive_unmatched(now, source, frame)
        except Rejected as rejected:
            self._env.counters[rejected.counter] += 1

    def next_deadline_us(self) -> int:
        return min([self.table.next_deadline_us(), *[scan.due_us for scan in self._scans.values()]])

    def flush(self, now: int) -> None:
        for path, scan in self._scans.items():
            if now >= scan.due_us and not self.table.closed:
                self._drop_silent(now)
                if not scan.round_goes_on:
                    scan.had_turn.clear()
                scan.round_goes_on = False
                request = credentials.certificate_request(self._env.identity.authority)
                self._env.transmit((path, None), request)
                interval_us = SCAN_US_SERVED if scan.need.served else scan.interval_us
                scan.due_us = now + self._env.jitter(interval_us)
                scan.interval_us = min(2 * scan.interval_us, SCAN_US_MAX)
        self.table.flush(now)
        while self._inbox.arrivals:  # a neighbour has no application to talk to
            self._inbox.read(now, self._inbox.arrivals)

    def close(self, now: int) -> None:
        self.table.close(now)
        self._scans.clear()

    def save(self) -> saved.Neighbours:
        outgoing = {
            neighbour.name: (each.address, each.detection_us, each.made_us)
            for neighbour, each in self.outgoing.items()
        }
        return saved.Neighbours(self.table.save(), outgoing)

    def restore(self, now: int, state: saved.Neighbours, transports: Container[str]) -> None:
        """The neighbours on a transport that we no longer have are left out."""
        self.table.restore(
            now,
            state.table,
            lambda peer: all(p.validator.address[0] in transports for p in peer.paths),
        )
        for name, (address, detection_us, made_us) in state.outgoing.items():
            if (neighbour := self.table.views.get(name)) is not None:
                source = codec.read_address(address)
                self.outgoing[neighbour] = _Outgoing(source, detection_us, made_us, now)
                self._by_address[source] = neighbour

    def bounds(self) -> Iterator[Bound]:
        yield from self.table.bounds()
        radios = len(self._env.settings.paths)
        yield "neighbours", len(self.table.views), INCOMING_MAX + radios * OUTGOING_MAX

    def _receive_unmatched(self, now: int, source: Address, frame: bytes) -> None:
        known = self._by_address.get(source)
        if source[0] in self._env.settings.adhoc_listens:
            self.table.receive_unmatched(now, source, frame, None)
        elif frame[0] == frames.CERTIFICATE:
            if known is None or known.member.der != frame[1:]:
                self._meet(now, source, frame[1:])
        elif known is not None:
            self.table.receive_unmatched(now, source, frame, known.name)
        else:
            sealed = frames.is_sealed(frame)
            raise Rejected("frames_unknown_session" if sealed else "handshakes_unasked")

    def _meet(self, now: int, source: Address, certificate: bytes) -> None:
        """Somebody has answered a scan. Only the handshake will prove that it is who it claims."""
        path, own = source[0], self._env.identity.member
        scan = self._scans.get(path)
        if scan is None or certificate == own.der:
            return
        if source in scan.had_turn and len(self._outgoing_on(path)) >= OUTGOING_MAX:
            return
        if not self._certificates.allows(now):
            raise Rejected("handshakes_limited")
        member = credentials.identify(self._env, certificate)
        name = f"{member.name} {path}"
        # We may know this node at another address, or another node at this address.
        rivals = [each for each in self._outgoing_on(path) if each.name == name]
        if source in self._by_address and self._by_address[source] not in rivals:
            rivals.append(self._by_address[source])
        if member.name == own.name or any(rival.reachable for rival in rivals):
            return
        for rival in rivals:
            self._drop(now, rival)
        if self._make_room(now, scan, member):
            heartbeat_ms, misses = scan.settings.heartbeat_ms, scan.settings.misses
            settings = PathSettings(path, member.name, Use.PRIMARY, heartbeat_ms, misses)
            neighbour = self.table.connect(now, member, name, [settings], source[1])
            self.outgoing[neighbour] = _Outgoing(source, heartbeat_ms * MS * misses, now, now)
            self._by_address[source] = neighbour

    def _outgoing_on(self, path: str) -> list[PeerView]:
        return [each for each, outgoing in self.outgoing.items() if outgoing.address[0] == path]

    def _make_room(self, now: int, scan: _Scan, newcomer: Member) -> bool:
        """Drop our oldest idle neighbour for the newcomer, if that could give a better route.

        Only a session shows where a neighbour leads, so all of them get a turn. Even a route that
        works is worth shortening, since it may put the trains behind us past their limit of relays.
        """
        joined, need = self._outgoing_on(scan.settings.name), scan.need
        if len(joined) < OUTGOING_MAX:
            return True
        best_possible = 0 if newcomer.role is Role.WAYSIDE else 1
        if need.served and routes.relay_count(need.routes[0]) <= best_possible:
            return False
        scan.round_goes_on = True
        needed = {routes.nodes(route)[1] for route in need.routes}
        idle = [neighbour for neighbour in joined if neighbour.id not in needed]
        if not idle or now < self.outgoing[idle[0]].made_us + SILENT_US:
            return False
        if len(scan.had_turn) >= ROUND_MAX:
            scan.had_turn.clear()
        scan.had_turn.add(self.outgoing[idle[0]].address)
        self._drop(now, idle[0])
        return True

    def _drop_silent(self, now: int) -> None:
        for neighbour, outgoing in list(self.outgoing.items()):
            if neighbour.path_state(outgoing.address[0]) is UP:
                outgoing.heard_us = now
            elif now >= outgoing.heard_us + SILENT_US + outgoing.detection_us:
                self._drop(now, neighbour)

    def _drop(self, now: int, neighbour: PeerView) -> None:
        del self._by_address[self.outgoing.pop(neighbour).address]
        self.table.disconnect(now, neighbour.name, "goodbye")
