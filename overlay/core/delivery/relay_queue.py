"""What one path carries for other nodes. It goes after our own frames, and never resends."""

from collections import deque

from overlay.core.congestion.rtt import RoundTrip
from overlay.core.units import MS

QUEUE_BYTES_MAX = 64_000
# The two ends resend what is dropped, so a long wait here would only add copies.
WAIT_US_MAX = 250 * MS
WINDOW_BYTES_INITIAL = 6_000
WINDOW_BYTES_MIN = 2_000
WINDOW_BYTES_MAX = 128_000
# Tighter than a lane's, so that others' traffic gives way before our own does.
QUEUE_DELAY_US_MAX = 10 * MS


class Haul:
    def __init__(self, round_trip: RoundTrip) -> None:
        self._round_trip = round_trip
        self.queue: deque[tuple[int, bytes]] = deque()
        self.queued_bytes = self.flight_bytes = 0
        self._flights: deque[tuple[int, int]] = deque()
        self._window_bytes = WINDOW_BYTES_INITIAL

    def add(self, now: int, record: bytes) -> int:
        """Returns how many records were dropped, the oldest first."""
        self.queue.append((now + WAIT_US_MAX, record))
        self.queued_bytes += len(record)
        return self.drop_old(now)

    def drop_old(self, now: int) -> int:
        before = len(self.queue)
        while self.queue and (self.queue[0][0] <= now or self.queued_bytes > QUEUE_BYTES_MAX):
            self.queued_bytes -= len(self.queue.popleft()[1])
        return before - len(self.queue)

    def ready(self, echoed_us: int) -> bool:
        """`echoed_us` is the stamp of the last frame that the peer has echoed."""
        flights, freed_bytes = self._flights, 0
        limited = 2 * self.flight_bytes >= self._window_bytes
        while flights and flights[0][0] <= echoed_us:
            freed_bytes += flights.popleft()[1]
        self.flight_bytes -= freed_bytes
        if freed_bytes:
            least_us = self._round_trip.least_us
            if self._round_trip.latest_us - least_us > QUEUE_DELAY_US_MAX + least_us // 4:
                self._window_bytes = max(self._window_bytes - freed_bytes, WINDOW_BYTES_MIN)
            elif limited:
                self._window_bytes = min(self._window_bytes + freed_bytes // 4, WINDOW_BYTES_MAX)
        return bool(self.queue) and self.flight_bytes < self._window_bytes

    def take(self, stamp_us: int) -> bytes:
        record = self.queue.popleft()[1]
        self.queued_bytes -= len(record)
        self._flights.append((stamp_us, len(record)))
        self.flight_bytes += len(record)
        return record
