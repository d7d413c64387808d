"""Routes to the waysides, by path vector as in BGP: an advert names every node on its way, and a
node refuses one that names itself. So no route holds a loop, however stale the news.
"""

from collections.abc import Iterator

from overlay.core.crypto.identity import Role
from overlay.core.mesh.neighbours import Need, Neighbours
from overlay.core.path.path import IDLE, UP, Path
from overlay.core.peer.initiator import DialledPeer
from overlay.core.peer.peer import Peer
from overlay.core.peer.table import Switchboard
from overlay.core.settings import RELAYS_MAX, PathSettings
from overlay.core.units import MS, NEVER
from overlay.core.wire import frames as wire
from overlay.core.wire import routes as packet
from overlay.core.wire.routes import ID_BYTES, Route

# An advert goes out as soon as it changes. This repairs the loss of one.
ADVERT_INTERVAL_US = 200 * MS
# How many routes a path tries at once while it is not up.
TRIED_MAX = 3


class Routes:
    def __init__(self, board: Switchboard, neighbours: Neighbours) -> None:
        self._board = board
        self._neighbours = neighbours
        context = board.context
        self._id = packet.node_id(context.identity.member.name)
        self._relays = bool(context.settings.adhoc_listens)
        self._is_wayside = context.identity.member.role is Role.WAYSIDE
        self._uplinks = [peer for peer in board.peers.values() if isinstance(peer, DialledPeer)]
        by_name = {path.name: path for path in context.settings.paths}
        self._paths: list[tuple[DialledPeer, Path, PathSettings]] = [
            (peer, path, by_name[path.name])
            for peer in self._uplinks
            for path in peer.paths.values()
            if path.routed
        ]
        # For each ad-hoc path, the routes on offer, the shortest first.
        self.offered: dict[str, list[Route]] = {}
        self.links: dict[bytes, Peer] = {}
        self._told: dict[Peer, bytes] = {}
        self._reviews = -1
        self.deadline_us = NEVER

    def review(self, now: int) -> None:
        reviews = self._board.context.reviews + self._neighbours.context.reviews
        if reviews == self._reviews and now < self.deadline_us:
            return
        self._reviews = reviews
        live = [link for link in self._neighbours.peers.values() if link.direct]
        self.links = {link.id: link for link in sorted(live, key=lambda link: link.reachable)}
        heard = sorted(
            ((route, link) for link in live for route in self._adverts(link)),
            key=lambda pair: len(pair[0]),
        )
        wanted = {}
        for peer, path, settings in self._paths:
            routes = [
                route
                for route, link in heard
                if route.endswith(peer.id)
                and packet.relays(route) <= settings.relays_max
                and self._neighbours.endpoint_of(link) in (None, path.name)
            ]
            self._steer(now, peer, path, list(dict.fromkeys(routes)))
            if path.state is not IDLE:
                wanted[settings] = self._need(path)
        if self._relays:
            self._advertise(now, live, [route for route, _ in heard])
        self._neighbours.want(now, wanted)

    def _need(self, path: Path) -> Need:
        offered = self.offered[path.name]
        in_use = [route for route in offered[TRIED_MAX:] if route == path.reach.place[1]]
        return Need(bool(offered) and path.state is UP, offered[:TRIED_MAX] + in_use)

    def _adverts(self, link: Peer) -> Iterator[Route]:
        """What a neighbour offers, as routes that start here."""
        try:
            routes = packet.decode_advert_untrusted(link.advert)
        except wire.Rejected as rejected:
            self._board.counters[rejected.counter] += 1
            link.advert, routes = b"", []
        for route in routes:
            if route.startswith(link.id) and packet.is_sound(self._id + route):
                yield self._id + route

    def _steer(self, now: int, peer: DialledPeer, path: Path, routes: list[Route]) -> None:
        before, self.offered[path.name] = self.offered.get(path.name, []), routes
        if path.state is UP:
            current = path.reach.place[1]
            if not routes:
                peer.link_changed(now, path.name, up=False)
            elif not any(route == current and len(route) == len(routes[0]) for route in routes):
                peer.reroute(now, path, routes[0])
            else:
                return
        elif path.state is not IDLE and not set(routes[:TRIED_MAX]) <= set(before[:TRIED_MAX]):
            peer.link_changed(now, path.name, up=True)
        else:
            return
        self._board.touched[peer] = None

    def _advertise(self, now: int, links: list[Peer], heard: list[Route]) -> None:
        best = {peer.id: self._id + peer.id for peer in self._uplinks if peer.direct}
        if self._is_wayside:
            best, heard = {self._id: self._id}, []
        for route in heard:
            if packet.relays(route) < RELAYS_MAX:
                best.setdefault(route[-ID_BYTES:], route)
        advert = packet.encode_advert(list(best.values())[: packet.ADVERT_ROUTES_MAX])
        self._neighbours.context.advert = advert
        repeat = now >= self.deadline_us
        told, self._told = self._told, dict.fromkeys(links, advert)
        for link in links:
            if repeat or told.get(link) != advert:
                link.notify(now, wire.encode_advert(advert))
                self._neighbours.touched[link] = None
        if repeat or self.deadline_us == NEVER:
            self.deadline_us = now + ADVERT_INTERVAL_US if links else NEVER
