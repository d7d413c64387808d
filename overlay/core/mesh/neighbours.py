"""Sessions with the nodes in ad-hoc range. They are peers like any other, on a board of their own.

A node asks who is there only while it wants an ad-hoc path, so a cold one sends nothing.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from overlay.core.context import Context, Place
from overlay.core.crypto.identity import Member, Role
from overlay.core.handshake import credentials
from overlay.core.handshake.responder import Offer
from overlay.core.path.path import UP
from overlay.core.peer.initiator import DialledPeer
from overlay.core.peer.peer import Peer
from overlay.core.peer.table import Switchboard
from overlay.core.settings import FRAME_BYTES, PathSettings, Use
from overlay.core.units import MS, NEVER, SECOND
from overlay.core.wire import frames as wire
from overlay.core.wire import routes as packet
from overlay.core.wire.routes import Route
from overlay.util.token_bucket import TokenBucket

# Sets these handshakes apart, so that one copied to a wayside's other port is no join.
PURPOSE = b" neighbour"
DIALLED_MAX = 8
ACCEPTED_MAX = 64
CALL_US_FIRST = 50 * MS
CALL_US_MAX = 400 * MS
# With a route in hand, calls only look for a spare.
CALL_US_SERVED = SECOND
# A neighbour that has been silent for this long must answer a call to be dialled again.
SILENT_US = SECOND
CERTIFICATES = 100, 30  # checked in a second, and in a burst
# A round of turns starts again once this many neighbours have given way.
ROUND_MAX = 256


class Need(NamedTuple):
    """What a path that is wanted has so far."""

    served: bool  # it has a way through
    routes: Sequence[Route]  # those that it uses, or would try next; the shortest first


@dataclass(slots=True)
class _Call:
    settings: PathSettings
    due_us: int
    need: Need
    interval_us: int = CALL_US_FIRST
    # Who has given way in this round of turns, and whether the last call found one yet to have one.
    had_turn: set[Place] = field(default_factory=set)
    round_goes_on: bool = False


@dataclass(slots=True)
class _Dial:
    place: Place
    made_us: int
    heard_us: int


class Neighbours(Switchboard):
    def __init__(self, outer: Context) -> None:
        context = Context(outer.identity, outer.settings, outer.random_bytes, outer.calendar_s)
        context.settings = replace(outer.settings, in_order=False, frame_bytes=FRAME_BYTES)
        context.datagrams, context.purpose, context.linger_us = outer.datagrams, PURPOSE, SILENT_US
        super().__init__(context)
        self.dials: dict[DialledPeer, _Dial] = {}
        self._places: dict[Place, DialledPeer] = {}
        self._calls: dict[str, _Call] = {}
        self._request = credentials.certificate_request(outer.identity.authority)
        self._certificates = TokenBucket(*CERTIFICATES)

    def endpoint_of(self, link: Peer) -> str | None:
        """The path on which a neighbour was dialled, or None if it dialled us."""
        return self.dials[link].place[0] if isinstance(link, DialledPeer) else None

    def want(self, now: int, paths: Mapping[PathSettings, Need]) -> None:
        """Keep neighbours on these paths alone."""
        calls, self._calls = self._calls, {}
        for settings, need in paths.items():
            call = calls.get(settings.name)
            if call is None or (call.need.served and not need.served):
                call = _Call(settings, now, need)
            call.need = need
            self._calls[settings.name] = call
        for link, dial in list(self.dials.items()):
            if dial.place[0] not in self._calls:
                self._hang_up(now, link)

    def lose(self, now: int, endpoint: str) -> None:
        for link, dial in list(self.dials.items()):
            if dial.place[0] == endpoint:
                self._hang_up(now, link)

    @property
    def deadline_us(self) -> int:
        calls_us = min((call.due_us for call in self._calls.values()), default=NEVER)
        return min(super().deadline_us, calls_us)

    def flush(self, now: int) -> None:
        for endpoint, call in self._calls.items():
            if now >= call.due_us and not self.closed:
                self._drop_silent(now)
                if not call.round_goes_on:
                    call.had_turn.clear()
                call.round_goes_on = False
                self.datagrams.append(((endpoint, None), self._request))
                interval_us = CALL_US_SERVED if call.need.served else call.interval_us
                call.due_us = now + self.context.jitter(interval_us)
                call.interval_us = min(2 * call.interval_us, CALL_US_MAX)
        super().flush(now)
        self.events.clear()
        self.context.joined.clear()
        while self.inbox.arrivals:  # a neighbour has no application to talk to
            self.inbox.read(now)

    def close(self, now: int) -> None:
        super().close(now)
        self._calls.clear()

    def _listens_at(self, place: Place) -> bool:
        return place[0] in self.context.settings.adhoc_listens

    def _name_for(self, offer: Offer) -> str:
        """A train may dial us on two radios, so each of its runs is a neighbour."""
        name = f"{offer.member.name} {offer.run.train[1].hex()}"
        if name not in self.peers and len(self.peers) - len(self.dials) >= ACCEPTED_MAX:
            raise wire.Rejected("neighbours_refused")
        return name

    def _receive_dialled(self, now: int, place: Place, frame: bytes) -> None:
        link = self._places.get(place)
        if frame[0] == wire.CERTIFICATE:
            if link is None or link.member.der != frame[1:]:
                self._meet(now, place, frame[1:])
        elif link is None:
            raise wire.Rejected("handshakes_unasked")
        else:
            self.touched[link] = None
            link.receive_open(now, place, frame)

    def _meet(self, now: int, place: Place, certificate: bytes) -> None:
        """Anyone can show a certificate. Only the handshake proves who is there."""
        call = self._calls.get(place[0])
        if call is None or certificate == self.context.identity.member.der:
            return
        if place in call.had_turn and len(self._dialled_on(call)) >= DIALLED_MAX:
            return
        if not self._certificates.allows(now):
            raise wire.Rejected("handshakes_limited")
        member = credentials.identify(self.context, certificate)
        name = f"{member.name} {place[0]}"
        rivals = [link for link in self.dials if link.name == name or link.member == member]
        rivals = [link for link in rivals if self.dials[link].place[0] == place[0]]
        rivals += [link] if (link := self._places.get(place)) and link not in rivals else []
        if member.name == self.context.identity.member.name or any(r.reachable for r in rivals):
            return
        for rival in rivals:
            self._hang_up(now, rival)
        if self._make_room(now, call, member):
            own = call.settings
            path = PathSettings(own.name, member.name, Use.PRIMARY, own.heartbeat_ms, own.misses)
            link = DialledPeer(self.context, self.sessions, member, [path], now, name, place[1])
            self.dials[link], self._places[place] = _Dial(place, now, now), link
            self.add(link)

    def _dialled_on(self, call: _Call) -> list[DialledPeer]:
        return [link for link, dial in self.dials.items() if dial.place[0] == call.settings.name]

    def _make_room(self, now: int, call: _Call, newcomer: Member) -> bool:
        """Only a session shows where a neighbour leads, so all take turns if one may do better.

        A long route may serve this train, and yet put those behind it past their limit of relays.
        """
        own, (served, routes) = self._dialled_on(call), call.need
        if len(own) < DIALLED_MAX:
            return True
        if served and packet.relays(routes[0]) <= (0 if newcomer.role is Role.WAYSIDE else 1):
            return False
        call.round_goes_on = True
        needed = {packet.nodes(route)[1] for route in routes}
        oldest = next((link for link in own if link.id not in needed), None)
        if oldest is None or now < self.dials[oldest].made_us + SILENT_US:
            return False
        if len(call.had_turn) >= ROUND_MAX:
            call.had_turn.clear()
        call.had_turn.add(self.dials[oldest].place)
        self._hang_up(now, oldest)
        return True

    def _drop_silent(self, now: int) -> None:
        for link, dial in list(self.dials.items()):
            if link.paths[0].state is UP:
                dial.heard_us = now
            elif now >= dial.heard_us + SILENT_US + link.paths[0].detection_us:
                self._hang_up(now, link)

    def _hang_up(self, now: int, link: DialledPeer) -> None:
        del self._places[self.dials.pop(link).place]
        self.retire(now, link, "goodbye")
