"""Spreads bytes evenly over time."""

from overlay.core.units import LONG_AGO, SECOND


class Pacer:
    """Bytes may leave once the clock has reached `next_us`.

    A sender that is up to `slack_us` late may catch up in a burst, since timers are not exact.
    """

    def __init__(self, slack_us: int) -> None:
        self._slack_us = slack_us
        self.next_us = LONG_AGO

    def on_sent(self, now: int, size: int, bytes_per_s: int) -> None:
        earliest_us = now - self._slack_us
        start_us = self.next_us if self.next_us > earliest_us else earliest_us
        self.next_us = start_us + size * SECOND // bytes_per_s

    def reset(self) -> None:
        self.next_us = LONG_AGO
