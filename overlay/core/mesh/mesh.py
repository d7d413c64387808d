"""Puts the parts of the mesh together, and moves packets between them and the peer table.

A path through relays is an ordinary path whose frames travel inside packets. Each packet goes from
node to node inside the frames of their own sessions, so no relay can read what it carries.
"""

from collections.abc import Hashable, Iterator

from overlay.core.context import ROUTED, Bound, Environment
from overlay.core.delivery.inbox import Inbox
from overlay.core.mesh.discovery import Discovery
from overlay.core.mesh.forwarding import Forwarder
from overlay.core.mesh.groups import Groups
from overlay.core.mesh.membership import Membership
from overlay.core.mesh.neighbours import Neighbours
from overlay.core.mesh.routing import TRIED_MAX, Routing
from overlay.core.notices import FrameToRoute, Notice, PacketReceived
from overlay.core.observer import Observer
from overlay.core.peer.outbound import Outbound
from overlay.core.peer.table import PeerTable
from overlay.core.snapshot import saved
from overlay.core.units import NEVER
from overlay.core.wire import routes
from overlay.core.wire.routes import FRAME, ID_BYTES, Route
from overlay.core.wire.structs import Rejected


class _Traffic:
    """The packets and frames that one peer table has handed to the mesh."""

    def __init__(self, env: Environment) -> None:
        self.packets: list[PacketReceived] = []
        self.frames: list[FrameToRoute] = []
        env.subscribe(self)

    def take_notice(self, notice: Notice) -> None:
        if isinstance(notice, PacketReceived):
            self.packets.append(notice)
        elif isinstance(notice, FrameToRoute):
            self.frames.append(notice)


class Mesh:
    def __init__(
        self, table: PeerTable, inbox: Inbox, outbound: Outbound, observer: Observer | None
    ) -> None:
        self._table = table
        env, settings = table.env, table.env.settings
        # The transports on which neighbours are met. Without any, there are no neighbours, but a
        # train may still reach another through the wayside.
        self.transports = {*settings.adhoc_listens, *[p.name for p in settings.paths if p.routed]}
        self.neighbours = Neighbours(env) if self.transports else None
        self.routing = Routing(table, self.neighbours) if self.neighbours else None
        self._forwarder = Forwarder(table, self.neighbours, self.routing, observer)
        self.membership = Membership(table, inbox)
        self.discovery = Discovery(table, self._forwarder, self.membership)
        self.groups = Groups(table, outbound, self.membership, self.discovery)
        self._own = _Traffic(env)
        self._nearby = _Traffic(self.neighbours.table.env) if self.neighbours else None
        # False until the node has something to do with relays. Most nodes never do.
        self.active = bool(self.transports)

    def wake_if_needed(self) -> bool:
        """Return whether the mesh is active."""
        if not self.active and (self._own.packets or self.discovery.searches):
            self.active = True
        return self.active

    def is_settled(self) -> bool:
        """Whether the last `step` has left nothing for the peer tables to send."""
        nearby = self.neighbours is not None and bool(self.neighbours.table.dirty)
        return not (self._table.dirty or nearby or self._own.frames)

    def next_deadline_us(self) -> int:
        deadline_us = min(self.discovery.deadline_us, self.groups.deadline_us)
        if self.neighbours is None or self.routing is None:
            return deadline_us
        return min(deadline_us, self.neighbours.next_deadline_us(), self.routing.deadline_us)

    def step(self, now: int) -> None:
        """Take what the peer table has received and sent. Call it after the table's `flush`."""
        if now >= self.discovery.deadline_us:
            self.discovery.handle_timeout(now)
        if now >= self.groups.deadline_us:
            self.groups.expire(now)
        neighbours, routing, nearby = self.neighbours, self.routing, self._nearby
        if neighbours and routing and nearby:
            neighbours.flush(now)
            if nearby.packets:
                routing.update(now)  # a neighbour's very first frame may hold a packet
                self._receive_all(now, nearby)
        self._receive_all(now, self._own)
        self._route_frames(now, urgent=False)
        if neighbours and routing:
            neighbours.flush(now)  # so that a path's Goodbye leaves before we drop its neighbours
            routing.update(now)
            neighbours.flush(now)

    def close(self, now: int) -> None:
        """Call it before the table closes, since our Goodbyes need the table's direct paths."""
        self._table.say_routed_goodbyes(now)
        self._route_frames(now, urgent=True)
        if self.neighbours:
            self.neighbours.close(now)
        self.groups.expire(NEVER, "unconfirmed")

    def save(self) -> saved.Mesh:
        return saved.Mesh(
            self.active,
            self.neighbours.save() if self.neighbours else None,
            self.membership.save(),
            self.groups.save(),
            self.discovery.save(),
            self._forwarder.screening.save(),
        )

    def restore(self, now: int, state: saved.Mesh) -> None:
        """Call it after the table's `restore`."""
        self.active |= state.active
        if self.neighbours and state.neighbours:
            self.neighbours.restore(now, state.neighbours, self.transports)
        self.membership.restore(state.membership)
        self.discovery.restore(now, state.trains)
        self.groups.restore(now, state.groups)
        self._forwarder.screening.restore(state.barred)

    def resume(self, now: int) -> None:
        """Work the routes out from the neighbours' adverts, before the first packet needs one."""
        if self.routing:
            self.routing.update(now)

    def bounds(self) -> Iterator[Bound]:
        if self.neighbours:
            yield from self.neighbours.bounds()
        yield from self.discovery.bounds()
        yield from self.groups.bounds()

    def _receive_all(self, now: int, traffic: _Traffic) -> None:
        # The list does not grow meanwhile, because a path through relays carries no packets.
        for received in traffic.packets:
            try:
                self._receive(now, received.sender_id, received.packet)
            except Rejected as rejected:
                self._table.env.counters[rejected.counter] += 1
        traffic.packets.clear()

    def _receive(self, now: int, sender_id: bytes, packet: bytes) -> None:
        kind, route, body = routes.decode_packet_untrusted(packet)
        ids, own_id = routes.nodes(route), self._forwarder.id
        if own_id not in ids[1:] or ids[ids.index(own_id) - 1] != sender_id:
            raise Rejected
        if ids[-1] != own_id:
            self._forwarder.forward(now, kind, route, body)
        elif kind != FRAME:
            self.discovery.receive(now, kind, route, body)
        else:
            table, source = self._table, (ROUTED, routes.reverse(route))
            if not table.receive(now, source, body):
                origin = table.views_by_id.get(route[:ID_BYTES])
                to = origin.name if origin and table.initiates_to(origin.name) else None
                table.receive_unmatched(now, source, body, to)

    def _route_frames(self, now: int, *, urgent: bool) -> None:
        waiting, self._own.frames = self._own.frames, []
        for each in waiting:
            for route in self._routes_for(now, each.remote):
                self._forwarder.send(now, FRAME, route, each.frame, urgent=urgent)

    def _routes_for(self, now: int, remote: Hashable) -> list[Route]:
        """A path that is up gives its route. Any other gives the names of its peer and itself."""
        if isinstance(remote, bytes):
            return [remote]
        assert isinstance(remote, tuple)
        peer, path = remote
        if self.routing and path in self.routing.offered:
            return self.routing.offered[path][:TRIED_MAX]
        return self.discovery.routes_to(now, peer)
