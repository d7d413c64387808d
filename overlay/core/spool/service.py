"""Store and forward, as the engine sees it. A node without a spool still has to decline parcels."""

from collections.abc import Sequence
from dataclasses import dataclass

from overlay.core.context import DiskChanges
from overlay.core.notices import InternalMessage, Notice
from overlay.core.peer.table import PeerTable
from overlay.core.peer.view import PeerView
from overlay.core.services import SPOOL_SERVICE
from overlay.core.spool import parcel
from overlay.core.spool.parcel import Answer, Verdict
from overlay.core.spool.routing import ParcelRouter
from overlay.core.spool.spool import ReadWritten, RecordWritten, Spool
from overlay.core.spool.store import Share
from overlay.core.spool.transfer import STEP_LIFETIME_MS, AnswerWritten, send_step
from overlay.core.wire.structs import Rejected


@dataclass(frozen=True)
class SpoolSetup:
    size_mb: int
    store_over_ms: int


class StepQueue:
    """The steps of transfers that have come from the peers of one table."""

    def __init__(self, table: PeerTable, *, has_spool: bool) -> None:
        # The answer while no spool is open. A peer that is told NO_SPOOL does not ask again.
        self._refusal = Verdict.LATER if has_spool else Verdict.NO_SPOOL
        self.table = table
        self.messages: list[InternalMessage] = []
        table.env.subscribe(self)

    def take_notice(self, notice: Notice) -> None:
        if isinstance(notice, InternalMessage) and notice.service == SPOOL_SERVICE:
            self.messages.append(notice)

    def hand_to(self, now: int, service: SpoolService | None) -> None:
        messages, self.messages = self.messages, []
        for message in messages:
            peer = self.table.views.get(message.sender)
            try:
                if peer is not None:
                    self._hand_one(now, service, peer, message)
            except Rejected as rejected:
                self.table.env.counters[rejected.counter] += 1

    def _hand_one(
        self, now: int, service: SpoolService | None, peer: PeerView, message: InternalMessage
    ) -> None:
        step = parcel.decode_untrusted(message.payload)
        if not peer.joined:
            return
        if service is not None:
            service.router.receive(now, self.table, peer, step, message)
        elif not isinstance(step, Answer) and peer.has_room(SPOOL_SERVICE, STEP_LIFETIME_MS):
            send_step(now, self.table, peer, Answer(step.turn, self._refusal))


class SpoolService:
    def __init__(self, tables: Sequence[PeerTable], now: int, spool: Spool) -> None:
        """The first of `tables` holds the application's peers."""
        self._table = tables[0]
        self.spool = spool
        self.router = ParcelRouter(self.spool, tables, now)
        # The keys of our own messages that have reached the disk, until the driver is told.
        self._stored: list[bytes] = []
        spool.start(now)

    def knows(self, name: str) -> bool:
        """Whether we have a certificate that a message for this node can be sealed to."""
        peer = self._table.views.get(name)
        if peer is not None and peer.joined:
            self.spool.contacts.learn(peer.member, live=True)
        return self.spool.contacts.get(name) is not None

    def has_room(self, payload_bytes: int) -> bool:
        return self.spool.store.has_room(Share.SENT, payload_bytes)

    def store(self, now: int, name: str, payload: bytes, lifetime_ms: int, service: str) -> bytes:
        """Return the message's key. The caller has asked `knows` and `has_room`."""
        recipient = self.spool.contacts.get(name)
        assert recipient is not None
        return self.spool.send(now, recipient, payload, lifetime_ms, service)

    def take_changes(self, now: int) -> DiskChanges | None:
        store = self.spool.store
        return store.take_changes(now) if now >= store.write_us else None

    def take_stored(self) -> list[bytes]:
        stored, self._stored = self._stored, []
        return stored

    def on_written(self, now: int, *, failed: bool) -> None:
        for done in self.spool.store.written(now, failed=failed):
            if isinstance(done, RecordWritten):
                if done.share is Share.SENT:
                    self._stored.append(done.key)
                if record := self.spool.enlist(done.key):
                    self.router.on_record_written(done.key, record, done.first_to)
            elif isinstance(done, ReadWritten):
                done.on_written()
            elif isinstance(done, AnswerWritten):
                self.router.on_answer_written(done)
