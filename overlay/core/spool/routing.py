"""Decides which parcel goes to which peer, and when.

A parcel goes to its recipient whenever that is a peer or a neighbour. Otherwise its sender hands
copies to a few carriers, and keeps its own until a receipt comes. A carrier hands its copy only to
the recipient or, if the parcel is from one train to another, to a wayside.
"""

from collections import deque
from collections.abc import Sequence
from typing import Final

from overlay.core.crypto.identity import Role
from overlay.core.notices import InternalMessage, Notice, PathsChanged
from overlay.core.peer.table import PeerTable
from overlay.core.peer.view import PeerView
from overlay.core.spool import parcel
from overlay.core.spool.parcel import Answer, Verdict
from overlay.core.spool.spool import Spool
from overlay.core.spool.store import Record
from overlay.core.spool.transfer import AnswerWritten, OutgoingParcel, Transfer
from overlay.core.units import LONG_AGO, MS, NEVER, SECOND

# A sender hands out so many copies of a message in each round. It starts a new round now and then,
# in case none of the carriers gets through.
COPIES_MAX: Final = 4
ROUND_US: Final = 600 * SECOND
# The least time between two steps of a node's spool, however many peers the node has.
STEP_US: Final = 2 * MS
# How soon a peer that has answered LATER is tried again.
RETRY_US: Final = 10 * SECOND
# The peer tables are searched for changes no more often than this.
SCAN_US: Final = 100 * MS
KEYS_AT_ONCE: Final = 100


class _Partner:
    """A peer that we exchange parcels with, and the keys that we have yet to offer it."""

    def __init__(self, transfer: Transfer) -> None:
        self.transfer = transfer
        self.name = transfer.member.name
        # The parcels that are meant for this peer, and the copies that it might carry. A queue is
        # filled again when it is empty and has been marked as stale.
        self.direct: deque[bytes] = deque()
        self.copies: deque[bytes] = deque()
        self.direct_stale = True
        self.copies_stale = True
        self.has_spool = True


class ParcelRouter:
    def __init__(self, spool: Spool, tables: Sequence[PeerTable], now: int) -> None:
        self._spool = spool
        self._tables = tables
        self._partners: dict[PeerView, _Partner] = {}
        # The partners that may have something to send, in the order of their turns.
        self._active: dict[_Partner, None] = {}
        # The names of the nodes that can be reached now.
        self._present: set[str] = set()
        # The parcels that a carrier might be given, and who has had each in this round.
        self._to_spread: dict[bytes, None] = {}
        self._carriers: dict[bytes, set[str]] = {}
        self._peers_changed = True
        self._scan_us = LONG_AGO
        self._sent_us = LONG_AGO
        self._step_us = NEVER
        self._round_us = now
        for table in tables:
            table.env.subscribe(self)

    def take_notice(self, notice: Notice) -> None:
        if isinstance(notice, PathsChanged):
            self._peers_changed = True

    def next_deadline_us(self) -> int:
        return min(
            self._step_us,
            self._spool.deadline_us,
            self._scan_us if self._peers_changed else NEVER,
            self._round_us if self._spool.outgoing else NEVER,
        )

    def flush(self, now: int) -> None:
        if now >= self._spool.deadline_us:
            self._spool.expire(now)
        if now >= self._scan_us and self._peers_changed:
            self._scan(now)
        if now >= self._round_us:
            self._round_us = now + ROUND_US
            self._carriers.clear()
            self._to_spread = {key: None for keys in self._spool.outgoing.values() for key in keys}
            for partner in self._partners.values():
                partner.direct_stale = partner.copies_stale = True
                self._wake(partner)
        if now >= self._step_us:
            self._step(now)

    def receive(
        self,
        now: int,
        table: PeerTable,
        peer: PeerView,
        step: parcel.Step,
        message: InternalMessage,
    ) -> None:
        partner = self._partner(table, peer)
        transfer = partner.transfer
        if not isinstance(step, Answer):
            if transfer.receive_step(step, message):
                self._wake(partner)
            return
        verdict = transfer.receive_answer(now, step)
        if verdict is not None and transfer.outgoing is not None:
            self._settle(now, partner, transfer.outgoing, verdict)
        self._wake(partner)

    def on_answer_written(self, written: AnswerWritten) -> None:
        written.transfer.set_answer(written.answer)
        partner = self._partners.get(written.transfer.peer)
        if partner is not None and partner.transfer is written.transfer:
            self._wake(partner)

    def on_record_written(self, key: bytes, record: Record, first_to: str) -> None:
        """A record is ready to leave. If its recipient is away, `first_to` is to carry it."""
        recipient = record.label.recipient
        for partner in self._partners.values():
            if partner.name == recipient:
                partner.direct_stale = True
                self._wake(partner)
            elif partner.name == first_to and recipient not in self._present:
                partner.direct.append(key)
                self._carriers[key] = {first_to}
        if recipient not in self._present:
            self._spread({key: None})

    # Who is there

    def _scan(self, now: int) -> None:
        self._scan_us, self._peers_changed = now + SCAN_US, False
        partners = [
            self._partner(table, peer)
            for table in self._tables
            for peer in table.views.values()
            if peer.joined
        ]
        current = set(partners)
        for gone in [each for each in self._partners.values() if each not in current]:
            self._drop(gone)
        before = self._present
        self._present = {each.name for each in partners if each.transfer.peer.reachable}
        for partner in partners:
            if partner.name in self._present and partner.name not in before:
                self._wake(partner)
        for name in sorted(before - self._present):
            if keys := self._spool.outgoing.get(name):
                self._spread(keys)

    def _partner(self, table: PeerTable, peer: PeerView) -> _Partner:
        partner = self._partners.get(peer)
        if partner is None or not partner.transfer.is_current():
            if partner is not None:
                self._drop(partner)
            partner = self._partners[peer] = _Partner(Transfer(self._spool, table, peer))
            self._spool.contacts.learn(peer.member, live=True)
            self._wake(partner)
        return partner

    def _drop(self, partner: _Partner) -> None:
        del self._partners[partner.transfer.peer]
        self._active.pop(partner, None)
        if partner.transfer.outgoing is not None:
            self._take_back(partner, partner.transfer.outgoing.key)

    def _wake(self, partner: _Partner) -> None:
        self._active[partner] = None
        self._step_us = min(self._step_us, self._sent_us + STEP_US)

    def _spread(self, keys: dict[bytes, None]) -> None:
        """Look for carriers for these parcels."""
        records = self._spool.store.records
        if len(self._to_spread) + len(self._carriers) > 4 * len(records) + 64:
            self._to_spread = {key: None for key in self._to_spread if key in records}
            self._carriers = {key: had for key, had in self._carriers.items() if key in records}
        self._to_spread.update(keys)
        for partner in self._partners.values():
            partner.copies_stale = True
            self._wake(partner)

    # What goes next

    def _step(self, now: int) -> None:
        """Send one step at most."""
        self._step_us = NEVER
        for partner in list(self._active):
            del self._active[partner]
            due_us = self._serve(now, partner)
            if due_us != NEVER or partner.transfer.answer is not None:
                self._active[partner] = None
            if due_us <= now:
                self._sent_us, self._step_us = now, now + STEP_US
                return
            self._step_us = min(self._step_us, due_us)

    def _serve(self, now: int, partner: _Partner) -> int:
        """Return `now` if some work was done, or else the time at which to look again."""
        transfer = partner.transfer
        outgoing = transfer.outgoing
        if transfer.answer is not None:
            transfer.send_answer(now)
            return now
        if now < transfer.due_us:
            return transfer.due_us
        if transfer.awaiting and outgoing is not None:
            self._spool.counters["spool_unanswered"] += 1
            self._settle(now, partner, outgoing, Verdict.LATER)
            return transfer.due_us
        if outgoing is None and not self._refill(partner):
            return NEVER
        if not transfer.peer.reachable or transfer.is_metered():
            return now + SCAN_US
        if outgoing is None:
            outgoing = self._choose(now, partner)
            if outgoing is None:
                return now
            transfer.begin(outgoing)
        transfer.send_next(now, outgoing)
        return now

    def _refill(self, partner: _Partner) -> bool:
        """Return whether there are keys to look at for this partner."""
        if not partner.has_spool:
            return False
        if partner.direct_stale and not partner.direct:
            partner.direct = deque(self._spool.outgoing.get(partner.name, {}))
            partner.direct_stale = False
        if partner.copies_stale and not partner.copies:
            partner.copies, partner.copies_stale = deque(self._to_spread), False
        return bool(partner.direct or partner.copies)

    def _choose(self, now: int, partner: _Partner) -> OutgoingParcel | None:
        store = self._spool.store
        queue = partner.direct or partner.copies
        for _ in range(min(len(queue), KEYS_AT_ONCE)):
            key = queue.popleft()
            record = store.records.get(key)
            if record is None or store.clock_ms(now) >= record.expires_ms:
                self._to_spread.pop(key, None)
            elif queue is partner.direct or self._may_carry(partner, key, record):
                packed = self._spool.pack(record)
                if packed is not None:
                    return OutgoingParcel(key, record.born_ms, *packed)
        return None

    def _may_carry(self, partner: _Partner, key: bytes, record: Record) -> bool:
        label, carriers = record.label, self._carriers.get(key, set())
        own = label.sender == self._spool.name
        if (
            label.recipient in self._present
            or len(carriers) >= COPIES_MAX
            or not (own or label.between_trains)
        ):
            self._to_spread.pop(key, None)
            return False
        if partner.name in carriers or partner.name in (label.sender, label.recipient):
            return False
        if not (label.between_trains if partner.transfer.member.role is Role.WAYSIDE else own):
            return False
        if partner.transfer.member.role is self._tables[0].env.identity.member.role is Role.WAYSIDE:
            return False  # two waysides would hand it back and forth
        # The copy counts from now and not from its arrival, or else every partner would get one.
        self._carriers[key] = carriers | {partner.name}
        return True

    def _settle(
        self, now: int, partner: _Partner, outgoing: OutgoingParcel, verdict: Verdict
    ) -> None:
        partner.transfer.end()
        label, spool = outgoing.label, self._spool
        own, direct = label.sender == spool.name, label.recipient == partner.name
        if verdict is Verdict.HELD:
            if direct or not own:
                spool.passed_on(outgoing.key)
            return
        self._take_back(partner, outgoing.key)
        if verdict is Verdict.NO_SPOOL:
            partner.has_spool = False
            if direct:
                spool.alarm("peer-without-spool", partner.name)
        elif verdict is Verdict.REFUSED and direct and not own:
            spool.passed_on(outgoing.key)  # our copy is useless, and only its sender can seal anew
        elif verdict is Verdict.LATER:
            partner.direct.clear()
            partner.copies.clear()
            partner.direct_stale = partner.copies_stale = True
            partner.transfer.rest_until(now + RETRY_US)

    def _take_back(self, partner: _Partner, key: bytes) -> None:
        """A copy that the partner did not take does not count against the limit."""
        carriers = self._carriers.get(key, set())
        if partner.name in carriers:
            carriers.remove(partner.name)
            if key not in self._to_spread:
                self._spread({key: None})
