"""How much a sender that can wait may have outstanding, so that none of it goes stale."""

from overlay.core.units import MS, SECOND

# What headers and heartbeats leave of 64 kbit/s. A link has to show that it is faster.
BYTES_PER_S_MIN = 5_000


class Pace:
    """A backlog over the time that it took to clear is a rate that the link reaches at least."""

    __slots__ = ("_bytes_per_s", "_round_trip_us")

    def __init__(self) -> None:
        self._bytes_per_s, self._round_trip_us = BYTES_PER_S_MIN, 0

    def forget(self) -> None:
        self._bytes_per_s = BYTES_PER_S_MIN

    def note_round_trip(self, least_us: int, *, drained: bool) -> None:
        # Under a standing queue even the least creeps up, and would let that queue grow.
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
            # Waiting takes a round trip, and this message would not outlive a second one.
            or 2 * self._round_trip_us >= lifetime_ms * MS
        )

    def _horizon_us(self, lifetime_ms: int) -> int:
        """The rest of a lifetime is for the wait in `send` and for resends."""
        return lifetime_ms * MS // 3 + self._round_trip_us // 2
