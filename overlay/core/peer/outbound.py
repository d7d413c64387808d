"""Puts the application's messages into their peers' outboxes, one by one or in batches."""

from overlay.core.delivery.batch import Batch
from overlay.core.observer import Observer
from overlay.core.peer.peer import Peer
from overlay.core.peer.table import PeerTable


class Outbound:
    def __init__(self, table: PeerTable, observer: Observer | None) -> None:
        self._table = table
        self._env = table.env
        self._observer = observer
        # At most one batch is open. It is closed before any other message, to keep their order.
        self.batch: Batch | None = None
        self._batch_peer: Peer | None = None

    def queue(
        self, born_us: int, name: str, payload: bytes, lifetime_ms: int, service: str
    ) -> None:
        """The caller has made sure that the peer has a session, and room."""
        if self.batch is not None:
            self.close_batch()
        peer = self._table.peers[name]
        self._table.send(born_us, peer, [payload], lifetime_ms, service)
        self._env.counters["messages_sent"] += 1
        if self._observer is not None:
            self._observer.queued(born_us, name, payload, lifetime_ms, peer.outbox.held_bytes)

    def open_batch(self, peer: Peer, lifetime_ms: int | None, service: str) -> None:
        """More messages like the one just queued are expected."""
        outbox = peer.outbox
        spare_bytes = outbox.spare_bytes(lifetime_ms or self._env.settings.lifetime_ms)
        room_bytes = max(spare_bytes, outbox.body_bytes)
        self.batch = Batch(peer.name, lifetime_ms, service, outbox.body_bytes, room_bytes)
        self._batch_peer = peer

    def close_batch(self) -> None:
        batch, peer = self.batch, self._batch_peer
        self.batch, self._batch_peer = None, None
        if batch is None or peer is None or not batch.payloads:
            return
        lifetime_ms = int(batch.lifetime_ms or self._env.settings.lifetime_ms)
        self._env.counters["messages_sent"] += len(batch.payloads)
        if self._observer is not None:
            for payload in batch.payloads:
                backlog_bytes = peer.outbox.held_bytes
                self._observer.queued(batch.born_us, peer.name, payload, lifetime_ms, backlog_bytes)
        for bundle in batch.bundles():
            self._table.send(batch.born_us, peer, bundle, lifetime_ms, batch.service)
        if peer.session is None:  # the peer has left meanwhile, so the sender must be told
            peer.outbox.close()
