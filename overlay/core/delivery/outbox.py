"""The sending half of delivery: all that a peer has not acknowledged, whichever path carries it."""

from bisect import bisect_right
from typing import Final

from overlay.core.context import Environment
from overlay.core.delivery.backpressure import Backpressure
from overlay.core.delivery.inbox import MESSAGE_COST_BYTES
from overlay.core.events import MessageExpired
from overlay.core.settings import INTERNAL
from overlay.core.timers import EXPIRY, Timers
from overlay.core.units import MS, NEVER
from overlay.core.wire import frames, structs

OUTBOX_BYTES_MAX: Final = 1 << 20
# Finding the expired messages takes a scan, so it is done no more often than this.
EXPIRY_INTERVAL_US: Final = 10 * MS


class Outgoing:
    """A whole message, a fragment of one, or a bundle of several.

    Every path that carries the piece holds this one object, and so sees when it is `done`.
    """

    def __init__(
        self,
        number: int,
        index: int,
        total: int,
        body: bytes,
        flags: int,
        payloads: list[bytes],
        service: str,
        created_us: int,
        lifetime_ms: int,
    ) -> None:
        self.number = number
        self.index = index
        self.total = total
        self.body = body
        self.flags = flags
        # The messages in full, for the event that reports them if they expire.
        self.payloads = payloads
        self.service = service
        self.created_us = created_us
        self.lifetime_ms = lifetime_ms
        self.expires_us = created_us + lifetime_ms * MS
        self.record_bytes = len(body) + (frames.PIECE_BYTES if total > 1 else frames.WHOLE_BYTES)
        self.sent = False
        self.done = False
        self._losses = 0
        # Set in the last piece of a message, to measure the link's rate: the bytes that were
        # unacknowledged when it was queued, itself included, and the time of that.
        self.backlog_bytes = 0
        self.queued_us = 0

    def count_loss(self) -> int:
        self._losses += 1
        return self._losses


class Outbox:
    def __init__(self, env: Environment, timers: Timers, peer: str) -> None:
        self._env = env
        self._due = timers.due
        self._peer = peer
        self.pieces: dict[int, Outgoing] = {}
        self.held_bytes = 0
        # Each of these has two entries, one for whole messages and one for fragments. The first
        # counts the bytes that no path has sent yet, and the second all that are unacknowledged.
        self.unsent_bytes = [0, 0]
        self._unacked_bytes = [0, 0]
        self._backpressure = Backpressure()
        self._acked_us = 0
        self._last_finished: Outgoing | None = None
        # The most of a message that one piece holds.
        self.body_bytes = frames.DATAGRAM_BYTES_MAX
        self.fit(env.settings.frame_bytes)
        self._flags = frames.PIECE_ORDERED if env.settings.in_order else 0
        self._next = 0
        # The lowest number that is still open.
        self.floor = 0
        # We have given up a number below this one. The peer would wait for it for ever, so every
        # frame carries our floor until the peer's cumulative ack has passed it.
        self._abandoned = 0
        self.floor_owed = False

    def add(
        self, now: int, payloads: list[bytes], lifetime_ms: int, service: str
    ) -> list[Outgoing]:
        """Take one message of any size, or a bundle of several that fits a frame."""
        flags, data, step = self._flags, payloads[0], self.body_bytes
        if len(payloads) > 1:
            flags, data = flags | frames.PIECE_BUNDLE, structs.encode(payloads)
            step = frames.DATAGRAM_BYTES_MAX
            self.held_bytes += MESSAGE_COST_BYTES * (len(payloads) - 1)
        if service:
            flags, data = flags | frames.PIECE_SERVICE, frames.encode_target(service) + data
        size = len(data)
        bodies = [data] if size <= step else _cut(data, step)
        total, first = len(bodies), self._next
        added: list[Outgoing] = []
        for index, body in enumerate(bodies):
            piece = self.pieces[first + index] = Outgoing(
                first + index, index, total, body, flags, payloads, service, now, lifetime_ms
            )
            added.append(piece)
        self._next = first + total
        self.held_bytes += size + MESSAGE_COST_BYTES * total
        fragmented, wire_bytes = total > 1, size + frames.PIECE_BYTES * total
        self.unsent_bytes[fragmented] += wire_bytes
        self._unacked_bytes[fragmented] += wire_bytes
        piece.backlog_bytes = self._unacked_bytes[fragmented]
        # `now` is when `send` was called. If it had to wait, then the last ack ended that wait.
        piece.queued_us = now if now > self._acked_us else self._acked_us
        if piece.expires_us < self._due[EXPIRY]:
            self._due[EXPIRY] = piece.expires_us
        return added

    def spare_bytes(self, lifetime_ms: int) -> int:
        """How many more bytes of whole messages would arrive in good time."""
        return self._backpressure.backlog_bytes_max(lifetime_ms) - self._unacked_bytes[0]

    def keeps_pace(self, payload_bytes: int, lifetime_ms: int) -> bool:
        """Whether one more message would arrive in good time. Whole ones overtake fragments."""
        wholes_bytes, fragments_bytes = self._unacked_bytes[0], self._unacked_bytes[1]
        # The new message counts for less than its size, or else a small backlog could never grow.
        if payload_bytes <= self.body_bytes:
            return not wholes_bytes or self._backpressure.admits(wholes_bytes, lifetime_ms)
        backlog_bytes = wholes_bytes + fragments_bytes + payload_bytes // 2
        return not fragments_bytes or self._backpressure.admits(backlog_bytes, lifetime_ms)

    def fit(self, frame_bytes: int) -> None:
        """From now on, cut messages so that each piece fits a frame of this size."""
        overhead_bytes = frames.SEALED_BYTES + frames.PIGGYBACK_BYTES + frames.PIECE_BYTES
        self.body_bytes = min(self.body_bytes, frame_bytes - overhead_bytes)

    def encode(self, piece: Outgoing, stamp_us: int) -> bytes:
        """Return the record of a piece that is about to leave in the frame with this stamp."""
        if not piece.sent:
            self._mark_sent(piece)
        return frames.encode_piece(
            piece.number,
            stamp_us - piece.created_us,
            piece.lifetime_ms,
            piece.flags,
            piece.index,
            piece.total,
            piece.body,
        )

    def acknowledge(self, now: int, ack: frames.Ack, round_trip_us: int) -> None:
        pieces = self.pieces
        if ack.cumulative >= self._abandoned:
            self.floor_owed = False
        if not pieces:
            return
        end = ack.cumulative if ack.cumulative < self._next else self._next
        numbers = range(self.floor, end) if end - self.floor <= len(pieces) else list(pieces)
        for number in numbers:
            if number < end and (piece := pieces.get(number)):
                self._finish(piece)
        if ack.ranges:
            for selected in self._selectively_acked(ack):
                self._finish(selected)
        last = self._last_finished
        if last is not None:
            self._last_finished, self._acked_us = None, now
            self._backpressure.note(last.backlog_bytes, now - last.queued_us, last.lifetime_ms)
            self._backpressure.note_round_trip(round_trip_us, drained=not pieces)
        self._raise_floor()

    def expire(self, now: int) -> None:
        self._give_up([p for p in self.pieces.values() if p.expires_us <= now], "lifetime")
        if self.pieces:
            soonest_us = min(piece.expires_us for piece in self.pieces.values())
            self._due[EXPIRY] = max(soonest_us, now + EXPIRY_INTERVAL_US)

    def restart(self) -> None:
        """The peer has lost its state. It may have read what we sent, so that is not resent."""
        for message in _by_message(list(self.pieces.values())):
            if len(message) < message[0].total or any(piece.sent for piece in message):
                self._give_up(message, "unconfirmed")
        self._abandoned = max(self._abandoned, self.floor)
        self.floor_owed = self._abandoned > 0

    def close(self) -> None:
        self._give_up(list(self.pieces.values()), "unconfirmed")

    def withdraw(self, service: str) -> None:
        """Give up the messages of an internal service, because a newer one replaces them."""
        if pieces := [piece for piece in self.pieces.values() if piece.service == service]:
            self._give_up(pieces, "")

    def message_count(self) -> int:
        return sum({p.number - p.index: len(p.payloads) for p in self.pieces.values()}.values())

    def _selectively_acked(self, ack: frames.Ack) -> list[Outgoing]:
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
        for message in _by_message(pieces):
            for piece in message:
                self._finish(piece)
            self._abandoned = max(self._abandoned, message[-1].number + 1)
            self.floor_owed = True
            if message[0].service.startswith(INTERNAL):
                continue
            for payload in message[0].payloads:
                self._env.counters["messages_expired"] += 1
                self._env.emit(MessageExpired(self._peer, payload, reason))
                self._backpressure.forget()
        self._last_finished = None
        self._raise_floor()

    def _mark_sent(self, piece: Outgoing) -> None:
        piece.sent = True
        self.unsent_bytes[piece.total > 1] -= len(piece.body) + frames.PIECE_BYTES

    def _finish(self, piece: Outgoing) -> None:
        if not piece.sent:
            self._mark_sent(piece)
        piece.done = True
        self._unacked_bytes[piece.total > 1] -= len(piece.body) + frames.PIECE_BYTES
        if piece.backlog_bytes:
            self._last_finished = piece
        self.held_bytes -= len(piece.body) + MESSAGE_COST_BYTES * len(piece.payloads)
        del self.pieces[piece.number]

    def _raise_floor(self) -> None:
        if not self.pieces:
            self.floor, self._due[EXPIRY] = self._next, NEVER
        while self.floor < self._next and self.floor not in self.pieces:
            self.floor += 1


def _cut(data: bytes, step: int) -> list[bytes]:
    return [data[start : start + step] for start in range(0, len(data), step)]


def _by_message(pieces: list[Outgoing]) -> list[list[Outgoing]]:
    messages: dict[int, list[Outgoing]] = {}
    for piece in pieces:
        messages.setdefault(piece.number - piece.index, []).append(piece)
    return list(messages.values())
