"""Holds back a sender that can wait, so that none of its messages goes stale in the queue."""

from typing import Final

from overlay.core.units import MS, SECOND

# What headers and heartbeats leave of 64 kbit/s. A link is taken to be this slow until it proves
# to be faster.
BYTES_PER_S_MIN: Final = 5_000


class Backpressure:
    """Estimates the link's rate from how long each backlog took to clear."""

    def __init__(self) -> None:
        self._bytes_per_s, self._round_trip_us = BYTES_PER_S_MIN, 0

    def forget(self) -> None:
        self._bytes_per_s = BYTES_PER_S_MIN

    def note_round_trip(self, least_us: int, *, drained: bool) -> None:
        # While a queue stands, even the least round trip creeps up. Following it would let the
        # queue grow further, so a longer one counts only once the backlog has drained.
        if drained or not 0 < self._round_trip_us <= least_us:
            self._round_trip_us = least_us

    def note(self, backlog_bytes: int, taken_us: int, lifetime_ms: int) -> None:
        bytes_per_s = backlog_bytes * SECOND // (taken_us or 1)
        # A small backlog that cleared in time says nothing against a higher rate.
        if bytes_per_s > self._bytes_per_s or taken_us > self._horizon_us(lifetime_ms):
            self._bytes_per_s = max(bytes_per_s, BYTES_PER_S_MIN)

    def backlog_bytes_max(self, lifetime_ms: int) -> int:
        return self._bytes_per_s * self._horizon_us(lifetime_ms) // SECOND

    def admits(self, backlog_bytes: int, lifetime_ms: int) -> bool:
        return (
            backlog_bytes <= self.backlog_bytes_max(lifetime_ms)
            # A wait would take a round trip, and the message has no time for that.
            or 2 * self._round_trip_us >= lifetime_ms * MS
        )

    def _horizon_us(self, lifetime_ms: int) -> int:
        """How long a backlog may take to clear. That leaves time to wait in `send` and resend."""
        return lifetime_ms * MS // 3 + self._round_trip_us // 2
