"""Follows each confirmed send and each request of this node until it has a verdict."""

import heapq
from collections import Counter
from typing import Final

from overlay.core.context import Verdict
from overlay.core.delivery.age import widen
from overlay.core.delivery.flow import Outgoing
from overlay.core.delivery.outbox import OUTBOX_BYTES_MAX
from overlay.core.events import Message, Outcome
from overlay.core.notices import (
    InternalMessage,
    MessageRead,
    MessageSettled,
    Notice,
    PeerForgotten,
    ReplyArrived,
)
from overlay.core.observer import Observer
from overlay.core.outcomes.receipts import REPORT_LIFETIME_MS, REPORTS_MAX, Receipts
from overlay.core.peer.table import PeerTable
from overlay.core.services import OUTCOMES_SERVICE
from overlay.core.settings import INTERNAL
from overlay.core.snapshot import saved
from overlay.core.units import MS, NEVER, SECOND
from overlay.core.wire import frames
from overlay.core.wire.structs import Rejected

_OUTCOMES: Final = {
    frames.REPORT_READ: Outcome.READ,
    frames.REPORT_DROPPED: Outcome.DROPPED,
    frames.REPORT_UNKNOWN: Outcome.UNKNOWN,
}
# A peer has room for a report on each of so many, and on as many that have been forgotten.
PENDING_MAX: Final = REPORTS_MAX // 2
# Past PENDING_BUSY for a peer, only a service with few may add more, so that none holds up another.
PENDING_BUSY: Final = 1500
PENDING_FEW: Final = 32
# A session between two trains ends when it is idle, so a long wait sends a report of no kind.
KEEPALIVE_US: Final = 20 * SECOND
_KEEPALIVE: Final = frames.encode_report(0xFF, 0)


class _Pending:
    def __init__(
        self, peer: str, family: str, piece: Outgoing, is_request: bool, due_us: int
    ) -> None:
        self.peer = peer
        self.family = family
        self.piece = piece
        self.is_request = is_request
        self.due_us = due_us
        # Whether the peer has been asked what became of it.
        self.asked = False


class OutcomeTracker:
    def __init__(self, table: PeerTable, observer: Observer | None) -> None:
        self._table = table
        self._env = table.env
        self._observer = observer
        self._receipts = Receipts(table)
        self._last_ticket = 0
        self._pending: dict[int, _Pending] = {}
        self._pending_count: Counter[str] = Counter()
        self._family_count: Counter[tuple[str, str]] = Counter()
        # A heap of times and tickets. The entries of tickets that are settled are left in it.
        self._timers: list[tuple[int, int]] = []
        self.deadline_us = NEVER
        # What `catch_up` has yet to act on, in order.
        self.news: list[Notice] = []
        table.env.subscribe(self)

    def take_notice(self, notice: Notice) -> None:
        if isinstance(notice, InternalMessage):
            if notice.service == OUTCOMES_SERVICE:
                self.news.append(notice)
        elif isinstance(notice, (MessageRead, MessageSettled, PeerForgotten, ReplyArrived)):
            self.news.append(notice)

    def new_ticket(self) -> int:
        """Tickets start at random, so that none of an earlier process can be taken for ours."""
        if not self._last_ticket:
            self._last_ticket = int.from_bytes(self._env.random_bytes(7))
        self._last_ticket += 1
        return self._last_ticket

    def has_room(self, peer: str, service: str) -> bool:
        count = self._pending_count[peer]
        if count < PENDING_BUSY:
            return True
        family = self._env.services.family(service)
        return count < PENDING_MAX and self._family_count[peer, family] < PENDING_FEW

    def awaits_verdict(self, peer: str) -> bool:
        return peer in self._pending_count

    def follow(
        self, now: int, ticket: int, peer: str, piece: Outgoing, answer_by_us: int | None
    ) -> None:
        """Follow a message. It is a request if there is a time by which it must be answered."""
        due_us = piece.expires_us if answer_by_us is None else answer_by_us
        family = self._env.services.family(piece.service)
        self._pending[ticket] = _Pending(peer, family, piece, answer_by_us is not None, due_us)
        self._family_count[peer, family] += 1
        self._pending_count[peer] += 1
        self._set_timer(min(due_us, now + KEEPALIVE_US), ticket)

    def forget(self, ticket: int) -> None:
        if (pending := self._pending.pop(ticket, None)) is not None:
            self._pending_count[pending.peer] -= 1
            if not self._pending_count[pending.peer]:
                del self._pending_count[pending.peer]
            key = pending.peer, pending.family
            self._family_count[key] -= 1
            if not self._family_count[key]:
                del self._family_count[key]

    def decide(
        self, ticket: int, outcome: Outcome, failure: str, answer: Message | None = None
    ) -> None:
        self.forget(ticket)
        self._env.output.add_verdict(Verdict(ticket, outcome, answer, failure))

    def catch_up(self, now: int) -> None:
        news, self.news = self.news, []
        for notice in news:
            if isinstance(notice, MessageRead):
                self._receipts.on_read(now, notice.sender, notice.ticket)
            elif isinstance(notice, MessageSettled):
                self._on_settled(now, notice)
            elif isinstance(notice, ReplyArrived):
                self._on_reply(now, notice)
            elif isinstance(notice, InternalMessage):
                self._on_report(now, notice)
            elif isinstance(notice, PeerForgotten):
                self._on_forgotten(notice.name)
        while self._timers and self._timers[0][0] <= now:
            self._on_due(now, heapq.heappop(self._timers)[1])
        if not self._pending:
            self._timers.clear()
        self.deadline_us = self._timers[0][0] if self._timers else NEVER

    def close(self, now: int) -> None:
        """Call it once the peer table has closed."""
        self.catch_up(now)
        self.relinquish()

    def relinquish(self) -> None:
        """Stop following the messages. If another process has them, they may yet be read."""
        for ticket in list(self._pending):
            self.decide(ticket, Outcome.UNKNOWN, "peer-left")
        self.deadline_us = NEVER

    def save(self) -> saved.Outcomes:
        """Our own tickets are not saved, since whoever waits for them ends with this process."""
        return self._receipts.save(self._last_ticket)

    def restore(self, state: saved.Outcomes) -> None:
        self._last_ticket = state.last_ticket
        self._receipts.restore(state)

    def _set_timer(self, due_us: int, ticket: int) -> None:
        if len(self._timers) > 2 * len(self._pending) + 64:
            self._timers = sorted([each for each in self._timers if each[1] in self._pending])
        heapq.heappush(self._timers, (due_us, ticket))
        self.deadline_us = min(self.deadline_us, due_us)

    def _on_settled(self, now: int, notice: MessageSettled) -> None:
        if notice.service == OUTCOMES_SERVICE:
            self._receipts.on_settled(now, notice.peer, notice.ticket, acked=notice.acked)
        if notice.service.startswith(INTERNAL):  # these have tickets of their own
            return
        pending = self._pending.get(notice.ticket)
        if pending is not None and not notice.acked and not pending.piece.may_have_arrived():
            self.decide(notice.ticket, Outcome.DROPPED, "dropped")

    def _on_reply(self, now: int, reply: ReplyArrived) -> None:
        pending = self._pending.get(reply.ticket)
        if pending is None or not pending.is_request or pending.peer != reply.sender:
            self._env.counters["replies_unawaited"] += 1
            return
        age_s = widen(now - reply.born_us) / SECOND
        answer = Message(reply.sender, reply.payload, reply.path, age_s, reply.service)
        self._env.counters["messages_delivered"] += 1
        self._env.services.counts_of(reply.service).on_delivered(len(reply.payload))
        if self._observer is not None:
            self._observer.read(now, answer)
        self.decide(reply.ticket, Outcome.READ, "", answer)

    def _on_report(self, now: int, message: InternalMessage) -> None:
        try:
            kind, ticket = frames.decode_report_untrusted(message.payload)
        except Rejected as rejected:
            self._env.counters[rejected.counter] += 1
            return
        pending = self._pending.get(ticket)
        if kind == frames.REPORT_QUESTION:
            self._receipts.on_question(now, message.sender, ticket)
        elif kind in _OUTCOMES and pending and pending.peer == message.sender:
            self.decide(ticket, _OUTCOMES[kind], "dropped" if pending.is_request else "")

    def _on_forgotten(self, peer: str) -> None:
        """A message that has not left yet is still sent to the peer's next incarnation."""
        self._receipts.forget(peer)
        for ticket, pending in list(self._pending.items()):
            if pending.peer == peer and pending.piece.may_have_arrived():
                self.decide(ticket, Outcome.UNKNOWN, "peer-left")

    def _on_due(self, now: int, ticket: int) -> None:
        pending = self._pending.get(ticket)
        if pending is None:
            return
        piece = pending.piece
        if now < pending.due_us:
            self._set_timer(min(pending.due_us, now + KEEPALIVE_US), ticket)
            self._tell(now, pending.peer, _KEEPALIVE)
        elif not piece.may_have_arrived():
            self._table.withdraw(pending.peer, piece)
            self.decide(ticket, Outcome.DROPPED, "dropped")
        elif pending.is_request or pending.asked:
            self.decide(ticket, Outcome.UNKNOWN, "timeout")
        else:
            pending.asked = True
            self._set_timer(now + REPORT_LIFETIME_MS * MS, ticket)
            self._tell(now, pending.peer, frames.encode_report(frames.REPORT_QUESTION, ticket))

    def _tell(self, now: int, name: str, report: bytes) -> None:
        peer = self._table.views.get(name)
        if peer is not None and peer.joined and peer.held_bytes < OUTBOX_BYTES_MAX:
            self._table.send_internal(now, name, OUTCOMES_SERVICE, report, REPORT_LIFETIME_MS)
