"""Makes calls in quick succession cheap: they share datagrams, and turns of Trio's scheduler."""

from overlay.core.units import LONG_AGO, MS

# More than CALLS_MIN calls in a row are a burst, if no pause between them is longer than this.
GAP_US_MAX = 50
CALLS_MIN = 4
# A task lets the others run after this long. The count of calls is for a clock that stands still,
# as the simulator's does.
TURN_US = MS
TURN_CALLS = 256
# The number of calls that a full batch counts as.
BATCH_CALLS = 32


class Burst:
    """Notices when the application sends one message right after another."""

    def __init__(self) -> None:
        self._ended_us = LONG_AGO
        self._calls = 0

    def continues(self, now: int) -> bool:
        """Note that a call begins, and return whether it is part of a burst."""
        self._calls = self._calls + 1 if now - self._ended_us <= GAP_US_MAX else 1
        return self._calls > CALLS_MIN

    def call_ended(self, now: int) -> None:
        self._ended_us = now


class Turn:
    """Says when a task should yield. Doing so costs as much as sending ten messages in a batch."""

    def __init__(self) -> None:
        self._end_us = LONG_AGO
        self._calls = 0

    def begin(self, now: int) -> None:
        self._end_us, self._calls = now + TURN_US, TURN_CALLS

    def lasts(self, now: int, calls: int = 1) -> bool:
        self._calls -= calls
        return now < self._end_us and self._calls > 0
