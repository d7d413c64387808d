"""The packets that one path carries for other nodes.

They leave after our own frames. They are never resent here, since their two ends do that.
"""

from collections import deque
from typing import Final

from overlay.core.congestion.controller import Controller
from overlay.core.units import MS

QUEUE_BYTES_MAX: Final = 64_000
# The two ends resend what is late, so a long wait here would only add copies.
WAIT_US_MAX: Final = 250 * MS


class RelayQueue:
    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        # Each record with the time at which it is dropped.
        self.records: deque[tuple[int, bytes]] = deque()
        self.queued_bytes = 0
        # The timestamp and the size of each record that is in flight.
        self._flights: deque[tuple[int, int]] = deque()
        self.flight_bytes = 0

    def add(self, now: int, record: bytes) -> int:
        """Queue a record, and return how many old ones were dropped."""
        self.records.append((now + WAIT_US_MAX, record))
        self.queued_bytes += len(record)
        return self.drop_old(now)

    def drop_old(self, now: int) -> int:
        records, before = self.records, len(self.records)
        while records and (records[0][0] <= now or self.queued_bytes > QUEUE_BYTES_MAX):
            self.queued_bytes -= len(records.popleft()[1])
        return before - len(records)

    def ready(self, echoed_us: int) -> bool:
        """Whether a record may leave. `echoed_us` is the timestamp that the peer echoed last."""
        flights, freed_bytes = self._flights, 0
        while flights and flights[0][0] <= echoed_us:
            freed_bytes += flights.popleft()[1]
        if freed_bytes:
            self._controller.on_ack(freed_bytes, 0, self.flight_bytes)
            self.flight_bytes -= freed_bytes
        return bool(self.records) and self.flight_bytes < self._controller.window_bytes

    def take(self, stamp_us: int) -> bytes:
        record = self.records.popleft()[1]
        self.queued_bytes -= len(record)
        self._flights.append((stamp_us, len(record)))
        self.flight_bytes += len(record)
        return record
