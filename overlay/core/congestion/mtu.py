"""How large a frame a path carries. Some links lose large datagrams and tell nobody."""

from collections.abc import Callable

from overlay.core.settings import FRAME_BYTES_MIN
from overlay.core.units import LONG_AGO, MS, NEVER, SECOND
from overlay.core.wire.frames import TOKEN_BYTES

# Below the 576 bytes that every IPv4 link must carry, with room for a tunnel or two.
FRAME_BYTES_SAFE = 500
# Rounds in a row in which a large frame vanished, and a small one behind it arrived.
STRIKES = 2
# A full frame that passes this soon after shows plain loss, and it takes twice the strikes for
# a while.
MISTAKE_US = 5 * SECOND
STRIKES_MAX = 32
WARY_US = 60 * SECOND
# Plain loss can look the same, so the full size is tested at once, and then ever more rarely.
TEST_INTERVAL_US_FIRST = 50 * MS
TEST_INTERVAL_US_MAX = 10 * SECOND


class FrameSize:
    def __init__(self, limit_bytes: int) -> None:
        self.limit_bytes = self.now_bytes = limit_bytes
        self.strikes = 0
        self._strikes_needed = STRIKES
        self._lowered_us = LONG_AGO
        self._struck_bytes = 0
        self.token: bytes | None = None
        self.test_us = NEVER
        self._interval_us = TEST_INTERVAL_US_FIRST

    def note(self, now: int, arrived_bytes: int, lost_bytes: int) -> None:
        """One echo's verdict: the largest frame that arrived, and the largest that did not."""
        if arrived_bytes >= self._struck_bytes:
            self.strikes = 0
        if not max(arrived_bytes, FRAME_BYTES_MIN) < lost_bytes <= self.now_bytes:
            return
        self._struck_bytes = min(lost_bytes, self._struck_bytes) if self.strikes else lost_bytes
        self.strikes += 1
        if now > self._lowered_us + WARY_US:
            self._strikes_needed = STRIKES
        if self.strikes >= self._strikes_needed:
            self._lowered_us = now
            large = self._struck_bytes > FRAME_BYTES_SAFE
            self.now_bytes = FRAME_BYTES_SAFE if large else FRAME_BYTES_MIN
            self.strikes, self.test_us, self._interval_us = 0, now, TEST_INTERVAL_US_FIRST

    def start_test(self, now: int, random_bytes: Callable[[int], bytes]) -> bytes:
        """The challenge for a frame that is padded to the limit."""
        self.token = self.token or random_bytes(TOKEN_BYTES)
        self.test_us = now + self._interval_us
        self._interval_us = min(self._interval_us * 5 // 4, TEST_INTERVAL_US_MAX)
        return self.token

    def passed(self, now: int) -> None:
        if now < self._lowered_us + MISTAKE_US:
            self._strikes_needed = min(2 * self._strikes_needed, STRIKES_MAX)
        self.now_bytes, self.token, self.test_us = self.limit_bytes, None, NEVER
