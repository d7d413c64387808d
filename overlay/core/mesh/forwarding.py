"""Hands a packet to the next node on its route, whether it is our own or somebody else's."""

import zlib
from typing import Final

from overlay.core.crypto.identity import Role
from overlay.core.mesh.neighbours import Neighbours
from overlay.core.mesh.routing import Routing
from overlay.core.mesh.screening import Screening
from overlay.core.observer import Observer
from overlay.core.peer.table import PeerTable
from overlay.core.wire import frames, routes
from overlay.core.wire.routes import FRAME, Route
from overlay.util.token_bucket import TokenBucket

# The cap on relayed traffic counts in units of this many bytes. It allows a burst of a quarter of
# a second, and never less than a few packets.
CAP_UNIT_BYTES: Final = 50
CAP_BURST_BYTES_MIN: Final = 4_000


class Forwarder:
    def __init__(
        self,
        table: PeerTable,
        neighbours: Neighbours | None,
        routing: Routing | None,
        observer: Observer | None,
    ) -> None:
        self._table = table
        self._neighbours = neighbours
        self._routing = routing
        self._observer = observer
        self.screening = Screening([table, neighbours.table] if neighbours else [table])
        self._counters = table.env.counters
        member, settings = table.env.identity.member, table.env.settings
        self.id = routes.node_id(member.name)
        self.is_wayside = member.role is Role.WAYSIDE
        self.forwards = self.is_wayside or bool(settings.adhoc_listens)
        per_second = max(settings.relay_kbps * 125 // CAP_UNIT_BYTES, 1)
        burst = max(per_second // 4, CAP_BURST_BYTES_MIN // CAP_UNIT_BYTES)
        self._cap = TokenBucket(per_second, burst)

    def next_hops(self) -> list[bytes]:
        """The ids of the nodes that a train can hand a packet to."""
        uplinks = [peer.id for peer in self._table.views.values() if peer.takes_packets]
        neighbours = list(self._routing.next_hops) if self._routing else []
        return list(dict.fromkeys(uplinks + neighbours))

    def send(self, now: int, kind: int, route: Route, body: bytes, *, urgent: bool = False) -> None:
        """An `urgent` packet leaves at once, and does not wait in the queue."""
        if self._observer is not None:
            self._observer.routed(route, body)
        ids = routes.nodes(route)
        next_id, table = ids[ids.index(self.id) + 1], self._table
        hop = table.views_by_id.get(next_id)
        # An ad-hoc path straight to the wayside must not travel on the path that it backs up.
        if hop is None or not hop.takes_packets or (kind == FRAME and len(ids) == 2):
            hop = self._routing.next_hops.get(next_id) if self._routing else None
            table = self._neighbours.table if self._neighbours else table
        record = frames.encode_packet(routes.encode_packet(kind, route, body))
        pair = zlib.crc32(ids[0] + ids[-1])
        if hop is None or not hop.takes_packets:
            self._send_to_unproven(now, next_id, pair, record)
        elif urgent:
            table.send_record(now, hop.name, record)
        else:
            table.send_relayed(now, hop.name, pair, record)

    def _send_to_unproven(self, now: int, next_id: bytes, pair: int, record: bytes) -> None:
        """A wayside hands a packet to a relay that it hears, although no path to it is up yet.

        After a stall, the echo that brings a path up waits behind all that the relay's modem has
        kept. The way down is free long before that, and the trains behind the relay need it.
        """
        hop = self._table.views_by_id.get(next_id)
        if self.is_wayside and hop is not None and hop.is_heard(now):
            self._table.send_relayed(now, hop.name, pair, record)
        else:
            self._counters["relay_no_route"] += 1

    def forward(self, now: int, kind: int, route: Route, body: bytes) -> None:
        """Send another node's packet on, if this node is a relay and its cap allows."""
        size = len(route) + len(body) + frames.SEALED_BYTES
        if not self.forwards:
            self._counters["relay_refused"] += 1
        elif self.screening.refuses(now, kind, route, body):
            self._counters["relay_revoked"] += 1
        elif self.is_wayside or self._cap.allows(now, -(-size // CAP_UNIT_BYTES)):
            self._counters["relay_packets"] += 1
            self._counters["relay_bytes"] += size
            self.send(now, kind, route, body)
        else:
            self._counters["relay_capped"] += 1
