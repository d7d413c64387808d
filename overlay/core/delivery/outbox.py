"""The sending half of delivery: what a peer has not acknowledged, whatever the path."""

from bisect import bisect_right
from itertools import groupby

from msgspec import Struct

from overlay.core.context import Context
from overlay.core.delivery.backpressure import Pace
from overlay.core.delivery.inbox import MESSAGE_COST_BYTES
from overlay.core.events import MessageExpired
from overlay.core.settings import OWN
from overlay.core.units import MS, NEVER
from overlay.core.wire import frames as wire

OUTBOX_BYTES_MAX = 1 << 20
# Expiry is a scan, so it runs no more often than this.
EXPIRY_INTERVAL_US = 10 * MS


class Outgoing(Struct, eq=False, gc=False):
    """One piece of a message, or a bundle of whole ones. Every lane that carries it holds it."""

    number: int
    place: int
    total: int
    body: bytes
    flags: int
    payloads: list[bytes]  # whole, for the event if they expire
    service: str
    created_us: int
    lifetime_ms: int
    expires_us: int
    sent: bool = False
    done: bool = False
    losses: int = 0
    backlog_bytes: int = 0  # in a message's last piece: what had to arrive for it to arrive
    queued_us: int = 0  # and since when

    def __repr__(self) -> str:
        return f"<Outgoing {self.number}>"


class Outbox:
    def __init__(self, context: Context, peer: str) -> None:
        self._context = context
        self._peer = peer
        self.pieces: dict[int, Outgoing] = {}
        self.bytes = 0
        # Bytes that no path has taken yet: of whole messages, and of fragments.
        self.unsent_bytes = [0, 0]
        self._open_bytes = [0, 0]  # likewise, of all that is unacknowledged
        self._pace = Pace()
        self._acked_us = 0
        self._timed: Outgoing | None = None
        self.body_bytes = wire.DATAGRAM_BYTES_MAX
        self.fit(context.settings.frame_bytes)
        self._flags = wire.PIECE_ORDERED if context.settings.in_order else 0
        self.deadline_us = NEVER
        self._next = 0
        self.floor = 0
        # The peer waits for a number below this that will never come, until we send our floor.
        self._abandoned = 0
        self.floor_owed = False

    def add(
        self, now: int, payloads: list[bytes], lifetime_ms: int, service: str
    ) -> list[Outgoing]:
        """One message of any size, or a bundle of several that fits a frame."""
        flags, data, step = self._flags, payloads[0], self.body_bytes
        if len(payloads) > 1:
            flags, data = flags | wire.PIECE_BUNDLE, wire.encode_bundle(payloads)
            step = wire.DATAGRAM_BYTES_MAX
            self.bytes += MESSAGE_COST_BYTES * (len(payloads) - 1)
        if service:
            flags, data = flags | wire.PIECE_SERVICE, wire.encode_target(service) + data
        size, expires_us = len(data), now + lifetime_ms * MS
        bodies = [data] if size <= step else _cut(data, step)
        total, number, added = len(bodies), self._next, []
        for place, body in enumerate(bodies):
            piece = self.pieces[number] = Outgoing(
                number, place, total, body, flags, payloads, service, now, lifetime_ms, expires_us
            )
            added.append(piece)
            number += 1
        self._next = number
        self.bytes += size + MESSAGE_COST_BYTES * total
        kind, wire_bytes = total > 1, size + wire.PIECE_BYTES * total
        self.unsent_bytes[kind] += wire_bytes
        piece.backlog_bytes = self._open_bytes[kind] = self._open_bytes[kind] + wire_bytes
        # `now` is when `send` was called. If that had to wait, an acknowledgement ended the wait.
        piece.queued_us = now if now > self._acked_us else self._acked_us
        if expires_us < self.deadline_us:
            self.deadline_us = expires_us
        return added

    def spare_bytes(self, lifetime_ms: int) -> int:
        """How much more in whole messages would arrive in good time."""
        return self._pace.backlog_bytes_max(lifetime_ms) - self._open_bytes[0]

    def keeps_pace(self, payload_bytes: int, lifetime_ms: int) -> bool:
        """Whether one more message would arrive in good time. Whole ones overtake fragments."""
        wholes_bytes, fragments_bytes = self._open_bytes
        # The message itself counts less than in full, or a small backlog could never grow.
        if payload_bytes <= self.body_bytes:
            return not wholes_bytes or self._pace.admits(wholes_bytes, lifetime_ms)
        backlog_bytes = wholes_bytes + fragments_bytes + payload_bytes // 2
        return not fragments_bytes or self._pace.admits(backlog_bytes, lifetime_ms)

    def fit(self, frame_bytes: int) -> None:
        """Cut later messages so that a piece fits a frame of this size."""
        body_bytes = frame_bytes - wire.SEALED_BYTES - wire.RIDER_BYTES - wire.PIECE_BYTES
        self.body_bytes = min(self.body_bytes, body_bytes)

    def mark_sent(self, piece: Outgoing) -> None:
        piece.sent = True
        self.unsent_bytes[piece.total > 1] -= len(piece.body) + wire.PIECE_BYTES

    def acknowledge(self, now: int, ack: wire.Ack, round_trip_us: int) -> None:
        pieces = self.pieces
        if ack.floor >= self._abandoned:
            self.floor_owed = False
        if not pieces:
            return
        end = ack.floor if ack.floor < self._next else self._next
        numbers = range(self.floor, end) if end - self.floor <= len(pieces) else list(pieces)
        for number in numbers:
            if number < end and (piece := pieces.get(number)):
                self._finish(piece)
        if ack.ranges:
            for piece in self._within(ack):
                self._finish(piece)
        if timed := self._timed:
            self._timed, self._acked_us, taken_us = None, now, now - timed.queued_us
            self._pace.note(timed.backlog_bytes, taken_us, timed.lifetime_ms)
            self._pace.note_round_trip(round_trip_us, drained=not pieces)
        self._settle()

    def expire(self, now: int) -> None:
        self._give_up([p for p in self.pieces.values() if p.expires_us <= now], "lifetime")
        if self.pieces:
            soonest_us = min(piece.expires_us for piece in self.pieces.values())
            self.deadline_us = max(soonest_us, now + EXPIRY_INTERVAL_US)

    def restart(self) -> None:
        """The peer has lost its memory. It may have had what we sent, so that is not resent."""
        for message in _messages(list(self.pieces.values())):
            if len(message) < message[0].total or any(piece.sent for piece in message):
                self._give_up(message, "unconfirmed")
        self._abandoned = max(self._abandoned, self.floor)
        self.floor_owed = self._abandoned > 0

    def close(self) -> None:
        self._give_up(list(self.pieces.values()), "unconfirmed")

    def withdraw(self, service: str) -> None:
        """Give up messages of the overlay's own, which a newer one makes needless."""
        if pieces := [piece for piece in self.pieces.values() if piece.service == service]:
            self._give_up(pieces, "")

    def messages(self) -> int:
        return sum({p.number - p.place: len(p.payloads) for p in self.pieces.values()}.values())

    def _within(self, ack: wire.Ack) -> list[Outgoing]:
        starts = [start for start, _ in ack.ranges]
        found = []
        for number, piece in self.pieces.items():
            if number >= ack.ranges[-1][1]:
                break
            at = bisect_right(starts, number)
            if at and number < ack.ranges[at - 1][1]:
                found.append(piece)
        return found

    def _give_up(self, pieces: list[Outgoing], reason: str) -> None:
        for message in _messages(pieces):
            for piece in message:
                self._finish(piece)
            self._abandoned = max(self._abandoned, message[-1].number + 1)
            self.floor_owed = True
            for payload in () if message[0].service.startswith(OWN) else message[0].payloads:
                self._context.counters["messages_expired"] += 1
                self._context.events.append(MessageExpired(self._peer, payload, reason))
                self._pace.forget()
        self._timed = None
        self._settle()

    def _finish(self, piece: Outgoing) -> None:
        if not piece.sent:
            self.mark_sent(piece)
        piece.done = True
        self._open_bytes[piece.total > 1] -= len(piece.body) + wire.PIECE_BYTES
        if piece.backlog_bytes:
            self._timed = piece
        self.bytes -= len(piece.body) + MESSAGE_COST_BYTES * len(piece.payloads)
        del self.pieces[piece.number]

    def _settle(self) -> None:
        if not self.pieces:
            self.floor, self.deadline_us = self._next, NEVER
        while self.floor < self._next and self.floor not in self.pieces:
            self.floor += 1


def _cut(data: bytes, step: int) -> list[bytes]:
    return [data[start : start + step] for start in range(0, len(data), step)]


def _messages(pieces: list[Outgoing]) -> list[list[Outgoing]]:
    return [list(group) for _, group in groupby(pieces, lambda p: p.number - p.place)]
