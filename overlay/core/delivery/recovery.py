"""One path's share of delivery: what it sends next, how much at once, and what it sends again.

A frame is in flight until the peer echoes it or a later one. The frame with that echo also holds
the acknowledgements, so a piece that is still open by then was lost.
"""

import heapq
from collections import Counter, deque

from overlay.core.congestion.mtu import FrameSize
from overlay.core.congestion.rtt import RoundTrip
from overlay.core.delivery.inbox import MESSAGE_COST_BYTES
from overlay.core.delivery.outbox import OUTBOX_BYTES_MAX, Outbox, Outgoing
from overlay.core.settings import FRAME_BYTES_MIN
from overlay.core.units import LONG_AGO, MS, NEVER
from overlay.core.wire import frames as wire

# Whole messages get this much until the link shows a queue or loss, so that a rescue is one
# burst. Fragments start from the least, or a large message would fill a slow link's queue.
WINDOW_BYTES_INITIAL = 32_000
WINDOW_BYTES_MIN = 8_000
WINDOW_BYTES_MAX = 512_000
# Fragments leave this much of the window free, so that a poll never waits behind them.
WINDOW_BYTES_RESERVED = 3_000
QUEUE_DELAY_US_MAX = 25 * MS
# A piece lost more often is probably being refused, and is resent at growing intervals.
PROMPT_RESENDS = 3
RESEND_PAUSE_US = 5 * MS
RESENDS_PER_LIFETIME_MIN = 16
# So many echoes in a row that show messages lost, and none arrived, are no bad luck.
STARVED_ROUNDS = 8
QUEUE_PIECES_MAX = 2 * OUTBOX_BYTES_MAX // MESSAGE_COST_BYTES

# The stamp of its last frame, its bytes, the size of its largest frame, and its pieces.
_Flight = tuple[int, int, int, list[Outgoing]]


class Lane:
    def __init__(
        self, outbox: Outbox, round_trip: RoundTrip, size: FrameSize, counters: Counter[str]
    ) -> None:
        self._outbox = outbox
        self._round_trip = round_trip
        self._size = size
        self._counters = counters
        self.wholes: deque[Outgoing] = deque()
        self.fragments: deque[Outgoing] = deque()
        self.flights: deque[_Flight] = deque()
        self._paused: list[tuple[int, int, Outgoing]] = []
        self._probe: list[Outgoing] = []
        self._probed_us = LONG_AGO
        self._probe_interval_us = 0
        self.flight_bytes = 0
        self.window_bytes = WINDOW_BYTES_MIN
        self._cautious = False
        self.loaded = False
        # A frame has gone unanswered for a whole timeout, and nothing has been echoed since.
        self.late = False
        # A large frame is about to be resent, and its size may be why.
        self.in_doubt = False
        self._barren_rounds = self._barren_us = self._frames_lost = 0
        self.deadline_us = NEVER

    def load(self) -> None:
        """Start carrying, with all that is unacknowledged. This is the rescue in a switchover."""
        self.unload()
        self.loaded = True
        self.window_bytes, self._cautious = WINDOW_BYTES_MIN, False
        for piece in self._outbox.pieces.values():
            self.add(piece)

    def unload(self) -> None:
        for held in (self.wholes, self.fragments, self.flights, self._paused, self._probe):
            held.clear()
        self.loaded = self.late = self.in_doubt = False
        self.flight_bytes = self._probe_interval_us = self._barren_rounds = 0
        self.deadline_us = NEVER

    def add(self, piece: Outgoing) -> None:
        queue = self.fragments if piece.total > 1 else self.wholes
        if len(queue) >= QUEUE_PIECES_MAX:  # a faster path has delivered most of them
            open_pieces = [queued for queued in queue if not queued.done]
            queue.clear()
            queue.extend(open_pieces)
        queue.append(piece)

    def ready(self) -> bool:
        if self._probe or (self.wholes and self._admits_wholes()):
            return True
        return bool(self.fragments) and self._admits_fragments()

    def take(self, stamp_us: int, room_bytes: int, *, oversize: bool = False) -> bytes:
        """The records for the frame with this stamp. `oversize` takes one piece of any size."""
        if self._probe:
            queues = [deque(self._probe)]
        elif self.fragments and self._admits_fragments():
            queues = [self.wholes, self.fragments]
        else:
            queues = [self.wholes] if self._admits_wholes() else []
        taken: list[Outgoing] = []
        records = b""
        for queue in queues:
            while queue:
                piece = queue[0]
                if not piece.done and piece.expires_us > stamp_us:
                    head_bytes = wire.PIECE_BYTES if piece.total > 1 else wire.WHOLE_BYTES
                    fits = len(records) + len(piece.body) + head_bytes <= room_bytes
                    if not fits and (taken or not oversize):
                        break
                    taken.append(piece)
                    records += self._encode(piece, stamp_us)
                queue.popleft()
        if self._probe:
            self._probe = list(queues[0])
        if taken:
            size = len(records) + wire.SEALED_BYTES
            self.flights.append((stamp_us, size, size, taken))
            self.flight_bytes += size
            if len(self.flights) == 1:
                self._schedule()
        return records

    def sliced(self, stamp_us: int, frame_bytes: int) -> None:
        """What was just taken left in several frames, the last with this stamp."""
        _, size, _, pieces = self.flights.pop()
        self.flights.append((stamp_us, size, frame_bytes, pieces))

    def settle(self, now: int, echoed_us: int, frames_lost: int) -> None:
        """The peer has echoed the frame stamped `echoed_us`, with its acknowledgements.

        If its count of `frames_lost` stands still, what is open was refused, and the link is sound.
        """
        flights = self.flights
        if not flights or flights[0][0] > echoed_us:
            return
        sound, self._frames_lost = frames_lost == self._frames_lost, frames_lost
        limited = 2 * self.flight_bytes >= self.window_bytes
        arrived_bytes = lost_bytes = largest_arrived = largest_lost = 0
        lost: list[Outgoing] = []
        while flights and flights[0][0] <= echoed_us:
            stamp_us, size, frame_bytes, pieces = flights.popleft()
            self.flight_bytes -= size
            if missing := [piece for piece in pieces if not piece.done]:
                lost += missing
                lost_bytes += size
                largest_lost = 0 if sound else max(largest_lost, frame_bytes)
            elif pieces:  # a probe empties the frame that it repeats
                arrived_bytes += size
                if frame_bytes > largest_arrived:
                    largest_arrived = frame_bytes
        # What an echoed frame held has arrived, even if it was refused. A slice proves less.
        if sound or arrived_bytes or (stamp_us == echoed_us and size == frame_bytes):
            self._barren_rounds = 0
        elif lost:
            self._barren_us = self._barren_us if self._barren_rounds else now
            self._barren_rounds += 1
        for piece in reversed(lost):
            self._resend(now, piece)
        if lost or self._size.strikes:
            self._size.note(now, largest_arrived, largest_lost)
            self.in_doubt = largest_lost > max(largest_arrived, FRAME_BYTES_MIN) and self.ready()
        if limited:
            self._resize(arrived_bytes, lost_bytes)
        self._probe_interval_us = 0
        self._schedule()

    def starves(self, since_us: int) -> bool:
        """Whether Hellos have passed since then, but no message however it was cut."""
        starved = self._barren_rounds >= STARVED_ROUNDS and self._barren_us <= since_us
        if starved:
            self._barren_rounds = 0
        return starved

    def handle_timers(self, now: int, heartbeat_us: int, *, path_up: bool) -> bool:
        """True if the peer should be asked for an answer now."""
        while self._paused and self._paused[0][0] <= now:
            self._requeue(heapq.heappop(self._paused)[2])
        overdue = self._probe_due_us() <= now
        if overdue:
            self._start_probe(now, heartbeat_us)
            if not path_up:  # no echo will free the window
                self.flights = deque(f for f in self.flights if any(not p.done for p in f[3]))
                self.flight_bytes = sum(flight[1] for flight in self.flights)
        self._schedule()
        return overdue and path_up

    def _admits_wholes(self) -> bool:
        flight_bytes = self.flight_bytes
        return flight_bytes < self.window_bytes or (
            flight_bytes < WINDOW_BYTES_INITIAL and not self._cautious
        )

    def _admits_fragments(self) -> bool:
        return self.flight_bytes < self.window_bytes - WINDOW_BYTES_RESERVED

    def _encode(self, piece: Outgoing, stamp_us: int) -> bytes:
        if not piece.sent:
            self._outbox.mark_sent(piece)
        return wire.encode_piece(
            piece.number,
            stamp_us - piece.created_us,
            piece.lifetime_ms,
            piece.flags,
            piece.place,
            piece.total,
            piece.body,
        )

    def _start_probe(self, now: int, heartbeat_us: int) -> None:
        """Resend one frame only: if the link is merely slow, a whole window would choke it."""
        self.late = True
        timeout_us = self._round_trip.timeout_us
        ceiling_us = max(timeout_us, heartbeat_us)
        self._probe_interval_us = min(2 * self._probe_interval_us or timeout_us, ceiling_us)
        self._probed_us = now
        if self._probe:
            return
        for _, _, frame_bytes, pieces in self.flights:
            self._probe = [piece for piece in pieces if not piece.done]
            pieces.clear()
            if self._probe:
                self.in_doubt = frame_bytes > FRAME_BYTES_MIN
                self._counters["messages_resent"] += len(self._probe)
                return

    def _resend(self, now: int, piece: Outgoing) -> None:
        piece.losses += 1
        self._counters["messages_resent"] += 1
        if piece.losses <= PROMPT_RESENDS:
            self._requeue(piece)
            return
        pause_us = RESEND_PAUSE_US << min(piece.losses - PROMPT_RESENDS - 1, 8)
        pause_us = min(pause_us, piece.lifetime_ms * MS // RESENDS_PER_LIFETIME_MIN)
        heapq.heappush(self._paused, (now + pause_us, piece.number, piece))

    def _requeue(self, piece: Outgoing) -> None:
        (self.fragments if piece.total > 1 else self.wholes).appendleft(piece)

    def _resize(self, arrived_bytes: int, lost_bytes: int) -> None:
        """Follow delay before loss: a modem's deep queue makes messages stale long before full."""
        least_us = self._round_trip.least_us
        queueing = self._round_trip.latest_us - least_us > max(QUEUE_DELAY_US_MAX, least_us // 2)
        self._cautious = self._cautious or queueing or lost_bytes > 0
        if queueing:
            change = -(arrived_bytes + lost_bytes) // 2
        else:
            change = (arrived_bytes // 8 if self._cautious else arrived_bytes) - lost_bytes
        self.window_bytes = min(max(self.window_bytes + change, WINDOW_BYTES_MIN), WINDOW_BYTES_MAX)

    def _probe_due_us(self) -> int:
        if not self.flights:
            return NEVER
        return max(
            self.flights[0][0] + self._round_trip.timeout_us,
            self._probed_us + (self._probe_interval_us or self._round_trip.timeout_us),
        )

    def _schedule(self) -> None:
        self.deadline_us = self._probe_due_us()
        if self._paused and self._paused[0][0] < self.deadline_us:
            self.deadline_us = self._paused[0][0]
