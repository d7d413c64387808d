"""What a path's echoes say about its delay."""

from overlay.core.units import MS, SECOND

TIMEOUT_US_INITIAL = 200 * MS
# Covers the wait for an acknowledgement, and a scheduler's pause at either end.
TIMEOUT_MARGIN_US_MIN = 20 * MS
FIRST_SAMPLE_US_MAX = 2 * SECOND


class RoundTrip:
    """Smoothed as in RFC 6298. `least_us` is the round trip with no queue on the way."""

    __slots__ = ("_variation_us", "known", "latest_us", "least_us", "smoothed_us", "timeout_us")

    def __init__(self) -> None:
        self.known = False
        self.latest_us = self.least_us = self.smoothed_us = self._variation_us = 0
        self.timeout_us = TIMEOUT_US_INITIAL

    def restart(self, sample_us: int, heartbeat_us: int) -> None:
        """The first echo after an outage may have sat in a modem, so it is believed only so far."""
        ceiling_us = 2 * self.least_us + heartbeat_us if self.known else FIRST_SAMPLE_US_MAX
        self.known = True
        self.least_us = self.smoothed_us = min(sample_us, ceiling_us, FIRST_SAMPLE_US_MAX)
        self._variation_us = self.smoothed_us // 4
        self.add(self.smoothed_us, unloaded=True)

    def add(self, sample_us: int, *, unloaded: bool) -> None:
        self.latest_us = sample_us
        error_us = sample_us - self.smoothed_us
        self._variation_us += (abs(error_us) - self._variation_us) >> 2
        self.smoothed_us += error_us >> 3
        margin_us = 4 * self._variation_us
        if margin_us < TIMEOUT_MARGIN_US_MIN:
            margin_us = TIMEOUT_MARGIN_US_MIN
        self.timeout_us = self.smoothed_us + margin_us
        if sample_us < self.least_us:
            self.least_us = sample_us
        elif unloaded:  # the delay is not of our making, so the route has grown longer
            self.least_us += (sample_us - self.least_us) >> 4
