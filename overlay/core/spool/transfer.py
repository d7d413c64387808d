"""Hands parcels to one peer, and takes parcels from it.

A transfer is a series of steps: an offer, and then the parcel in chunks. Each step is one message,
and is answered before the next is sent.
"""

from collections.abc import Callable
from typing import Final

from overlay.core.notices import InternalMessage
from overlay.core.peer.table import PeerTable
from overlay.core.peer.view import PeerView
from overlay.core.services import SPOOL_SERVICE
from overlay.core.spool import parcel
from overlay.core.spool.parcel import Answer, Chunk, Label, Offer, Verdict
from overlay.core.spool.spool import Spool
from overlay.core.spool.store import Pending
from overlay.core.units import LONG_AGO, MS

STEP_LIFETIME_MS: Final = 5000
# Time for a step to arrive, for the peer's disk, and for the answer to come back.
ANSWER_US: Final = 3 * STEP_LIFETIME_MS * MS
# Steps have the priority of bulk, so a chunk delays nothing. It must arrive within a step's
# lifetime even on a thin link.
CHUNK_BYTES: Final = 4_000


class OutgoingParcel:
    def __init__(
        self, key: bytes, born_ms: int, label: Label, size: int, make: Callable[[], bytes]
    ) -> None:
        self.key = key
        self.born_ms = born_ms
        self.label = label
        self.size = size
        self.make = make
        # None until the peer has accepted the offer.
        self.sealed: bytes | None = None
        self.offset = 0


class _IncomingParcel:
    def __init__(self, offer: Offer, born_ms: int) -> None:
        self.offer = offer
        self.born_ms = born_ms
        self.turn = offer.turn
        self.data = bytearray()


class AnswerWritten(Pending):
    """A parcel is on our disk, so we may now tell the peer that we hold it."""

    def __init__(self, transfer: Transfer, answer: Answer) -> None:
        self.transfer = transfer
        self.answer = answer


def send_step(now: int, table: PeerTable, peer: PeerView, step: parcel.Step) -> None:
    table.send_internal(now, peer.name, SPOOL_SERVICE, parcel.encode(step), STEP_LIFETIME_MS)


class Transfer:
    """It lasts for as long as the peer keeps its incarnation and its certificate."""

    def __init__(self, spool: Spool, table: PeerTable, peer: PeerView) -> None:
        self._spool = spool
        self._table = table
        self.peer = peer
        self.member = peer.member
        self._incarnation = peer.incarnation
        # Steps are numbered from a random start, so that a late answer to an earlier transfer
        # cannot pass for an answer to this one.
        self._turn = int.from_bytes(table.env.random_bytes(4))
        self.outgoing: OutgoingParcel | None = None
        self._incoming: _IncomingParcel | None = None
        # The answer that we have yet to send, and whether we are waiting for one ourselves.
        self.answer: Answer | None = None
        self.awaiting = False
        # When we stop waiting for that answer, or else the earliest time for our next step.
        self.due_us = LONG_AGO

    def is_current(self) -> bool:
        return self._incarnation == self.peer.incarnation and self.member == self.peer.member

    def is_metered(self) -> bool:
        return self._table.is_metered(self.peer)

    # Handing a parcel over

    def begin(self, outgoing: OutgoingParcel) -> None:
        self.outgoing = outgoing

    def end(self) -> None:
        self.outgoing, self.awaiting = None, False

    def rest_until(self, until_us: int) -> None:
        self.due_us = until_us

    def send_next(self, now: int, outgoing: OutgoingParcel) -> None:
        self._turn += 1
        step: parcel.Step
        if outgoing.sealed is None:
            age_ms = max(self._spool.store.clock_ms(now) - outgoing.born_ms, 0)
            step = Offer(self._turn, outgoing.label, age_ms, outgoing.size)
        else:
            start = outgoing.offset
            outgoing.offset += CHUNK_BYTES
            step = Chunk(self._turn, outgoing.sealed[start : outgoing.offset])
        send_step(now, self._table, self.peer, step)
        self.awaiting, self.due_us = True, now + ANSWER_US

    def receive_answer(self, now: int, answer: Answer) -> Verdict | None:
        """Return the peer's verdict on the whole parcel, once there is one."""
        outgoing = self.outgoing
        if outgoing is None or not self.awaiting or answer.turn != self._turn:
            return None
        self.awaiting, self.due_us = False, now
        if answer.verdict is not Verdict.MORE:
            return answer.verdict
        if outgoing.offset >= outgoing.size:
            return Verdict.REFUSED  # it asks for more than there is
        if outgoing.sealed is None:
            outgoing.sealed = outgoing.make()
        return None

    # Taking a parcel

    def receive_step(self, step: Offer | Chunk, message: InternalMessage) -> bool:
        """Return whether the answer is ready. If it is not, it waits for the disk."""
        spool, giver, incoming = self._spool, self.peer.member, self._incoming
        if isinstance(step, Offer):
            incoming = _IncomingParcel(step, spool.store.clock_ms(message.born_us) - step.age_ms)
            verdict = spool.consider(step.label, step.size, giver)
        elif incoming is None or step.turn != incoming.turn + 1:
            verdict = Verdict.LATER
        else:
            incoming.turn, verdict = step.turn, Verdict.MORE
            incoming.data += step.data
            if len(incoming.data) > incoming.offer.size:
                verdict = Verdict.REFUSED
            elif len(incoming.data) == incoming.offer.size:
                label, sealed = incoming.offer.label, bytes(incoming.data)
                verdict = spool.accept(label, sealed, incoming.born_ms, giver, message.path)
        if verdict is Verdict.MORE and self.is_metered():
            verdict = Verdict.LATER
        self._incoming = incoming if verdict is Verdict.MORE else None
        if verdict is Verdict.HELD and not spool.store.failing:
            spool.store.after_write(AnswerWritten(self, Answer(step.turn, verdict)))
            return False
        self.set_answer(Answer(step.turn, verdict))
        return True

    def set_answer(self, answer: Answer) -> None:
        self.answer = answer

    def send_answer(self, now: int) -> None:
        if self.answer is not None and self.peer.joined:
            send_step(now, self._table, self.peer, self.answer)
        self.answer = None
