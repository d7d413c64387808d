"""Finds routes to the waysides, by path vector as in BGP.

An advert names every node on its way, and a node refuses one that names itself. So no route has a
loop, however stale the adverts are. Babel's feasibility condition would do that too, but it can
leave a node with no route until a new sequence number arrives, which would lengthen the gap.
"""

from typing import Final

from overlay.core.crypto.identity import Role
from overlay.core.mesh.neighbours import Need, Neighbours
from overlay.core.notices import Notice, PathsChanged
from overlay.core.path.state import IDLE, UP
from overlay.core.peer.table import PeerTable
from overlay.core.peer.view import PeerView
from overlay.core.settings import RELAYS_MAX, PathSettings
from overlay.core.units import MS, NEVER
from overlay.core.wire import frames, routes
from overlay.core.wire.routes import ID_BYTES, Route
from overlay.core.wire.structs import Rejected

# An advert goes out as soon as it changes, and is repeated this often in case it was lost.
ADVERT_INTERVAL_US: Final = 200 * MS
# How many routes a path tries at once while it is not up.
TRIED_MAX: Final = 3


class Routing:
    def __init__(self, table: PeerTable, neighbours: Neighbours) -> None:
        self._table = table
        self._neighbours = neighbours
        member, settings = table.env.identity.member, table.env.settings
        self._id = routes.node_id(member.name)
        self._is_relay = bool(settings.adhoc_listens)
        self._is_wayside = member.role is Role.WAYSIDE
        # At the start, the only peers are the waysides that the configuration names.
        self._waysides = list(table.views.values())
        self._paths = [
            (wayside, path)
            for wayside in self._waysides
            for path in settings.paths
            if path.routed and path.peer == wayside.name
        ]
        # For each ad-hoc path, the routes on offer, with the shortest first.
        self.offered: dict[str, list[Route]] = {}
        # The neighbours that take packets, by node id.
        self.next_hops: dict[bytes, PeerView] = {}
        # The advert that each neighbour was last sent.
        self._told: dict[PeerView, bytes] = {}
        self._stale = True
        self.deadline_us = NEVER
        table.env.subscribe(self)
        neighbours.table.env.subscribe(self)

    def take_notice(self, notice: Notice) -> None:
        if isinstance(notice, PathsChanged):
            self._stale = True

    def update(self, now: int) -> None:
        """Work out the routes again, if anything has changed or an advert is due."""
        if not self._stale and now < self.deadline_us:
            return
        self._stale = False
        live = [each for each in self._neighbours.table.views.values() if each.takes_packets]
        # Of two sessions with one node, one that is up is preferred to one that is joining.
        self.next_hops = {each.id: each for each in sorted(live, key=lambda each: each.reachable)}
        heard = [(route, neighbour) for neighbour in live for route in self._routes_by(neighbour)]
        heard.sort(key=lambda pair: len(pair[0]))
        wanted: dict[PathSettings, Need] = {}
        for wayside, path in self._paths:
            usable = [
                route
                for route, neighbour in heard
                if routes.relay_count(route) <= path.relays_max
                and self._neighbours.path_of(neighbour) in (None, path.name)
            ]
            straight = [route for route in usable if route.endswith(wayside.id)]
            offered = list(dict.fromkeys(straight or _detours(usable, wayside.id)))
            self._steer(now, wayside, path.name, offered, proven=bool(straight))
            if wayside.path_state(path.name) is not IDLE:
                wanted[path] = self._need(wayside, path.name)
        if self._is_relay:
            self._advertise(now, live, [route for route, _ in heard])
        self._neighbours.want(now, wanted)

    def _need(self, wayside: PeerView, path: str) -> Need:
        offered = self.offered[path]
        in_use = [route for route in offered[TRIED_MAX:] if route == wayside.remote_of(path)]
        return Need(bool(offered) and wayside.path_state(path) is UP, offered[:TRIED_MAX] + in_use)

    def _routes_by(self, neighbour: PeerView) -> list[Route]:
        """What a neighbour offers, as routes that start at this node."""
        try:
            advertised = routes.decode_advert_untrusted(neighbour.advert)
        except Rejected as rejected:
            self._table.env.counters[rejected.counter] += 1
            self._neighbours.table.discard_advert(neighbour.name)
            return []
        from_here = [self._id + route for route in advertised if route.startswith(neighbour.id)]
        return [route for route in from_here if routes.is_valid(route)]

    def _steer(
        self, now: int, wayside: PeerView, path: str, offered: list[Route], *, proven: bool
    ) -> None:
        """Keep a path that is up on a shortest route, and tell one that is not of new routes.

        Detours are not `proven` to lead anywhere, so one that works is kept against a shorter one.
        """
        before, self.offered[path] = self.offered.get(path, []), offered
        state = wayside.path_state(path)
        if state is UP:
            current = wayside.remote_of(path)
            if not offered:
                self._table.initiator(wayside.name).on_link(now, path, up=False)
            elif not any(
                route == current and (len(route) == len(offered[0]) or not proven)
                for route in offered
            ):
                self._table.initiator(wayside.name).reroute(now, path, offered[0])
        elif state is not IDLE and not set(offered[:TRIED_MAX]) <= set(before[:TRIED_MAX]):
            self._table.initiator(wayside.name).on_link(now, path, up=True)

    def _advertise(self, now: int, live: list[PeerView], heard: list[Route]) -> None:
        best = {each.id: self._id + each.id for each in self._waysides if each.takes_packets}
        if self._is_wayside:
            best, heard = {self._id: self._id}, []
        for route in heard:
            if routes.relay_count(route) < RELAYS_MAX:
                best.setdefault(route[-ID_BYTES:], route)
        advert = routes.encode_advert(list(best.values())[: routes.ADVERT_ROUTES_MAX])
        table = self._neighbours.table
        table.env.set_advert(advert)
        repeat = now >= self.deadline_us
        told, self._told = self._told, dict.fromkeys(live, advert)
        for neighbour in live:
            if repeat or told.get(neighbour) != advert:
                table.send_record(now, neighbour.name, frames.encode_advert(advert))
        if repeat or self.deadline_us == NEVER:
            self.deadline_us = now + ADVERT_INTERVAL_US if live else NEVER


def _detours(to_others: list[Route], wayside_id: bytes) -> list[Route]:
    """Routes that go on from another wayside to this one, over the path between their zones.

    A neighbour across a border has released our zone, so it offers a route only to its own.
    """
    longer = [route + wayside_id for route in to_others]
    return [route for route in longer if routes.is_valid(route)]
