"""Loss recovery on one path: which frames are in flight, which were lost, and what is resent.

A frame is in flight until the peer echoes its timestamp or a later one. The frame that brings the
echo also holds the peer's acknowledgements, so a piece that is still unacknowledged then was lost.
"""

import heapq
from collections import Counter, deque
from typing import Final

from overlay.core.congestion.rtt import RttEstimator
from overlay.core.delivery.outbox import Outgoing
from overlay.core.delivery.scheduler import Scheduler
from overlay.core.timers import Timers
from overlay.core.units import LONG_AGO, MS, NEVER

# A piece that is lost more often than this is probably being refused by the peer. From then on it
# is resent at growing intervals.
PROMPT_RESENDS: Final = 3
RESEND_PAUSE_US: Final = 5 * MS
RESENDS_PER_LIFETIME_MIN: Final = 16
# If so many echoes in a row show that messages were lost and none arrived, it is not bad luck.
STARVED_ROUNDS: Final = 8

# The timestamp of the last frame, the bytes in all, the size of the largest frame, and the pieces.
# A flight is one frame, unless its piece was sliced into several.
_Flight = tuple[int, int, int, list[Outgoing]]


class Settled:
    """What one echo has shown about the frames that were in flight."""

    def __init__(self) -> None:
        self.acked_bytes = 0
        self.lost_bytes = 0
        # The sizes of the largest frame that arrived, and of the largest that the link lost.
        self.largest_acked = 0
        self.largest_lost = 0


class LossRecovery:
    def __init__(
        self,
        scheduler: Scheduler,
        rtt: RttEstimator,
        counters: Counter[str],
        timers: Timers,
        timer: int,
    ) -> None:
        self._scheduler = scheduler
        self._rtt = rtt
        self._counters = counters
        self._due = timers.due
        self._timer = timer
        self.flights: deque[_Flight] = deque()
        self.flight_bytes = 0
        # A heap of the pieces that wait to be resent, each with its time and its number.
        self._delayed: list[tuple[int, int, Outgoing]] = []
        # The pieces of an overdue frame. They are resent whatever the congestion window says.
        self.probe: deque[Outgoing] = deque()
        self._probed_us = LONG_AGO
        self._probe_interval_us = 0
        # A frame has gone unanswered for a whole timeout, and nothing has been echoed since.
        self.late = False
        # How many echoes in a row have shown only losses, and when the first of them came.
        self._fruitless_rounds = 0
        self._fruitless_since_us = 0
        self._peer_frames_lost = 0

    def clear(self) -> None:
        self.flights.clear()
        self._delayed.clear()
        self.probe.clear()
        self.late = False
        self.flight_bytes = self._probe_interval_us = self._fruitless_rounds = 0
        self._due[self._timer] = NEVER

    def on_sent(self, stamp_us: int, frame_bytes: int, pieces: list[Outgoing]) -> None:
        self.flights.append((stamp_us, frame_bytes, frame_bytes, pieces))
        self.flight_bytes += frame_bytes
        if len(self.flights) == 1:
            self._set_timer()

    def on_sliced(self, stamp_us: int, frame_bytes: int) -> None:
        """What was last sent had to leave in several frames. The last of them has this stamp."""
        _, size, _, pieces = self.flights.pop()
        self.flights.append((stamp_us, size, frame_bytes, pieces))

    def on_fresh_echo(self) -> None:
        self.late = False

    def settle(self, now: int, echoed_us: int, peer_frames_lost: int) -> Settled | None:
        """Settle the frames up to `echoed_us`, if there are any, and queue again what was lost.

        If the peer's count of lost frames has not moved, the link lost nothing. The pieces that
        are unacknowledged then did arrive, and the peer refused them.
        """
        flights = self.flights
        if not flights or flights[0][0] > echoed_us:
            return None
        lossless = peer_frames_lost == self._peer_frames_lost
        self._peer_frames_lost = peer_frames_lost
        settled = Settled()
        lost: list[Outgoing] = []
        while flights and flights[0][0] <= echoed_us:
            stamp_us, size, frame_bytes, pieces = flights.popleft()
            self.flight_bytes -= size
            lost_before = len(lost)
            for piece in pieces:
                if not piece.done:
                    lost.append(piece)
            if len(lost) > lost_before:
                settled.lost_bytes += size
                settled.largest_lost = 0 if lossless else max(settled.largest_lost, frame_bytes)
            elif pieces:  # a frame has no pieces left if a probe has taken them over
                settled.acked_bytes += size
                if frame_bytes > settled.largest_acked:
                    settled.largest_acked = frame_bytes
        # The pieces of the very frame that is echoed have arrived, even if they were refused. The
        # echo of a last slice proves nothing about the slices before it.
        if lossless or settled.acked_bytes or (stamp_us == echoed_us and size == frame_bytes):
            self._fruitless_rounds = 0
        elif lost:
            if not self._fruitless_rounds:
                self._fruitless_since_us = now
            self._fruitless_rounds += 1
        while lost:
            self._resend(now, lost.pop())
        self._probe_interval_us = 0
        self._set_timer()
        return settled

    def take_starvation(self, since_us: int) -> bool:
        """Whether Hellos have passed since then, but no message has, in a frame of any size."""
        starved = self._fruitless_rounds >= STARVED_ROUNDS and self._fruitless_since_us <= since_us
        if starved:
            self._fruitless_rounds = 0
        return starved

    def handle_timeout(self, now: int, heartbeat_us: int, *, path_up: bool) -> int | None:
        """None unless a frame is overdue. Then the size of the frame that is resent, or else 0."""
        while self._delayed and self._delayed[0][0] <= now:
            self._scheduler.add_first(heapq.heappop(self._delayed)[2])
        resent_bytes = None
        if self._probe_due_us() <= now:
            resent_bytes = self._start_probe(now, heartbeat_us)
            if not path_up:  # no echo will come to free the window
                self.flights = deque([f for f in self.flights if any(not p.done for p in f[3])])
                self.flight_bytes = sum(flight[1] for flight in self.flights)
        self._set_timer()
        return resent_bytes

    def _start_probe(self, now: int, heartbeat_us: int) -> int:
        """Resend one frame only. If the link is merely slow, a whole window would choke it."""
        self.late = True
        timeout_us = self._rtt.timeout_us
        ceiling_us = max(timeout_us, heartbeat_us)
        self._probe_interval_us = min(2 * self._probe_interval_us or timeout_us, ceiling_us)
        self._probed_us = now
        if self.probe:
            return 0
        for _, _, frame_bytes, pieces in self.flights:
            self.probe.extend([piece for piece in pieces if not piece.done])
            pieces.clear()
            if self.probe:
                self._counters["messages_resent"] += len(self.probe)
                return frame_bytes
        return 0

    def _resend(self, now: int, piece: Outgoing) -> None:
        losses = piece.count_loss()
        self._counters["messages_resent"] += 1
        if losses <= PROMPT_RESENDS:
            self._scheduler.add_first(piece)
            return
        pause_us = RESEND_PAUSE_US << min(losses - PROMPT_RESENDS - 1, 8)
        pause_us = min(pause_us, piece.lifetime_ms * MS // RESENDS_PER_LIFETIME_MIN)
        heapq.heappush(self._delayed, (now + pause_us, piece.number, piece))

    def _probe_due_us(self) -> int:
        if not self.flights:
            return NEVER
        return max(
            self.flights[0][0] + self._rtt.timeout_us,
            self._probed_us + (self._probe_interval_us or self._rtt.timeout_us),
        )

    def _set_timer(self) -> None:
        due_us = self._probe_due_us()
        if self._delayed and self._delayed[0][0] < due_us:
            due_us = self._delayed[0][0]
        self._due[self._timer] = due_us
