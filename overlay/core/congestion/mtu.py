"""Path MTU discovery. Some links are black holes: they drop large datagrams and tell nobody."""

from collections.abc import Callable
from typing import Final

from overlay.core.settings import FRAME_BYTES_MIN
from overlay.core.units import LONG_AGO, MS, NEVER, SECOND
from overlay.core.wire.frames import TOKEN_BYTES

# Below the 576 bytes that every IPv4 link must carry, with room for a tunnel or two.
FRAME_BYTES_SAFE: Final = 500
# A loss is suspicious if a large frame vanished while a small one behind it arrived. So many of
# them in a row lower the frame size.
SUSPICIOUS_LOSSES: Final = 2
# If a full-sized probe passes this soon after the size was lowered, the cause was ordinary loss.
# Twice as many suspicious losses are then needed, until none has lowered the size for WARY_US.
MISTAKE_US: Final = 5 * SECOND
SUSPICIOUS_LOSSES_MAX: Final = 32
WARY_US: Final = 60 * SECOND
# Ordinary loss can look like a black hole, so the full size is probed at once, and then less and
# less often.
PROBE_INTERVAL_US_FIRST: Final = 50 * MS
PROBE_INTERVAL_US_MAX: Final = 10 * SECOND


class MtuDiscovery:
    """`limit_bytes` is the configured size of a frame, and `frame_bytes` the size now in use."""

    def __init__(self, limit_bytes: int) -> None:
        self.limit_bytes = limit_bytes
        self.frame_bytes = limit_bytes
        self.suspicious_losses = 0
        self._losses_needed = SUSPICIOUS_LOSSES
        self._lowered_us = LONG_AGO
        self._smallest_lost_bytes = 0
        self._token: bytes | None = None
        # No timer is needed for this: a probe leaves only beside a piece that had to be sliced.
        self._next_probe_us = NEVER
        self._probe_interval_us = PROBE_INTERVAL_US_FIRST

    def set_limit(self, limit_bytes: int) -> None:
        self.limit_bytes = self.frame_bytes = limit_bytes

    def restore(self, now: int, frame_bytes: int) -> None:
        self.frame_bytes = frame_bytes
        if frame_bytes < self.limit_bytes:
            self._next_probe_us = now

    def on_echo(self, now: int, arrived_bytes: int, lost_bytes: int) -> None:
        """Take the sizes of the largest frame that an echo showed to arrive, and to be lost."""
        if arrived_bytes >= self._smallest_lost_bytes:
            self.suspicious_losses = 0
        if not max(arrived_bytes, FRAME_BYTES_MIN) < lost_bytes <= self.frame_bytes:
            return
        if not self.suspicious_losses or lost_bytes < self._smallest_lost_bytes:
            self._smallest_lost_bytes = lost_bytes
        self.suspicious_losses += 1
        if now > self._lowered_us + WARY_US:
            self._losses_needed = SUSPICIOUS_LOSSES
        if self.suspicious_losses >= self._losses_needed:
            large = self._smallest_lost_bytes > FRAME_BYTES_SAFE
            self.frame_bytes = FRAME_BYTES_SAFE if large else FRAME_BYTES_MIN
            self.suspicious_losses = 0
            self._lowered_us = self._next_probe_us = now
            self._probe_interval_us = PROBE_INTERVAL_US_FIRST

    def take_probe(self, now: int, random_bytes: Callable[[int], bytes]) -> bytes | None:
        """If a probe of the full size is due, return the challenge that it must hold."""
        if now < self._next_probe_us:
            return None
        self._token = self._token or random_bytes(TOKEN_BYTES)
        self._next_probe_us = now + self._probe_interval_us
        self._probe_interval_us = min(self._probe_interval_us * 5 // 4, PROBE_INTERVAL_US_MAX)
        return self._token

    def on_response(self, now: int, token: bytes) -> None:
        """A response to our probe's challenge shows that the full size passes."""
        if token != self._token:
            return
        if now < self._lowered_us + MISTAKE_US:
            self._losses_needed = min(2 * self._losses_needed, SUSPICIOUS_LOSSES_MAX)
        self.frame_bytes, self._token, self._next_probe_us = self.limit_bytes, None, NEVER
