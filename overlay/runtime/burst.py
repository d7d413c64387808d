"""Spares an application that calls in quick succession a datagram and a wait for each call."""

from overlay.core.units import LONG_AGO, MS

# A longer pause than this ends a burst, and so many calls in a row make one.
GAP_US_MAX = 50
CALLS_MIN = 4
# Other tasks get their turn this often. The count is for a clock that stands still.
TURN_US = MS
TURN_CALLS = 256
# What a full batch counts as.
BATCH_CALLS = 32


class Burst:
    __slots__ = ("_calls", "last_us")

    def __init__(self) -> None:
        self.last_us, self._calls = LONG_AGO, 0

    def continues(self, now: int) -> bool:
        """Note a call. The caller sets `last_us` when it is done."""
        self._calls = self._calls + 1 if now - self.last_us <= GAP_US_MAX else 1
        return self._calls > CALLS_MIN


class Turn:
    """A round of Trio's scheduler costs as much as ten packed messages."""

    __slots__ = ("_calls", "_end_us")

    def __init__(self) -> None:
        self._end_us, self._calls = LONG_AGO, 0

    def begin(self, now: int) -> None:
        self._end_us, self._calls = now + TURN_US, TURN_CALLS

    def lasts(self, now: int, calls: int = 1) -> bool:
        self._calls -= calls
        return now < self._end_us and self._calls > 0
