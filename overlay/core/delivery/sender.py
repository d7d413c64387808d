"""Sends a peer's messages on one path.

It joins three parts. The scheduler says what leaves next, the congestion controller says how much
may be in flight, and loss recovery says what must leave again.
"""

from collections import Counter
from collections.abc import Iterator
from typing import Final

from overlay.core.congestion.controller import Controller
from overlay.core.congestion.delay_based import WINDOW_BYTES_MAX, DelayBased, Scavenger
from overlay.core.congestion.mtu import MtuDiscovery
from overlay.core.congestion.rtt import RttEstimator
from overlay.core.context import Bound
from overlay.core.delivery.outbox import Outbox, Outgoing
from overlay.core.delivery.recovery import LossRecovery
from overlay.core.delivery.relay_queue import QUEUE_BYTES_MAX, RelayQueue
from overlay.core.delivery.scheduler import QUEUE_PIECES_MAX, Scheduler, fill
from overlay.core.settings import FRAME_BYTES_MIN
from overlay.core.timers import Timers
from overlay.core.wire import frames

# Fragments leave this much of the window free, so that a poll never waits behind them.
WINDOW_BYTES_RESERVED: Final = 3_000


class Sender:
    def __init__(
        self,
        outbox: Outbox,
        rtt: RttEstimator,
        mtu: MtuDiscovery,
        counters: Counter[str],
        timers: Timers,
        timer: int,
    ) -> None:
        self._outbox = outbox
        self._rtt = rtt
        self._mtu = mtu
        self._counters = counters
        self.scheduler = Scheduler()
        self.controller: Controller = DelayBased(rtt)
        self.recovery = LossRecovery(self.scheduler, rtt, counters, timers, timer)
        # Made when it is first needed, since most paths never relay.
        self.relay_queue: RelayQueue | None = None
        self.carrying = False
        # A large frame is about to be resent, and its size may be why it was lost.
        self.size_suspected = False

    def start(self) -> None:
        """Start to carry, with all that is unacknowledged. This is why no switchover loses any."""
        self.stop()
        self.carrying = True
        self.controller.reset()
        for piece in self._outbox.pieces.values():
            self.scheduler.add(piece)

    def stop(self) -> None:
        """Forget what is queued and in flight. The outbox still has all of it."""
        self.scheduler.clear()
        self.recovery.clear()
        self.carrying = self.size_suspected = False

    def relay(self, now: int, record: bytes) -> None:
        if self.relay_queue is None:
            self.relay_queue = RelayQueue(Scavenger(self._rtt))
        fits = len(record) <= frames.DATAGRAM_BYTES_MAX
        dropped = self.relay_queue.add(now, record) if fits else 1
        if dropped:
            self._counters["relay_dropped"] += dropped

    def ready(self) -> bool:
        """Whether a piece is waiting, and the congestion window has room for it."""
        recovery, scheduler = self.recovery, self.scheduler
        if recovery.probe or (
            scheduler.wholes and recovery.flight_bytes < self.controller.burst_bytes
        ):
            return True
        return bool(scheduler.fragments) and self._admits_fragments()

    def take(self, stamp_us: int, room_bytes: int, oversize: bool = False) -> bytes:
        """Return the records for the frame with this stamp. `oversize` takes one of any size."""
        recovery, scheduler = self.recovery, self.scheduler
        taken: list[Outgoing] = []
        if recovery.probe:
            fill(taken, recovery.probe, stamp_us, room_bytes, oversize)
        elif recovery.flight_bytes < self.controller.burst_bytes:
            room_bytes = fill(taken, scheduler.wholes, stamp_us, room_bytes, oversize)
            if scheduler.fragments and self._admits_fragments():
                fill(taken, scheduler.fragments, stamp_us, room_bytes, oversize)
        if not taken:
            return b""
        records = b""
        for piece in taken:
            records += self._outbox.encode(piece, stamp_us)
        recovery.on_sent(stamp_us, len(records) + frames.SEALED_BYTES, taken)
        return records

    def on_echo(self, now: int, echoed_us: int, peer_frames_lost: int) -> None:
        flight_bytes = self.recovery.flight_bytes
        settled = self.recovery.settle(now, echoed_us, peer_frames_lost)
        if settled is None:
            return
        if settled.lost_bytes or self._mtu.suspicious_losses:
            self._mtu.on_echo(now, settled.largest_acked, settled.largest_lost)
            larger = settled.largest_lost > max(settled.largest_acked, FRAME_BYTES_MIN)
            self.size_suspected = larger and self.ready()
        self.controller.on_ack(settled.acked_bytes, settled.lost_bytes, flight_bytes)

    def handle_timeout(self, now: int, heartbeat_us: int, *, path_up: bool) -> bool:
        """Return whether a frame is overdue."""
        resent_bytes = self.recovery.handle_timeout(now, heartbeat_us, path_up=path_up)
        if resent_bytes:
            self.size_suspected = resent_bytes > FRAME_BYTES_MIN
        return resent_bytes is not None

    def end_suspicion(self) -> None:
        self.size_suspected = False

    def bounds(self) -> Iterator[Bound]:
        queued = len(self.scheduler.wholes) + len(self.scheduler.fragments)
        yield "send queue", queued, 3 * QUEUE_PIECES_MAX
        yield "bytes in flight", self.recovery.flight_bytes, 2 * WINDOW_BYTES_MAX
        if self.relay_queue is not None:
            yield "relay queue", self.relay_queue.queued_bytes, QUEUE_BYTES_MAX

    def _admits_fragments(self) -> bool:
        return self.recovery.flight_bytes < self.controller.window_bytes - WINDOW_BYTES_RESERVED
