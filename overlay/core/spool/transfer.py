"""Hands parcels over to one peer, and takes that peer's: one frame, then its answer."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from overlay.core.delivery.inbox import Arrival
from overlay.core.peer.peer import Peer
from overlay.core.peer.table import Switchboard
from overlay.core.settings import Use
from overlay.core.spool import parcel
from overlay.core.spool.parcel import Answer, Chunk, Label, Offer, Verdict
from overlay.core.spool.spool import Spool
from overlay.core.units import LONG_AGO, MS

STEP_LIFETIME_MS = 5000
# For a step, the peer's disk, and the answer.
ANSWER_US = 3 * STEP_LIFETIME_MS * MS
# What a chunk's own encoding and the name of the service take of a piece.
CHUNK_OVERHEAD_BYTES = 32
# A poll may have to wait behind one chunk, so chunks are only as large as the link sends quickly.
# They grow on one quick round trip and shrink on several slow ones, since jitter only ever adds.
CHUNK_BYTES_MIN = 128
QUICK_US = 6 * MS
SLOW_US = 20 * MS
SLOW_CHUNKS = 8
# A path with more than this in flight is busy. Polls alone stay below it.
IDLE_FLIGHT_BYTES_MAX = 2000
# Relays cap what they carry, and drop polls and parcels alike at that cap.
ROUTED_PAUSE_US = 200 * MS


@dataclass(slots=True)
class Giving:
    key: bytes
    label: Label
    born_ms: int
    size: int
    make: Callable[[], bytes]
    sealed: bytes | None = field(default=None, repr=False)  # once the offer is accepted
    offset: int = 0


@dataclass(slots=True)
class _Taking:
    offer: Offer
    born_ms: int
    turn: int
    data: bytearray = field(default_factory=bytearray, repr=False)


def send_step(now: int, board: Switchboard, peer: Peer, step: parcel.Step) -> None:
    peer.send(now, parcel.encode(step), STEP_LIFETIME_MS, parcel.SERVICE)
    board.touched[peer] = None


class Link:
    def __init__(self, spool: Spool, board: Switchboard, peer: Peer, turn: int) -> None:
        self._spool = spool
        self._board = board
        self.peer = peer
        self.member = peer.member
        self.name = peer.member.name
        self.run = peer.remote_run
        self._turn = turn
        self._chunk_bytes, self._slow_chunks = CHUNK_BYTES_MIN, 0
        self.giving: Giving | None = None
        self._taking: _Taking | None = None
        self.answer: Answer | None = None
        self.awaiting = False
        # When to stop waiting for an answer, or else the earliest time for the next step.
        self.due_us = LONG_AGO
        # Keys to offer: what is meant for this peer, and copies for it to carry. Each queue is
        # drawn up again when it is empty and stale.
        self.direct: deque[bytes] = deque()
        self.copies: deque[bytes] = deque()
        self.direct_stale = self.copies_stale = True
        self.has_spool = True

    @property
    def idle(self) -> bool:
        """Whether a frame of ours would find nothing else waiting."""
        peer = self.peer
        if not peer.reachable or any(peer.outbox.unsent_bytes):
            return False
        for path in peer.paths.values():
            lane, haul = path.lane, path.haul
            flight_bytes = lane.flight_bytes + (haul.flight_bytes if haul else 0)
            busy = lane.late or flight_bytes > IDLE_FLIGHT_BYTES_MAX or (haul and haul.queue)
            if lane.loaded and busy:
                return False
        return True

    @property
    def metered(self) -> bool:
        """Whether a backup with a budget carries messages. That budget is for the polls."""
        loaded = {path.name for path in self.peer.paths.values() if path.lane.loaded}
        return any(
            path.budget_bytes is not None and path.use is not Use.PRIMARY and path.name in loaded
            for path in self._board.context.settings.paths
        )

    def send_answer(self, now: int) -> None:
        if self.answer and self.peer.session:
            send_step(now, self._board, self.peer, self.answer)
        self.answer = None

    def give(self, now: int, giving: Giving) -> None:
        self._turn += 1
        step: parcel.Step
        if giving.sealed is None:
            age_ms = max(self._spool.shelf.clock_ms(now) - giving.born_ms, 0)
            step = Offer(self._turn, giving.label, age_ms, giving.size)
        else:
            start = giving.offset
            room_bytes = self.peer.outbox.body_bytes - CHUNK_OVERHEAD_BYTES
            self._chunk_bytes = min(self._chunk_bytes, room_bytes)
            giving.offset += self._chunk_bytes
            step = Chunk(self._turn, giving.sealed[start : giving.offset])
        send_step(now, self._board, self.peer, step)
        self.awaiting, self.due_us = True, now + ANSWER_US

    def answered(self, now: int, answer: Answer) -> Verdict | None:
        """The verdict on the parcel, once there is one."""
        giving = self.giving
        if giving is None or not self.awaiting or answer.turn != self._turn:
            return None
        routed = any(path.routed and path.lane.loaded for path in self.peer.paths.values())
        self.awaiting, self.due_us = False, now + (ROUTED_PAUSE_US if routed else 0)
        if answer.verdict is not Verdict.MORE:
            return answer.verdict
        if giving.offset >= giving.size:
            return Verdict.REFUSED
        if giving.sealed is None:
            giving.sealed = giving.make()
        else:
            self._resize()
        return None

    def _resize(self) -> None:
        trips = [path.round_trip for path in self.peer.paths.values() if path.lane.loaded]
        extra_us = max((trip.latest_us - trip.least_us for trip in trips), default=0)
        self._slow_chunks = self._slow_chunks + 1 if extra_us > SLOW_US else 0
        if extra_us < QUICK_US:
            self._chunk_bytes *= 2
        elif self._slow_chunks >= SLOW_CHUNKS:
            self._chunk_bytes, self._slow_chunks = max(self._chunk_bytes // 2, CHUNK_BYTES_MIN), 0

    def take(self, step: Offer | Chunk, arrival: Arrival, wake: Callable[[], None]) -> None:
        """`wake` is called when there is an answer to send."""
        spool, giver, taking = self._spool, self.peer.member, self._taking
        if isinstance(step, Offer):
            taking = _Taking(step, spool.shelf.clock_ms(arrival.born_us) - step.age_ms, step.turn)
            verdict = spool.consider(step.label, step.size, giver)
        elif taking is None or step.turn != taking.turn + 1:
            verdict = Verdict.LATER
        else:
            taking.turn, verdict = step.turn, Verdict.MORE
            taking.data += step.data
            if len(taking.data) > taking.offer.size:
                verdict = Verdict.REFUSED
            elif len(taking.data) == taking.offer.size:
                label, sealed = taking.offer.label, bytes(taking.data)
                verdict = spool.accept(label, sealed, taking.born_ms, giver, arrival.path)
        if verdict is Verdict.MORE and self.metered:
            verdict = Verdict.LATER
        self._taking = taking if verdict is Verdict.MORE else None
        if verdict is Verdict.HELD and not spool.shelf.failing:
            spool.shelf.after_write(partial(self._answer, Answer(step.turn, verdict), wake))
        else:
            self._answer(Answer(step.turn, verdict), wake)

    def _answer(self, answer: Answer, wake: Callable[[], None]) -> None:
        self.answer = answer
        wake()
