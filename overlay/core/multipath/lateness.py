"""Judges paths by whether they deliver in time. Answering heartbeats is not enough.

The receiver of a message counts at most one round trip for its journey. So in both directions, a
path delivers in time while its round trip is below the shortest lifetime that is in use.
"""

from typing import Final

from overlay.core.path.path import Path
from overlay.core.units import LONG_AGO, MS, NEVER, SECOND

# A path is late above the first of these percentages of the lifetime, and good again below the
# second. The gap between them keeps it from flapping.
LATE_PERCENT: Final = 90
GOOD_PERCENT: Final = 60
# A lifetime is in use once two messages with it have passed, at least APART_US and at most
# RECENT_US apart. So one stray message or burst wakes no backup.
APART_US: Final = 100 * MS
RECENT_US: Final = 5 * SECOND
IN_USE_US: Final = 2 * RECENT_US


class Lateness:
    def __init__(self) -> None:
        self.late: set[Path] = set()
        self._over_since_us: dict[Path, int] = {}
        # The shortest lifetime seen lately, and the shortest that is in use.
        self._seen_ms = 0
        self._seen_us = LONG_AGO
        self._in_use_ms = 0
        self._in_use_until_us = LONG_AGO

    def note_lifetime(self, now: int, lifetime_ms: int) -> None:
        """A message with this lifetime has been sent or has come, in time or not."""
        since_us = now - self._seen_us
        if since_us > RECENT_US:
            self._seen_ms, self._seen_us = lifetime_ms, now
        elif lifetime_ms <= self._seen_ms + (self._seen_ms >> 3):
            if since_us >= APART_US:
                self._in_use_ms = max(lifetime_ms, self._seen_ms)
                self._in_use_until_us, self._seen_us = now + IN_USE_US, now
            elif lifetime_ms < self._seen_ms - (self._seen_ms >> 3):
                self._seen_us = now
            self._seen_ms = lifetime_ms

    def judge(self, now: int, path: Path) -> bool:
        """Return True if the verdict on this path changes."""
        was_late = path in self.late
        percent = GOOD_PERCENT if was_late else LATE_PERCENT
        limit_us = self._in_use_ms * MS * percent // 100 if now < self._in_use_until_us else NEVER
        if path.round_trip_us <= limit_us:
            if self._over_since_us:
                self._over_since_us.pop(path, None)
                self.late.discard(path)
            return was_late
        if was_late or now < self._over_since_us.setdefault(path, now) + path.detection_us:
            return False
        self.late.add(path)
        return True

    def forget(self) -> None:
        self.late.clear()
        self._over_since_us.clear()
