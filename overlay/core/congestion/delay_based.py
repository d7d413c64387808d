"""Congestion controllers that react to queueing delay before they see loss.

A modem's queue is so deep that messages go stale in it long before it overflows.
"""

from typing import Final

from overlay.core.congestion.controller import Controller
from overlay.core.congestion.rtt import RttEstimator
from overlay.core.units import MS

# Whole messages may have this much in flight until the link shows a queue or loss, so that what a
# dead path swallowed is resent in one burst. Fragments start from the least window, or else one
# large message would fill the queue of a slow link.
BURST_BYTES: Final = 32_000
WINDOW_BYTES_MIN: Final = 8_000
WINDOW_BYTES_MAX: Final = 512_000
QUEUE_DELAY_US_MAX: Final = 25 * MS

RELAY_WINDOW_BYTES_INITIAL: Final = 6_000
RELAY_WINDOW_BYTES_MIN: Final = 2_000
RELAY_WINDOW_BYTES_MAX: Final = 128_000
# Less than we allow our own messages, so that other nodes' traffic gives way first.
RELAY_QUEUE_DELAY_US_MAX: Final = 10 * MS


class DelayBased(Controller):
    """The controller of a node's own messages."""

    def __init__(self, rtt: RttEstimator) -> None:
        super().__init__(WINDOW_BYTES_MIN, BURST_BYTES)
        self._rtt = rtt
        self._slow_start = True

    def reset(self) -> None:
        self.window_bytes, self.burst_bytes, self._slow_start = WINDOW_BYTES_MIN, BURST_BYTES, True

    def on_ack(self, acked_bytes: int, lost_bytes: int, flight_bytes: int) -> None:
        if 2 * flight_bytes < self.window_bytes:
            return  # the window was not the limit, so this says nothing about its size
        least_us = self._rtt.least_us
        queueing = self._rtt.latest_us - least_us > max(QUEUE_DELAY_US_MAX, least_us // 2)
        if queueing or lost_bytes:
            self._slow_start = False
        if queueing:
            change = -(acked_bytes + lost_bytes) // 2
        else:
            change = (acked_bytes if self._slow_start else acked_bytes // 8) - lost_bytes
        self.window_bytes = min(max(self.window_bytes + change, WINDOW_BYTES_MIN), WINDOW_BYTES_MAX)
        self.burst_bytes = max(self.window_bytes, BURST_BYTES if self._slow_start else 0)


class Scavenger(Controller):
    """The controller of packets that are relayed for other nodes."""

    def __init__(self, rtt: RttEstimator) -> None:
        super().__init__(RELAY_WINDOW_BYTES_INITIAL, RELAY_WINDOW_BYTES_INITIAL)
        self._rtt = rtt

    def reset(self) -> None:
        self.window_bytes = self.burst_bytes = RELAY_WINDOW_BYTES_INITIAL

    def on_ack(self, acked_bytes: int, lost_bytes: int, flight_bytes: int) -> None:
        least_us, window_bytes = self._rtt.least_us, self.window_bytes
        if self._rtt.latest_us - least_us > RELAY_QUEUE_DELAY_US_MAX + least_us // 4:
            window_bytes = max(window_bytes - acked_bytes, RELAY_WINDOW_BYTES_MIN)
        elif 2 * flight_bytes >= window_bytes:
            window_bytes = min(window_bytes + acked_bytes // 4, RELAY_WINDOW_BYTES_MAX)
        self.window_bytes = self.burst_bytes = window_bytes
