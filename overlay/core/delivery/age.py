"""An upper bound on how long a frame travelled, with no synchronised clocks."""

from typing import Final

from overlay.core.units import MS, stamp_difference

# Two clocks may differ in rate by one part in this many. Clocks that are each 500 ppm off, in
# opposite directions, differ by a little over one in 1,000. Allowing for less would cause an error
# that adds up for hours.
DRIFT_DIVISOR: Final = 990
# No two frames on a path have the same timestamp, so those of a burst run ahead of the clock. They
# do so by at most this much.
STAMP_LEAD_US_MAX: Final = MS


def widen(elapsed_us: int) -> int:
    """The most true time that can have passed while the two clocks counted `elapsed_us`."""
    return elapsed_us + elapsed_us // DRIFT_DIVISOR + STAMP_LEAD_US_MAX


def narrow(lifetime_us: int) -> int:
    """The longest time on our clock that is surely no more than `lifetime_us` of true time."""
    return lifetime_us - lifetime_us // DRIFT_DIVISOR - STAMP_LEAD_US_MAX


class ClockOffset:
    """The tightest lower bound on our clock minus the peer's that any path has given."""

    def __init__(self) -> None:
        self._offset_us = 0
        self._learnt_us: int | None = None

    def transit_us(self, now: int, sent: int, own_bound_us: int) -> int:
        """Return the longest that a frame with the timestamp `sent` can have travelled.

        `own_bound_us` is what the frame proves by itself, by echoing a frame of ours. Earlier
        frames may have given a tighter bound.
        """
        if self._learnt_us is not None:
            drift_us = (now - self._learnt_us) // DRIFT_DIVISOR
            known_us = stamp_difference(now - sent - self._offset_us) + drift_us
            # A frame cannot arrive before it leaves, so far below zero means that a clock jumped.
            if -STAMP_LEAD_US_MAX <= known_us < own_bound_us:
                return known_us if known_us > 0 else 0
        # The peer's clock may have run faster than ours while the frame travelled.
        self._offset_us = now - sent - own_bound_us - own_bound_us // DRIFT_DIVISOR
        self._learnt_us = now
        return own_bound_us

    def save(self) -> tuple[int, int | None]:
        return self._offset_us, self._learnt_us

    def restore(self, state: tuple[int, int | None]) -> None:
        self._offset_us, self._learnt_us = state
