"""The real engine, with a note in the ledger of all that passes between it and its application."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from overlay.config.validate import to_settings
from overlay.core.delivery.batch import Batch
from overlay.core.delivery.inbox import Arrival
from overlay.core.engine import Engine
from overlay.core.events import Message, MessageExpired
from overlay.core.mesh.forwarding import Router
from overlay.core.peer.peer import Peer
from overlay.core.units import MS, NEVER
from overlay.testing.ledger import Entry, Ledger

if TYPE_CHECKING:
    from overlay.testing.host import SimulatedNode


class _WatchedBatch(Batch):
    def __init__(self, engine: "WatchedEngine", *arguments: Any) -> None:
        super().__init__(*arguments)
        self._engine = engine

    def add(
        self, now: int, name: str, payload: bytes, lifetime_ms: int | None, service: str
    ) -> bool:
        if taken := super().add(now, name, payload, lifetime_ms, service):
            lifetime_ms = lifetime_ms or self._engine.context.settings.lifetime_ms
            self._engine.note(now, self.peer, payload, lifetime_ms)
        return taken


class WatchedEngine(Engine):
    def __init__(
        self, node: "SimulatedNode", ledger: Ledger, random_bytes: Callable[[int], bytes]
    ) -> None:
        config = node.config
        super().__init__(
            config.identity,
            to_settings(config),
            node.now(),
            random_bytes=random_bytes,
            calendar_s=node.calendar_s,
        )
        if spool := config.spool:
            self.open_spool(node.now(), node.disk.rows, spool.size_mb, spool.store_over_ms)
        self._node = node
        self._batch_kind = partial(_WatchedBatch, self)
        self._ledger = ledger
        self._store = self.inbox.add
        self.inbox.add = self._arrived  # type: ignore[method-assign]
        self.router.send = self._send_packet  # type: ignore[method-assign]

    def _queue(self, now: int, peer: Peer, payload: bytes, lifetime_ms: int, service: str) -> None:
        super()._queue(now, peer, payload, lifetime_ms, service)
        self.note(now, peer, payload, lifetime_ms)

    def note(self, now: int, peer: Peer, payload: bytes, lifetime_ms: int) -> None:
        node = self._node
        receiver = node.neighbour(peer.name)
        self._ledger.sent(
            Entry(
                self._ledger.account(node.name, peer.name, payload),
                node.true_us(now),
                lifetime_ms * MS,
                node.host,
                peer.outbox.bytes,
                receiver.refusals() if receiver else 0,
            )
        )

    def _send_packet(
        self, now: int, kind: int, route: bytes, body: bytes, *, urgent: bool = False
    ) -> None:
        self._node.passes(route, body)
        Router.send(self.router, now, kind, route, body, urgent=urgent)

    def read(self, now: int) -> Message | None:
        # The ledger follows what passes between two living processes, which a stored one need not.
        if (message := super().read(now)) and not message.stored:
            self._ledger.read(self._node.true_us(now), self._node.name, message)
        return message

    def request_path(self, name: str, *, wanted: bool) -> None:
        super().request_path(name, wanted=wanted)
        node = self._node
        node.requested_us[name] = NEVER if wanted else node.true_us(node.now())

    def report_signal(
        self, now: int, name: str, snr_db: float | None, rss_dbm: float | None
    ) -> None:
        super().report_signal(now, name, snr_db, rss_dbm)
        self._node.reported_us = self._node.true_us(now)

    def note_expiries(self) -> None:
        for event in self.events:
            if isinstance(event, MessageExpired) and not event.stored:
                self._ledger.expired(self._node.name, event.peer, event.payload)

    def _arrived(self, arrival: Arrival) -> None:
        for payload in arrival.payloads:
            self._ledger.arrived(arrival.sender, self._node.name, payload)
        self._store(arrival)
