"""The interface of a congestion controller, which limits the bytes in flight on one path."""

from abc import ABC, abstractmethod


class Controller(ABC):
    """A controller knows nothing of messages or queues, only of bytes and their fate."""

    def __init__(self, window_bytes: int, burst_bytes: int) -> None:
        # The congestion window.
        self.window_bytes = window_bytes
        # What whole messages may have in flight. It is never less than the window.
        self.burst_bytes = burst_bytes

    @abstractmethod
    def reset(self) -> None:
        """The path starts to carry traffic, and nothing is known of its capacity."""

    @abstractmethod
    def on_ack(self, acked_bytes: int, lost_bytes: int, flight_bytes: int) -> None:
        """An echo has settled some frames. `flight_bytes` is what was in flight before it."""
