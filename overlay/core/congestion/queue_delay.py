"""Measures how long frames wait in queues on their way to the peer, with no synchronised clocks.

The one-way delay of a frame includes the unknown offset between the two clocks. The least delay
seen lately includes it too, and so the difference is time spent in queues. LEDBAT (RFC 6817) and
SCReAM (RFC 8298) measure it in the same way.
"""

from typing import Final

from overlay.core.units import LONG_AGO, MS, NEVER, SECOND, stamp_difference

# The base delay is the least of this period and the last. Older ones are forgotten, because clocks
# drift and routes change.
PERIOD_US: Final = 5 * SECOND
PERIOD_US_HURRIED: Final = SECOND
# The base delay outlasts an outage of up to this long, so that we see what a modem still holds.
OUTAGE_US_MAX: Final = 60 * SECOND
# Jitter only ever adds delay, so the current delay is the least over a short time.
FILTER_US_MIN: Final = 5 * MS


class QueueDelay:
    def __init__(self) -> None:
        # All delays count from the first one, which keeps them clear of the 32-bit wrap.
        self._origin_us: int | None = None
        self._period_began_us = LONG_AGO
        self._base_us = NEVER
        self._base_before_us = NEVER
        self._filter_began_us = LONG_AGO
        self._least_us = NEVER
        self._least_before_us = NEVER

    def turn_period(self, now: int, *, hurry: bool) -> bool:
        """Begin a new period if it is time to, and return whether it was."""
        lasted_us = now - self._period_began_us
        if lasted_us < (PERIOD_US_HURRIED if hurry else PERIOD_US):
            return False
        self._base_before_us = self._base_us if lasted_us < OUTAGE_US_MAX else NEVER
        if lasted_us > 2 * PERIOD_US:
            self._base_before_us += lasted_us // 1000  # the most that the clocks can have drifted
        self._period_began_us, self._base_us = now, NEVER
        return True

    def add(self, now: int, one_way_us: int, filter_us: int) -> int:
        """Take one frame's delay, and return the current queueing delay."""
        if self._origin_us is None:
            self._origin_us = one_way_us
        delay_us = stamp_difference(one_way_us - self._origin_us)
        if delay_us < self._base_us:
            self._base_us = delay_us
        if filter_us < FILTER_US_MIN:
            filter_us = FILTER_US_MIN
        lasted_us = now - self._filter_began_us
        if lasted_us >= filter_us:
            self._least_before_us = self._least_us if lasted_us < 2 * filter_us else NEVER
            self._filter_began_us, self._least_us = now, delay_us
        elif delay_us < self._least_us:
            self._least_us = delay_us
        current_us, base_us = self._least_us, self._base_us
        if self._least_before_us < current_us:
            current_us = self._least_before_us
        if self._base_before_us < base_us:
            base_us = self._base_before_us
        return current_us - base_us if current_us > base_us else 0
